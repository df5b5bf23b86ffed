import json

import pytest

from tests.helpers import ROOT, python
from torch_lcc.program import format
from torch_lcc.protocol.text import quote


@pytest.mark.programs
def test_parsers_accept_or_refuse_anything_within_a_memory_cap():
    outcomes = json.loads(python(ROOT / "tests/net/fuzz.py", 4000))
    assert len(outcomes) == 6
    assert min(outcomes.values()) > 50


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (" " * (format.MAX_PROGRAM_BYTES + 1), "bytes"),
        ("[" * 100_000, "malformed"),
        (json.dumps([[[]] * (format.MAX_VALUES + 1), [], []]), "values"),
        (json.dumps([[[1 << 20, 1 << 20]], [], []]), "entries"),
        (json.dumps([[[1] * 17], [], []]), "axes"),
        (json.dumps([[[1]], [["__import__", [0], []]], []]), "does not apply"),
    ],
    ids=lambda value: value[:12],
)
def test_program_limits(text, words):
    with pytest.raises(ValueError, match=words):
        format.parse(text)


def test_a_peers_words_stay_short_plain_text():
    quoted = quote("\x1b[2J\nworker 3 lied" + "x" * 9999)
    assert quoted.isprintable()
    assert len(quoted) < 400
