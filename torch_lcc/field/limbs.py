"""Large products through `int8` matrices, which reach a GPU's tensor cores and Intel's AMX.

A residue is 128 h + l with |h| ≤ 32 and −64 ≤ l < 64, so h + l fits `int8` too, and Karatsuba's
three products give it. None of their terms exceeds 96², so `int32` holds a sum of 2¹⁷.
"""

import time
from collections.abc import Callable, Sequence
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_lcc.field import ops
from torch_lcc.torch_internals import int8_product

_DEPTH = 1 << 17
# cuBLAS wants more than 16 rows, and the other two sizes in multiples of 8.
_MULTIPLE = 32
# A product is large if no size is below this. The trial ends with a cube of that size.
_LARGE = {"cpu": 1024, "cuda": 2048}
# A first, small trial spares a device without fast `int8` the large one.
_SMALL, _HOPELESS = 128, 50


def matmul(a: Tensor, b: Tensor, primes: Sequence[int]) -> Tensor:
    """As `ops.matmul`, by whichever is faster on that device."""
    large = min(*a.shape[2:], b.shape[3]) >= _LARGE.get(a.device.type, 1 << 62)
    product: Tensor = (by_limbs if large and wins(a.device) else ops.matmul)(a, b, primes)
    return product


def by_limbs(a: Tensor, b: Tensor, primes: Sequence[int]) -> Tensor:
    out = a.new_empty((*a.shape[:3], b.shape[3]))
    for lefts, rights, results, p in zip(a, b, out, primes, strict=True):
        for left, right, result in zip(lefts, rights, results, strict=True):
            total = torch.full((), p // 2, dtype=torch.int32, device=a.device)
            for x, y in zip(left.split(_DEPTH, 1), right.split(_DEPTH), strict=True):
                total = _block(x, y, p).add_(total).remainder_(p)
            torch.sub(total[: len(left), : right.shape[1]], p // 2, out=result)
    return out


@cache
def wins(device: torch.device) -> bool:
    """Whether this way is exact and faster there. Processors without VNNI saturate their sums."""
    generator = torch.Generator().manual_seed(0)
    for size, slack in ((_SMALL, _HOPELESS), (_LARGE[device.type], 1)):
        shape = (2, 1, 1, size, size)
        pair = torch.randint(-4095, 4096, shape, generator=generator, device="cpu").short()
        for index, value in enumerate((4031, -4032)):  # The largest limbs of either sign.
            pair[..., index, :] = pair[..., index] = value
        a, b = pair.to(device)
        try:
            (ours, seconds), (true, usual) = (_timed(f, a, b) for f in (by_limbs, ops.matmul))
        except RuntimeError:  # Torch has no such product for this device.
            return False
        if not ours.equal(true) or seconds >= slack * usual:
            return False
    # The longest sum, which is odd and which float32 could not hold.
    row = torch.full((1, 1, 1, _DEPTH - 1), -4032, dtype=torch.int16, device=device)
    return by_limbs(row, row.mT, [8191]).equal(ops.matmul(row, row.mT, [8191]))


def _timed(product: Callable[..., Tensor], a: Tensor, b: Tensor) -> tuple[Tensor, float]:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = product(a, b, [8191])
        result.flatten()[0].item()  # Waits for a GPU.
        times.append(time.perf_counter() - start)
    return result, min(times)


def _block(a: Tensor, b: Tensor, p: int) -> Tensor:
    """Congruent to the padded product, and below 2²⁸. The right factor goes in by columns."""
    high, low, both = (
        int8_product(x, y.T).remainder_(p) for x, y in zip(_limbs(a), _limbs(b.T), strict=True)
    )
    return both.sub_(high).sub_(low).mul_(128).add_(low).add_(high, alpha=128 * 128)


def _limbs(x: Tensor) -> list[Tensor]:
    x = F.pad(x, [n for size in x.shape[::-1] for n in (0, _MULTIPLE - 1 - (size - 1) % _MULTIPLE)])
    high = (x + 64) >> 7
    high, low = (y.to(torch.int8).contiguous() for y in (high, x - (high << 7)))
    return [high, low, high + low]
