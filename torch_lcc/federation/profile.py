"""What a site says about itself when it joins, and the tensors of each kind of sum.

A profile holds the model's shape and the data's schema. It holds no count of rows and no value.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from torch_lcc.federation.architecture import Architecture, TensorSpec
from torch_lcc.federation.layout import Segment, span_of
from torch_lcc.federation.offers import Offer
from torch_lcc.field.tensor import Shape
from torch_lcc.protocol.agreement import DifferentialPrivacy
from torch_lcc.protocol.frames import decode_meta, encode_meta
from torch_lcc.protocol.text import listed, optionals, typed

MAX_PROFILE_BYTES = 4 << 20
# Moments take so many columns, of values below 2^top that are cut off below 2^−point.
MAX_COLUMNS, MOMENT_TOP, MOMENT_POINT = 1 << 18, 160, 192
# Under differential privacy, a sum counts in steps of the clip over this.
CLIP_UNITS = 1 << 20
# In place of a key, the name of a result that is not a dict.
BARE = ""

Outputs = tuple[TensorSpec, ...]


@dataclass(frozen=True)
class Profile:
    """A field is None where the site has no such thing.

    `reduction` is "mean" or "sum", and `criterion` names one of torch's. `row` is the shape of an
    input row. `sums` has what each named function returned when it was tried, or None if that
    failed. `held` has the digests of the model's tensors that the site was sent earlier, and
    `spent` counts its answers under differential privacy. `allow` has the kinds that it answers.
    """

    model: Architecture | None
    reduction: str | None
    criterion: str | None
    row: Shape | None
    columns: tuple[str, ...] | None
    targets: tuple[str, ...] | None
    sums: dict[str, Outputs | None]
    held: tuple[str | None, ...] = ()
    spent: int = 0
    offers: tuple[Offer, ...] = ()
    allow: tuple[str, ...] = ()

    def encode(self) -> bytes:
        sums = {
            name: outputs and [x.json() for x in outputs] for name, outputs in self.sums.items()
        }
        text = encode_meta({**vars(self), "model": self.model and self.model.json(), "sums": sums})
        return text + b" " * (len(text) % 2)  # A payload has an even size.

    @classmethod
    def decode(cls, data: bytes) -> Profile:
        """Raises only `ValueError`, whatever the bytes."""
        fields = decode_meta(data)
        model, reduction, row, columns, targets = (
            fields.get(name) for name in ("model", "reduction", "row", "columns", "targets")
        )
        if reduction not in (None, "mean", "sum"):
            raise ValueError("its reduction is unknown")
        return cls(
            None if model is None else Architecture.parse(model),
            reduction,
            optionals([fields.get("criterion")], str)[0],
            None if row is None else TensorSpec.parse(["", "torch.float64", row]).shape,
            None if columns is None else listed(columns, str),
            None if targets is None else listed(targets, str),
            {
                name: tuple(map(TensorSpec.parse, typed(outputs, list))) if outputs else None
                for name, outputs in typed(fields.get("sums"), dict).items()
            },
            optionals(fields.get("held"), str),
            max(0, typed(fields.get("spent"), int)),
            tuple(map(Offer.parse, typed(fields.get("offers"), list))),
            listed(fields.get("allow"), str),
        )


def loss_segments(model: Architecture, trainable: Sequence[int]) -> list[Segment]:
    """The loss and its weight, the gradients, and with buffers the rows and rows × each change."""
    span = span_of(
        torch.float64 if any(x.dtype == torch.float64 for x in model.tensors) else torch.float32
    )
    segments = [Segment("loss", (), span), Segment("weight", (), span)]
    for x in (model.parameters[index] for index in trainable):
        segments.append(Segment(f"gradient {x.name}", x.shape, span_of(x.dtype)))
    if model.buffers:
        segments.append(Segment("rows", (), span))
    return segments + [
        Segment(f"buffer {x.name}", x.shape, span_of(x.dtype), True) for x in model.buffers
    ]


def most_rows(dp: DifferentialPrivacy) -> int:
    """How many rows a site can have under differential privacy."""
    return max(1 << 24, 16 * dp.rows)


def private_segments(
    model: Architecture, trainable: Sequence[int], dp: DifferentialPrivacy
) -> list[Segment]:
    """Only the gradients, as integers, so that scale and field follow from the agreement.

    Opacus's σ is below 2²⁰ and no noise reaches 16 deviations, so it fits in 2²⁴ clips as well.
    """
    if not trainable:
        raise ValueError("under differential privacy, a site sends nothing but gradients")
    width = (2 * most_rows(dp) * CLIP_UNITS - 1).bit_length()
    parameters = (model.parameters[index] for index in trainable)
    return [Segment(f"gradient {x.name}", x.shape, None, width=width) for x in parameters]


def sum_segments(outputs: Outputs) -> list[Segment]:
    return [
        Segment(x.name, x.shape, span_of(x.dtype) if x.dtype.is_floating_point else None)
        for x in outputs
    ]


def moment_segments(row: Shape) -> list[Segment]:
    """Each column's count, and its exact Σ x and Σ x² in fixed point."""
    columns, bits = math.prod(row), MOMENT_POINT + MOMENT_TOP
    return [
        Segment(f"power {power}", (columns,), None, width=32 + power * bits) for power in range(3)
    ]
