"""How much noise the agreed ε takes, and how much ε some steps spend. Opacus computes both."""

import logging
import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any, NamedTuple

from torch_lcc.errors import PlanError
from torch_lcc.protocol.agreement import DifferentialPrivacy

_lock = threading.Lock()
# With SciPy's cache of FFT plans, a search takes 350 bytes for each point of the PRV accountant's
# grid. That errs by `_ERROR` in ε, or by more where this keeps the grid small.
_MOST_POINTS, _ERROR, _MOST_ERROR = 400_000, 0.01, 0.5
_MOST_SIGMA = 1e6


class Accountant(NamedTuple):
    """The noise that a study needs, and the ε that its steps spend.

    `sigma` is the deviation of a sum's noise, over the most that one row can move the sum.
    """

    dp: DifferentialPrivacy
    rate: float
    kind: str
    sigma: float

    @lru_cache(maxsize=64)  # noqa: B019 - a tuple of numbers
    def epsilon(self, steps: int) -> float:
        if steps == 0:
            return 0.0
        history = self.sigma, self.rate, steps
        with _opacus() as accountants:
            for kind in (self.kind, "rdp"):
                with suppress(ValueError, RuntimeError):
                    spent = _epsilon(accountants, kind, history, self.dp.delta)
                    return min(self.dp.epsilon, max(0.0, spent))
        return self.dp.epsilon


def accountant(dp: DifferentialPrivacy, rate: float) -> Accountant:
    """The accountant for these terms and this sampling rate. The first call may take seconds."""
    with _opacus() as accountants:
        return Accountant(dp, rate, *_search(accountants, dp.epsilon, dp.delta, dp.steps, rate))


@lru_cache(maxsize=16)
def _search(
    accountants: Any, epsilon: float, delta: float, steps: int, rate: float
) -> tuple[str, float]:
    """The accountant and σ: PRV, unless it fails or would be slow. RDP asks for a little more.

    It bisects as Opacus's `get_noise_multiplier` does. That would ask PRV about a σ far too small,
    for which the grid takes gigabytes.
    """
    quick = epsilon <= 100 and max(5, epsilon) * math.sqrt(steps) <= 2000
    precise = delta > 1e-13 * steps  # Below that, the rounding in PRV's FFT decides its ε.
    for kind, width in [("prv", 1e-5)] * (quick and precise) + [("rdp", 1e-12)]:
        low, high, sigma = 0.0, math.inf, 20.0
        with suppress(ValueError, RuntimeError):
            while sigma <= _MOST_SIGMA:
                spare = epsilon - _epsilon(accountants, kind, (sigma, rate, steps), delta)
                low, high = (low, sigma) if spare >= 0 else (sigma, high)
                if 0 <= spare <= max(_ERROR, 1e-6 * epsilon) or high - low < width * low:
                    return kind, high
                sigma = 2 * sigma if high == math.inf else (low + high) / 2
    raise PlanError(
        f"Opacus finds no noise that keeps {steps} steps at rate={rate:g} within epsilon="
        f"{epsilon:g} and delta={delta:g}. Raise those, or take fewer steps."
    )


def _epsilon(accountants: Any, kind: str, history: tuple[float, float, int], delta: float) -> float:
    """An upper bound on ε for a σ, a rate and a number of steps."""
    (sigma, rate, steps), options = history, {}
    if kind == "prv":
        # Its grid spans RDP's ε at a smaller δ, and is the finer the more steps there are.
        reach = 3 + max(
            _epsilon(accountants, "rdp", history, delta / 4000),
            _epsilon(accountants, "rdp", (sigma, rate, 1), delta / 8000 / steps),
        )
        error = 2 * reach * math.sqrt(steps * math.log(12000 / delta) / 2) / _MOST_POINTS
        if error > _MOST_ERROR:
            return _epsilon(accountants, "rdp", history, delta)
        options["eps_error"] = max(_ERROR, error)
    accountant = accountants.create_accountant(kind)
    accountant.history = [history]
    epsilon = float(accountant.get_epsilon(delta, **options))
    return math.inf if math.isnan(epsilon) else epsilon


@contextmanager
def _opacus() -> Iterator[Any]:
    """Its search warns of what it meets on the way, and importing it would configure logging."""
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logging.root.addHandler(placeholder := logging.NullHandler())
        try:
            import opacus.accountants.utils
        except ImportError as error:
            raise ImportError(
                "differential privacy needs Opacus, the dp extra, at each site and coordinator. "
                'Run `pip install opacus`, or `pip install ".[dp]"` in a clone.'
            ) from error
        finally:
            logging.root.removeHandler(placeholder)
        yield opacus.accountants
