"""The shares that one worker has, and those on their way to it. It outlasts the worker's links.

A share stays here until its receipt comes, so that a broken link loses none. Only the hub's thread
changes this; other threads may ask it questions.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from torch_lcc import clock
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import Kind

if TYPE_CHECKING:
    from torch import Tensor

# A worker that finished rounds have left this far behind gets no more shares until it catches up,
# and is then repaired.
MAX_BACKLOG_BYTES = 64 << 20
# Charged for each waiting share, which also bounds how many small ones wait.
_OVERHEAD_BYTES = 64 << 10
# A worker with no memory for a share is offered it again when it holds less, or after this long.
_FULL_SECONDS = 30


class Parcel(NamedTuple):
    """One worker's share of a piece, or its seed. `family` names all that tensor's pieces."""

    name: int
    family: tuple[int, ...]
    meta: bytes
    payload: "Tensor"

    @property
    def size(self) -> int:
        return _OVERHEAD_BYTES + self.payload.nbytes


class _Refusal(NamedTuple):
    """When a worker had no memory for a tensor, and how much it held then."""

    time: float
    bytes_held: int


class Holdings:
    """What the listening side knows of one worker's stored shares, and has yet to send it."""

    def __init__(self) -> None:
        # The bytes of each piece that the worker has, or will have once all is delivered.
        self.holds: dict[int, int] = {}
        self.backlog = 0
        self._bytes_held = 0
        self._unconfirmed: dict[int, Parcel] = {}
        self._unsent: dict[int, Parcel] = {}
        # Receipts come in order, so each parcel on the link is known by its turn.
        self._turns: dict[int, int] = {}
        self._sent = self._receipts = 0
        self._freed: list[int] = []
        self._refusals: dict[int, _Refusal] = {}
        self._behind = False
        self._waiting_since: float | None = None

    @property
    def has_news(self) -> bool:
        """Whether `next_frame` has anything."""
        return bool(self._unsent or self._freed)

    @property
    def owes_receipt(self) -> bool:
        return self._receipts < self._sent

    @property
    def silence(self) -> float:
        """Seconds for which a receipt has been due."""
        since = self._waiting_since
        return 0.0 if since is None else clock.now() - since

    def expects(self, names: Iterable[int]) -> bool:
        """Whether a request sent now would find these pieces there."""
        return all(name in self.holds for name in names)

    def confirms(self, names: Iterable[int]) -> bool:
        return all(name in self.holds and name not in self._unconfirmed for name in names)

    def has_room_for(self, family: tuple[int, ...]) -> bool:
        refusal = self._refusals.get(family[0])
        return (
            refusal is None
            or self._bytes_held < refusal.bytes_held
            or clock.now() - refusal.time > _FULL_SECONDS
        )

    def store(self, parcel: Parcel) -> bool:
        """Returns whether it was queued."""
        if (
            parcel.name in self.holds
            or not self.has_room_for(parcel.family)
            or (self._behind and self._overloaded)
        ):
            return False
        self._unconfirmed[parcel.name] = self._unsent[parcel.name] = parcel
        self.holds[parcel.name] = parcel.payload.nbytes
        self._bytes_held += parcel.payload.nbytes
        self.backlog += parcel.size
        self._waiting_since = self._waiting_since or clock.now()
        return True

    def free(self, names: Iterable[int]) -> None:
        for name in names:
            if name in self.holds:
                if name not in self._unsent:
                    self._freed.append(name)
                self._bytes_held -= self.holds.pop(name)
                self._settle(name)

    def release(self, family: tuple[int, ...]) -> None:
        """Free a tensor for good."""
        self.free(family)
        self._refusals.pop(family[0], None)

    def next_frame(self) -> list[memoryview]:
        if self._freed:
            names, self._freed = self._freed, []
            return frames.note(Kind.FREE, names=names)
        parcel = self._unsent[next(iter(self._unsent))]
        buffers = frames.frame(Kind.STORE, parcel.meta, [parcel.payload])
        del self._unsent[parcel.name]
        self._sent += 1
        self._turns[parcel.name] = self._sent
        return buffers

    def take_receipt(self, kept: bool) -> None:
        self._receipts += 1
        name, turn = next(iter(self._turns.items()), (0, 0))
        if turn == self._receipts and kept:  # Otherwise that piece has been freed since.
            self._settle(name)
        elif turn == self._receipts:
            family = self._unconfirmed[name].family
            self.free(family)  # The other pieces are of no use without it.
            self._refusals[family[0]] = _Refusal(clock.now(), self._bytes_held)
        self._waiting_since = clock.now() if self._unconfirmed else None

    def note_progress(self, connected: bool) -> None:
        """The job has moved on, so what still waits here is not what the job is waiting for."""
        self._behind = self._overloaded
        if not connected and self.backlog > MAX_BACKLOG_BYTES:
            self.free(list(self._unconfirmed))

    def rejoin(self, same_process: bool) -> list[int]:
        """Start on a new link. Returns the pieces that the worker is to go on keeping."""
        kept = [name for name in self.holds if name not in self._unconfirmed]
        if not same_process:
            self.free(kept)
            self._refusals.clear()
        self._unsent, self._turns, self._freed = dict(self._unconfirmed), {}, []
        self._sent = self._receipts = 0
        self._waiting_since = clock.now() if self._unconfirmed else None
        return kept if same_process else []

    def clear(self) -> None:
        self.free(list(self.holds))

    @property
    def _overloaded(self) -> bool:
        """The oldest parcel does not count: one may be larger than the whole allowance."""
        oldest = next(iter(self._unconfirmed.values()), None)
        return oldest is not None and self.backlog - oldest.size > MAX_BACKLOG_BYTES

    def _settle(self, name: int) -> None:
        """Let go of the owner's copy."""
        self._unsent.pop(name, None)
        self._turns.pop(name, None)
        if (parcel := self._unconfirmed.pop(name, None)) is not None:
            self.backlog -= parcel.size
