"""The report's page. It is built as a tree of elements, so that all text stays text."""

import base64
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import pandas as pd

from torch_lcc.protocol.analysis.analyses import Analysis, Cox, Glm, Survival, Table
from torch_lcc.protocol.analysis.plan import AnalysisPlan, guards
from torch_lcc.protocol.analysis.variables import ALL, MISSING
from torch_lcc.stats import plots
from torch_lcc.stats.baseline import ROUNDED
from torch_lcc.stats.methods import methods
from torch_lcc.stats.regression import RATIOS
from torch_lcc.stats.results import HIDDEN, NoResult, Result

# It lists the analyses, whose names have no sign that HTML or a path gives a meaning.
_LISTING = '<meta name="torch-lcc-analyses" content="{}">'
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
{listing}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Pooled analysis</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 60rem; margin: auto; padding: 1rem }}
h2 {{ margin: 2.5rem 0 0 }}
p, h2 {{ overflow-wrap: anywhere }}
div {{ overflow-x: auto }}
img {{ display: block; max-width: 100%; margin: 1rem 0 }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1rem 0 }}
th, td {{ padding: .2rem .8rem; border-bottom: 1px solid #ddd; text-align: right }}
td {{ white-space: nowrap }}
thead th {{ border-bottom: 2px solid #444 }}
th:first-child {{ text-align: left; padding-left: 0 }}
tbody th {{ font-weight: normal }}
.failure {{ border-left: 4px solid #b00; padding-left: 1rem }}
</style>
"""


def page(plan: AnalysisPlan, results: Sequence[Result], sites: int, origin: str) -> str:
    """One file that loads nothing else. `origin` says whose rows these are."""
    body = Element("body")
    _add(body, "h1", "Pooled analysis")
    _add(body, "p", origin)
    for analysis, result in zip(plan.analyses, results, strict=True):
        _add(body, "h2", analysis.name)
        _add(body, "p", f"{analysis.title[0].upper()}{analysis.title[1:]}.")
        if isinstance(result, NoResult):
            _add(body, "p", f"There is no result. Cause: {result.cause}").set("class", "failure")
        elif isinstance(analysis, Table):
            _grid(body, _baseline(result.table, analysis))
            if names := ", ".join(result.table.variable[result.table.note == ROUNDED].unique()):
                _add(body, "p", f"To cover a small count, mean and SD are rounded for {names}.")
        else:
            _add(body, "p", " ".join(_summary(result, plan.min_cell)))
            (_survival if isinstance(analysis, Survival) else _regression)(body, analysis, result)
    _add(body, "h2", "Methods")
    _add(body, "p", methods(plan))
    _add(body, "p", " ".join(guards(plan.min_cell, sites)))
    head = _HEAD.format(listing=_LISTING.format("/".join(x.name for x in plan.analyses)))
    return f"{head}{tostring(body, 'unicode', method='html')}\n</html>\n"


def analyses_in(text: str) -> list[str]:
    """The names of the analyses on such a page, or none for any other text."""
    found = re.search(_LISTING.format(r"([\w .()/-]+)"), text)
    return found[1].split("/") if found else []


def _add(parent: Element, tag: str, text: str = "") -> Element:
    element = SubElement(parent, tag)
    element.text, element.tail = text, "\n" * (tag not in ("td", "th"))
    return element


def _grid(body: Element, rows: Iterable[Sequence[str]]) -> None:
    table = _add(_add(body, "div"), "table")
    parts = _add(table, "thead"), _add(table, "tbody")
    for number, row in enumerate(rows):
        line = _add(parts[number > 0], "tr")
        for place, text in enumerate(row):
            _add(line, "td" if number and place else "th", text)


def _figure(body: Element, svg: bytes, words: str) -> None:
    if svg:
        source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
        _add(body, "img").attrib.update(src=source, alt=words)


def _show(pattern: str, *values: Any, otherwise: str = HIDDEN) -> str:
    return otherwise if any(map(pd.isna, values)) else pattern.format(*values)


def _number(x: float) -> str | None:
    """Three digits, or all that stand before the point."""
    return None if pd.isna(x) else f"{x:,.0f}" if 99.9 < abs(x) < 1e12 else f"{x:#.3g}"


def _p(p: float) -> str:
    return "< 0.001" if p < 0.001 else _show("{:.3f}", p)


def _baseline(table: pd.DataFrame, analysis: Table) -> Iterator[Sequence[str]]:
    by = analysis.by.name if analysis.by else ""
    groups = (
        f"{by}: {group.strip('()') if group == MISSING else group}"
        for group in table.group.unique()[1:]
    )
    yield ["", "All", *groups]
    for (name, level), lines in table.groupby(["variable", "level"], sort=False):
        rows = lines.to_dict("records")

        def cells(label: str, pattern: str, *keys: str, rows: Any = rows) -> list[str]:
            shown = (
                [x[k] if k in ("count", "percent") else _number(x[k]) for k in keys] for x in rows
            )
            return [
                label,
                *(
                    _show(pattern, *values, otherwise=HIDDEN if x["note"] else "–")
                    for values, x in zip(shown, rows, strict=True)
                ),
            ]

        if name == ALL:
            yield cells("Rows", "{:,}", "count")
        elif not level:
            yield cells(f"{name}, mean (SD)", "{} ({})", "mean", "sd")
            yield cells(f"{name}, median (quartiles)", "{} ({} to {})", "median", "q1", "q3")
        elif level != MISSING or any(x["note"] or x["count"] for x in rows):
            label = f"{name}, missing" if level == MISSING else f"{name}: {level}"
            yield cells(label, "{:,} ({:.1f}%)", "count", "percent")


def _summary(result: Result, min_cell: int) -> Iterator[str]:
    figures = result.summary
    if figures["rows"] is None:
        yield f"The counts of rows used and left out are hidden, to cover one under {min_cell}."
    else:
        events = f", {figures['events']:,} of them with an event" if figures.get("events") else ""
        yield f"It uses {figures['rows']:,} complete rows{events}."
        yield f"{figures['left_out']:,} were left out for missing values."
    if "auc" in figures:
        yield f"The AUC on these rows is {figures['auc']:.3f}."
    if (p := figures.get("log_rank_p")) is not None:
        test = f"χ² = {figures['log_rank']:.2f}, df = {figures['log_rank_df']}"
        yield f"Log-rank test: {test}, p {'= ' * (p >= 0.001)}{_p(p)}."
        yield f"It uses {figures['log_rank_intervals']} of the times: those that the curves share."
    elif "group" in result.table and result.table.group.nunique() > 1:
        yield f"There is no log-rank test. It needs two groups of {min_cell} rows or more, and a"
        yield "time with events that their curves all show."


def _regression(body: Element, analysis: Analysis, result: Result) -> None:
    assert isinstance(analysis, Glm | Cox)
    ratio = RATIOS.get(analysis.family if isinstance(analysis, Glm) else "cox")
    keys = [ratio, "ratio_low", "ratio_high"] if ratio else ["estimate", "ci_low", "ci_high"]
    label = keys[0].replace("_", " ").capitalize()
    rows = [["Term", *["Estimate"] * bool(ratio), "Standard error", f"{label} (95% interval)", "p"]]
    for x in result.table.to_dict("records"):
        first = [_show("{}", _number(x[key])) for key in ["estimate"] * bool(ratio) + ["std_error"]]
        interval = _show("{} ({} to {})", *(_number(x[key]) for key in keys))
        rows.append([x["term"], *first, interval, _p(x["p_value"])])
    _grid(body, rows)
    _figure(body, plots.forest(result.table, ratio), "A forest plot of the table above")
    if (calibration := result.calibration) is not None:
        _add(body, "p", "Calibration, in groups of rows with like predictions:")
        patterns = ("{:.1%}", "{:.1%}", "{:,.0f}", "{:,.0f}")
        lines = (map(str.format, patterns, x) for x in calibration.to_numpy())
        _grid(body, [[name.capitalize() for name in calibration], *map(list, lines)])
        _figure(body, plots.calibration(calibration), "A plot of the calibration table above")


def _survival(body: Element, analysis: Analysis, result: Result) -> None:
    assert isinstance(analysis, Survival)
    _figure(body, plots.curves(result.table, analysis.time.name), "The curves of the table below")
    heading = [analysis.by.name if analysis.by else "", analysis.time.name]
    rows = [[*heading, "Survival", "95% interval", "At risk before", "Events", "Censored"]]
    for x in result.table.to_dict("records"):
        blank = HIDDEN if x["note"] == HIDDEN else "–"
        rows.append(
            [
                "All" if x["group"] == ALL else x["group"],
                f"{x['time']:g}",
                _show("{:.1%}", x["survival"], otherwise=blank),
                _show("{:.1%} to {:.1%}", x["ci_low"], x["ci_high"], otherwise=blank),
                *(_show("{:,}", x[k], otherwise=blank) for k in ("at_risk", "events", "censored")),
            ]
        )
    _grid(body, rows)
