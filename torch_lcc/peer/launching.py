"""What torchrun means for a peer: which ranks are one site, and which must be kept apart."""

import os
import re
from datetime import timedelta
from functools import cache
from itertools import count
from pathlib import Path

import torch.distributed as dist

from torch_lcc import clock
from torch_lcc.errors import ClusterError
from torch_lcc.files import load_membership, read_agreement
from torch_lcc.launch.rendezvous import Launch
from torch_lcc.net.dialer import to_terminal
from torch_lcc.peer.ranks import Ranks
from torch_lcc.protocol import drafting
from torch_lcc.protocol.membership import Membership

# What torchrun sets, and trainers take for an order to start DDP.
_VARIABLES = re.compile(
    r"((LOCAL|GROUP|ROLE|NODE)_)?(RANK|WORLD_SIZE)|ROLE_NAME|MASTER_(ADDR|PORT)|TORCHELASTIC_.*"
)
# Ranks may take this long to start, however short `timeout` is.
_JOIN_SECONDS, _NOTICE_SECONDS = 600, 10
_studies = count()
StrPath = str | os.PathLike[str]


class Meeting:
    """The ranks of one job, as they open one peer each."""

    def __init__(self, launch: Launch, store: "dist.Store", hosts: tuple[str, str]) -> None:
        self.rank, self.size, self.hosts = launch.rank, launch.world_size, hosts
        self.store = dist.PrefixStore(f"peers/{next(_studies)}", store)

    @classmethod
    def open(cls) -> "Meeting | None":
        """None unless this process is one of several ranks."""
        return cls(*_job()) if _job.cache_info().currsize or Launch.current() else None

    def gather(self, name: str, own: str) -> list[str]:
        """What each rank gives under this name."""
        self.store.set(f"{name} {self.rank}", own)
        return [self._get(f"{name} {rank}", rank) for rank in range(self.size)]

    def keep_apart(self) -> None:
        """Each rank is a site of its own, so no trainer may join them."""
        require_no_group(1)
        for name in filter(_VARIABLES.fullmatch, list(os.environ)):
            del os.environ[name]

    def _get(self, name: str, rank: int) -> str:
        try:
            clock.sleep_until(clock.now() + _NOTICE_SECONDS, lambda: self.store.check([name]))
            if not self.store.check([name]):
                to_terminal(f"waits for rank {rank} to open its peer")
            return self.store.get(name).decode()
        except RuntimeError as error:
            raise ClusterError(f"rank {rank} has not opened its peer: {error}") from error


@cache
def _job() -> tuple[Launch, "dist.Store", tuple[str, str]]:
    """It is kept, since torchrun's variables may be gone when a second peer is opened."""
    launch = Launch.current()
    assert launch is not None
    return launch, launch.open_store(timedelta(seconds=_JOIN_SECONDS)), launch.owner_host()


def take_place(
    agreement: StrPath, key: StrPath | None, timeout: float
) -> tuple[Membership, Ranks | None]:
    """This process's site, and that site's ranks if it has several.

    Ranks that have one key between them are one site, and ranks with a key each are a site each.
    """
    if (meeting := Meeting.open()) is None:
        if key is None:
            raise ValueError(
                "key must be this site's key file, unless another of its ranks has that"
            )
        require_no_group(1)
        return load_membership(agreement, key, "site", version=2), None
    member = None
    if key is not None and Path(key).expanduser().exists():
        member = load_membership(agreement, key, "site", version=2)
    places = meeting.gather("site", str(member.rank) if member else "")
    holders = {*places} - {""}
    if member and len(holders) == meeting.size:
        meeting.keep_apart()
        return member, None
    # A file that is missing under another name may be another site's, which must stay apart.
    missing = {*meeting.gather("missing", "" if member or key is None else Path(key).name)}
    names = meeting.gather("name", Path(key).name if member and key else "")
    if len(holders) != 1 or not missing <= {"", *names}:
        raise ClusterError(
            f"the {meeting.size} ranks of this job have found {len(holders)} sites' keys, and this "
            f"one was given {key}. Give them all one site's key, or each that of a site of its own."
        )
    leader = next(rank for rank, place in enumerate(places) if place)
    ranks = Ranks(meeting.store, meeting.rank, meeting.size, leader, timeout)
    if member is None:
        member = Membership(drafting.dump(read_agreement(agreement)), "")
        vars(member)["rank"] = int(places[leader])
    return member, ranks


def require_no_group(ranks: int) -> None:
    """Raise if a process group reaches beyond a site that has so many ranks.

    A trainer that has one wraps the model in DDP, which sends plain gradients.
    """
    if (
        dist.is_available()
        and dist.is_initialized()
        and (ranks == 1 or dist.get_world_size() > ranks)
    ):
        raise ClusterError(
            "a torch.distributed process group exists, through which gradients would travel in the "
            "clear. Do not call init_process_group. Open the peer before making TrainingArguments, "
            "an Accelerator or a Trainer, and give Lightning devices=1."
        )
