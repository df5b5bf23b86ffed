"""What TensorBoard shows."""

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torch_lcc as lcc
from tests.helpers import FAULTY_BUDGET, capped, share, wait_until
from tests.remotes import Network, warnings_in
from tests.timing import opened_with, skip


def events(folder):
    return EventAccumulator(str(folder), {"tensors": 0, "histograms": 0}).Reload()


def test_tensorboard_shows_gradients_and_who_is_who(faulty, tmp_path):
    with SummaryWriter(tmp_path) as writer:
        options = {"criterion": nn.MSELoss(), "writer": writer, "log_interval": 10, **FAULTY_BUDGET}
        model = lcc.LCCDataParallel(nn.Linear(4, 2), faulty, **options)
        batches = share(model, (torch.randn(9, 4), torch.randn(9, 2)))
        for _ in range(31):
            model.zero_grad()
            loss = model.loss(batches[0])
            loss.backward()
            skip(10)  # Only the silent worker has a request open.
        model.recenter(batches)
    logs = events(tmp_path)

    def last(tag):
        return logs.Scalars(tag)[-1].value

    assert last("loss/polynomial") == loss.item()
    assert last("loss/true") == pytest.approx(loss.item(), rel=1e-3)
    assert last("gradient_norm/weight") == pytest.approx(model.module.weight.grad.norm().item())
    assert [event.step for event in logs.Histograms("gradient/bias")] == [0, 10, 20, 30]
    assert [
        last(tag)
        for tag in ("slow_workers/worker_02", "dead_workers/worker_05", "lying_workers/worker_09")
    ] == [2, 5, 9]
    assert (last("workers/dead"), last("workers/liars")) == (1, 1)
    assert last("worker_latency_ms/worker_02") > last("worker_latency_ms/worker_01") > 0
    for tag in (
        "time_ms/encode",
        "time_ms/wait",
        "time_ms/decode",
        "bytes/sent",
        "range/headroom_bits",
    ):
        assert last(tag) > 0
    assert b"degree 3" in logs.Tensors("plan/text_summary")[0].tensor_proto.string_val[0]
    assert b"| 9 | **lying**" in logs.Tensors("workers/text_summary")[-1].tensor_proto.string_val[0]


def test_layered_steps_are_logged_and_names_stay_text(small, tmp_path):
    module = nn.Sequential()
    module.add_module("<b>a/b\n# c</b>", nn.Linear(2, 2))
    with SummaryWriter(tmp_path) as writer:
        model = lcc.LCCDataParallel(module, small, writer=writer)
        model(torch.randn(3, 2)).sum().backward()
    logs = events(tmp_path)
    assert logs.Scalars("gradient_norm/_b_a_b___c__b_.bias")[0].value == pytest.approx(18**0.5)
    text = logs.Tensors("plan/text_summary")[0].tensor_proto.string_val[0].decode()
    assert all(line.startswith("    ") for line in text.splitlines())


def test_failing_and_absent_workers_are_logged_once_and_shown(spawner, tmp_path, caplog):
    net = nn.Sequential(nn.Linear(16, 4096).requires_grad_(False), nn.PReLU())
    with (
        Network(spawner, tmp_path / "keys", 5) as network,
        opened_with({1, 2, 3, 4}, network.start(1, 2, 3, 4).cluster) as cluster,
        SummaryWriter(tmp_path) as writer,
    ):
        model = lcc.LCCDataParallel(net, cluster, stragglers=2, writer=writer, log_interval=1000)

        def step(rows):
            model(torch.randn(rows, 16)).sum().backward()
            return model.last_step

        wait_until(lambda: 2 in step(8).used)
        with capped([network.pids[2]], 20 << 20):
            wait_until(lambda: step(1024).failed)
            assert (step(1024).failed, model.last_step.absent) == ({2}, {5})
            writer.flush()
            logs = events(tmp_path)
        wait_until(lambda: not step(8).failed)
    table = logs.Tensors("workers/text_summary")[-1].tensor_proto.string_val[0].decode()
    assert "| 2 | **failing**" in table
    assert "| 5 | **never connected**" in table
    tags = ("failing_workers/worker_2", "absent_workers/worker_5", "1_health/workers_out")
    assert [logs.Scalars(tag)[-1].value for tag in tags] == [2, 5, 2]
    absent, failing = (line for line in warnings_in(caplog) if not line.startswith("waiting up"))
    assert absent.startswith("worker 5 never connected")
    assert failing == "worker 2 is failing: 'no memory for the computation'"


@pytest.mark.parametrize("criterion", [nn.MSELoss(), None], ids=["one_round", "layered"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_diverging_run_ends_with_the_librarys_error(small, tmp_path, criterion, dtype):
    net, x, y = nn.Linear(5, 1).to(dtype), torch.randn(30, 5), torch.randn(30, 1).to(dtype)
    optimizer = torch.optim.SGD(net.parameters(), lr=1e9)
    with SummaryWriter(tmp_path) as writer:
        model = lcc.LCCDataParallel(net, small, criterion=criterion, writer=writer, log_interval=1)

        def train():
            while True:
                optimizer.zero_grad()
                (model.loss((x, y)) if criterion else (model(x) - y).square().mean()).backward()
                optimizer.step()

        with pytest.raises(lcc.RangeError):
            train()
    logs = events(tmp_path)
    assert max(event.value for event in logs.Scalars("0_training/gradient_norm")) > 1e20
    # TensorBoard opens the groups that sort first.
    groups = sorted({tag.split("/")[0] for tag in logs.Tags()["scalars"]})
    assert groups[:2] == ["0_training", "1_health"]
