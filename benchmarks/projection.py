"""`python -m benchmarks.projection`: a cost model of the one-round step, for up to 1,000 workers.

The step is that of a 784→10 model with privacy=1 and the most shards that fit. The unit costs are
measured on other workloads, and the model is then checked against real steps on this machine.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import psutil
import torch
from torch import nn

import torch_lcc as lcc
from benchmarks import steps
from benchmarks.measure import once, peer, side_by_side
from torch_lcc.coding import lagrange
from torch_lcc.field import masks, ops
from torch_lcc.launch.limits import cores

PRIMES, WEIGHTS, LINK_BYTES_PER_SECOND = 6, 785 * 10, 10e9 / 8


class Costs(NamedTuple):
    """Processor seconds."""

    step: float  # The owner's, whatever the cluster's size.
    owner_request: float
    worker_request: float
    byte: float  # At either end of a link.
    row: float  # A worker's, for one row of its share.
    term: float  # One multiply-add of encoding or decoding.
    local_row: float  # Plain PyTorch, one thread.

    def owner(self, workers: int) -> float:
        threshold = lcc.plan(workers=workers, degree=3, privacy=1).threshold
        coding = PRIMES * WEIGHTS * (2 * workers + threshold) * self.term
        return self.step + coding + workers * (self.owner_request + _traffic() * self.byte)

    def worker(self, workers: int, rows: int) -> float:
        shards = lcc.plan(workers=workers, degree=3, privacy=1).shards
        return self.worker_request + _traffic() * self.byte + -(-rows // shards) * self.row

    def here(self, workers: int, rows: int) -> float:
        """Everything shares this machine's cores."""
        spread = self.owner(workers) - self.step + workers * self.worker(workers, rows)
        return self.step + spread / cores()

    def apart(self, workers: int, rows: int) -> float:
        """One core for the owner and for each worker, and a 10 Gbit/s link at the owner."""
        wire = workers * _traffic() / 2 / LINK_BYTES_PER_SECOND
        return max(self.owner(workers), wire) + self.worker(workers, rows)


def _traffic() -> int:
    """Bytes to and from one worker."""
    return 2 * 2 * PRIMES * WEIGHTS


def _processor(cluster: lcc.Cluster, run: Callable[[], object]) -> tuple[float, float]:
    """The owner's and a worker's processor seconds for one call."""
    workers = [psutil.Process(pid) for pid in cluster.pids.values()]

    def used() -> torch.Tensor:
        theirs = sum(sum(p.cpu_times()[:2]) for p in workers) / len(workers)
        return torch.tensor([time.process_time(), theirs], dtype=torch.float64)

    run()
    before = used()
    for _ in range(150):
        run()
    owner, worker = ((used() - before) / 150).tolist()
    return owner, worker


def measure() -> Costs:
    def tiny(workers: int, features: int) -> tuple[float, float, int]:
        with lcc.Cluster(workers) as cluster:
            net = nn.Linear(features, 10)
            model = lcc.LCCDataParallel(net, cluster, criterion=nn.MSELoss())
            (batch,) = model.share([(torch.rand(4, features), torch.rand(4, 10))], progress=False)
            owner, worker = _processor(cluster, steps.stepper(net, lambda: model.loss(batch)))
            assert model.last_step is not None
            return (
                owner,
                worker,
                (model.last_step.bytes_sent + model.last_step.bytes_received) // workers,
            )

    few, many, wide = tiny(4, 2), tiny(13, 2), tiny(4, 4000)
    field = lcc.Field(bits=13 * PRIMES - 1)
    x, w, t, mix = (
        masks.uniform(field, s).residues for s in [(8000, 785), (785, 10), (8000, 10), (20, 20)]
    )
    sources = [masks.uniform(field, (WEIGHTS,)).residues for _ in range(20)]
    seconds = side_by_side(
        {
            "rows": lambda: ops.gram(x, w, t, field.primes),
            "terms": lambda: ops.combine(mix, sources, field.primes),
            "local": steps.plain_stepper(nn.Linear(784, 10), *steps.data(30_000)),
        }
    )
    request = (many[0] - few[0]) / 9
    return Costs(
        step=few[0] - 4 * request,
        owner_request=request,
        worker_request=many[1],
        byte=(wide[1] - few[1]) / (wide[2] - few[2]),
        row=seconds["rows"] / 8000,
        term=seconds["terms"] / (400 * PRIMES * WEIGHTS),
        local_row=seconds["local"] / 30_000,
    )


def coding_at_a_thousand() -> None:
    field, workers = lcc.Field(bits=51), 1000
    plan = lcc.plan(workers=workers, degree=2, privacy=10, adversaries=20)
    code = lcc.LagrangeCode(field, workers=workers, shards=plan.shards, privacy=plan.privacy)
    blocks = [masks.uniform(field, (WEIGHTS,)) for _ in range(plan.shards)]
    shares = []
    first = once(lambda: shares.extend(code.encode(blocks)))
    replies = {rank: x * x + int(rank % 50 == 0) for rank, x in enumerate(shares, 1)}
    lagrange.parity.cache_clear()
    decoding = once(lambda: code.decode(replies, degree=2, adversaries=20))
    again = once(lambda: code.encode(blocks))
    print(
        f"\nN=1000, K={plan.shards}, T=10, {WEIGHTS} entries, 4 primes: encoding {again:.2f} s "
        f"({first:.2f} s with building the matrix), decoding with 20 liars {decoding:.2f} s"
    )
    if flint := peer("flint"):
        poly = flint.fmpz_mod_poly_ctx(8191)(list(range(1, plan.shards + plan.privacy + 1)))
        points = list(range(1, workers + 1))
        each = side_by_side({"tree": lambda: poly.multipoint_evaluate(points)})["tree"]
        print(
            f"FLINT's fast multipoint evaluation alone, scaled to that: {each * WEIGHTS * 4:.1f} s"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="write the chart here")
    path = parser.parse_args().plot
    torch.set_num_threads(1)
    costs = measure()
    print(", ".join(f"{name} {1e6 * value:.4g} µs" for name, value in costs._asdict().items()))
    print("\n| Workers | Measured step, 6,000 rows | Model |\n|--:|--:|--:|")
    x, y = steps.data(6000)
    for workers in (4, 10, 22, 40):
        with lcc.Cluster(workers) as cluster:
            real = side_by_side({"step": steps.one_round_stepper(cluster, x, y)}, 25)["step"]
        print(f"| {workers} | {1e3 * real:.0f} ms | {1e3 * costs.here(workers, 6000):.0f} ms |")
    sizes, batches = [10, 22, 40, 100, 220, 400, 1000], [6000, 60_000, 600_000, 6_000_000]
    print("\n| Rows | Local, one core | " + " | ".join(f"N={n}" for n in sizes) + " |")
    print("|--:" * (len(sizes) + 2) + "|")
    for rows in batches:
        times = [rows * costs.local_row, *(costs.apart(n, rows) for n in sizes)]
        print(f"| {rows:,} | " + " | ".join(f"{1e3 * t:,.0f} ms" for t in times) + " |")
    coding_at_a_thousand()
    if path:
        import matplotlib.pyplot as plt

        figure, axis = plt.subplots(figsize=(6, 3.4), layout="constrained")
        for rows in batches:
            gains = [rows * costs.local_row / costs.apart(n, rows) for n in sizes]
            axis.loglog(sizes, gains, marker="o", label=f"{rows:,} rows a step")
        axis.axhline(1, color="black", linewidth=0.8)
        axis.set(xlabel="workers", ylabel="modelled speed-up over one local core")
        axis.legend(fontsize=8)
        figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
