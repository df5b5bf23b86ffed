"""Writes steps to TensorBoard."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torch_lcc.coding.plan import Plan
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.rounds.report import FederatedReport, StepReport

if TYPE_CHECKING:  # TensorBoard is optional.
    from torch.utils.tensorboard import SummaryWriter

# A late worker counts as slow once its latency is this many times the median.
_SLOW = 4
# TensorBoard sorts groups by name and opens the first two.
_TRAINING, _HEALTH = "0_training", "1_health"
# Its histograms have no bucket beyond this, and it refuses an empty one.
_HISTOGRAM_LIMIT = 1e19
# One ε takes Opacus up to a second, so the next is logged when the count has grown this much.
_GROWTH = 1.1


class Monitor:
    """Logs training and the workers' health to a `SummaryWriter`.

    Scalars go out every step; gradients and the table of workers every `interval` steps.
    """

    def __init__(self, writer: "SummaryWriter", interval: int = 10) -> None:
        if not callable(getattr(writer, "add_scalar", None)):
            raise TypeError(f"writer must be a SummaryWriter, got {type(writer).__name__}")
        self._writer, self._interval = writer, interval
        self._plan = ""
        self._steps = self._spent = 0
        self._late: Counter[int] = Counter()
        self._troubled: dict[int, str] = {}

    def plan(
        self, step: int, plan: Plan, parameters: Iterable[str], sites: Sequence[str] = ()
    ) -> None:
        if not self._plan:
            self._writer.add_custom_scalars(_layout(plan.workers, parameters, sites))
        if str(plan) != self._plan:
            self._plan = str(plan)
            self._writer.add_text("plan", _verbatim(self._plan), step)

    def step(
        self,
        step: int,
        workers: int,
        report: StepReport,
        gradients: Callable[[], Mapping[str, Tensor]],
        loss: float | None,
    ) -> None:
        self._steps += 1
        self._late.update(report.late)
        due, states = step % self._interval == 0, _states(report)
        scalars = _scalars(workers, report, states)
        if loss is not None:
            scalars["loss/polynomial"] = scalars[f"{_TRAINING}/loss"] = loss
        if due:
            scalars |= self._log_gradients(step, gradients())
        for tag, value in scalars.items():
            self._writer.add_scalar(tag, value, step)
        troubled = {rank: state for rank, state in states.items() if state not in ("late", "slow")}
        if due or troubled != self._troubled:
            self._troubled = troubled
            self._writer.add_text("workers", self._table(workers, states, report), step)

    def true_loss(self, step: int, loss: float) -> None:
        for tag in ("loss/true", f"{_TRAINING}/true_loss"):
            self._writer.add_scalar(tag, loss, step)

    def epsilon(
        self, step: int, spent: int, steps: int, of: Callable[[], float], last: bool
    ) -> None:
        """Log the ε that `spent` of a budget's `steps` come to, if that is due or the `last`."""
        if spent > self._spent and (last or spent == steps or spent >= _GROWTH * self._spent):
            self._spent = spent
            self._writer.add_scalar(f"{_TRAINING}/epsilon", of(), step)

    def study_step(
        self,
        step: int,
        agreement: Agreement,
        report: FederatedReport,
        parameters: Iterable[str],
        gradients: Callable[[], Mapping[str, Tensor]],
    ) -> None:
        """A training step across sites."""
        names = [site.name for site in agreement.sites]
        self.plan(step, agreement.plan, parameters, names)
        self.step(step, agreement.plan.workers, report, gradients, None)
        self._writer.add_scalar(f"{_HEALTH}/sites", len(report.sites), step)
        for name, tag in zip(names, _site_tags(names), strict=True):
            self._writer.add_scalar(f"site_present/{tag}", float(name in report.sites), step)
            if name in report.site_latency:
                self._writer.add_scalar(
                    f"site_latency_ms/{tag}", 1e3 * report.site_latency[name], step
                )

    def _log_gradients(self, step: int, gradients: Mapping[str, Tensor]) -> dict[str, float]:
        """Writes the histograms, and returns the norms by tag."""
        norms = {}
        for name, gradient in gradients.items():
            values = gradient.detach().to_dense().double()
            norms[f"gradient_norm/{_tag(name)}"] = float(values.norm())
            if values.numel() and values.abs().max() < _HISTOGRAM_LIMIT:
                self._writer.add_histogram(f"gradient/{_tag(name)}", values, step)
        return {**norms, f"{_TRAINING}/gradient_norm": math.hypot(*norms.values())}

    def _table(self, workers: int, states: Mapping[int, str], report: StepReport) -> str:
        lines = ["| worker | state | latency | late in |", "|---|---|---|---|"]
        for rank in range(1, workers + 1):
            state = states.get(rank, "late").replace("absent", "never connected")
            shown = "working" if state == "late" else f"**{state}**"
            latency = f"{1e3 * report.latency[rank]:.1f} ms" if rank in report.latency else ""
            late = self._late[rank] / self._steps
            lines.append(f"| {rank} | {shown} | {latency} | {late:.0%} of steps |")
        return "\n".join(lines)


def _states(report: StepReport) -> dict[int, str]:
    """The state of each worker that was not in time for the whole step."""
    limit = _SLOW * statistics.median(report.latency.values() or [0])
    states = {r: "slow" if report.latency.get(r, 0) > limit else "late" for r in report.late}
    worse = {
        "failing": report.failed,
        "absent": report.absent,
        "dead": report.dead,
        "lying": report.liars,
    }
    return states | {rank: state for state, ranks in worse.items() for rank in ranks}


def _scalars(workers: int, report: StepReport, states: Mapping[int, str]) -> dict[str, float]:
    scalars = {f"time_ms/{phase}": 1e3 * seconds for phase, seconds in report.seconds.items()}
    scalars |= {"bytes/sent": report.bytes_sent, "bytes/received": report.bytes_received}
    for name in ("late", "failed", "absent", "dead", "liars"):
        scalars[f"workers/{name}"] = len(getattr(report, name))
    slow = sum(state == "slow" for state in states.values())
    out = len(report.failed | report.absent | report.dead | report.liars)
    scalars[f"{_HEALTH}/healthy_workers"] = workers - slow - out
    scalars[f"{_HEALTH}/slow_workers"], scalars[f"{_HEALTH}/workers_out"] = slow, out
    if report.headroom is not None:
        scalars["range/headroom_bits"] = report.headroom
    # The value is the worker's number, so that a chart's axis names the worker.
    for rank, state in states.items():
        scalars[f"{state}_workers/{_worker(rank, workers)}"] = rank
    for rank, seconds in report.latency.items():
        scalars[f"worker_latency_ms/{_worker(rank, workers)}"] = 1e3 * seconds
    return scalars


def _worker(rank: int, workers: int) -> str:
    return f"worker_{rank:0{len(str(workers))}}"


def _tag(name: str) -> str:
    """A parameter's name is the user's text; keep it from opening a group or forming a pattern."""
    return re.sub(r"[^\w.]", "_", name)


def _site_tags(names: Sequence[str]) -> list[str]:
    tags = [_tag(name) for name in names]
    return tags if len(set(tags)) == len(tags) else [f"{n}_{tag}" for n, tag in enumerate(tags, 1)]


def _verbatim(text: str) -> str:
    """An indented block, in which TensorBoard interprets neither Markdown nor HTML."""
    return "\n".join(f"    {line}" for line in text.splitlines())


def _layout(workers: int, parameters: Iterable[str], sites: Sequence[str]) -> dict[str, Any]:
    names = [_worker(rank, workers) for rank in range(1, workers + 1)]

    def lines(group: str, members: Iterable[str]) -> list[Any]:
        return ["Multiline", [re.escape(f"{group}/{member}") + "$" for member in members]]

    of_sites = {
        "Took part": lines("site_present", _site_tags(sites)),
        "Latency of each site (ms)": lines("site_latency_ms", _site_tags(sites)),
    }
    return {
        **({"Sites": of_sites} if sites else {}),
        "Which workers (the height is the worker's number)": {
            state.capitalize(): lines(f"{state}_workers", names)
            for state in ("slow", "lying", "dead", "failing", "absent")
        },
        "Training": {
            "Loss": lines("loss", ("polynomial", "true")),
            "Gradient norms": lines("gradient_norm", map(_tag, parameters)),
            "Latency of each worker (ms)": lines("worker_latency_ms", names),
        },
    }
