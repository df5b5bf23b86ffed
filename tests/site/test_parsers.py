import json

import pytest
from torch import nn

from tests.helpers import ROOT, python, wait_until
from tests.studies.rogue import rogue
from tests.studies.running import rows, sites_for
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.request import MAX_REQUEST_BYTES


@pytest.mark.programs
def test_every_parser_accepts_or_refuses_anything_within_a_memory_cap():
    outcomes = json.loads(python("-m", "tests.studies.fuzz", 1200, cwd=ROOT))
    assert len(outcomes) == 16
    assert min(outcomes.values()) > 20


@pytest.mark.parametrize(
    ("header", "words"),
    [
        (Header(Kind.ASK, 1, 0, 61), "61 bytes for a model of 60"),
        (Header(Kind.ASK, 1, MAX_REQUEST_BYTES + 1, 0), "bytes of JSON"),
        (Header(Kind.RUN, 1, 0, 0), "takes no frame of kind"),
    ],
)
def test_a_site_holds_no_more_than_its_model_and_runs_no_program(tmp_path, header, words):
    net = nn.Linear(4, 3)
    with rogue(tmp_path, net, sites_for(net, rows([2, 2]))) as hq:
        stream = hq.sites[0].member.link.stream
        hq.hub.post(lambda: stream.write([memoryview(header.pack())]))
        wait_until(lambda: words in hq.files.terminals["zürich"][-1])
