"""A report's folder: `index.html`, and `NAME.csv` for each analysis."""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.analysis.plan import AnalysisPlan
from torch_lcc.stats.page import analyses_in, page
from torch_lcc.stats.results import Result

_INDEX = "index.html"


def prepare(folder: Path, plan: AnalysisPlan, data: Sequence[Path]) -> None:
    """Make sure that the report can be written, and replaces nothing but an earlier report."""
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    earlier = _earlier(folder)
    for path in {*earlier, folder / _INDEX, *(folder / f"{x.name}.csv" for x in plan.analyses)}:
        ours = path.exists() and any(map(path.samefile, earlier))
        if path.exists() and (not ours or any(map(path.samefile, data))):
            raise FileExistsError(f"{path} is not from an earlier report; choose another --out")


def _earlier(folder: Path) -> list[Path]:
    """The files of the report that is in a folder."""
    index = folder / _INDEX
    if not (names := analyses_in(index.read_text("utf-8", "replace")) if index.is_file() else []):
        return []
    return [index, *filter(Path.exists, (folder / f"{name}.csv" for name in names))]


def write(
    folder: Path,
    plan: AnalysisPlan,
    results: Sequence[Result],
    sites: int,
    agreement: Agreement | None,
) -> Path:
    """Returns the page's path. Nothing in the files depends on the site or the time."""
    origin = f"A trial of a plan on one machine, with {sites} file{'s' * (sites > 1)} as the sites."
    if agreement:
        names = ", ".join(site.name for site in agreement.sites)
        origin = f"The sites are {names}. Their agreement's fingerprint is {agreement.fingerprint}."
    text = page(plan, results, sites, origin)
    for path in _earlier(folder)[1:]:
        path.unlink()
    (folder / _INDEX).write_text(text, "utf-8")
    for result in results:
        table = result.table.apply(lambda x: x.map(_inert) if x.dtype.kind == "O" else x)
        table.to_csv(folder / f"{result.name}.csv", index=False, float_format="%.10g")
    return folder / _INDEX


def _inert(text: str) -> str:
    """A spreadsheet would take text that starts with one of these signs for a formula.

    In much of Europe, it also starts a cell at each semicolon.
    """
    return re.sub(r"(^|;)(?=[ \"]*[-=+@＝＋－＠])", r"\1'", text)
