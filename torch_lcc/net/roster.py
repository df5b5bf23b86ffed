"""What the owner, coordinator or relay knows about each party, and who may join."""

import contextlib
import enum
import logging
import math
import secrets
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch_lcc import clock
from torch_lcc.net import processes
from torch_lcc.net.dialer import to_terminal
from torch_lcc.net.holdings import Holdings
from torch_lcc.net.link import LEFT, Link
from torch_lcc.net.sockets import is_loopback
from torch_lcc.protocol.frames import digest
from torch_lcc.protocol.text import quote
from torch_lcc.version import __version__


class _LastResort(logging.Handler):
    """Prints warnings with the time, unless the program has set up its own logging."""

    def emit(self, record: logging.LogRecord) -> None:
        if not logging.root.handlers and log.handlers == [self]:
            to_terminal(self.format(record))


log = logging.getLogger("torch_lcc")
log.addHandler(_LastResort(logging.WARNING))

# A link that is back within this time is not worth a warning.
_BLIP_SECONDS = 2
# A warning that comes again within this time is logged as information.
_QUIET_SECONDS = 600
_MAX_TOPICS = 1 << 14
_MAX_PID = 1 << 22
REFUSED = "refused: "


class Status(enum.Enum):
    """Where a party stands. The values complete a sentence about it."""

    ABSENT = "never connected"
    CONNECTED = "is connected"
    CUT_OFF = "lost its link"
    DEAD = "is dead"
    LIAR = "lied"


@dataclass
class Member:
    """A worker, known by its rank, or a site, known by its name."""

    role: str
    label: int | str
    status: Status = Status.ABSENT
    reason: str = ""
    since: float = 0.0
    link: Link | None = None
    holdings: Holdings = field(default_factory=Holdings)
    # Known only to the process that was admitted last, and to this opening of the cluster.
    ticket: str | None = None
    pid: int | None = None
    # Whether `pid` is that of a process on this machine.
    local: bool = False
    joins: int = 0
    deaths: int = 0
    # What the log last said is wrong with it.
    trouble: str = ""

    @property
    def may_answer(self) -> bool:
        """Whether it is connected or may yet connect, with the shares in `holdings`."""
        return self.status not in (Status.DEAD, Status.LIAR)

    @property
    def refusal(self) -> str:
        """Why it was turned away, if that is the last that is known of it."""
        return self.reason.removeprefix(REFUSED) if self.reason.startswith(REFUSED) else ""

    @property
    def failure(self) -> str:
        """Why it could not do the last thing that it was asked, if it could not."""
        link = self.link
        return link.failure if link else ""

    @property
    def process_ended(self) -> bool:
        pid = self.pid
        return self.local and pid is not None and not processes.alive(pid)

    @property
    def silence(self) -> float:
        """Seconds for which a request has gone unanswered."""
        link = self.link
        since = link.waiting_since if link else None
        return 0.0 if since is None else clock.now() - since

    def __str__(self) -> str:
        because = f" ({self.reason})" if self.reason else ""
        return LEFT if self.reason == LEFT else self.status.value + because


class Roster:
    """Every party that may join a hub, with its status. It logs the changes.

    The hub's thread owns each member's link, holdings, ticket and counts. Status, process ids,
    hosts and the log's memory change only under the lock. Any thread may read a single attribute.

    Parties dial `address`. If workers were `launched` with the owner, nothing restarts them.
    """

    def __init__(
        self,
        workers: int,
        host_limit: int | None,
        address: str = "",
        launched: bool = False,
        sites: Sequence[str] = (),
        listener: str = "owner",
    ) -> None:
        self.workers = range(1, workers + 1)
        self.members = {rank: Member("worker", rank) for rank in self.workers}
        self.members |= {rank: Member("site", name) for rank, name in enumerate(sites, workers + 1)}
        # The most workers that one remote address may hold, once a plan has set it.
        self.host_limit = host_limit
        self.address, self._launched, self.listener = address, launched, listener
        self._hosts: defaultdict[str, set[int]] = defaultdict(set)
        self._warned: dict[object, float] = {}
        self._lock = threading.RLock()

    @property
    def in_study(self) -> bool:
        return self.listener != "owner"

    @property
    def pids(self) -> dict[int, int]:
        """Of the workers on this machine."""
        return {rank: m.pid for rank, m in self.members.items() if m.local and m.pid}

    def missing_workers(self) -> list[str]:
        """What is known of each worker that has no link."""
        return [f"worker {r} {m}" for r in self.workers if (m := self.members[r]).link is None]

    def having(self, *statuses: Status) -> frozenset[int]:
        """Among the workers."""
        return frozenset(rank for rank in self.workers if self.members[rank].status in statuses)

    def refusal(self, rank: int, host: str, hello: dict[str, Any]) -> str | None:
        """Why this worker may not join. Otherwise its host is recorded."""
        if self.members[rank].status is Status.LIAR:
            return "it was caught lying"
        if hello.get("version") != __version__:
            theirs = quote(hello.get("version"))
            return f"it runs torch_lcc {theirs} and the {self.listener} runs {__version__!r}"
        if not is_loopback(host):
            with self._lock:
                ranks = self._hosts[host] | {rank}
                if self.host_limit is not None and len(ranks) > self.host_limit:
                    return f"{host} would hold workers {sorted(ranks)}, more than privacy allows"
                self._hosts[host] = ranks
        return None

    def recognises(self, rank: int, link: Link, hello: dict[str, Any]) -> bool:
        """Whether a greeting is from the process that was admitted last. Warns of a rival."""
        member = self.members[rank]
        if member.ticket is not None and hello.get("ticket") == digest(member.ticket):
            return True
        if (first := member.link) and member.pid and not member.process_ended:
            self._warn(
                ("rival", rank),
                f"{member.role} %s's key is in two processes: one at %s joined while one at %s was "
                "still connected, and that one is dismissed. Give each process a key of its own.",
                member.label,
                link.host,
                first.host,
            )
        return False

    def admit(self, rank: int, link: Link, hello: dict[str, Any], same_process: bool) -> list[int]:
        """Make `link` the worker's. Returns the pieces that it is to go on keeping."""
        member, pid = self.members[rank], hello.get("pid")
        with self._lock:
            if not same_process:
                pid = pid if type(pid) is int and 0 < pid <= _MAX_PID else None
                here = self._launched and hello.get("space") == processes.process_space()
                member.local = here or (member.local and pid == member.pid)
                member.pid, member.ticket = pid, secrets.token_hex(16)
            link.rank, link.holdings, link.hello = rank, member.holdings, hello
            member.link = link
            keep = member.holdings.rejoin(same_process)
        self.mark(rank, Status.CONNECTED)
        member.joins += 1  # Last, since `restart` watches it from another thread.
        if member.trouble == Status.CUT_OFF.value:
            self._warn(("back", rank), f"{member.role} %s is back", member.label)
        member.trouble = ""
        return keep

    def started(self, rank: int, pid: int | None) -> None:
        """The owner has started this process for the worker. With None, it is about to.

        The end of the earlier process is then no death, and rounds wait for the next one.
        """
        with self._lock:
            self.members[rank].pid, self.members[rank].local = pid, pid is not None

    def bury_if_ended(self, rank: int) -> bool:
        """Mark a local worker as dead if its process has ended. Returns whether it did."""
        with self._lock:  # Or a replacement that is just starting could be marked.
            if ended := self.members[rank].process_ended:
                self.bury(rank, "its process ended")
        return ended

    def bury(self, rank: int, reason: str) -> None:
        """The member's process is known to be gone, and its shares with it."""
        self.mark(rank, Status.DEAD, reason)
        self.members[rank].ticket, self.members[rank].since = None, clock.now()
        self.members[rank].holdings.clear()

    @contextlib.contextmanager
    def limiting_hosts(self, limit: int | None) -> Iterator[dict[str, list[int]]]:
        """Give the ranks seen at each remote address. Unless the block raises, apply `limit`."""
        with self._lock:
            yield {host: sorted(ranks) for host, ranks in self._hosts.items()}
            self.host_limit = min(filter(None, (limit, self.host_limit)), default=None)

    def mark(self, rank: int, status: Status, reason: str = "") -> None:
        """Record and log a change. A liar stays one."""
        member = self.members[rank]
        with self._lock:
            if member.status is Status.LIAR or (member.status, member.reason) == (status, reason):
                return
            member.status, member.reason, member.since = status, reason, clock.now()
            member.deaths += status is Status.DEAD
        if status is Status.LIAR:
            log.warning(f"{member.role} %s %s and is set aside", member.label, str(member))
        else:
            # A worker that restarts in a loop must not fill the log.
            loud = status is Status.DEAD and member.deaths <= 10 and reason != LEFT
            log.log(
                logging.WARNING if loud else logging.INFO,
                f"{member.role} %s %s",
                member.label,
                str(member),
            )

    def report_trouble(self, rank: int) -> None:
        """Warn when a worker starts to fail, or has been cut off for more than a blip."""
        member = self.members[rank]
        if member.status is Status.CONNECTED:
            if (failure := member.failure) and not member.trouble:
                self._warn(
                    ("failing", rank), f"{member.role} %s is failing: %s", member.label, failure
                )
            member.trouble = failure
        elif (
            member.status is Status.CUT_OFF
            and member.trouble != Status.CUT_OFF.value
            and clock.now() - member.since > _BLIP_SECONDS
        ):
            member.trouble = Status.CUT_OFF.value
            self._warn(
                ("cut off", rank),
                f"{member.role} %s %s, and goes on where it was if it dials %s again",
                member.label,
                str(member),
                self.address,
            )

    def report_suspect(self, rank: int, reason: str) -> None:
        self._warn(("suspect", rank), "worker %d was left out of a round: %s", rank, reason)

    def report_foreign_key(self, host: str, cause: str) -> None:
        source = "the agreement" if self.in_study else "one run of `torch-lcc keys`"
        self._warn(
            ("foreign", host),
            "a process at %s could not join with a foreign key (%s). All keys must come from %s.",
            host,
            cause,
            source,
        )

    def _warn(self, topic: object, message: str, *args: object) -> None:
        now = clock.now()
        with self._lock:
            news = now - self._warned.get(topic, -math.inf) > _QUIET_SECONDS
            if news := news and (topic in self._warned or len(self._warned) < _MAX_TOPICS):
                self._warned[topic] = now
        log.log(logging.WARNING if news else logging.INFO, message, *args)
