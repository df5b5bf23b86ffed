"""A round's operands, and how they reach the workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_lcc.errors import RangeError
from torch_lcc.field.tensor import Field, FieldTensor, pack
from torch_lcc.program.function import CompiledFunction
from torch_lcc.rounds.quorum import Check
from torch_lcc.storage.sharings import Sharing


@dataclass
class EncodedOperand:
    """An operand that is already quantized and encoded, with one exponent or one for each shard.

    Workers use `sharing` if it is set. Otherwise `shares` travel with the request.
    `check` recognises a worker's own share.
    """

    exponents: Sequence[int]
    shares: Sequence[FieldTensor] = ()
    sharing: Sharing | None = None
    check: Check | None = None

    def release(self) -> None:
        if self.sharing is not None:
            self.sharing.release()


# A plain tensor is an operand that every shard gets, and that is quantized for this round. A field
# tensor is one that is quantized already, with the exponent 0.
Operand = EncodedOperand | Tensor | FieldTensor


class Delivery(NamedTuple):
    """Where workers find each input of a program: in a `stored` share, or in a bundle.

    A bundle lists inputs that travel end to end in the request, and has a share for each worker.
    """

    stored: dict[int, Sharing]
    bundles: list[tuple[list[int], Sequence[FieldTensor]]]


def by_shard(operands: Sequence[Operand]) -> list[list[Tensor | int]]:
    """The operands as each shard sees them, an encoded one as its exponent in that shard.

    There is a single list unless some operand has an exponent for each shard.
    """
    count = max((len(x.exponents) for x in operands if isinstance(x, EncodedOperand)), default=1)

    def seen(x: Operand, shard: int) -> Tensor | int:
        if isinstance(x, EncodedOperand):
            return x.exponents[shard % len(x.exponents)]
        return x if isinstance(x, Tensor) else 0

    return [[seen(x, shard) for x in operands] for shard in range(count)]


def deliver(
    function: CompiledFunction,
    inputs: Sequence[EncodedOperand | FieldTensor],
    field: Field,
    encode: Callable[[Sequence[FieldTensor]], list[FieldTensor]],
    workers: int,
) -> Delivery:
    """Encode the inputs that need it, and say how each reaches the workers."""
    delivery = Delivery({}, [])
    # What is not encoded yet goes in two bundles, so that all the secrets take one encoding.
    secret: dict[int, FieldTensor] = {}
    public: dict[int, FieldTensor] = {}
    for index, x in enumerate(inputs):
        if isinstance(x, FieldTensor):
            (secret if function.private[index] else public)[index] = x
        elif x.sharing is None:
            delivery.bundles.append(([index], [share.narrowed(field) for share in x.shares]))
        else:
            _require_fit(x.sharing, function, index, field)
            delivery.stored[index] = x.sharing
    if secret:
        delivery.bundles.append((list(secret), encode([pack(list(secret.values()))])))
    if public:
        delivery.bundles.append((list(public), [pack(list(public.values()))] * workers))
    return delivery


def _require_fit(sharing: Sharing, function: CompiledFunction, index: int, field: Field) -> None:
    if sharing.shape != function.program.inputs[index]:
        raise ValueError("the model has changed since sharing; share the data again")
    if sharing.field.modulus < field.modulus:
        raise RangeError(
            f"the results need {function.bound.bit_length() + 1} bits but the data "
            f"was shared with {int(sharing.field.bits)}. Share it again for this "
            "model, or with more bits."
        )
