"""Convolution and average pooling, forward and backward."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lcc.field.primes import Shape
from torch_lcc.program.products import Convolution
from torch_lcc.program.rules.arithmetic import sum_over
from torch_lcc.program.rules.registry import Call, NotPolynomial, rule
from torch_lcc.program.value import Value


def _convolution(x: Any, weight: Any, geometry: Sequence[Any]) -> Convolution:
    stride, padding, dilation, transposed, _, groups = geometry
    if transposed or len(weight.shape) > 4:
        raise NotPolynomial("a transposed or three-dimensional convolution")
    return Convolution.of(x.shape, weight.shape, stride, padding, dilation, groups)


@rule("convolution")
def _convolve(call: Call, x: Any, weight: Any, bias: Any, *geometry: Any) -> Value:
    outputs = _convolution(x, weight, geometry).forward(call.lift(x), call.lift(weight))
    if bias is None:
        return outputs
    return outputs + call.lift(bias).reshape(*bias.shape, *[1] * (len(call.shape) - 2))


@rule("convolution_backward")
def _convolve_backward(
    call: Call, signal: Any, x: Any, weight: Any, _: Any, *geometry: Any
) -> list[Value]:
    layer, signal = _convolution(x, weight, geometry[:-1]), call.lift(signal)
    return [
        layer.input_gradient(signal, call.lift(weight)),
        layer.weight_gradient(signal, call.lift(x)),
        sum_over(call, signal, [0, *range(2, len(signal.shape))]),
    ]


def _averages(size: Shape, pooled: Shape, options: Sequence[Any]) -> list[Tensor]:
    """Average pooling acts on each axis alone: its (size, pooled size) matrix for both."""
    matrices = []
    defaults: list[Any] = [[], [0]]  # Of stride and padding.
    for axis in (-2, -1):
        basis = torch.eye(size[axis], dtype=torch.float64, device="cpu")[:, None, :]
        if not options:
            matrix = torch.nn.functional.adaptive_avg_pool2d(basis, (1, pooled[axis]))
        else:
            kernel, stride, padding, *flags = [*options, *defaults[len(options) - 1 :]]
            along = [(list(values) * 2)[axis] for values in (kernel, stride or kernel, padding)]
            if len(flags) == 3 and flags[2] is not None and axis == -1:
                flags[2] = 1  # A fixed divisor applies once, not once for each axis.
            matrix = torch.nn.functional.avg_pool2d(
                basis, (1, along[0]), (1, along[1]), (0, along[2]), *flags
            )
        matrices.append(matrix[:, 0])
    return matrices


@rule("avg_pool2d")
def _pool(call: Call, x: Value, *options: Any) -> Value:
    rows, columns = _averages(x.shape, call.shape, options)
    return ((x @ columns).mT @ rows).mT


@rule("_adaptive_avg_pool2d")
def _adaptive_pool(call: Call, x: Value, _: Any) -> Value:
    return _pool(call, x)


@rule("avg_pool2d_backward", "_adaptive_avg_pool2d_backward")
def _pool_backward(call: Call, signal: Any, _: Any, *options: Any) -> Value:
    rows, columns = _averages(call.shape, tuple(signal.shape), options)
    return ((call.lift(signal).mT @ rows.T).mT) @ columns.T
