"""A GPU worker's first kernel. No GPU is used: the CPU stands in for one."""

import pytest
import torch

import torch_lcc as lcc
from tests.remotes import remote_cluster
from torch_lcc.field import native, ops
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.worker import server


@pytest.fixture
def pretend_gpu(monkeypatch):
    monkeypatch.setattr(native, "cuda_obstacle", lambda: None)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    monkeypatch.setattr(FieldTensor, "to", lambda x, _: x)


def test_a_gpu_that_multiplies_is_taken(pretend_gpu):
    assert server.choose_device("cuda", 3) == torch.device("cuda", 1)


def too_old(*_):
    raise RuntimeError("CUDA error: no kernel image is available for execution on the device")


@pytest.mark.parametrize(
    ("matmul", "words"), [(too_old, "no kernel image"), (lambda a, *_: a, "a wrong product")]
)
def test_a_worker_whose_kernel_fails_leaves_with_the_reason(
    pretend_gpu, monkeypatch, tmp_path, matmul, words
):
    monkeypatch.setattr(ops, "matmul", matmul)
    refusal = pytest.raises(lcc.ClusterError, match=f"is dead.*{words}.*compute capability 7.5")
    with refusal, remote_cluster(tmp_path, ["a"], device="cuda") as (cluster, _):
        lcc.evaluate(torch.neg, [torch.ones(1)], cluster, privacy=0)
