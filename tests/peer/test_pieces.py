"""A large sum among peers goes in pieces, of which nobody holds more than a few."""

import json
import threading

import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.peer.rogue import Rogue
from tests.peer.running import Peers, all_raise, identical, training
from tests.studies.running import _in_thread, rows
from tests.timing import LONG, SILENT, hurried, skip, when
from torch_lcc.faults import Lie
from torch_lcc.protocol import layout
from torch_lcc.protocol.adding import parse_request
from torch_lcc.protocol.frames import WINDOW, Kind
from torch_lcc.protocol.history import Call
from torch_lcc.protocol.reading import Reading

ZURICH, BASEL, BERN = 4, 5, 6
# With two shards these are 12 pieces. Joining is piece 0, so they have the numbers 1 to 12.
X, PIECES = torch.arange(12_000), 12


def add(peer):
    """One sum, without the survey that `all_reduce` makes first."""
    own = (X * (peer.index + 1)).numpy()
    total = peer._sums.in_turn(peer._sums.integers, Call("all_reduce", ""), own, layout.INT64)
    return torch.from_numpy(total)


def numbers(relay, rank):
    return [post.meta["number"] for post in relay.posts(rank)]


def test_pieces_change_no_bit_and_nor_do_faults_within_the_budget(tmp_path, monkeypatch):
    net = nn.Sequential(nn.Linear(4, 900), nn.BatchNorm1d(900), nn.Linear(900, 3))
    script = training(net, rows([20, 7, 50]), steps=2)
    with Peers(tmp_path, workers=6, stragglers=1, adversaries=1) as study:
        whole = study.run(script)
    monkeypatch.setattr(layout, "PIECE_RESIDUES", 1)
    study.faults = {2: SILENT, 5: Lie("one_entry")}
    with Rogue() as relay, study:
        assert identical([*study.run(script), *whole])
    assert max(post.meta["piece"] for post in relay.of_kind(Kind.SHARES)) > 2 * WINDOW


def test_each_piece_is_a_request_of_its_own_and_the_workers_take_turns_at_seeds(
    tmp_path, small_pieces
):
    def script(peer):
        return add(peer).equal(6 * X), peer.last_step.rounds

    with Rogue() as relay, Peers(tmp_path) as study:
        assert study.run(script) == [(True, 1)] * 3
    posts = relay.posts(BERN)[1 : 1 + PIECES]
    requests = [parse_request(json.loads(post.meta["request"])) for post in posts]
    assert [request.piece for request in requests] == list(range(PIECES))
    assert len({request.digest for request in requests}) == PIECES
    assert sorted(rank for request in requests for rank in request.seeded) == sorted([1, 2, 3] * 4)


def test_a_relay_cannot_put_one_pieces_shares_in_anothers_place(tmp_path, small_pieces):
    def reviewing():
        held = relay.board._shares[2]
        if 4 in held:  # The same workers get seeds in piece 1.
            held[4].payload[:] = relay.posts(BERN)[1].payload

    with Rogue() as relay, Peers(tmp_path) as study:
        relay.reviewing = reviewing
        all_raise(study.outcomes(add), lcc.ClusterError, "bern is not for this request")


class Stall:
    """Basel stops before it decodes piece 2 of a sum, until `go` is set."""

    def __init__(self, monkeypatch):
        self.go, self.peers, self._stopped, take = threading.Event(), {}, [], Reading.take

        def waiting(reading, index, *rest):
            if index == 2 and threading.current_thread().name == "basel":
                self._stopped.append(max(x.number for _, x in self.peers[1].awaited.values()))
                assert self.go.wait(LONG)
            return take(reading, index, *rest)

        monkeypatch.setattr(Reading, "take", waiting)

    def script(self, peer):
        threading.current_thread().name, self.peers[peer.index] = peer.name, peer._sums.session.line
        return add(peer)

    def felt(self, relay):
        """Whether the others have gone as far as they can, and have been told whom they await."""
        if not self._stopped:
            return False
        (last,), seen = self._stopped, [self.peers[index].progress for index in (0, 2)]
        ahead = all(numbers(relay, rank)[-1] == last + WINDOW for rank in (ZURICH, BERN))
        return ahead and all(x and x.numbers == (last + 1, None, last + 1) for x in seen)


def test_a_slow_reader_makes_the_others_wait_and_the_relay_holds_a_few_pieces(
    tmp_path, monkeypatch, small_pieces
):
    stall, held = Stall(monkeypatch), []

    def reviewing():
        held.append(max(len(relay.board._rounds), *map(len, relay.board._shares)))

    with Rogue() as relay, Peers(tmp_path) as study:
        relay.reviewing = reviewing
        with when(lambda: stall.felt(relay), stall.go.set):
            assert all(total.equal(6 * X) for total in study.run(stall.script))
    assert max(held) == WINDOW


def test_a_site_that_stops_in_the_middle_is_named(tmp_path, monkeypatch, small_pieces):
    stall = Stall(monkeypatch)
    with Rogue() as relay, Peers(tmp_path) as study:
        futures = [study.start(stall.script, index) for index in range(3)]
        with hurried(lambda: stall.felt(relay)):
            outcomes = [future.exception(LONG) for future in futures[::2]]
        stall.go.set()
        futures[1].exception(LONG)
    all_raise(outcomes, lcc.ClusterError, "basel is connected, but has not sent its next piece")


def test_the_timeout_is_for_each_piece(tmp_path, small_pieces):
    def receiving(frame):
        if frame.kind == Kind.SHARES and frame.rank == BERN and frame.meta["piece"]:
            skip(LONG / 9)

    with Rogue() as relay, Peers(tmp_path) as study:
        relay.receiving = receiving
        assert all(total.equal(6 * X) for total in study.run(add))


@pytest.mark.parametrize("victim", ["relay", "link"])
@pytest.mark.parametrize("first_lost", [1, 6, PIECES - 1, PIECES])
def test_sites_that_are_a_window_apart_carry_on(tmp_path, small_pieces, first_lost, victim):
    """Basel gets no reply from some piece on, so the others run as far ahead as they can."""
    struck, lost = [], range(first_lost, min(first_lost + WINDOW, PIECES + 1))
    furthest = min(lost.stop + WINDOW - 1, PIECES) if lost.stop <= PIECES else PIECES + 1

    def strike():
        if victim == "relay":
            study.hub.close(farewell=False)
            study.start_relay()
        else:
            study.hub.hang_up(BASEL)

    def sending(frame):
        # A site numbers its frames from 1, and has sent one for joining.
        dropped = (frame.kind, frame.rank) == (Kind.REPLY, BASEL) and frame.sequence - 1 in lost
        return None if dropped else frame

    def receiving(_):
        if not struck and all(furthest in numbers(relay, rank) for rank in (ZURICH, BERN)):
            struck.append(_in_thread(strike))

    audits = [tmp_path / f"{index}.audit" for index in range(3)]
    with Rogue() as relay, Peers(tmp_path) as study:
        relay.sending, relay.receiving = sending, receiving
        assert all(total.equal(6 * X) for total in study.run(add, audit=audits))
        struck[0].result()
    assert all(numbers(relay, ZURICH).count(number) >= 2 for number in lost)
    lines = [json.loads(line) for line in audits[0].read_text().splitlines()]
    first, *again = (line for line in lines if line.get("step") == 1)
    once = {post.meta["number"]: len(post.payload) for post in relay.posts(ZURICH)[::-1]}
    assert first["bytes"] == sum(once[number] for number in range(1, PIECES + 1))
    assert {line["repeat"] for line in again} == {True}
