"""The owner's record of a worker's shares, against a worker's own, over a link that breaks."""

import json
from collections import deque

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_lcc as lcc
from torch_lcc.net.holdings import MAX_BACKLOG_BYTES, Holdings, Parcel
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import HEADER_BYTES, Header, Kind
from torch_lcc.worker.shares import Shares

FIELD = lcc.Field(9)
# Two tensors of two pieces each.
FAMILIES = {10: (1, 2), 20: (3, 4)}
ACTIONS = (
    "store store store free send send send deliver deliver refuse receipt receipt break replace"
)


def parcel(name):
    whole = 10 if name < 3 else 20
    within = {"whole": whole, "shape": [2], "start": (name - 1) % 2}
    meta = {"name": name, "primes": FIELD.primes, "shape": [1], "within": within}
    return Parcel(name, FAMILIES[whole], frames.encode_meta(meta), FIELD.from_int([name]).residues)


class Pair:
    def __init__(self):
        self.owner, self.worker, self.down, self.up = Holdings(), Shares(), deque(), deque()

    def act(self, action, name=1):
        if action == "store":
            self.owner.store(parcel(name))
        elif action == "free":
            self.owner.release(parcel(name).family)
        elif action == "send" and self.owner.has_news:
            self.down.append(b"".join(self.owner.next_frame()))
        elif action in ("deliver", "refuse") and self.down:
            self.receive(self.down.popleft(), action == "deliver")
        elif action == "receipt" and self.up:
            assert self.owner.owes_receipt
            self.owner.take_receipt(self.up.popleft())
        elif action in ("break", "replace"):
            self.down.clear()
            self.up.clear()
            self.worker = self.worker if action == "break" else Shares()
            self.worker.keep_only(self.owner.rejoin(action == "break"))

    def receive(self, frame, room):
        header = Header.unpack(frame[:HEADER_BYTES])
        meta = json.loads(frame[HEADER_BYTES:][: header.meta_bytes])
        if header.kind == Kind.FREE:
            self.worker.drop(meta["names"])
            return
        if room:
            self.worker.store(meta, torch.frombuffer(bytearray(frame[-2:]), dtype=torch.int16))
        self.up.append(room)


@settings(max_examples=300)
@given(st.lists(st.tuples(st.sampled_from(ACTIONS.split()), st.integers(1, 4)), max_size=80))
def test_both_ends_agree_whatever_is_lost(actions):
    pair = Pair()
    for action, name in actions:
        pair.act(action, name)
        assert all(pair.worker.get(n) for n in range(1, 5) if pair.owner.confirms([n]))
    while pair.owner.has_news or pair.down or pair.up:
        for action in ("send", "deliver", "receipt"):
            pair.act(action)
    assert {n for n in range(1, 5) if pair.worker.get(n)} == pair.owner.holds.keys()
    assert (pair.owner.backlog, pair.owner.owes_receipt) == (0, False)
    for whole, family in FAMILIES.items():
        share = pair.worker.get(whole)
        assert (share and tuple(share.to_int().tolist())) == (
            family if pair.owner.confirms(family) else None
        )


def test_a_worker_that_never_gives_receipts_costs_bounded_memory():
    holdings, residues = Holdings(), torch.empty(1 << 20, dtype=torch.int16)
    for name in range(200):
        holdings.store(Parcel(name, (name,), b"", residues))
        while holdings.has_news:
            holdings.next_frame()
        holdings.note_progress(connected=True)
    assert MAX_BACKLOG_BYTES < holdings.backlog < MAX_BACKLOG_BYTES + 3 * residues.nbytes
    holdings.note_progress(connected=False)
    assert holdings.backlog == 0
