import threading

import pytest
import torch
from torch.utils.dlpack import to_dlpack

from torch_lcc.field import native, operators, ops, packed

PRIMES = [8191, 11]
WINDOW = [2, 2, 1, 1, 0, 0, 1, 1]
ON_GPU_TOO = {"add", "sub", "mul", "sum", "matmul", "unfold", "fold", "combine", "first_nonzero"}
ON_GPU_TOO |= {"pack", "unpack", "share", "recover"}
FUNCTIONS = vars(operators) | vars(packed) | vars(ops) | {"packed_in_range": packed.in_range}


def arguments(device):
    def r(*shape):
        return torch.randint(-5, 6, (2, *shape), dtype=torch.int16, device=device)

    reals, noise = torch.randn(5, device=device), r(3).int().flatten()
    runs = [2.0, 8.0, 1.0, 1.0, 9.0, 5.0, 1.0, 1.0, 2.0, 3.0]
    return {
        "add": (r(9), r(9)),
        "sub": (r(9), r(1)),
        "mul": (r(9), r(9)),
        "sum": (r(2, 3, 4),),
        "matmul": (r(2, 3, 4), r(2, 4, 5)),
        "gram": (r(3, 4), r(4, 2), r(3, 2)),
        "unfold": (r(1, 2, 3, 3), WINDOW, [2, 2]),
        "fold": (r(2, 4, 1, 2, 2), WINDOW, [3, 3]),
        "combine": (r(3, 2), [r(9), r(9)]),
        "first_nonzero": (r(3, 2), [r(9), r(9)], 0),
        "pack": (r(600),),
        "unpack": (r(504), 600),
        "packed_in_range": (r(504), 600),
        "share": (r(3, 3), r(4), reals, runs, noise, [r(9)], 9),
        "recover": (r(3, 2), [r(9), r(9)], 9, 4, runs, reals),
        "in_range": (r(9),),
        "from_int": (torch.arange(9),),
        "to_int": (r(9),),
        "to_float": (r(9),),
        "quantize": (torch.randn(8), torch.ones(2, dtype=torch.float64), 100.0, 7),
        "sample": (r(20), r(9)),
    }


@pytest.mark.parametrize("name", arguments("cpu"))
def test_opcheck(device, name):
    args = arguments(device if name in ON_GPU_TOO else "cpu")[name]
    report = torch.library.opcheck(getattr(torch.ops.torch_lcc, name).default, (*args, PRIMES))
    assert set(report.values()) == {"SUCCESS"}


def kernel_calls(name):
    """The arguments with which an operator calls its kernel."""
    seen = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "to_dlpack", lambda tensor: tensor)
        patch.setattr(native.extension, name, lambda *args: seen.append(args) or 0)
        FUNCTIONS[name](*arguments("cpu")[name], PRIMES)
    return seen[0]


@pytest.mark.parametrize("name", arguments("cpu"))
def test_a_binding_refuses_arrays_that_do_not_fit(name):
    kernel, good = getattr(native.extension, name), kernel_calls(name)

    def call(position, replacement):
        return kernel(*map(native._export, [*good[:position], replacement, *good[position + 1 :]]))

    tried = 0
    for position, x in enumerate(good):
        for tensor in [x] if torch.is_tensor(x) else x[:1] if isinstance(x, list) else []:
            if not torch.is_tensor(tensor):
                continue
            wrong = [tensor.to(torch.int8), tensor[None], tensor[:0]]
            if name not in ("matmul", "gram"):  # Those two take any strides.
                wrong.append(
                    torch.stack([tensor, tensor], -1)[..., 0]
                    if tensor.shape[-1] > 1
                    else tensor[:0]
                )
            if name == "share" and position == 1:  # Any number of entries may be exact.
                wrong.append(tensor.repeat(1, 4))
            for bad in wrong:
                with pytest.raises((ValueError, TypeError), match="expected"):
                    call(position, bad if torch.is_tensor(x) else [bad, *x[1:]])
                tried += 1
    assert tried >= 3
    for primes in ([], [8191, 8209], [8191, 0], [8191] * 65):
        with pytest.raises(ValueError, match="primes"):
            call(len(good) - 2, primes)


def test_a_result_that_overlaps_itself_is_refused():
    a = torch.zeros(2, 9, dtype=torch.int16)
    with pytest.raises(ValueError, match="contiguous"):
        native.extension.add(to_dlpack(a), to_dlpack(a), to_dlpack(a[:1].expand(2, 9)), PRIMES, 1)


def test_kernels_release_the_gil():
    """The other thread sees the result half written, so it ran while the kernel did."""
    a = torch.ones(1, 1, 2001, 2001, dtype=torch.int16)
    out = torch.zeros_like(a)
    entries = out.numpy().reshape(-1)
    thread = threading.Thread(target=native.call, args=("matmul", [8191], a, a, out))
    thread.start()
    partial = False
    while thread.is_alive():
        partial |= bool(entries[0] != 0 and entries[-1] == 0)
    assert partial


def test_an_unknown_instruction_set_is_refused():
    with pytest.raises(ValueError, match="cannot run"):
        native.extension.use_instruction_set("avx9")
