"""`Federation`: the coordinator, as users hold it."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from torch import Tensor, nn

from torch_lcc.coding.plan import Plan
from torch_lcc.coordinator.study import Study
from torch_lcc.errors import UnsupportedError, check_count, check_timeout
from torch_lcc.faults import Faults
from torch_lcc.files import load_membership
from torch_lcc.net import gate
from torch_lcc.privacy import accounting
from torch_lcc.protocol import document
from torch_lcc.protocol.agreement import MAX_WORKERS, DifferentialPrivacy
from torch_lcc.queries.moments import Moments
from torch_lcc.rounds.monitor import Monitor
from torch_lcc.rounds.report import FederatedReport

if TYPE_CHECKING:
    from torch_lcc.site.api import Site


class Federation:
    """The coordinator of a study. It chooses the weights, and learns sums over the sites.

    Without differential privacy, that lets it read the sites' rows, so they must trust it.

    Leaving the `with` block ends the study for sites and workers, unless an exception causes it:
    then they wait for the coordinator to start again.

    Args:
        agreement: The study's file.
        key: The coordinator's own key file. Under differential privacy, it counts the sites'
            answers in a file beside that, which ends in `.ledger`.
        timeout: Seconds for which it waits for the parties to join, and for each piece of a sum.
        writer: A TensorBoard `SummaryWriter`.
        address: `"HOST:PORT"` to listen on, if that is not the agreement's, as behind a proxy.
    """

    def __init__(
        self,
        agreement: str | os.PathLike[str],
        *,
        key: str | os.PathLike[str],
        timeout: float = 60,
        writer: Any = None,
        address: str | None = None,
    ) -> None:
        member = load_membership(agreement, key, "coordinator", version=1)
        timeout, monitor = check_timeout(timeout), _monitor(writer)
        if dp := member.agreement.dp:
            accounting.accountant(dp, member.agreement.rate)  # If it fails, no port is left open.
        listener = gate.listen(address or member.agreement.address, own=address is not None)
        ledger = Path(key).with_suffix(".ledger")
        self._study, self._local = Study(member, listener, timeout, monitor, ledger), False
        try:
            self._study.await_parties(timeout)
        except BaseException:
            self._study.close(over=False)
            raise

    @classmethod
    def local(
        cls,
        sites: "Mapping[str, Site]",
        *,
        workers: int,
        privacy: int = 1,
        stragglers: int = 0,
        adversaries: int = 0,
        rate: float = 1.0,
        absent: int = 0,
        columns: Iterable[str] | None = None,
        dp: DifferentialPrivacy | None = None,
        faults: Faults | None = None,
        timeout: float = 60,
        writer: Any = None,
    ) -> "Federation":
        """A study on this machine, with real worker processes. It is for development.

        Args:
            sites: Each site, by name.
            workers: How many; at least privacy + stragglers + 2 · adversaries + 1.
            privacy: How many colluding workers learn nothing.
            stragglers: How many workers may be late or dead.
            adversaries: How many may lie.
            rate: The part of its rows that a site samples for a step.
            absent: How many slow or dead sites a step may leave out.
            columns: The names of the model's inputs, in order; by default the first DataFrame's.
            dp: Differential privacy. The sites of a local federation count its steps in memory.
            faults: As for `Cluster`.
        """
        if not isinstance(sites, Mapping):
            raise TypeError(f"sites must be a dict from names to Sites, got {type(sites).__name__}")
        counts = {
            "privacy": privacy,
            "stragglers": stragglers,
            "adversaries": adversaries,
            "absent": absent,
        }
        terms = {
            **{name: check_count(name, count) for name, count in counts.items()},
            "rate": document.check_rate(rate),
            "columns": document.check_columns(columns),
            "dp": dp,
        }
        from torch_lcc.simulation.federation import simulate  # A deployed party never loads it.

        federation = cls.__new__(cls)
        study = simulate(
            sites,
            check_count("workers", workers, 1, MAX_WORKERS),
            terms,
            faults,
            check_timeout(timeout),
            _monitor(writer),
        )
        vars(federation).update(_study=study, _local=True)
        return federation

    def loss(self, net: nn.Module) -> Tensor:
        """The loss over all the sampled rows. Its `backward()` accumulates their gradient.

        Buffers that the sites' forward passes change, such as BatchNorm's, are averaged into `net`.
        Under differential privacy only the gradient is released, and the loss is NaN.
        """
        return cast(Tensor, self._study.run("loss", net))

    def moments(self) -> Moments:
        """The pooled `count`, `mean` and `std` (divisor n) of each input column, skipping NaN."""
        if self._study.budget:
            raise UnsupportedError(
                "moments would reveal the rows outside the privacy budget. Standardise with "
                "public figures, or have the sites release a sum with outside_budget."
            )
        return cast(Moments, self._study.run("moments"))

    def sum(self, name: str, net: nn.Module | None = None) -> Any:
        """The sum over sites of the tensor, or dict of tensors, that `sums[name](net)` returns.

        Integers are exact. Without `net`, the sites' functions are given None.
        """
        if not isinstance(name, str):
            raise TypeError(
                f"name must be that of one of the sites' sums, got {type(name).__name__}"
            )
        return self._study.run("sum", name, net)

    def evaluate(self, f: Callable[..., Any]) -> Any:
        """`f(x₁, …, x_M)`, for a polynomial that every site has offered with its own argument.

        It returns what `f` does, on the CPU. Integers are exact, or `RangeError` is raised.
        """
        if not callable(f):
            raise TypeError(f"f must be the function that the sites offer, got {type(f).__name__}")
        return self._study.run("evaluate", f)

    @property
    def last_step(self) -> FederatedReport | None:
        """What happened in the latest call, and the `sites` that took part."""
        return self._study.last_step

    @property
    def participation(self) -> dict[str, float]:
        """For each site, the fraction of this federation's training steps that used its rows."""
        return self._study.participation.fractions

    @property
    def epsilon(self) -> float:
        """The most that any site has spent, in earlier runs too. Without `dp` it is infinite."""
        return self._study.budget.epsilon if self._study.budget else math.inf

    @property
    def steps_left(self) -> int | None:
        """How many more gradients the privacy budget allows, or None if there is no budget."""
        return self._study.budget.steps_left if self._study.budget else None

    @property
    def plan(self) -> Plan:
        return self._study.agreement.plan

    @property
    def pids(self) -> dict[int, int]:
        """The process id of each worker of a local federation, by rank."""
        return self._study.hub.roster.pids

    @property
    def timeout(self) -> float:
        """As the argument. It can be set."""
        return self._study.timeout

    @timeout.setter
    def timeout(self, seconds: float) -> None:
        self._study.timeout = check_timeout(seconds)

    @property
    def global_step(self) -> int:
        """How many gradients have been decoded, and so TensorBoard's next step. It can be set."""
        return self._study.global_step

    @global_step.setter
    def global_step(self, step: int) -> None:
        self._study.global_step = check_count("global_step", step)

    def close(self) -> None:
        """End the study: sites and workers stop serving."""
        self._study.close(over=True)

    def __enter__(self) -> "Federation":
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self._study.close(over=self._local or kind is None)


def _monitor(writer: Any) -> Monitor | None:
    return None if writer is None else Monitor(writer)
