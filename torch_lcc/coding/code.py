"""`LagrangeCode`: the code as users hold it, with every argument checked."""

from collections.abc import Sequence

from torch_lcc.coding.lagrange import Lagrange, Replies, well_formed
from torch_lcc.errors import DecodeError, check_count
from torch_lcc.field.primes import Field
from torch_lcc.field.tensor import FieldTensor


class LagrangeCode:
    """Shares `shards` blocks among `workers`, so that any `privacy` of them learn nothing.

    >>> import torch
    >>> field = Field(primes=[11])
    >>> code = LagrangeCode(field, workers=8, shards=2, privacy=1)
    >>> shares = code.encode([field.from_int(torch.tensor([x])) for x in (1, 2)])
    >>> replies = {rank: share * share for rank, share in enumerate(shares[:7], 1)}
    >>> replies[3] += 1
    >>> results, liars = code.decode(replies, degree=2, adversaries=1)
    >>> [result.to_int().item() for result in results], sorted(liars)
    ([1, 4], [3])
    """

    def __init__(self, field: Field, *, workers: int, shards: int, privacy: int) -> None:
        if not isinstance(field, Field):
            raise TypeError(f"field must be a Field, got {type(field).__name__}")
        self.field = field
        self.workers = check_count("workers", workers, 1)
        self.shards = check_count("shards", shards, 1)
        self.privacy = check_count("privacy", privacy)
        self._code = Lagrange(field, self.workers, self.shards, self.privacy)

    def encode(self, blocks: Sequence[FieldTensor]) -> list[FieldTensor]:
        """The shares of workers 1 to N, in order, under fresh masks."""
        if len(blocks) != self.shards:
            raise ValueError(f"encode needs {self.shards} blocks, got {len(blocks)}")
        blocks = [blocks[index] for index in range(self.shards)]
        self._check(blocks, "blocks")
        return self._code.encode(blocks)

    def decode(
        self, replies: Replies, *, degree: int, adversaries: int = 0
    ) -> tuple[list[FieldTensor], frozenset[int]]:
        """The K results of a polynomial of `degree`, and the ranks whose replies are wrong.

        Raises `DecodeError` unless R + `adversaries` replies agree in every entry.
        """
        degree = check_count("degree", degree, 1)
        adversaries = check_count("adversaries", adversaries)
        for rank in replies:
            check_count("a rank", rank, 1, self.workers)
        self._check(list(replies.values()), "replies")
        valid = {rank: reply for rank, reply in replies.items() if well_formed(reply)}
        if (agreed := self._code.agree(valid, degree, adversaries)) is None:
            raise DecodeError(
                f"decoding degree {degree} with adversaries={adversaries} needs "
                f"{self._code.threshold(degree) + adversaries} replies that agree; "
                f"those of ranks {sorted(replies)} do not include so many"
            )
        return self._code.results(agreed, degree), frozenset(replies) - frozenset(agreed)

    def _check(self, tensors: list[FieldTensor], name: str) -> None:
        for tensor in tensors:
            if not isinstance(tensor, FieldTensor):
                raise TypeError(
                    f"{name} must be field tensors, got {type(tensor).__name__}; "
                    "convert them with field.from_int"
                )
            if tensor.field != self.field or tensor.shape != tensors[0].shape:
                raise ValueError(
                    f"{name} must have one shape and belong to {self.field}, got shapes "
                    f"{tensors[0].shape} and {tensor.shape} in {tensor.field}"
                )
