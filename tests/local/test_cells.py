"""One line of a file changes nothing but its own row, whatever dtypes pandas then infers."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torch_lcc as lcc
from tests.helpers import ROOT
from tests.privacy.test_clipping import CLIP, noiseless  # noqa: F401 - a fixture
from tests.privacy.test_privacy import transcript
from torch_lcc.local import cells
from torch_lcc.queries.private_gradient import ROUNDING

KINDS = {
    "boolean": st.sampled_from(["True", "False", "TRUE", "false"]),
    "integer": (st.integers(-9, 99) | st.integers(-(2**63), 2**64)).map(str),
    "real": st.floats(-1e3, 1e3).map(repr)
    | st.sampled_from(["-0", "0.125", "1.500", "1E-3", "7."]),
    "date": st.dates().map(str),
}
ODD = [
    "?",
    "",
    "NA",
    " 1 ",
    "1,5",
    "1.5",
    "True",
    "2",
    "inf",
    "1e999",
    "2020-01-15",
    "9" * 30,
    "1_0",
]
OPTIONS = [{}, {"decimal": ","}, {"dtype_backend": "numpy_nullable"}, {"engine": "python"}]


@st.composite
def neighbours(draw):
    """The inputs and labels of a file, and of the same with one more line anywhere."""
    kinds = draw(st.lists(st.sampled_from(list(KINDS)), min_size=2, max_size=2))
    columns = [
        *map(KINDS.get, kinds),
        draw(st.sampled_from([KINDS["boolean"], st.sampled_from("01")])),
    ]
    options, arrays = dict(draw(st.sampled_from(OPTIONS))), draw(st.booleans())
    if "date" in kinds:
        options |= {"parse_dates": ["ab"[kinds.index("date")]], "date_format": "%Y-%m-%d"}
    lines = [
        ";".join(row).replace(".", options.get("decimal", "."))
        for row in draw(st.lists(st.tuples(*columns), min_size=4, max_size=12))
    ]
    more = ";".join(draw(st.tuples(*(column | st.sampled_from(ODD) for column in columns))))
    place, tables = draw(st.integers(0, len(lines))), []
    for text in (lines, [*lines[:place], more, *lines[place:]]):
        frame = pd.read_csv(io.StringIO("\n".join(["a;b;y", *text])), sep=";", **options)
        tables.append([x.to_numpy() if arrays else x for x in (frame[["a", "b"]], frame["y"])])
    return *tables, place


def numbers(part):
    columns = [part[name] for name in part] if isinstance(part, pd.DataFrame) else [part]
    return np.column_stack([cells.read(column, "", []) for column in columns])


def model():
    return nn.Sequential(lcc.nn.Standardize(2), nn.Linear(2, 1)).double()


@settings(max_examples=400)
@given(neighbours())
def test_every_other_row_keeps_its_numbers(tables):
    without, within, place = tables
    for one, other in zip(without, within, strict=True):
        one, other = numbers(one), np.delete(numbers(other), place, 0)
        assert one.tobytes() == other.tobytes()


@settings(max_examples=60)
@given(tables=neighbours())
def test_the_sum_moves_by_at_most_one_clip(noiseless, tables):  # noqa: F811
    net = model()
    one, other = (noiseless(net, x, criterion=nn.BCEWithLogitsLoss()) for x in tables[:2])
    assert (one - other).norm() <= CLIP * (1 + ROUNDING)


@settings(max_examples=12)
@given(tables=neighbours())
def test_the_coordinator_hears_the_same(tmp_path_factory, tables):
    net, views = model(), []
    for data in tables[:2]:
        site = lcc.Site(net, data, criterion=nn.BCEWithLogitsLoss())
        views.append(transcript(tmp_path_factory.mktemp("study"), net, site)[0])
    assert views[0] == views[1]


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("mark", [-(2**63), 2**64 - 1])
def test_the_integers_that_pandas_2_may_take_for_blanks_are_always_blank(mark, options):
    for more in ("2", "NA", "1.5", "?"):
        column = pd.read_csv(io.StringIO(f"a\n7\n{mark}\n{more}"), sep=";", **options)["a"]
        np.testing.assert_array_equal(cells.read(column, "", [])[:2], [7, np.nan])


def test_cells_mean_what_the_manual_says_and_the_site_is_told():
    column, notes = ["38.5", "38,5", " 3.85E1", "Yes", "FALSE", "1,500", "?", "", None, b"7"], []
    found = cells.read(pd.Series(column), "column 'a'", notes)
    np.testing.assert_array_equal(found, [38.5] * 3 + [1, 0, 1.5] + [np.nan] * 3 + [7])
    assert "3 of 10 cells in its column 'a'" in notes[0]
    assert "1,500 is 1.5" in notes[1]


def test_a_model_that_needs_booleans_gets_them(noiseless):  # noqa: F811
    class Choosing(nn.Linear):
        def forward(self, x):
            return (self.weight * ~x).sum(1, keepdim=True)

    x, net = np.array([[True, False]] * 3), Choosing(2, 1, bias=False)
    total = noiseless(net, (x, np.full(3, 99.0)), criterion=nn.MSELoss())
    assert total.tolist() == pytest.approx([0, -3 * CLIP], abs=1e-5)


@pytest.mark.parametrize(
    "line",
    [
        b"1,5,2,1",
        b'"3,1,0',
        b"\xff\xfe,\r1",
        b"",
        pytest.param(b"1" * 2**18, id="long"),
        b'1,"\\",0',
    ],
)
@pytest.mark.parametrize("place", [0, 2])
def test_the_manuals_way_to_read_a_file_keeps_lines_apart(tmp_path, monkeypatch, line, place):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/differential-privacy.md").read_text()
    code, good = (
        re.search(r"with open.*?columns=names\)", page, re.DOTALL)[0],
        ["1,2,0", "3,4,1"] * 2,
    )
    lines = [b"a,b,y", *map(str.encode, good[:place]), line, *map(str.encode, good[place:])]
    Path("rows.csv").write_bytes(b"\n".join(lines))
    exec(f"import csv\n{code}", names := {"pd": pd})
    found = [",".join(row) for row in names["table"].to_numpy()]
    assert good in (found, found[:place] + found[place + 1 :])
