"""A synchronized model's embeddings with `max_norm`, whose forward pass shrinks the rows it reads.

Each site takes its own shrinking back, and then shrinks the rows that any site has read.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from torch import Tensor, nn

from torch_lcc.local import changes
from torch_lcc.protocol.layout import Segment


class Lookups:
    """Follows those of `net`'s embeddings whose weight is among the `shared` parameters."""

    def __init__(self, net: nn.Module, shared: dict[str, nn.Parameter]) -> None:
        names, found = {id(p): name for name, p in shared.items()}, changes.limited_tables(net)
        self.tables = [(names[id(x.weight)], x) for x in found.values() if id(x.weight) in names]
        # By parameter, its values before this site's passes since the last sum or step.
        self.before: dict[str, Tensor] = {}

    @property
    def segments(self) -> list[Segment]:
        return [changes.lookup_segment(name, len(x.weight)) for name, x in self.tables]

    def tied(self, net: nn.Module) -> Iterator[str]:
        """A warning for each that another layer reads, before other sites' lookups shrink it."""
        uses = Counter(id(p) for layer in net.modules() for p in layer.parameters(recurse=False))
        for name in (name for name, table in self.tables if uses[id(table.weight)] > 1):
            yield (
                f"shares {name!r} between an embedding with max_norm and another layer, which sees "
                "only this site's lookups. Shrink the rows after each step instead."
            )

    def keeper(self, name: str, table: changes.Embedding) -> Callable[[object], None]:
        """What to call before each of its forward passes."""

        def keep(_: object) -> None:
            if name not in self.before:
                self.before[name] = table.weight.detach().clone()

        return keep

    def undo(self) -> list[Tensor]:
        """Returns, for each table, which rows this site had shrunk."""
        rows = [changes.shrunk_rows(x, self.before.get(name, x.weight)) for name, x in self.tables]
        for name, table in self.tables:
            if name in self.before:
                table.weight.data.copy_(self.before.pop(name))
        return rows

    def shrink(self, counts: Sequence[Tensor]) -> None:
        """For the sums of what `undo` gave."""
        for (_, table), own in zip(self.tables, counts, strict=True):
            changes.shrink(table, own)
