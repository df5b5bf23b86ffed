"""`Peer.all_reduce`: the sum over sites of a user's values."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_lcc.errors import NonFiniteError, UnsupportedError
from torch_lcc.peer.journal import Reduction
from torch_lcc.peer.sums import Sums
from torch_lcc.protocol.history import Call
from torch_lcc.protocol.layout import MARK, ROOM, WIDE, ZERO, Segment
from torch_lcc.protocol.profile import TensorSpec
from torch_lcc.protocol.rounding import RoundingCheck
from torch_lcc.protocol.scales import Scales
from torch_lcc.protocol.terms import Values
from torch_lcc.protocol.text import normal
from torch_lcc.queries.base import Summand
from torch_lcc.queries.named_sum import BARE, Outputs, as_real, by_key, results_of, segments_of
from torch_lcc.torch_internals import pytree

_CALL = Call("all_reduce", "all_reduce")
_FEW = 1 << 10


class Reductions:
    """A peer's calls of `all_reduce`.

    Each first sums its tensors' magnitudes, to choose their dtypes and scales. Scales that followed
    earlier calls would need a retry now and then, which shows the relay that a value has jumped.
    """

    def __init__(self, sums: Sums) -> None:
        self._sums, self._calls = sums, 0
        self._released: set[str] = set()
        self._rounding = RoundingCheck(sums.warn_of_rounding)

    def run(self, value: Any) -> Any:
        named = isinstance(value, Mapping)
        given = dict(value) if named else {BARE: value}
        own = {k: _array(x) if isinstance(x, list | tuple) else x for k, x in given.items()}
        tensors = by_key(own if named else own[BARE])
        self._require_allowed(list(tensors))
        self._sums.journal.source = Reduction(self._reduce, tensors)
        results = self._reduce(tensors)
        alike = {key: _like(x, results[key]) for key, x in given.items()}
        return alike if named else alike[BARE]

    def _reduce(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        self._calls += 1
        private = self._sums.agreement.dp is not None
        entry = {"name": ", ".join(tensors) or None, "outside_budget": private}
        outputs, scales, values = self._survey(tensors, entry)
        values = values or self._add(list(tensors.values()), segments_of(outputs), scales, entry)
        return results_of(outputs, values, "the result of all_reduce")

    def _survey(
        self, tensors: dict[str, Tensor], entry: dict[str, Any]
    ) -> tuple[Outputs, Scales, list[Tensor]]:
        """The dtypes and scales. A sum is real if any site's part is, and nobody learns whose.

        A few integers go along, and are the result if no site has a real. A real that is not zero
        fits no scale yet, so its site makes them random.
        """
        few, count = sum(x.numel() for x in tensors.values()) <= _FEW, len(tensors)
        segments = [Segment(name, tuple(x.shape), WIDE, True) for name, x in tensors.items()]
        segments += [Segment(name, (), MARK, True) for name in tensors]
        segments += [
            Segment(name, tuple(x.shape), None, True) for name, x in tensors.items() if few
        ]
        own = [
            *(x if x.is_floating_point() else None for x in tensors.values()),
            *(np.zeros(1) if x.dtype == torch.float64 else None for x in tensors.values()),
            *(None if x.is_floating_point() else x for x in tensors.values() if few),
        ]
        (summand, trouble), scales, outputs = self._measured(segments, own), Scales(), []
        reading = self._sums.once(_CALL, segments, scales.exponents(segments), summand, "", **entry)
        if reading.failed:
            raise NonFiniteError(trouble)
        for segment, size, wide in zip(
            segments[:count], reading.magnitudes, reading.magnitudes[count:], strict=False
        ):
            dtype = torch.float64 if wide else torch.float32 if size else torch.int64
            outputs.append(TensorSpec(segment.name, dtype, segment.shape))
            exponent = segment.exponent(size) + ROOM if size > ZERO else 0
            scales.known[segments_of((outputs[-1],))[0]] = exponent
        done = few and not (reading.overflowed or any(reading.magnitudes))
        return tuple(outputs), scales, reading.values()[2 * count :] if done else []

    def _add(
        self, own: list[Tensor], segments: list[Segment], scales: Scales, entry: dict[str, Any]
    ) -> list[Tensor]:
        own = [as_real(x) if segment.span else x for x, segment in zip(own, segments, strict=True)]
        (summand, trouble), content = self._measured(segments, own), str(self._calls)
        total = self._sums.total(_CALL, segments, summand, scales, content, repeat=True, **entry)
        if total is None or total.layout is None:
            raise NonFiniteError(trouble)
        self._rounding.in_result("its all_reduce", total.layout, summand.terms or (), total.values)
        return total.values

    def _measured(self, segments: list[Segment], values: Values) -> tuple[Summand, str]:
        """With what to say if the sum fails."""
        failed = "some site gave all_reduce a NaN or infinity"
        try:
            terms = self._sums.measure_site(segments, lambda: values)
        except ValueError as error:
            return Summand(None, False), f"{failed}; at this one, {error}"
        return Summand(terms, False), f"{failed}; its terminal says where"

    def _require_allowed(self, names: list[str]) -> None:
        agreement = self._sums.agreement
        if agreement.dp is None:
            return
        allowed = agreement.outside_budget or ()
        if refused := [name for name in names if normal(name) not in allowed]:
            raise UnsupportedError(
                f"all_reduce would release {refused[0] or 'a value without a name'!r} outside the "
                "privacy budget. It takes only a dict whose keys the agreement lists in "
                f"outside_budget, and that lists {', '.join(map(repr, allowed)) or 'none'}."
            )
        for name in sorted(set(names) - self._released):
            self._released.add(name)
            self._sums.tell(
                f"releases {name!r} outside the privacy budget: epsilon does not cover it"
            )


def _array(values: Any) -> Any:
    """Torch would read Python's floats as float32, and NumPy refuses a tensor with a gradient."""
    return np.asarray(pytree.tree_map_only(Tensor, Tensor.tolist, values))


def _like(given: object, total: Tensor) -> Any:
    """A sum as the kind of thing that was given."""
    if isinstance(given, Tensor):
        return total.to(given.device)
    return total.item() if isinstance(given, numbers.Number | np.generic) else total.numpy()
