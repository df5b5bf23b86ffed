"""A report's figures, as SVG: a forest plot, a calibration plot and survival curves."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Labels stay text, and the same figures give the same bytes.
_STYLE: Any = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "torch_lcc",
    "axes.spines.top": False,
    "axes.spines.right": False,
}
# So far from 1 a ratio's axis goes at most.
_WIDEST = 1e6


def forest(table: pd.DataFrame, ratio: str | None) -> bytes:
    """Each term's estimate or, if the table has that column, its `ratio`, with the interval."""
    rows = table[(table.term != "Intercept") & table.estimate.notna()]
    figures = rows[
        [ratio, "ratio_low", "ratio_high"] if ratio else ["estimate", "ci_low", "ci_high"]
    ]
    middle, low, high = (figures.clip(1 / _WIDEST, _WIDEST) if ratio else figures).to_numpy().T

    def draw(axes: Axes) -> None:
        places = np.arange(len(rows))
        axes.axvline(1 if ratio else 0, color="grey", linewidth=1)
        axes.hlines(places, low, high)
        axes.plot(middle, places, "s")
        axes.set_yticks(places, [_short(term) for term in rows.term])
        axes.set_ylim(len(rows) - 0.5, -0.5)
        axes.set_xlabel(
            f"{(ratio or 'estimate').replace('_', ' ').capitalize()}, with 95% interval"
        )
        if ratio:
            axes.set_xscale("log")
            narrow = max(1, high.max()) / min(1, low.min()) < 300
            axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if narrow else (1,)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter(ticker.NullFormatter())

    return _svg(draw, 7, 0.9 + 0.32 * len(rows)) if len(rows) else b""


def calibration(table: pd.DataFrame) -> bytes:
    """The observed rate against the predicted one, in groups of like scores."""

    def draw(axes: Axes) -> None:
        top = min(1, 1.1 * table[["predicted", "observed"]].to_numpy().max())
        axes.plot([0, top], [0, top], color="grey", linewidth=1)
        axes.plot(table.predicted, table.observed, "o-")
        axes.set(xlabel="Predicted", ylabel="Observed")

    return _svg(draw, 3.6, 3.4)


def curves(table: pd.DataFrame, time: str) -> bytes:
    """Each group's survival, with straight lines between the times as the life table assumes."""

    def draw(axes: Axes) -> None:
        lines, names = [], []
        for name, rows in table[table.survival.notna()].groupby("group", sort=False):
            times = [0, *rows.time]
            lines += axes.plot(times, [1, *rows.survival], "o-", markersize=4)
            low, high = ([1, *rows[end].fillna(rows.survival)] for end in ("ci_low", "ci_high"))
            axes.fill_between(
                times, low, high, color=lines[-1].get_color(), alpha=0.15, linewidth=0
            )
            names.append(_short(str(name)))
        axes.set(xlabel=_short(time), ylabel="Survival, with 95% interval", ylim=(0, 1.02))
        axes.set_xlim(left=0)
        if table.group.nunique() > 1:
            axes.legend(lines, [f" {name}" for name in names], frameon=False)

    return _svg(draw, 7, 3.8) if table.survival.notna().any() else b""


def _short(label: str) -> str:
    return label if len(label) <= 45 else f"{label[:44]}…"


def _svg(draw: Callable[[Axes], None], width: float, height: float) -> bytes:
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The browser finds a font.
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        figure, file = Figure((width, height), layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return file.getvalue()
