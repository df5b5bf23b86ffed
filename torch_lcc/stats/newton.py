"""Newton's method on a likelihood that is a sum over sites.

Sums are precise only relative to their largest entry, and raw units can differ by any factor. So
the sites first scale each column, and then change to coordinates in which the first Hessian is the
identity. All sites decode the same sums, and so take the same steps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import linalg

from torch_lcc.protocol.analysis.analyses import MOST_ITERATIONS
from torch_lcc.stats.results import AnalysisError, Pool
from torch_lcc.tables import Array

# A site's log-likelihood, score and information at some coefficients; and that, from its columns.
Parts = Callable[[Array], tuple[float, Array, Array]]
Likelihood = Callable[[Array], Parts]
# A column is collinear if the earlier ones leave less than this of its information. The coordinates
# change again if less than that is left of the first information, in some direction.
_LEFT_BY_OTHERS, _FADED = 1e-11, 1e-6
# A step's squared length in standard errors: of one that may lead nowhere, and of the last.
_IDLE_STEP, _LAST_STEP = 1e-8, 1e-14
# A squared length in the coordinates, below which a step is only rounding.
_ROUNDING = 1e-20


class Fit(NamedTuple):
    """The `coefficients` of the site's columns `z`, and their `covariance`.

    `z` is the columns that were given, times `basis`.
    """

    z: Array
    basis: Array
    coefficients: Array
    covariance: Array
    iterations: int


class _Point(NamedTuple):
    likelihood: float
    score: Array
    information: Array


def maximise(pool: Pool, x: Array, names: Sequence[str], of: Likelihood, start: Array) -> Fit:
    """Fit columns that are of like size. Raises `AnalysisError` if there is no maximum."""
    if (point := _evaluate(pool, of(x), start)) is None:
        raise AnalysisError("it did not converge: the likelihood is not finite at the start")
    root = _root(point.information, names)
    root /= (size := np.sqrt(point.information.diagonal().max()))
    basis = linalg.solve_triangular(root, np.eye(len(root)))
    own, beta, first = of(z := x @ basis), root @ start, size**2
    point, step, earlier, faded = None, np.zeros_like(beta), np.inf, False
    for iteration in range(1, MOST_ITERATIONS):
        trial = _evaluate(pool, own, beta + step)
        floor = point.likelihood - 1e-9 * (1 + abs(point.likelihood)) if point else -np.inf
        if trial is None or trial.likelihood < floor:
            step /= 16 if trial is None else 2
            continue
        beta, point = beta + step, trial
        strengths, directions = np.linalg.eigh(point.information)
        if strengths[0] < _FADED * first:  # By separation, or as an outlier loses its weight.
            scales = np.sqrt(np.maximum(strengths / first, _LEFT_BY_OTHERS))
            basis, beta = basis @ (directions / scales), scales * (beta @ directions)
            own, step, faded = of(z := x @ basis), np.zeros_like(beta), True
            continue
        covariance = (directions / strengths) @ directions.T
        step = covariance @ point.score
        # Estimates that run away also gain less and less, but only by a constant factor.
        gain = float(step @ point.score)
        if gain < min(_LAST_STEP, earlier / 10) or step @ step < _ROUNDING:
            return Fit(z, basis, beta + step, covariance, iteration)
        if faded and earlier / 10 < gain < _IDLE_STEP:
            _separated(basis @ step, names)
        earlier = gain
    raise AnalysisError(
        f"it did not converge in {MOST_ITERATIONS} iterations. Look for extreme values and for a "
        "term that predicts the outcome perfectly, or use fewer terms"
    )


def _evaluate(pool: Pool, own: Parts, beta: Array) -> _Point | None:
    """None if it is not finite at some site."""
    with np.errstate(all="ignore"):
        parts = [np.asarray(part, float) for part in own(beta)]
    failed = not all((np.abs(part) < 1e200).all() for part in parts)
    named = zip(_Point._fields, parts, strict=True)
    totals = pool.add(
        overflows=int(failed), **{key: np.zeros_like(x) if failed else x for key, x in named}
    )
    return None if totals.pop("overflows") else _Point(**totals)


def _root(information: Array, names: Sequence[str]) -> Array:
    """Its upper Cholesky factor. Raises for the first column that adds nothing to the earlier."""
    root, least = np.zeros_like(information), _LEFT_BY_OTHERS * information.diagonal().max()
    for j, name in enumerate(names):
        root[:j, j] = linalg.solve_triangular(root[:j, :j], information[:j, j], "T") if j else 0
        if (left := information[j, j] - root[:j, j] @ root[:j, j]) <= least:
            if information[j, j] <= least:
                raise AnalysisError(f"collinearity: the rows hold no information on {name!r}")
            others = _largest(linalg.solve_triangular(root[:j, :j], root[:j, j]), names, 1e-4)
            raise AnalysisError(
                f"collinearity: {name!r} follows from {others}, or very nearly. Leave one out or, "
                "if it is a power or a product of large numbers, subtract a constant from those"
            )
        root[j, j] = np.sqrt(left)
    return root


def _separated(direction: Array, names: Sequence[str]) -> NoReturn:
    if len(names) > 1 and names[0] == "Intercept":
        direction, names = direction[1:], names[1:]
    raise AnalysisError(
        f"separation: the outcome is predicted perfectly in some rows by "
        f"{_largest(direction, names, 0.1)}, so an estimate would be infinite. Merge levels, or "
        "leave that term out"
    )


def _largest(weights: Array, names: Sequence[str], share: float) -> str:
    sizes = np.abs(weights)
    return ", ".join(repr(names[i]) for i in np.flatnonzero(sizes >= share * sizes.max()).tolist())
