"""How much noise a joint polynomial's results need, so that their last digits show no input.

The *noise floor* of a result is the size of that noise. It is no more than rounding the arguments
can cost, and a result whose digits show nothing has none and stays exact. Two patterns need it.

**Unlike factors.** In integers, 0.3 a + 0.7 b is α A + β B with 55-bit α and β, from which A and B
both follow. Noise as large as the largest such factor hides them. Integer arguments are never
rounded, so their noise need only hide that 0.3 is not quite 3/10.

**Products.** A B can be factored, and A² + B² split, in only a few ways. Noise of one rounding step
times the other factor's bound hides them. A lone square shows only its own root, and a long sum can
be split in too many ways.

Nothing that one site declares may shrink the noise on another's values. So a step is the one that
an argument's own bound and dtype give, however finely it is rounded; a product with integers
counts; and a sum is not long if it may owe that to broadcasting, or to another's entries.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torch_lcc.program.graph import Node

# For each noise floor that occurs in a result, the flat indices of the entries that have it.
NoiseFloors = dict[int, np.typing.NDArray[np.int64]]

_ADDING, _LONG_SUM = ("add", "sub", "sum", "matmul", "fold"), 16
# For integers: the bits of a factor that are trusted, and the most bits of a value that count.
_FACTOR_BITS, _VALUE_BITS = 48, 20


class _Floor(NamedTuple):
    size: int = 0
    shown: bool = False


def noise_floors_of(
    nodes: Sequence[Node], real: Mapping[Node, int], outputs: Sequence[Node]
) -> list[NoiseFloors]:
    """For each output of a program, which of its entries need which amount of noise."""
    steps = dict(real)
    broadcast: set[Node] = set()
    # For each concatenation of real values on the way to a node, its length and a part's.
    joins: dict[Node, set[tuple[int, int]]] = {}
    of_factors: dict[Node, _Floor] = {}
    of_products: dict[Node, _Floor] = {}
    for node in nodes:
        if own := [steps[arg] for arg in node.args if arg in steps]:
            steps[node] = math.prod(own) if node.name in ("mul", "matmul") else max(own)
        if any(arg in broadcast or (arg in steps and _repeats(node, arg)) for arg in node.args):
            broadcast.add(node)
        of_factors[node] = _grown(node, of_factors, _of_factor(node, steps))
        floor = _grown(node, of_products, _of_product(node, steps))
        joins[node] = {join for arg in node.args for join in joins[arg]}
        if node.name == "cat":
            (axis,) = node.attrs
            joins[node] |= {(node.shape[axis], x.shape[axis]) for x in node.args if x in steps}
        terms = _terms(node)
        fewest = [
            terms // whole * part for whole, part in joins[node] if part and not terms % whole
        ]
        long = min([terms, *fewest]) >= _LONG_SUM and node not in broadcast
        of_products[node] = _Floor() if long else floor
    sizes = {
        node: max(g.size * g.shown for g in (of_factors[node], of_products[node])) for node in nodes
    }
    results = []
    for node in outputs:
        entries = _by_entry(node, sizes).reshape(-1) if sizes[node] else np.zeros(0, object)
        results.append(
            {size: np.flatnonzero(entries == size) for size in sorted(set(entries) - {0})}
        )
    return results


def _grown(node: Node, noise_floors: dict[Node, _Floor], own: _Floor) -> _Floor:
    given = [noise_floors[arg] for arg in node.args]
    if node.name == "scale":
        size = given[0].size * abs(node.attrs[0])
    elif node.name in ("mul", "matmul"):
        size = given[0].size * node.args[1].bound + given[1].size * node.args[0].bound
    else:
        size = max((floor.size for floor in given), default=0)
    size = max(size, own.size)
    shown = own.shown or any(floor.shown for floor in given) or node.name in _ADDING
    return _Floor(size, shown and size > 0)


def _of_factor(node: Node, steps: Mapping[Node, int]) -> _Floor:
    """It shows nothing until its product is added to something."""
    if node.name == "scale":
        factor = abs(node.attrs[0])
    elif node.name in ("mul", "matmul"):
        factor = max((arg.bound for arg in node.args if arg.degree == 0), default=1)
    else:
        return _Floor()
    if node in steps:
        return _Floor(steps[node] * factor * (factor > 1))
    exact = node.degree == 0 or factor.bit_count() == 1
    return _Floor(0 if exact else min(node.bound, factor << _VALUE_BITS) >> _FACTOR_BITS)


def _of_product(node: Node, steps: Mapping[Node, int]) -> _Floor:
    """A factor of 0 or ±1, such as a mask, leaves nothing to take apart."""
    if node.name not in ("mul", "matmul") or not all(x.degree and x.bound > 1 for x in node.args):
        return _Floor()
    a, b = node.args
    return _Floor(steps.get(a, 0) * b.bound + steps.get(b, 0) * a.bound, a is not b)


def _terms(node: Node) -> int:
    if node.name == "sum":
        return node.args[0].shape[node.attrs[0]]
    return node.args[0].shape[-1] if node.name == "matmul" else 1


def _repeats(node: Node, arg: Node) -> bool:
    """Whether an operation broadcasts this operand, as an outer product does too."""
    if node.name == "matmul":
        return _terms(node) < _LONG_SUM or arg.shape[:-2] != node.shape[:-2]
    return node.name in ("add", "sub", "mul", "expand") and arg.shape != node.shape


def _by_entry(node: Node, sizes: dict[Node, int]) -> "np.typing.NDArray[np.object_]":
    """The parts of a stacked result may be of very different size, so each keeps its own floor."""
    if sizes[node] and node.name in ("cat", "reshape", "permute", "scale"):
        first, *others = (_by_entry(arg, sizes) for arg in node.args)
        match node.name:
            case "cat":
                return np.concatenate([first, *others], node.attrs[0])
            case "reshape":
                return first.reshape(node.shape)
            case "permute":
                return first.transpose(node.attrs)
        return np.asarray(first * abs(node.attrs[0]), object)
    return np.full(node.shape, sizes[node], object)
