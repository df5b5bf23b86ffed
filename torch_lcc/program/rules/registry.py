"""The table of rules, and what a rule is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from torch_lcc.field.primes import Shape
from torch_lcc.program.value import Value


class NotPolynomial(Exception):
    """Raised by a rule for arguments that it cannot take. The message is a noun phrase."""


@dataclass(frozen=True)
class Call:
    """The operator being traced, the shape and dtype of its result, and how to lift constants."""

    operator: Callable[..., Any]
    shape: Shape
    dtype: torch.dtype
    lift: Callable[[Any], Value]


RULES: dict[str, Callable[..., Any]] = {}
Rule = TypeVar("Rule", bound=Callable[..., Any])


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register
