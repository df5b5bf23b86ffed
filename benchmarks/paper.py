"""`python -m benchmarks.paper`: the paper's least-squares experiment on 40 local workers."""

from __future__ import annotations

import argparse
import contextlib
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch
from torch import Tensor, nn

import torch_lcc as lcc
from benchmarks import baselines
from torch_lcc.launch import keys

WORKERS, STORAGE, ITERATIONS = 40, 10, 100
# Rows, features, and whether workers are delayed.
SCENARIOS = {1: (8000, 7000, False), 2: (8000, 7000, True), 3: (160_000, 500, True)}
SCHEMES = ("uncoded", "gradient coding", "MVM", "LCC")
# Total seconds on EC2, from the paper's appendix.
PUBLISHED = {
    1: (24.362, 8.464, 3.626, 3.587),
    2: (52.700, 16.821, 5.607, 3.925),
    3: (41.994, 11.589, 57.457, 4.541),
}


class Result(NamedTuple):
    threshold: int
    total: float
    computing: float
    error: float


@contextlib.contextmanager
def shared_cluster(delayed: bool) -> Iterator[tuple[lcc.Cluster, psutil.Process]]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    faults = dict.fromkeys(range(1, WORKERS + 1), lcc.faults.Slow(0.5, 0.05)) if delayed else {}
    with tempfile.TemporaryDirectory() as folder:
        keys.save(keys.generate([f"host-{i}" for i in range(WORKERS)]), Path(folder, "all"))
        Path(folder, "all/owner").rename(Path(folder, "owner"))
        arguments = ["--owner", address, "--keys", f"{folder}/all"]
        with (
            subprocess.Popen([sys.executable, "-m", baselines.__name__, *arguments]) as node,
            lcc.Cluster(
                keys=f"{folder}/owner", address=address, faults=faults, timeout=300
            ) as cluster,
        ):
            yield cluster, psutil.Process(node.pid)


def nesterov(
    gradient: Callable[[Tensor], Tensor], x: Tensor, y: Tensor, node: psutil.Process
) -> tuple[float, float, float]:
    """Wall seconds, the workers' mean processor seconds, and the worst sampled gradient error."""

    def processor() -> float:
        return float(sum(sum(child.cpu_times()[:2]) for child in node.children()))

    rate = 1 / (len(x) ** 0.5 + x.shape[1] ** 0.5) ** 2
    w = previous = torch.zeros(x.shape[1], dtype=torch.float64)
    samples, used, start = [], processor(), time.perf_counter()
    for k in range(ITERATIONS):
        ahead = w + k / (k + 3) * (w - previous)
        g = gradient(ahead)
        samples += [(ahead, g)] * (k % 10 == 1)
        previous, w = w, ahead - rate * g
    total, used = time.perf_counter() - start, processor() - used
    # Against the gradient at zero, since the gradient itself shrinks to rounding noise.
    errors = [(g - (x @ at - y) @ x).norm() / (y @ x).norm() for at, g in samples]
    if (worst := float(max(errors))) > 1e-3:
        raise AssertionError(f"a scheme's gradient is off by {worst:.1e}")
    return total, used / WORKERS, worst


def run(scheme: str, cluster: lcc.Cluster, node: psutil.Process, x: Tensor, y: Tensor) -> Result:
    if scheme == "LCC":
        layer, criterion = (
            nn.Linear(x.shape[1], 1, bias=False).double(),
            nn.MSELoss(reduction="sum"),
        )
        model = lcc.LCCDataParallel(
            layer, cluster, criterion=criterion, privacy=0, shards=WORKERS // STORAGE, stragglers=33
        )
        batches, threshold = model.share([(x, y)], progress=False), model.plan.threshold
        release = [batches.release]

        def gradient(w: Tensor) -> Tensor:
            layer.weight.data = w[None]
            return torch.autograd.grad(model.loss(batches[0]), layer.weight)[0][0] / 2
    else:
        product = (
            baselines.TwoRoundProducts(cluster, x, STORAGE)
            if scheme == "MVM"
            else baselines.GradientCode(cluster, x, 1 if scheme == "uncoded" else STORAGE)
        )
        threshold, constant = product.threshold, y @ x
        release = [stored.release for stored in product.stored]

        def gradient(w: Tensor) -> Tensor:
            return product(w) - constant

    baselines.settle(cluster)
    gradient(torch.zeros(x.shape[1], dtype=torch.float64))
    time.sleep(1.5)  # Whoever is asleep or behind catches up.
    result = Result(threshold, *nesterov(gradient, x, y, node))
    for free in release:
        free()
    return result


def plot(totals: dict[str, dict[int, list[float]]], path: Path) -> None:
    import matplotlib.pyplot as plt

    panels: dict[str, Any] = {"The paper: 40 machines": PUBLISHED, **totals}
    figure, axes = plt.subplots(
        1, len(panels), figsize=(4 * len(panels), 3.2), layout="constrained"
    )
    for axis, (title, panel) in zip(axes, panels.items(), strict=True):
        for i, scheme in enumerate(SCHEMES):
            places = [scenario + 0.2 * i - 0.3 for scenario in SCENARIOS]
            bars = axis.bar(places, [panel[s][i] for s in SCENARIOS], 0.2, label=scheme)
            axis.bar_label(bars, fmt="%.1f", fontsize=7)
        axis.set_xticks(list(SCENARIOS), [f"scenario {s}" for s in SCENARIOS])
        axis.set_title(title)
    axes[0].set_ylabel(f"seconds for {ITERATIONS} iterations")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--divide", type=int, nargs="+", default=[20, 1], help="run with the rows divided by each"
    )
    parser.add_argument("--plot", type=Path, help="write the bar chart here")
    args = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    totals: dict[str, dict[int, list[float]]] = {}
    print(
        "| Rows | Scenario | Scheme | Threshold | Computing | Waiting | Total "
        "| LCC's speed-up | In the paper | Error |"
    )
    print("|---|---|---|--:|--:|--:|--:|--:|--:|--:|")
    for divide in args.divide:
        size = "all" if divide == 1 else f"1/{divide}"
        for scenario, (rows, features, delayed) in SCENARIOS.items():
            x = torch.randn(rows // divide, features, dtype=torch.float64)
            y = x @ torch.randn(features, dtype=torch.float64)
            with shared_cluster(delayed) as (cluster, node):
                results = [run(scheme, cluster, node, x, y) for scheme in SCHEMES]
            totals.setdefault(f"Here: {size} rows, one machine", {})[scenario] = [
                r.total for r in results
            ]
            for scheme, r, theirs in zip(SCHEMES, results, PUBLISHED[scenario], strict=True):
                times = [f"{t:.2f} s" for t in (r.computing, r.total - r.computing, r.total)]
                gains = [
                    f"{r.total / results[-1].total:.2f}×",
                    f"{theirs / PUBLISHED[scenario][-1]:.2f}×",
                ]
                cells = [size, scenario, scheme, r.threshold, *times, *gains, f"{r.error:.0e}"]
                print(f"| {' | '.join(map(str, cells))} |", flush=True)
    if args.plot:
        plot(totals, args.plot)


if __name__ == "__main__":
    main()
