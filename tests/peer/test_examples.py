"""The examples and the manual's programs for peers, under torchrun or as the guide starts them."""

import re

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from benchmarks import steering
from tests.helpers import ROOT, blocks, error, python, script


@pytest.mark.programs
def test_the_programs_run_under_torchrun(tmp_path):
    folder, (diff,) = tmp_path, blocks(ROOT / "docs/peers.md", "diff")

    def version(name, sign):
        lines = [line[1:] for line in diff.splitlines() if line[0] in f" {sign}"]
        lines.append(f"torch.save(list(net.parameters()), f'{name}-{{rank}}.pt')")
        # Freeing DDP joins gloo's threads under the GIL, and hangs if one still needs that.
        return "\n".join([*lines, "torch.never_freed = net"])

    programs = [
        version("ddp", "-"),
        version("peers", "+"),
        *blocks(ROOT / "README.md", "python"),
        *blocks(ROOT / "docs/differential-privacy.md", "py"),
    ]
    jobs = ["3", ROOT / "examples/peers.py", "--steps", 40, "--tensorboard", "logs"]
    for number, program in enumerate(programs):
        jobs += ["--", 3, script(folder, program, f"{number}.py")]
    modules = "sklearn.datasets torch.utils.tensorboard opacus"
    environment = {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    output = python("-m", "tests.peer.torchrun", modules, *jobs, cwd=folder, **environment)

    assert float(re.search(r"3 peers: ([\d.]+)%", output)[1]) > 92
    assert re.search(r"liars caught: \[4?\]", output)
    logs = EventAccumulator(str(folder / "logs")).Reload()
    assert [event.step for event in logs.Scalars("1_health/healthy_workers")] == list(range(40))
    assert "gradient/0.weight" in logs.Tags()["histograms"]
    assert logs.Scalars("worker_latency_ms/worker_2")

    ddp, *peers = (
        torch.load(folder / f"{x}.pt") for x in ("ddp-0", "peers-0", "peers-1", "peers-2")
    )
    assert max(map(error, peers[0], ddp)) < 1e-5
    assert all(all(map(torch.equal, other, peers[0])) for other in peers)

    (correct,) = re.findall(r"of 600: (\d+)", output)
    assert int(correct) > 500
    ((correct, spent),) = re.findall(r"of 3000: (\d+) at epsilon ([\d.]+)", output)
    assert int(correct) > 1500
    assert 2.9 < float(spent) <= 3


def test_a_cheat_reads_a_row_in_the_two_steps_that_the_threat_model_gives():
    outcome = steering.play("trap", seed=0, honest_steps=3)
    assert (outcome.steps, outcome.warned, outcome.worst_loss > 1e6) == (2, True, True)
