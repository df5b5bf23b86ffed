"""`Site`: one data holder, as users hold it."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from torch_lcc import machine
from torch_lcc.errors import SiteError
from torch_lcc.files import load_membership
from torch_lcc.local.criteria import criterion_for
from torch_lcc.local.data import Collate, check_form
from torch_lcc.local.model import NoiseKeys, forget_seeds, snapshot
from torch_lcc.local.objective import Loss
from torch_lcc.local.resources import Resources
from torch_lcc.net.dialer import to_terminal
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.profile import Architecture, tensors_of
from torch_lcc.queries import check_allow
from torch_lcc.site import link
from torch_lcc.site.audit import Audit


class Site:
    """A data holder in a study: its rows, and the code that a coordinator may have run on them.

    Without differential privacy, the coordinator can read the rows by its choice of weights.

    Args:
        net: The model. The site works on its own copy, with weights that the coordinator sends.
        data: A map-style `Dataset`, or a pair (inputs, targets) of tensors, arrays or DataFrames.
        criterion: A loss that takes a mean or a sum, for `criterion(net(inputs), targets)`.
        loss: In place of that, `loss(net, batch)`, which returns the batch's summed loss and its
            weight, such as a count of rows or tokens.
        collate_fn: As for a `DataLoader`.
        sums: Functions of the model, by name, that return a tensor or a dict of tensors for
            `Federation.sum`. Each is tried once when the site starts, to learn its shapes.
        outside_budget: Under differential privacy, the names of the `sums`, and of the offered
            functions, that this site releases all the same. They get no noise.
        allow: The kinds of request that this site answers, named after `Federation`'s methods:
            "loss", "moments", "sum" and "evaluate". By default all four.
        within_site: Says that the loss is meant to be computed within each site, as a stratified
            Cox model's is. The site then does not warn that its rows interact.
    """

    def __init__(
        self,
        net: nn.Module | None = None,
        data: Any = None,
        *,
        criterion: Callable[..., Any] | None = None,
        loss: Loss | None = None,
        collate_fn: Collate | None = None,
        sums: Mapping[str, Callable[[Any], Any]] | None = None,
        outside_budget: Iterable[str] = (),
        allow: Iterable[str] | None = None,
        within_site: bool = False,
    ) -> None:
        if net is not None:
            Architecture.of(net)
        if data is not None:
            check_form(data)
        if criterion is not None and loss is not None:
            raise ValueError("give either criterion or loss, not both")
        if (criterion is not None or loss is not None) and (net is None or data is None):
            raise ValueError("a site with a criterion or a loss needs both net and data")
        if isinstance(loss, nn.Module) and hasattr(loss, "reduction"):
            raise TypeError("loss is called as loss(net, batch); pass a torch loss as criterion=")
        if not isinstance(sums, Mapping | None) or not all(isinstance(k, str) for k in sums or ()):
            raise TypeError("sums must be a dict from names to functions of the model")
        optional = {"loss": loss, "collate_fn": collate_fn}
        functions = {name: f for name, f in optional.items() if f is not None}
        for name, function in (
            functions | {f"sums[{k!r}]": f for k, f in (sums or {}).items()}
        ).items():
            if not callable(function):
                raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        released = None if isinstance(outside_budget, str) else list(outside_budget)
        if released is None or not all(isinstance(name, str) for name in released):
            raise TypeError("outside_budget must be a list of names, such as ['correct']")
        objective = loss if criterion is None or net is None else criterion_for(criterion, net)
        self._resources = Resources(
            snapshot(net),
            data,
            objective,
            collate_fn,
            dict(sums or {}),
            [] if net is None else tensors_of(net),
            frozenset(released),
            check_allow(allow),
            bool(within_site),
        )

    def offer(
        self,
        f: Callable[..., Any],
        x: Any,
        *,
        bound: float,
        ids: Iterable[Any] | None = None,
        additive: bool = False,
        others: Mapping[str, Mapping[str, Any]] | None = None,
        limit: int | None = None,
    ) -> None:
        """Let the coordinator learn `f(x₁, …, x_M)`, with `x` as this site's argument.

        Another site's argument can make that the whole of `x`, as an identity matrix does in a
        product. `others` and `limit` bound how many numbers it can get.

        Call it before the site serves. Offering a function again replaces its argument.

        Args:
            f: A polynomial written in torch, with an argument for each site, in the agreement's
                order. It is public, with all that it captures.
            x: A tensor, an array or a DataFrame, which is copied. Its shape and dtype are public.
            bound: A public bound on the magnitude of its entries.
            ids: An identifier for each row. They must be the same, in the same order, at all sites.
            additive: Whether `f` is a sum over rows. Then the workers can divide the rows.
            others: The "shape", "bound" and "dtype" that other sites' arguments must have, as in
                `{"insurer": {"shape": (1000, 2), "bound": 100}}`.
            limit: How often `f` may be evaluated under one agreement. The ledger keeps the count.
        """
        from torch_lcc.joint.offers import offering  # Only a site with an offer loads the tracer.

        kept = (earlier for earlier in self._resources.offerings if earlier.f != f)
        offerings = (*kept, offering(f, x, bound, ids, additive, others, limit))
        self._resources = replace(self._resources, offerings=offerings)

    def serve(
        self,
        agreement: str | os.PathLike[str],
        *,
        key: str | os.PathLike[str],
        wait: float = math.inf,
        stay: bool = False,
        ledger: str | os.PathLike[str] | None = None,
        audit: str | os.PathLike[str] | None = None,
    ) -> None:
        """Answer the coordinator until it closes the study, and print what is asked and sent.

        A coordinator that is killed or fails is dialled again. The generators of torch, NumPy and
        `random` get new seeds, so that nobody can predict this site's dropout.

        Args:
            agreement: The study's file.
            key: This site's own key file.
            wait: Seconds for which the coordinator may take to start. One that is lost later is
                dialled for ten minutes, or for this long if that is longer.
            stay: Go on to the coordinator's next run, and never return.
            ledger: The file that counts this site's answers under differential privacy, and those
                to an offer with a `limit`. By default it is the key's, with the ending `.ledger`.
            audit: A file that gets a line of JSON before each answer leaves. A site that cannot
                write it answers nothing.
        """
        member = load_membership(agreement, key, "site", version=1)
        counted = None
        if member.agreement.dp or any(offering.limit for offering in self._resources.offerings):
            counted = open_ledger(member, ledger or Path(key).with_suffix(".ledger"))
        record = open_audit(member, audit)
        _say_worst_case(member, self._resources)
        machine.keep_freed()
        forget_seeds()
        link.serve(
            self._resources,
            member,
            NoiseKeys(member.key.private_bytes_raw()),
            inform=to_terminal,
            warn=to_terminal,
            wait=wait,
            stay=stay,
            ledger=counted,
            audit=record,
        )


def _say_worst_case(member: Membership, resources: Resources) -> None:
    trusts = f"{member.title} trusts the coordinator {member.agreement.listener.name} with"
    if member.agreement.dp is None:
        to_terminal(
            f"{trusts} its rows: the agreement has no differential privacy, so the coordinator can "
            "read rows from the answers. `torch-lcc explain` says more."
        )
    elif resources.outside_budget:
        names = ", ".join(map(repr, sorted(resources.outside_budget)))
        to_terminal(
            f"{trusts} what it releases outside the privacy budget, from which the coordinator may "
            f"be able to read rows: {names}"
        )


def open_audit(member: Membership, path: str | os.PathLike[str] | None) -> Audit | None:
    """A site's audit file, if it keeps one."""
    try:
        return None if path is None else Audit(Path(path), member)
    except ValueError as error:
        raise SiteError(f"{member.title} cannot take part: {error}. That is {path}.") from error


def open_ledger(member: Membership, path: str | os.PathLike[str]) -> Ledger:
    """A site's ledger. It says what is spent."""
    from torch_lcc.privacy.ledger_file import FileLedger  # Only a site with a limit loads it.

    try:
        ledger = FileLedger(Path(path), member.agreement.fingerprint)
    except ValueError as error:
        raise SiteError(
            f"{member.title} cannot take part: {error}. It needs {path}, in a folder that lasts "
            "and that it can write to; ledger= names another file."
        ) from error
    if dp := member.agreement.dp:
        others = f", and {ledger.others:,} under other agreements, which add to it"
        to_terminal(
            f"{member.title} has answered {ledger.spent:,} of the budget's {dp.steps:,} "
            f"requests{others * bool(ledger.others)}; it counts in {ledger.path}"
        )
    return ledger


def resources_of(site: Site) -> Resources:
    """The internal object behind a user's `Site`."""
    if not isinstance(site, Site):
        raise TypeError(f"expected a Site, got {type(site).__name__}")
    return site._resources  # noqa: SLF001 - the one way behind the API
