"""Builds a program while tracking each value's degree and the bound on its magnitude.

Both follow from shapes and from the bounds declared for the inputs, never from values.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from torch_lcc.errors import RangeError
from torch_lcc.field.primes import MAX_BITS, Shape
from torch_lcc.program.format import Op, Program, infer_shape


@dataclass(frozen=True, eq=False)
class Node:
    """An integer tensor. `name` is "input" or that of an operation."""

    name: str
    args: "tuple[Node, ...]"
    attrs: tuple[int, ...]
    shape: Shape
    degree: int
    bound: int


class Graph:
    def __init__(self) -> None:
        self._nodes: dict[object, Node] = {}

    @property
    def nodes(self) -> list[Node]:
        """Each after its arguments."""
        return list(self._nodes.values())

    def input(self, shape: Shape, degree: int, bound: int) -> Node:
        """A secret-shared input has degree 1 and a public one degree 0."""
        node = Node("input", (), (), shape, degree, bound)
        self._nodes[node] = node
        return node

    def op(self, name: str, *args: Node, attrs: tuple[int, ...] = (), terms: int = 0) -> Node:
        """`terms` caps the non-zero terms of a matrix product's sums, where that is known."""
        key = (name, args, attrs)
        if key not in self._nodes:
            bound = _bound(name, args, attrs, terms)
            if bound.bit_length() >= MAX_BITS:
                raise RangeError(
                    f"a value may reach {bound.bit_length()} bits, and the widest field has "
                    f"{MAX_BITS}. Lower the precision, the degree or the bound on the integers."
                )
            degrees = [arg.degree for arg in args]
            degree = sum(degrees) if name in ("mul", "matmul") else max(degrees, default=0)
            shape = infer_shape(name, [arg.shape for arg in args], attrs)
            self._nodes[key] = Node(name, args, attrs, shape, degree, bound)
        return self._nodes[key]

    def program(self, outputs: Sequence[Node]) -> tuple[Program, list[Node]]:
        """The operations that the outputs need, and the inputs that those read."""
        needed = ancestors(outputs)
        nodes = [node for node in self.nodes if node in needed]
        inputs = [node for node in nodes if node.name == "input"]
        steps = [node for node in nodes if node.name != "input"]
        index = {node: i for i, node in enumerate(inputs + steps)}
        ops = [Op(node.name, tuple(index[arg] for arg in node.args), node.attrs) for node in steps]
        shapes = tuple(node.shape for node in inputs)
        return Program(shapes, tuple(ops), tuple(index[node] for node in outputs)), inputs


def ancestors(nodes: Sequence[Node], without: Collection[Node] = ()) -> set[Node]:
    """The nodes and all they depend on, by paths that avoid `without`."""
    seen: set[Node] = set()
    stack = list(nodes)
    while stack:
        node = stack.pop()
        if node not in seen and node not in without:
            seen.add(node)
            stack.extend(node.args)
    return seen


def _bound(name: str, args: Sequence[Node], attrs: tuple[int, ...], terms: int) -> int:
    bounds = [arg.bound for arg in args]
    match name:
        case "add" | "sub":
            return bounds[0] + bounds[1]
        case "mul":
            return bounds[0] * bounds[1]
        case "scale":
            return bounds[0] * abs(attrs[0])
        case "matmul":
            return bounds[0] * bounds[1] * (terms or args[0].shape[-1])
        case "sum":
            return bounds[0] * args[0].shape[attrs[0]]
        case "fold":
            return bounds[0] * attrs[0] * attrs[1]
        case _:  # The others only move entries.
            return max(bounds, default=0)
