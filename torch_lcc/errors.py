"""The library's exceptions, its warnings, and the check of counts that all its layers use."""

import inspect
import math
import numbers
import warnings


class LCCError(Exception):
    """The base of every error that is not a malformed argument."""


class PlanError(LCCError):
    """The cluster cannot give the requested privacy and fault tolerance."""


class RangeError(LCCError):
    """A result would not fit the field or its dtype."""


class NonFiniteError(RangeError, ValueError):
    """A NaN or infinity: out of range if training diverged, a bad value if the data held it."""


class BoundError(RangeError, ValueError):
    """A value lies beyond the bound that was declared for it."""


class UnsupportedError(LCCError):
    """An operation, layer or option has no coded form."""


class NestedError(UnsupportedError, TypeError):
    """A nested tensor stands where rows of one shape are needed."""


class DecodeError(LCCError):
    """Replies came, but too few of them agree."""


class ClusterError(LCCError):
    """Workers could not be started or reached, or too few answered."""


class WorkerMemoryError(ClusterError):
    """Workers had no memory for a share or a round."""


class OwnerMemoryError(ClusterError, MemoryError):
    """A round failed because the owner, and no worker, ran out of memory."""


class SiteError(ClusterError, ValueError):
    """A site's model, data or agreement does not fit the study."""


class Refusal(SiteError):
    """A site did not accept a request."""


class UnpooledError(LCCError, RuntimeError):
    """An optimizer would step on one peer's own gradient."""


class BudgetError(LCCError):
    """Differential privacy allows no more requests."""


class PrecisionWarning(UserWarning):
    """Part of a tensor is so much smaller than the rest that quantization loses it."""


def warn(message: str, kind: type[Warning] = UserWarning) -> None:
    """At the user's own line, even if another study in this process was told the same there."""
    frame = inspect.currentframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("torch_lcc."):
        frame = frame.f_back
    assert frame is not None
    warnings.warn_explicit(message, kind, frame.f_code.co_filename, frame.f_lineno)


def check_count(name: str, value: object, least: int = 0, most: int | None = None) -> int:
    """Return `value` as an int, or raise an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    count = int(value)
    if count < least or (most is not None and count > most):
        wanted = f"at least {least}" if most is None else f"between {least} and {most}"
        raise ValueError(f"{name} must be {wanted}, got {count}")
    return count


def check_timeout(timeout: float) -> float:
    """Return a timeout in seconds, or raise an error unless it is a positive number."""
    if not isinstance(timeout, numbers.Real) or not 0 < float(timeout) < math.inf:
        raise ValueError(f"timeout must be a positive number of seconds, got {timeout!r}")
    return float(timeout)
