"""The query behind `Federation.sum`: the total of a function that each site lists in its `sums`."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lcc.errors import RangeError, SiteError
from torch_lcc.field.arrays import is_pandas
from torch_lcc.local.model import copy_of, with_weights
from torch_lcc.local.objective import as_result
from torch_lcc.local.resources import Local
from torch_lcc.protocol.layout import Layout, Segment, span_of
from torch_lcc.protocol.profile import TensorSpec, of_all
from torch_lcc.protocol.request import QueryCall
from torch_lcc.protocol.text import quote, typed
from torch_lcc.queries.base import OPT_IN, Asker, Descriptions, SumQuery, Values

# In place of a key, the name of a result that is not a dict.
_BARE = ""
# The tensors that a function returns.
Outputs = tuple[TensorSpec, ...]


class NamedSum(SumQuery):
    """A site's own function of the model, summed over the sites.

    Each function is tried once, at the site's own weights, so that its shapes tell nothing.
    """

    releases = (
        "the total of a function that each site lists in its sums, for any weights that the "
        "coordinator chooses"
    )

    def __init__(self, local: Local) -> None:
        super().__init__(local)
        self._net = local.resources.net
        self._sums = {name: f for name, f in local.resources.sums.items() if local.releases(name)}
        self._outputs = {name: self._try(name) for name in self._sums}
        self.description = {
            name: outputs and [x.json() for x in outputs] for name, outputs in self._outputs.items()
        }

    def segments(self, call: QueryCall) -> list[Segment]:
        if not (outputs := self._outputs.get(call.name)):
            raise ValueError("this site does not offer that")
        return segments_of(outputs)

    def words(self, call: QueryCall, encoding: Layout) -> tuple[str, str]:
        return call.name, f"the sum {quote(call.name)}"

    def values(self, call: QueryCall, weights: Sequence[Tensor]) -> Values:
        net = None
        if self._net is not None and call.modes is not None:
            net = with_weights(self._net, call, weights)
        results = _by_key(self._sums[call.name](net))
        if _specs(results) != self._outputs[call.name]:
            raise ValueError("it returned other keys, shapes or dtypes than when it was tried")
        return list(results.values())

    def _try(self, name: str) -> Outputs | None:
        try:
            with torch.enable_grad():
                net = None if self._net is None else copy_of(self._net)
                return _specs(_by_key(self._sums[name](net)))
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
    def run(cls, asker: Asker, *args: Any) -> Tensor | dict[str, Tensor]:
        name, net = args
        asker.what, outputs = f"the sum {name!r}", Outputs()

        def segments(sites: Descriptions) -> list[Segment]:
            nonlocal outputs
            outputs = _common_outputs(sites, name, private=asker.agreement.dp is not None)
            return segments_of(outputs)

        values = asker.total(asker.call(name, net), segments).values
        results: dict[str, Tensor] = {}
        for spec, value in zip(outputs, values, strict=True):
            # A sum of half-precision numbers soon outgrows their dtype.
            real = spec.dtype.is_floating_point
            wider = torch.promote_types(spec.dtype, torch.float32)
            results[spec.name] = value.to(wider if real else spec.dtype, copy=True)
        if not all(x.isfinite().all() for x in results.values()):
            raise RangeError(f"{asker.what} does not fit its dtype; return float64 at the sites")
        return results.get(_BARE, results)


def segments_of(outputs: Outputs) -> list[Segment]:
    """The tensors of the sum: reals with a scale, and integers exactly."""
    return [
        Segment(x.name, x.shape, span_of(x.dtype) if x.dtype.is_floating_point else None)
        for x in outputs
    ]


def _common_outputs(sites: Descriptions, name: str, private: bool) -> Outputs:
    for site, sums in sites.items():
        if name not in (sums or ()):
            offered = ", ".join(map(quote, list(sums or ())[:10])) or "none"
            raise SiteError(
                f"site {site} offers no sum named {name!r}; it offers {offered}{OPT_IN * private}"
            )
    each: dict[str, Outputs | None] = {site: sums[name] for site, sums in sites.items()}
    keys = {site: [x.name for x in own] for site, own in each.items() if own}
    for site, own_keys in keys.items():
        if own_keys != keys[first := next(iter(keys))]:  # Then they may come from the rows.
            raise SiteError(
                f"site {site} has another result of the sum {name!r} than site {first}: its keys "
                "differ. Keys are public, so they must be fixed and not taken from the rows."
            )
    lack = (
        f"no result for the sum {name!r}, which failed when it started; its own terminal says why"
    )
    return of_all(each, f"result of the sum {name!r}", lack)


def _by_key(result: object) -> dict[str, Tensor]:
    """A function's result as tensors, in one order at every site."""
    parts = result.values() if isinstance(result, Mapping) else [result]
    if any(is_pandas(part) for part in parts):
        raise TypeError(
            "a Series or a DataFrame would be added by position, whatever its index. Put it in a "
            "fixed order with reindex, and return its to_numpy()."
        )
    if not isinstance(result, Mapping):
        return {_BARE: as_result(result)}
    if not result or not all(isinstance(key, str) and key != _BARE for key in result):
        raise TypeError("a dict of tensors must have keys, and they must be text")
    return {key: as_result(result[key]) for key in sorted(result)}


def _specs(results: Mapping[str, Tensor]) -> Outputs:
    return tuple(TensorSpec.of(*named) for named in results.items())
