"""Everything that a site can be asked, one file for each. It refuses what is not in `TABLE`.

To add a query, subclass `base.SumQuery` in a new file and give it a row here.
"""

import importlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from torch_lcc.protocol.agreement import Agreement

if TYPE_CHECKING:
    from torch_lcc.queries.base import Query


class Row(NamedTuple):
    """A query's place in the table.

    `kind` names it in requests, in `allow` and in the audit file. A site loads it only if it has
    the one of its `Resources` that it `needs`. `releases` says what an answer gives away, for
    `torch-lcc explain`. `with_dp` is True for a query that exists only under differential privacy,
    and spends its budget; it is False for one that exists only without.
    """

    kind: str
    path: str
    needs: str
    releases: str
    with_dp: bool | None = None

    def load(self) -> "type[Query[Any]]":
        module, _, name = self.path.rpartition(".")
        query: type[Query[Any]] = getattr(importlib.import_module(module), name)
        return query


TABLE = [
    Row(
        "loss",
        f"{__name__}.gradient.Gradient",
        "loss",
        "the loss and its gradient on the sampled rows, for any weights that the coordinator "
        "chooses, with the number of those rows and the changes to the model's buffers; and "
        "whether its settings, such as class weights, equal another party's",
        with_dp=False,
    ),
    Row(
        "loss",
        f"{__name__}.private_gradient.PrivateGradient",
        "loss",
        "the sum of the sampled rows' clipped gradients, with noise, for any weights that the "
        "coordinator chooses",
        with_dp=True,
    ),
    Row(
        "moments",
        f"{__name__}.moments.ColumnMoments",
        "data",
        "each input column's exact count, mean and standard deviation. For a column that only one "
        "row fills, the mean is that row's value",
        with_dp=False,
    ),
    Row(
        "sum",
        f"{__name__}.named_sum.NamedSum",
        "sums",
        "the total of a function that each site lists in its sums, for any weights that the "
        "coordinator chooses",
    ),
    Row(
        "evaluate",
        f"{__name__}.polynomial.JointPolynomial",
        "offerings",
        "the value of a polynomial that each site offers. Another site's argument can make that a "
        "site's whole table, unless the site pins the others' shapes and limits how often it is "
        "evaluated. It assumes that the others share their arguments honestly",
    ),
]


def rows_for(agreement: Agreement) -> dict[str, Row]:
    """The queries that an agreement permits, by kind."""
    return {row.kind: row for row in TABLE if row.with_dp in (None, agreement.dp is not None)}


def check_allow(allow: Iterable[str] | None) -> tuple[str, ...]:
    """The kinds that `Site(allow=...)` names. None stands for all."""
    if isinstance(allow, str) or not isinstance(allow, Iterable | None):
        raise TypeError(f"allow must be a list of kinds of request, as in ['loss']; got {allow!r}")
    kinds = list(dict.fromkeys(row.kind for row in TABLE))
    names = kinds if allow is None else list(allow)
    if unknown := [name for name in names if name not in kinds]:
        raise ValueError(f"allow can name {', '.join(map(repr, kinds))}; got {unknown[0]!r}")
    return tuple(kind for kind in kinds if kind in names)
