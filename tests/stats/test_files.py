"""A site's file as people save it gives the same rows, or its problems by row and column."""

import datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torch_lcc import stats

PLAN = """
columns = ["id", "Größe", "dose", "sex"]
[variables]
size = { type = "number", column = "Größe", min = 0, max = 5000, missing = ["?", -9] }
dose = { type = "number" }
sex = { type = "category", levels = ["mâle", "female"], merge = { female = ["f", 2] } }
"""
TEXT = "id,Größe,dose,sex\n1,1234.5,0.25,mâle\n2,?,1.125,f\n3,-9.0,-3,2.0\n4,170,,\n"
EXPECTED = pd.DataFrame(
    {
        "size": [1234.5, np.nan, np.nan, 170],
        "dose": [0.25, 1.125, -3, np.nan],
        "sex": pd.Categorical(["mâle", "female", "female", None], ["mâle", "female"]),
    }
)
LINES = TEXT.splitlines(True)
CELLS = [line.strip().split(",") for line in LINES]


@pytest.fixture
def read(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN, "utf-8")

    def read(content):
        if isinstance(content, openpyxl.Workbook):
            content.save(tmp_path / "data")
        else:
            (tmp_path / "data").write_bytes(
                content.encode() if isinstance(content, str) else content
            )
        return stats.Dictionary(tmp_path / "plan.toml").read(tmp_path / "data")

    return read


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return book


SAVED = {
    "plain": TEXT,
    "no header": "".join(LINES[1:]),
    "no header, under a title": "Export\n\n" + "".join(LINES[1:]),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "thousands": TEXT.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "spaced thousands": TEXT.replace("1234", "1\u202f234").replace("-3", "−3"),
    "tabs in UTF-16": TEXT.replace(",", "\t").encode("utf-16"),
    "Windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "marked": TEXT.replace("\n", "\r").encode("utf-8-sig"),
    "capitals and spaces": TEXT.upper().replace(",", " ,\u00a0"),
    "quoted": "\n".join(",".join(f'"{x.replace(".", ",")}"' for x in row) for row in CELLS),
    "titles and gaps": f"sep=,\nOur patients, 2020\n,,,\n{TEXT}\n\nMade by our clinic,,,\n",
    "a separator after each row": LINES[0] + "".join(LINES[1:]).replace("\n", ",\n"),
    "header twice": "".join([*LINES[:3], "\n", LINES[0], *LINES[3:]]),
    "reordered": "\n".join(",".join(["", *row[::-1], '"a\nb"']) for row in CELLS),
    "xlsx of text": workbook([["Notes"]], [["Title"], [], *CELLS]),
    "xlsx of numbers": workbook(
        [CELLS[0], [1, 1234.5, 0.25, "mâle"], [2, "?", 1.125, "f"], [3, -9, -3, 2], [4, 170]]
    ),
}


@pytest.mark.parametrize("way", SAVED)
def test_it_is_read_however_it_was_saved(read, way):
    pd.testing.assert_frame_equal(read(SAVED[way]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (f"{TEXT}5,6000,x,other\n", r"row 6, column 'dose': 'x' is no number"),
        (f"T\n\n{TEXT}5,6000,1,f\n", r"row 8, column 'Größe': '6000' is above 5000"),
        (
            f"{TEXT}5,1,1,\x1b[2Jmale\n",
            r"row 6, column 'sex': '\\x1b\[2Jmale' is none of the levels",
        ),
        (f"{TEXT}5,1,inf,f\n5,1,1e999,f\n", r"(?s)row 6.*'inf' is no number.*row 7.*above"),
        ('id,Größe,dose,sex\n1,"1,234",7,f\n', "'1,234' is ambiguous"),
        ("id;Größe;dose;sex\n1;1.234;7;f\n", "row 2, column 'Größe': '1.234' is ambiguous"),
        ('id,Größe,dose,sex\n1,"1,5",1.5,f\n1,"1.5","1,5",f\n1,"1,234",1,f', "row 4.*is ambiguous"),
        (f"{TEXT}5,1,5,1,f\n", "row 6: it has 5 cells, and the table has 4 columns"),
        (f"{TEXT}5,1,5,,\n", "row 6: it has 5 cells"),
        ('id,Größe,dose,sex\n1,"1,5",1.125,f\n', "'1.125' is ambiguous"),
        (workbook([CELLS[0], [1, "1,5", "1.125", "f"]]), "'1.125' is ambiguous"),
        (f"{TEXT}\n5; 170; some dose; f\n", "row 7: it has 1 cells"),
        (f"{TEXT}Total (n = 4),1404.5,1,\nSD,7,1,\n", "(?s)row 6: it starts.*row 7: it starts"),
        (TEXT + "Subtotal,1,1,\n5,1,1,f\n" * 4, "row 12: it starts with 'Subtotal'"),
        (f"{TEXT}\n,1404.5,1,\n", "row 7: it stands apart"),
        (f"{TEXT},1404.5,-1.625,\n", "row 6: it sums up the rows above"),
        (f"{TEXT}Avg,702.25,-0.54,\n", "row 6: it sums up the rows above"),
        (f"{TEXT}N,2,3,\n", "row 6: it sums up the rows above"),
        (workbook([CELLS[0], [1, 1, 2], [2, 3, 4], [None, None, 6]]), "row 4: it sums up"),
        ('Größe,a,dose,sex,b\r1,"x,1,f,y\r2,x",2,f,y\r', "row 2: a quote in it is not closed"),
        (f"{TEXT}5,1\n", "row 6: it has 2 cells"),
        (f"{TEXT}Total,1404.5,1,\n", "row 6: it starts with 'Total'"),
        ('Größe,dose,sex,note\n1,1,f,"open\n2,2,f,x\n', "row 2: a quote in it is not closed"),
        (TEXT.replace("dose", "dosis"), "no column is named 'dose'; did you mean 'dosis'"),
        (TEXT.replace("id", "SEX"), "two columns are named 'sex'"),
        (LINES[0] + '"' + LINES[1] * 9000, "is a quote not closed"),
        (LINES[0], "no rows below"),
        ("", "no row near the top"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx or CSV"),
        (b"PK\x03\x04", "it is no xlsx file"),
        (workbook(CELLS, CELLS), "both have the plan's columns"),
        (workbook([*CELLS, [5, "=1+1", 1]]), r"row 6, column 'Größe': '=1\+1' is a formula"),
        (workbook([*CELLS, [5, 1, datetime.date(2020, 5, 1)]]), "row 6, column 'dose'.*no number"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_wrong_is_named_with_its_place(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_the_dictionary_gives_a_models_inputs_whatever_levels_a_site_has():
    dictionary = stats.Dictionary(
        {"age": {"type": "number"}, "arm": {"type": "category", "levels": [1, 2, 3]}}
    )
    frame = pd.DataFrame({"Arm ": [2.0, None, 1.0], "AGE": [4, 9, None]}, index=[7, 8, 9])
    inputs = dictionary.inputs(dictionary.read(frame), "sqrt(age) + arm")
    expected = {"sqrt(age)": [2, 3, None], "arm[T.2]": [1, None, 0], "arm[T.3]": [0, None, 0]}
    pd.testing.assert_frame_equal(inputs, pd.DataFrame(expected, [7, 8, 9], dtype=float))
    with pytest.raises(ValueError, match=r"row 8, column 'arm': '5' is none of the levels"):
        dictionary.read(frame.assign(**{"Arm ": [1, 5, 1]}))


@pytest.mark.parametrize(
    "words", [["total"] * 4, ["Anna", "Max", "Min"], ["total hip", "partial knee"]]
)
def test_a_column_of_words_may_have_some_that_label_totals(read, words):
    assert len(read("name,Größe,dose,sex\n" + "".join(f"{x},1,1,f\n" for x in words))) == len(words)


def test_no_row_of_data_is_taken_for_a_title_a_header_or_a_note(tmp_path):
    (tmp_path / "plan").write_text(
        """columns = ["id", "smoker"]
        [variables]
        smoker = { type = "category", levels = ["never a smoker", "smoker", 0.125] }"""
    )
    (tmp_path / "data").write_text('1,\n2,smoker\n\n,never a smoker\n4,"0,125"\n')
    rows = stats.Dictionary(tmp_path / "plan").read(tmp_path / "data")
    assert list(rows.smoker.cat.codes) == [-1, 1, 0, 2]


def test_a_frame_is_never_read_from_a_namesake_of_the_variable(tmp_path):
    dictionary = stats.Dictionary(
        {"age": {"type": "number", "column": "onset"}, "now": {"type": "number", "column": "age"}}
    )
    with pytest.raises(ValueError, match="one column 'onset' or 'age', and has 2"):
        dictionary.read(pd.DataFrame({"Age": [80, 81], "onset": [50, 51]}))
    (tmp_path / "data").write_text("Age,onset\n80,50\n81,51\n")
    rows = dictionary.read(tmp_path / "data")
    assert dictionary.read(rows[1:].assign(more=0)).values.tolist() == [[51, 81]]


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "category", Decimal])
def test_a_number_means_its_digits_in_any_type(dtype):
    x = pd.Series([999.9, -9.9, 0.1, None], dtype="float32")
    x = x[:3].astype(str).map(Decimal).reindex(range(4)) if dtype is Decimal else x.astype(dtype)
    dictionary = stats.Dictionary({"x": {"type": "number", "max": 0.1, "missing": [999.9, -9.9]}})
    np.testing.assert_equal(
        dictionary.read(x.to_frame("x")).x.values, [np.nan, np.nan, 0.1, np.nan]
    )


@pytest.mark.parametrize("note", ['"pain, left "', '"a, b;"'])
def test_a_quote_that_another_separator_would_leave_open_does_no_harm(read, note):
    assert len(read(f"Größe,dose,sex,note\n1,1,f,{note}\n" + "1,1,f,none\n" * 20_000)) == 20_001


@pytest.mark.parametrize("last", [",1404.5,7,", ",1404.5,-1.625,f", "5,1404.5,-1.625,", ",,,f"])
def test_a_last_row_is_data_unless_its_label_and_all_its_cells_are_those_of_totals(read, last):
    assert len(read(TEXT + last)) == 5


def test_a_models_inputs_need_what_their_transforms_do(tmp_path):
    dictionary = stats.Dictionary({"x": {"type": "number"}})
    (tmp_path / "data").write_text("x\n1\n0\n")
    with pytest.raises(ValueError, match="row 3, column 'x': '0' must be above 0, for the formula"):
        dictionary.inputs(tmp_path / "data", "log(x)")
    with pytest.raises(ValueError, match="row 1, column 'x': '-1' must be 0 or more"):
        dictionary.inputs(pd.DataFrame({"x": [0, -1]}), "sqrt(x)")
