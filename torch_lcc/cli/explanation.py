"""An agreement in plain words, for those who must decide whether to sign up to it."""

import json
import textwrap
from collections.abc import Iterator

from torch_lcc.cli import among_peers, with_coordinator
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.analysis.plan import AnalysisPlan, guards


def explain(agreement: Agreement) -> str:
    """What `torch-lcc explain` prints."""
    kind = among_peers if agreement.relay else with_coordinator
    sections = {
        "The worst case for a site": kind.worst_case,
        "Who takes part": lambda _: (*kind.parties(agreement), *_identities(agreement)),
        "What sites answer": kind.requests,
        **({"The agreed analyses": _analyses} if agreement.analyses else {}),
        "The terms": _terms,
        **({"Differential privacy": _dp} if agreement.dp else {}),
        "What else remains": kind.remains,
    }
    lines = []
    for heading, items in sections.items():
        bullets = [
            textwrap.fill(item, 100, initial_indent="  - ", subsequent_indent="    ")
            for item in items(agreement)
        ]
        lines += [heading, *bullets, ""]
    lines.append(f"Fingerprint: {agreement.fingerprint}")
    return "\n".join([*lines, "Compare it by phone with every other party before you start."])


def _identities(agreement: Agreement) -> Iterator[str]:
    for rank, party in enumerate(agreement.parties):
        if not (agreement.hosted and agreement.role(rank) == "worker"):
            yield f"{agreement.role(rank)} {party.name} is {party.identity}"
    yield "Check that your own name stands with the identity in your own .pub file."


def _analyses(agreement: Agreement) -> Iterator[str]:
    plan = AnalysisPlan(json.loads(agreement.analyses or ""))
    yield from guards(plan.min_cell, len(agreement.sites))
    yield "`torch-lcc run` makes these sums, and none of the calls above but all_reduce."
    for analysis in plan.analyses:
        yield f"{analysis.name} is {analysis.title}. It releases {analysis.releases}."


def _terms(agreement: Agreement) -> Iterator[str]:
    plan, rate, columns = agreement.plan, agreement.rate, agreement.columns
    yield (
        "A site's part of a sum is hidden within the sum as long as those who collude run at most "
        f"{plan.privacy} of the {plan.workers} workers in all. With {plan.privacy + 1} they learn "
        "about it."
    )
    if agreement.hosted:
        yield f"Each site runs a worker, so at most {plan.privacy} of the sites may collude."
    yield f"Sums survive {plan.stragglers} slow or dead and {plan.adversaries} lying workers."
    rows = "all its rows" if rate == 1 else f"a secret sample of {100 * rate:g}% of its rows"
    yield f"For {'peer.loss' if agreement.relay else 'a training step'} each site uses {rows}."
    if agreement.absent:
        yield f"A step may leave out {agreement.absent} of the {len(agreement.sites)} sites."
    else:
        yield "Every sum needs every site."
    if columns:
        yield f"The model's inputs are the columns {', '.join(columns)}."


def _dp(agreement: Agreement) -> Iterator[str]:
    dp, plan, honest = agreement.dp, agreement.plan, agreement.honest_sites
    assert dp is not None
    deviant = "another site" if agreement.relay else "the coordinator"
    yield (
        f"Each site clips each row's gradient to {dp.clip:g}, answers {dp.steps:,} requests and "
        f"then stops. The gradient is scaled for about {dp.rows:,} rows in all."
    )
    yield (
        f"Adding or removing one row changes all that training shows by at most epsilon="
        f"{dp.epsilon:g}, with delta={dp.delta:g}, even if {deviant} deviates. A person with "
        "several rows is protected less. The conditions follow."
    )
    if honest == 1:
        yield "Each site adds all the noise that it needs, whichever sites and workers collude."
    else:
        yield (
            f"The row's own site and {honest - 1} more in each sum are honest: they add their "
            "noise and keep it secret."
        )
        yield f"Those who collude run at most {plan.privacy} of the {plan.workers} workers."
    yield "The site keeps its ledger, the file that counts its answers. Without it, it starts anew."
    yield (
        "The site releases nothing outside the budget. Another agreement on the same rows has a "
        "budget of its own, and the two add up."
    )
    yield (
        "The site's own code treats each row by itself: in reading its file, in preparing the rows "
        "and in its model and loss, which keep nothing between calls. What it describes on "
        "joining, class weights and other settings do not come from the rows."
    )
    if agreement.relay:
        yield (
            "The site's script gives peer.loss only weights that follow from a seed, a public "
            "checkpoint and earlier sums, and which calls it makes does not depend on its rows."
        )
    if dp.delay:
        yield f"The site is ready to reply after {dp.delay:g} s, which hides how long it computed."
    else:
        yield "Nobody studies reply times, which hint at a sample's size. No delay is agreed."
