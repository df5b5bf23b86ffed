"""The query behind `Federation.sum`: the total of a function that each site lists in its `sums`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_lcc.errors import RangeError
from torch_lcc.field.arrays import is_pandas, is_table
from torch_lcc.local.model import copy_of, with_weights
from torch_lcc.local.objective import as_result
from torch_lcc.local.resources import Local
from torch_lcc.protocol.layout import Layout, Segment, span_of
from torch_lcc.protocol.profile import TensorSpec
from torch_lcc.protocol.request import QueryCall
from torch_lcc.protocol.rounding import RoundingCheck
from torch_lcc.protocol.terms import Values
from torch_lcc.protocol.text import quote, typed
from torch_lcc.queries.base import Pieces, Summand, SumQuery

if TYPE_CHECKING:
    from torch_lcc.queries.asker import Asker

# In place of a key, the name of a result that is not a dict.
BARE = ""
# The tensors that a function returns.
Outputs = tuple[TensorSpec, ...]
# A tensor of up to so many entries keeps the bits of float64, and a lone 0 can stand for so many.
_SMALL, _MOST_ZEROS = 1 << 10, 1 << 24


class NamedSum(SumQuery):
    """A site's own function of the model, summed over the sites.

    Each function is tried once, at the site's own weights, so that its shapes tell nothing.
    """

    def __init__(self, local: Local) -> None:
        super().__init__(local)
        self._net = local.resources.net
        self._sums = {name: f for name, f in local.resources.sums.items() if local.releases(name)}
        self._rounding = RoundingCheck(local.tell)
        self._outputs = {name: self._try(name) for name in self._sums}
        self.description = {
            name: outputs and [x.json() for x in outputs] for name, outputs in self._outputs.items()
        }

    def segments(self, call: QueryCall) -> list[Segment]:
        return segments_of(self._asked(call))

    def words(self, call: QueryCall, encoding: Layout) -> tuple[str, str]:
        return call.name, f"the sum {quote(call.name)}"

    def values(self, call: QueryCall, weights: Sequence[Tensor]) -> Values:
        net = None
        if self._net is not None and call.modes is not None:
            net = with_weights(self._net, call, weights)
        results, asked = by_key(self._sums[call.name](net)), self._asked(call)
        if widest([specs_of(results), asked]) != asked:
            raise ValueError(
                "it returned other keys, shapes or dtypes than when it was tried. A sum that can "
                "be real must be a float then too, as sum(values, 0.0) is"
            )
        return list(map(_as, results.values(), asked))

    def encode(self, call: QueryCall, encoding: Layout, values: Summand, content: str) -> Pieces:
        self._rounding.in_result(f"the sum {call.name!r}", encoding, values.terms or ())
        return super().encode(call, encoding, values, content)

    def _asked(self, call: QueryCall) -> Outputs:
        """A request may give the wider dtypes or the shapes that other sites have."""
        asked = tuple(map(TensorSpec.parse, call.details))
        if not (own := self._outputs.get(call.name)) or (asked and widest([own, asked]) != asked):
            raise ValueError("this site does not offer that")
        return asked or own

    def _try(self, name: str) -> Outputs | None:
        try:
            with torch.enable_grad():
                net = None if self._net is None else copy_of(self._net)
                return specs_of(by_key(self._sums[name](net)))
        except Exception as error:
            self.local.tell(f"cannot offer the sum {name!r}", error)
            return None

    @classmethod
    def parse(cls, description: object) -> dict[str, Outputs | None]:
        return {
            name: tuple(map(TensorSpec.parse, typed(outputs, list))) if outputs else None
            for name, outputs in typed(description, dict).items()
        }

    @classmethod
    def run(cls, asker: "Asker", *args: Any) -> Tensor | dict[str, Tensor]:
        from torch_lcc.queries.comparison import of_all, outputs_by_site  # No site loads it.

        name, net = args
        asker.what, call = f"the sum {name!r}", asker.call(name, net)
        each = outputs_by_site(asker.everyone(), name, private=asker.agreement.dp is not None)
        lack = (
            f"no result for {asker.what}, which failed when it started; its own terminal says why"
        )
        outputs = widest(list(each.values())) or of_all(each, f"result of {asker.what}", lack)
        # They are named even if all sites have them, in case one has restarted with others.
        call = replace(call, details=tuple(x.json() for x in outputs))
        values = asker.total(call, lambda _: segments_of(outputs)).values
        results = results_of(outputs, values, asker.what)
        return results.get(BARE, results)


def results_of(outputs: Outputs, values: Sequence[Tensor], what: str) -> dict[str, Tensor]:
    """The decoded sums by key, in their dtypes."""
    results: dict[str, Tensor] = {}
    for spec, value in zip(outputs, values, strict=True):
        # A sum of half-precision numbers soon outgrows their dtype.
        wider = torch.promote_types(spec.dtype, torch.float32)
        results[spec.name] = value.to(
            wider if spec.dtype.is_floating_point else spec.dtype, copy=True
        )
        if not results[spec.name].isfinite().all():
            raise RangeError(
                f"{what} does not fit its dtype: {spec.name or 'the result'!r} is beyond the limit "
                f"of {wider}, {torch.finfo(wider).max:.3g}. Return float64 at the sites"
            )
    return results


def segments_of(outputs: Outputs) -> list[Segment]:
    """The tensors of the sum: reals with a scale, and integers exactly."""
    return [
        Segment(name, shape, span_of(dtype), fine=math.prod(shape) <= _SMALL)
        if dtype.is_floating_point
        else Segment(name, shape, None)
        for name, dtype, shape in outputs
    ]


def widest(results: Sequence[Outputs | None]) -> Outputs | None:
    """What can hold each of them, if anything. A lone integer may be the 0 of an empty `sum`."""
    if not all(results) or len({tuple(x.name for x in own or ()) for own in results}) > 1:
        return None
    found = []
    for specs in zip(*filter(None, results), strict=True):
        shape, *others = {x.shape for x in specs if x.shape or x.dtype.is_floating_point} or {()}
        if others or (math.prod(shape) > _MOST_ZEROS and not all(x.shape for x in specs)):
            return None
        dtype = reduce(torch.promote_types, (x.dtype for x in specs))
        found.append(TensorSpec(specs[0].name, dtype, shape))
    return tuple(found)


def _as(x: Tensor, spec: TensorSpec) -> Tensor | None:
    if x.shape != spec.shape and x != 0:
        raise ValueError(f"it returned one integer where other sites have the shape {spec.shape}")
    return None if x.shape != spec.shape else as_real(x) if spec.dtype.is_floating_point else x


def as_real(x: Tensor) -> Tensor:
    """An integer is not rounded to the dtype that other sites have."""
    return x if x.is_floating_point() else x.double()


def by_key(result: object) -> dict[str, Tensor]:
    """A function's result as tensors, in one order at every site."""
    parts = result.values() if isinstance(result, Mapping) else [result]
    if any(is_pandas(x) or (is_table(x) and len(getattr(x, "shape", ())) == 2) for x in parts):
        raise TypeError(
            "a Series or a DataFrame would be added by position, whatever its index. Put it in a "
            "fixed order with reindex, and return its to_numpy()."
        )
    if not isinstance(result, Mapping):
        return {BARE: as_result(result)}
    if not result or not all(isinstance(key, str) and key != BARE for key in result):
        raise TypeError("a dict of tensors must have keys, and they must be text")
    return {key: as_result(result[key]) for key in sorted(result)}


def specs_of(results: Mapping[str, Tensor]) -> Outputs:
    return tuple(TensorSpec.of(*named) for named in results.items())
