"""`Peer`: one site of a study without a coordinator, as users hold it."""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from torch import Tensor, nn

from torch_lcc.errors import UnsupportedError, check_count, check_timeout
from torch_lcc.faults import Faults
from torch_lcc.local.model import NoiseKeys
from torch_lcc.net.dialer import to_terminal
from torch_lcc.peer.asking import Asking
from torch_lcc.peer.handle import Synchronizer
from torch_lcc.peer.joining import Joining, join
from torch_lcc.peer.launching import take_place
from torch_lcc.peer.local_steps import Outer, method_for
from torch_lcc.peer.synchronizer import Options
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.protocol import document
from torch_lcc.protocol.agreement import MAX_WORKERS, Agreement, DifferentialPrivacy
from torch_lcc.protocol.membership import Membership
from torch_lcc.queries.moments import Moments
from torch_lcc.rounds.monitor import Monitor
from torch_lcc.rounds.report import FederatedReport
from torch_lcc.site.api import Site, open_audit, open_ledger, resources_of


class Peer:
    """One site of a study in which every site runs the same script, as with DDP.

    Every site sees every sum. Without differential privacy, a site that cheats can steer the
    weights and so read the others' rows. The relay and T workers together learn no value.

    Making it waits until all sites have joined. Every site must then make the same calls in the
    same order, and close it.

    Args:
        agreement: The study's file, made with `torch-lcc agree --relay`.
        key: This site's own key file. Under torchrun, ranks that have one key between them are one
            site, and the others may give None.
        site: This site's rows, model and loss, for `loss` and `moments`.
        writer: A TensorBoard `SummaryWriter`.
        timeout: Seconds for which joining, and each piece of a sum, waits for the other parties.
        audit: A file that gets a line of JSON before any shares leave.
        ledger: The file that counts this site's answers under differential privacy. By default it
            is the key's, with the ending `.ledger`.
    """

    def __init__(
        self,
        agreement: str | os.PathLike[str],
        *,
        key: str | os.PathLike[str] | None,
        site: Site | None = None,
        writer: Any = None,
        timeout: float = 600,
        audit: str | os.PathLike[str] | None = None,
        ledger: str | os.PathLike[str] | None = None,
    ) -> None:
        resources = None if site is None else resources_of(site)
        monitor = None if writer is None else Monitor(writer)
        member, ranks = take_place(agreement, key, check_timeout(timeout))
        if ranks and (resources or member.agreement.dp):
            raise UnsupportedError("with site= or differential privacy, a site is one process")
        start = Joining(member, NoiseKeys(b""), resources, timeout, monitor, ranks=ranks)
        if key is not None and (ranks is None or ranks.leads):
            counted = Ledger()
            if member.agreement.dp:
                counted = open_ledger(member, ledger or Path(key).with_suffix(".ledger"))
            keys = NoiseKeys(member.key.private_bytes_raw())
            start = replace(start, keys=keys, ledger=counted, audit=open_audit(member, audit))
            _say_worst_case(member)
        self._sums, self._reductions, self._models, self._asking = join(start)

    @classmethod
    def local(
        cls,
        *,
        workers: int | None = None,
        privacy: int | None = None,
        stragglers: int = 0,
        adversaries: int = 0,
        rate: float = 1.0,
        dp: DifferentialPrivacy | None = None,
        outside_budget: Iterable[str] | None = None,
        faults: Faults | None = None,
        site: Site | None = None,
        writer: Any = None,
        timeout: float = 600,
        audit: str | os.PathLike[str] | None = None,
    ) -> "Peer":
        """Each rank of `torchrun` as a site, with throwaway keys. It is for development.

        Rank 0 also runs the relay and any `workers`. It removes torchrun's variables, such as
        `LOCAL_RANK`, since a trainer that saw them would send gradients in the clear.

        Args:
            workers: How many worker processes. By default each site hosts one.
            privacy: How many colluding workers learn nothing. By default half of the sites if they
                host the workers, and otherwise 1.
            stragglers: How many workers may be late or dead.
            adversaries: How many may lie.
            rate: The part of its rows that a site samples for `loss`.
            dp: Differential privacy. The sites count its steps in memory.
            outside_budget: With that, the keys that `all_reduce` may sum all the same.
            faults: As for `Cluster`.
            site, writer, timeout, audit: As for `Peer`.
        """
        terms = {
            "stragglers": check_count("stragglers", stragglers),
            "adversaries": check_count("adversaries", adversaries),
            "rate": document.check_rate(rate),
            "dp": dp,
            "outside_budget": document.check_sums(outside_budget),
        }
        workers = workers if workers is None else check_count("workers", workers, 1, MAX_WORKERS)
        resources = None if site is None else resources_of(site)
        monitor = None if writer is None else Monitor(writer)
        from torch_lcc.simulation.peers import simulate  # A deployed party never loads it.

        start = simulate(
            workers, privacy, terms, faults, resources, check_timeout(timeout), monitor, audit
        )
        return joined(start, cls)

    @property
    def name(self) -> str:
        """This site's name in the agreement."""
        return self._sums.member.party.name

    @property
    def index(self) -> int:
        """This site's place among `sites`."""
        return self._sums.member.site_index

    @property
    def sites(self) -> tuple[str, ...]:
        """All the sites' names."""
        return tuple(site.name for site in self._sums.agreement.sites)

    @property
    def last_step(self) -> FederatedReport:
        """What happened in the latest call or pooled backward pass."""
        return self._sums.report

    def all_reduce(self, value: Any) -> Any:
        """The sum over sites of a tensor, a number, an array or a dict of them, as a new one.

        Integers are exact. Under differential privacy it takes only a dict whose keys the
        agreement lists in `outside_budget`.
        """
        return self._sums.in_turn(self._reductions.run, value)

    def synchronize(
        self,
        net: nn.Module,
        weight: float | Tensor = 1,
        *,
        local: Iterable[str] = (),
        when: Callable[[], object] | None = None,
        scaler: Any = None,
        bits: int = 39,
        every: int | None = None,
        outer: Outer | None = None,
        correct_drift: bool = False,
    ) -> Synchronizer:
        """From now on, each backward pass through `net` ends with Σwg/Σw over the sites in `.grad`.

        Buffers that the forward passes change are averaged alike. No weight is ever sent, so every
        site must build the same ones, from a seed or a checkpoint.

        Args:
            net: The model, which is changed in place.
            weight: This site's w, such as the rows in a step. The handle's `weight` changes it.
            local: Names of parameters, buffers or layers that stay each site's own.
            when: Whether the backward pass that is ending is the last before a step. By default
                every pass is, unless accelerate, `Trainer` or Lightning is accumulating.
            scaler: The `GradScaler` that scales the loss. Those trainers' own is found by itself.
            bits: The field's size for each entry: 39, 26, or 13 if the agreement allows that.
            every: Leave `.grad` alone, and sum the weights' change after so many optimizer steps.
            outer: With that, makes from the parameters an optimizer whose gradient is the mean
                change. By default the sites' weights are averaged.
            correct_drift: With that, add to each gradient the sites' mean gradient of the last
                round, less this site's own.
        """
        self._sums.require_open()
        if self._sums.agreement.dp:
            raise UnsupportedError(
                "synchronize would release gradients outside the privacy budget. Give the peer a "
                "site=, and train with peer.loss(net)."
            )
        method = method_for(every, outer, correct_drift)
        options = Options(weight, local, when, scaler, bits, method)
        return Synchronizer(self._models.add(net, options))

    def loss(self, net: nn.Module) -> Tensor:
        """As `Federation.loss`: the loss over all sites' sampled rows, with its gradient."""
        return cast(Tensor, self._ask("loss").run("loss", net))

    def moments(self) -> Moments:
        """As `Federation.moments`: each input column's pooled `count`, `mean` and `std`."""
        if self._sums.agreement.dp:
            raise UnsupportedError(
                "moments would reveal the rows outside the privacy budget. Standardise with public "
                "figures, or all_reduce sums that the agreement lists in outside_budget."
            )
        return cast(Moments, self._ask("moments").run("moments"))

    @property
    def epsilon(self) -> float:
        """The most that any site has spent, in earlier runs too. Without `dp` it is infinite."""
        return self._ask("epsilon").epsilon if self._sums.agreement.dp else math.inf

    @property
    def steps_left(self) -> int | None:
        """How many more gradients the privacy budget allows, or None if there is no budget."""
        dp = self._sums.agreement.dp
        return None if dp is None else dp.steps - self._ask("steps_left").spent

    def close(self) -> None:
        """Check with the other sites that all have finished, and leave."""
        self.__exit__(None)

    def __enter__(self) -> "Peer":
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object = None, *_: object) -> None:
        if self._asking and self._sums.open:
            self._asking.finish()
        finished = kind is None or (isinstance(error, SystemExit) and not error.code)
        self._models.close(failed=not finished)

    def _ask(self, what: str) -> Asking:
        if self._asking is None:
            raise ValueError(f"{what} needs the site's rows: give the peer site=lcc.Site(...)")
        return self._asking


def joined(start: Joining, kind: type[Peer] = Peer) -> Peer:
    """A peer that a simulation has set up."""
    peer = kind.__new__(kind)
    vars(peer).update({f"_{name}": part for name, part in join(start)._asdict().items()})
    return peer


def agreement_of(peer: Peer) -> Agreement:
    """The agreement behind a user's `Peer`."""
    if not isinstance(peer, Peer):
        raise TypeError(f"expected a Peer, got {type(peer).__name__}")
    return peer._sums.agreement  # noqa: SLF001 - the one way behind the API


def _say_worst_case(member: Membership) -> None:
    agreement = member.agreement
    if agreement.dp is None:
        to_terminal(
            f"{member.title} trusts the other sites with its rows: the agreement has no "
            "differential privacy, so one that cheats can read rows from the sums. "
            "`torch-lcc explain` says more."
        )
    elif agreement.outside_budget:
        to_terminal(
            f"{member.title} trusts the other sites with what it sums outside the privacy budget: "
            + ", ".join(map(repr, agreement.outside_budget))
        )
