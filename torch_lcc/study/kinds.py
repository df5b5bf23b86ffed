"""The kinds of request that a site can be asked, and what the answer to each releases."""

from __future__ import annotations

from collections.abc import Iterable

LOSS, MOMENTS, SUM, EVALUATE = "loss", "moments", "sum", "evaluate"

KINDS = {
    LOSS: "the loss and its gradient on the sampled rows, for any weights that the coordinator "
    "chooses, with the number of those rows and the changes to the model's buffers",
    MOMENTS: "each input column's exact count, mean and standard deviation. For a column that only "
    "one row fills, the mean is that row's value",
    SUM: "the total of a function that each site lists in its sums, for any weights that the "
    "coordinator chooses",
    EVALUATE: "the value of a polynomial that each site offers. Another site's argument can make "
    "that a site's whole table, unless the site pins the others' shapes and limits how often it is "
    "evaluated. It assumes that the others share their arguments honestly",
}
_OUTSIDE = "only at a site that names it in outside_budget, with no noise and no bound on epsilon: "
# The same under differential privacy.
PRIVATE_KINDS = {
    LOSS: "the sum of the sampled rows' clipped gradients, with noise, for any weights that the "
    "coordinator chooses",
    SUM: _OUTSIDE + KINDS[SUM],
    EVALUATE: _OUTSIDE + KINDS[EVALUATE],
}


def check_allow(allow: Iterable[str] | None) -> tuple[str, ...]:
    """The kinds that `Site(allow=...)` names. None stands for all."""
    if isinstance(allow, str) or not isinstance(allow, Iterable | None):
        raise TypeError(f"allow must be a list of kinds of request, as in ['loss']; got {allow!r}")
    names = list(KINDS if allow is None else allow)
    if unknown := [name for name in names if name not in list(KINDS)]:
        raise ValueError(f"allow can name {', '.join(map(repr, KINDS))}; got {unknown[0]!r}")
    return tuple(kind for kind in KINDS if kind in names)
