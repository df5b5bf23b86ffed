"""No party's bytes crash another, or make it hold more than the protocol's limits."""

import json
import socket

import pytest

import torch_lcc as lcc
from tests.helpers import ROOT, python, wait_until
from tests.peer.rogue import Rogue
from tests.peer.running import Peers, all_raise
from tests.timing import hurried
from torch_lcc.net.gate import StudyGate
from torch_lcc.net.link import Link
from torch_lcc.protocol import relayed
from torch_lcc.protocol.frames import Header, Kind

WORKER, SITE = 3, 6


@pytest.mark.programs
def test_every_parser_accepts_or_refuses_anything_within_a_memory_cap():
    outcomes = json.loads(python("-m", "tests.peer.fuzz", 1000, cwd=ROOT))
    assert len(outcomes) == 10
    assert min(outcomes.values()) > 10


@pytest.mark.parametrize(
    ("rank", "header", "words"),
    [
        (SITE, Header(Kind.NOTE, 0, 0, 1 << 33), "8589934592 bytes"),
        (SITE, Header(Kind.EPOCH, 0, relayed.MAX_META_BYTES + 1, 0), "bytes of JSON"),
        (SITE, Header(Kind.ASK, 1, 0, 0), "takes no frame of kind"),
        (WORKER, Header(Kind.SUM, 1, 1 << 20, 0), "4096 bytes of JSON"),
        (WORKER, Header(Kind.SUM, 1, 0, 1 << 20), "more than any sum of this site"),
    ],
)
def test_a_peer_and_its_worker_take_no_more_than_its_sums_need(
    tmp_path, caplog, rank, header, words
):
    caplog.set_level("INFO", "torch_lcc")

    def script(peer):
        if peer.index == 2:
            stream = study.hub.roster.members[rank].link.stream
            study.hub.post(lambda: stream.write([memoryview(header.pack())]))
            wait_until(lambda: words in caplog.text + peer._sums.session.line.ended)
            raise KeyError

    with Peers(tmp_path) as study:
        futures = [study.start(script, index) for index in range(3)]
        with hurried(futures[2].done):
            outcomes = [future.exception() for future in futures]
    all_raise(outcomes[:2], lcc.ClusterError)
    assert isinstance(outcomes[2], KeyError)


def test_the_relay_holds_two_windows_of_a_sites_pieces_and_hangs_up_on_more(tmp_path):
    def script(peer):
        line = peer._sums.session.line
        if peer.index == 2:
            post, link = relay.posts(SITE)[0], study.hub.roster.members[SITE].link
            flood = [
                post._replace(meta={**post.meta, "number": 7 + n}).buffers()[0] for n in range(9)
            ]
            line.outbox[0] = line.epoch, flood
            wait_until(lambda: study.hub.roster.members[SITE].link is not link)
        return peer.all_reduce(1)

    with Rogue() as relay, Peers(tmp_path) as study:
        assert study.run(script) == [3] * 3
    assert [post.meta["number"] for post in relay.posts(SITE)][:9] == [0, *range(7, 15)]
    assert 15 not in [post.meta["number"] for post in relay.posts(SITE)]


def test_frames_for_a_site_that_does_not_read_replace_each_other(study):
    with socket.socket() as sock:
        link = Link(sock, "", StudyGate(study.member("relay")).context(), None)
        for number in range(100):
            link.tell(("reply", number % 2), [memoryview(bytes([number]))])
        link.say_farewell()
    assert [bytes(view) for view in link.stream._plain][:-1] == [bytes([98]), bytes([99])]
