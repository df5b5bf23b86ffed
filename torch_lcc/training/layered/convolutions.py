"""Every kind of convolution as an ordinary one of one or two axes, which workers can compute."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_lcc.program.products import Convolution
from torch_lcc.training.torch_internals import memory_format

Sizes = int | Sequence[int]
Multiply = Callable[[Convolution, Tensor, Tensor], Tensor]


class Convolve(NamedTuple):
    """A call's arguments, in the order of torch's ordinary convolutions."""

    input: Tensor
    weight: Tensor
    bias: Tensor | None = None
    stride: Sizes = 1
    padding: Sizes | str = 0
    dilation: Sizes = 1
    groups: int = 1

    def spread(self, value: Sizes | str) -> list[int]:
        """One for each axis."""
        values = [0] if isinstance(value, str) else value
        values = list(values) if isinstance(values, Sequence) else [values]
        return [int(n) for n in values] * ((self.weight.ndim - 2) // len(values))


def _transposed(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Sizes = 1,
    padding: Sizes = 0,
    output_padding: Sizes = 0,
    groups: int = 1,
    dilation: Sizes = 1,
) -> Convolve:
    return Convolve(input, weight, bias, stride, padding, dilation, groups)


TRANSPOSED = frozenset({F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d})
READERS: dict[Any, Callable[..., Convolve]] = {
    **dict.fromkeys([F.conv1d, F.conv2d, F.conv3d], Convolve),
    **dict.fromkeys(TRANSPOSED, _transposed),
}


def on_no_rows(func: Any, call: Convolve, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor:
    """Call it on an empty batch, so that torch checks the arguments and gives the size."""
    x, weight = call.input, call.weight
    empty = weight.new_empty((0, *x.shape[x.ndim == weight.ndim :]))
    rest = {name: value for name, value in kwargs.items() if name not in Convolve._fields[:3]}
    y: Tensor = func(empty, weight.detach(), None, *args[3:], **rest)
    return y


def convolve(call: Convolve, transposed: bool, size: Sequence[int], multiply: Multiply) -> Tensor:
    """Compute any convolution through ordinary ones. `size` is the output's."""
    batched = call.input.ndim == call.weight.ndim
    call = call if batched else call._replace(input=call.input[None])
    y = _scattered(call, size, multiply) if transposed else _gathered(call, size, multiply)
    if call.bias is not None:
        y = y + call.bias.view(-1, *[1] * len(size))
    formats = {memory_format(call.input), memory_format(call.weight)} - {torch.contiguous_format}
    y = y.contiguous(memory_format=formats.pop() if formats else torch.contiguous_format)
    return y if batched else y[0]


def _gathered(call: Convolve, size: Sequence[int], multiply: Multiply) -> Tensor:
    x, weight = call.input, call.weight
    stride, padding, dilation = map(call.spread, (call.stride, call.padding, call.dilation))
    spans = [d * (k - 1) for d, k in zip(dilation, weight.shape[2:], strict=True)]
    if call.padding == "same":
        padding = [span // 2 for span in spans]
        if any(span % 2 for span in spans):
            x = F.pad(x, [side for span in reversed(spans) for side in (0, span % 2)])
    if len(size) < 3:
        geometry = stride, padding, dilation, call.groups
        return multiply(Convolution.of(x.shape, weight.shape, *geometry), x, weight)
    # Each depth of the output is a row, and the depths that it sees are channels.
    x = F.pad(x, (0, 0, 0, 0, padding[0], padding[0])).unfold(2, spans[0] + 1, stride[0])
    x = x[..., :: dilation[0]].permute(0, 2, 1, 5, 3, 4).flatten(2, 3).flatten(0, 1)
    planes = Convolve(x, weight.flatten(1, 2), None, stride[1:], padding[1:], dilation[1:])
    y = _gathered(planes._replace(groups=call.groups), size[1:], multiply)
    return torch.unflatten(y, 0, (-1, size[0])).transpose(1, 2)


def _scattered(call: Convolve, size: Sequence[int], multiply: Multiply) -> Tensor:
    """Workers compute what each position gives through each tap, and the owner adds those up."""
    x, groups, kernel = call.input, call.groups, call.weight.shape[2:]
    taps = call.weight.reshape(groups, len(call.weight) // groups, -1).mT.flatten(0, 1)[..., None]
    points = Convolve(x.flatten(2), taps, groups=groups)
    y = _gathered(points, [math.prod(x.shape[2:])], multiply)
    y = y.reshape(len(x), -1, *kernel, *x.shape[2:])
    settings = map(call.spread, (call.stride, call.padding, call.dilation))
    for length, width, count, stride, padding, dilation in zip(
        size, kernel, x.shape[2:], *settings, strict=True
    ):
        # The first axis of taps and the first of positions become the last axis.
        y = y.movedim((2, y.ndim - len(kernel)), (-2, -1)).flatten(-2)
        offsets, starts = (torch.arange(n, device=y.device) for n in (width, count))
        places = (offsets[:, None] * dilation + starts * stride).flatten()
        reach = max(padding + length, (width - 1) * dilation + (count - 1) * stride + 1)
        y = y.new_zeros(*y.shape[:-1], reach).index_add_(-1, places, y).narrow(-1, padding, length)
    return y
