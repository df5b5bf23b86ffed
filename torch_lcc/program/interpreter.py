"""Runs a program on field tensors."""

import operator
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import torch

from torch_lcc.field import ops
from torch_lcc.field.tensor import FieldTensor, concatenate
from torch_lcc.program.format import Op, Program

_BINARY: dict[str, Callable[[FieldTensor, FieldTensor], FieldTensor]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "matmul": operator.matmul,
}


_NONE = -1


class _Gram(NamedTuple):
    """The values in `product` = x w, r = `product` + offset and `gradient` = rᵀ x."""

    x: int
    w: int
    offset: int
    product: int
    gradient: int


def run(program: Program, inputs: Sequence[FieldTensor]) -> list[FieldTensor]:
    """The program's outputs, computed in the field and on the device of its inputs."""
    if tuple(x.shape for x in inputs) != program.inputs:
        raise ValueError(f"expected inputs {program.inputs}, got {[x.shape for x in inputs]}")
    values = dict(enumerate(inputs))
    grams = {} if inputs[0].residues.is_cuda else _grams(program)
    fused = {gram.product for gram in grams.values()}
    for index, (op, expired) in enumerate(_schedule(program), len(inputs)):
        if gram := grams.get(index):
            x, w, offset = (values[arg].residues for arg in (gram.x, gram.w, gram.offset))
            results = ops.gram(x, w, offset, inputs[0].field.primes)
            values[index], values[gram.gradient] = (
                FieldTensor(inputs[0].field, r) for r in results
            )
        elif index not in values and index not in fused:
            values[index] = _apply(op, [values[arg] for arg in op.args], inputs[0])
        for arg in expired:
            values.pop(arg, None)
    return [values[index] for index in program.outputs]


def _apply(op: Op, args: list[FieldTensor], like: FieldTensor) -> FieldTensor:
    name, attrs = op.name, op.attrs
    if name in _BINARY:
        return _BINARY[name](*args)
    match name:
        case "zeros":
            zeros = like.residues.new_zeros((len(like.field.primes), *attrs))
            return FieldTensor(like.field, zeros)
        case "scale":
            return args[0] * attrs[0]
        case "sum":
            return args[0].sum(*attrs)
        case "reshape":
            return args[0].reshape(*attrs)
        case "permute":
            return args[0].permute(*attrs)
        case "expand":
            return args[0].expand(*attrs)
        case "slice":
            return args[0][(*[slice(None)] * attrs[0], slice(*attrs[1:]))]
        case "cat":
            return concatenate(args, *attrs)
        case "take":
            indices = torch.tensor(attrs, dtype=torch.int64, device=like.residues.device)
            return FieldTensor(like.field, args[0].residues.index_select(1, indices))
        case "unfold":
            return args[0].unfold(attrs)
        case _:
            return args[0].fold(attrs[:8], attrs[8:])


@lru_cache(maxsize=64)
def _schedule(program: Program) -> list[tuple[Op, list[int]]]:
    """Each operation, with the values that nothing after it needs."""
    last_use = {arg: step for step, op in enumerate(program.ops) for arg in op.args}
    first = len(program.inputs)
    for residual, gram in _grams(program).items():
        for arg in (gram.x, gram.w):  # The fused kernel reads them later than their product would.
            last_use[arg] = max(last_use[arg], residual - first)
    schedule: list[tuple[Op, list[int]]] = [(op, []) for op in program.ops]
    for arg in last_use.keys() - set(program.outputs):
        schedule[last_use[arg]][1].append(arg)
    return schedule


@lru_cache(maxsize=64)
def _grams(program: Program) -> dict[int, _Gram]:
    """Each place where one kernel can replace a linear model's two passes over its inputs.

    The key is the value of the residual, at which the kernel runs.
    """
    defined = dict(enumerate(program.ops, len(program.inputs)))
    uses = Counter([*program.outputs, *(arg for op in program.ops for arg in op.args)])

    def args(value: int, name: str, attrs: tuple[int, ...] = ()) -> tuple[int, ...]:
        """The arguments of the operation that defines `value`, if it is this operation."""
        op = defined.get(value)
        return op.args if op and (op.name, op.attrs) == (name, attrs) else (_NONE, _NONE)

    found = {}
    for gradient in defined:
        # Walk back from rᵀ x to r = x w + offset. After a mismatch every later step gives _NONE.
        transposed, x = args(gradient, "matmul")
        residual = args(transposed, "permute", (1, 0))[0]
        product, offset = args(residual, "add")
        left, w = args(product, "matmul")
        # The kernel does not return x w, and does not broadcast the offset.
        if (
            left == x != _NONE
            and uses[product] == 1
            and program.shapes[product] == program.shapes[offset]
        ):
            found[residual] = _Gram(x, w, offset, product, gradient)
    return found
