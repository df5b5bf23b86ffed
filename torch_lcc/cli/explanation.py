"""An agreement in plain words, for those who must decide whether to sign up to it."""

import textwrap
from collections.abc import Iterator

from torch_lcc import queries
from torch_lcc.protocol.agreement import Agreement

_OUTSIDE = "only at a site that names it in outside_budget, with no noise and no bound on epsilon: "


def explain(agreement: Agreement) -> str:
    """What `torch-lcc explain` prints."""
    sections = {
        "The worst case for a site": _worst_with_dp if agreement.dp else _worst_without_dp,
        "Who takes part": _parties,
        "What sites answer": _requests,
        "The terms": _terms,
        **({"Differential privacy": _dp} if agreement.dp else {}),
        "What else remains": _remains,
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


def _worst_without_dp(agreement: Agreement) -> Iterator[str]:
    yield (
        "The coordinator can read the sites' rows, because this agreement has no differential "
        "privacy. It crafts weights that single out a row, and a few requests give that row "
        "exactly. To a site they look like training."
    )
    yield (
        f"So a site that signs trusts {agreement.coordinator.name}, and whoever gets hold of its "
        "machine or key, as it would with a copy of its rows."
    )


def _worst_with_dp(agreement: Agreement) -> Iterator[str]:
    yield (
        "Differential privacy bounds what the coordinator learns about any one row, on the "
        "conditions below. If one of them fails, the coordinator may be able to read rows."
    )
    yield (
        "Sums and polynomials that a site chooses to release are outside the budget. Such a site "
        f"trusts {agreement.coordinator.name} with the rows that they touch."
    )


def _parties(agreement: Agreement) -> Iterator[str]:
    sites = ", ".join(site.name for site in agreement.sites)
    workers = ", ".join(f"{worker.name} (run by {worker.run_by})" for worker in agreement.workers)
    yield (
        f"Coordinator: {agreement.coordinator.name}, at {agreement.address}. It holds the model, "
        "chooses the weights, and learns sums over sites."
    )
    yield f"Sites: {sites}. Each computes on its rows, and learns the weights and who takes part."
    yield f"Workers: {workers}. They learn shapes, timing and who takes part."
    for rank, party in enumerate(agreement.parties):
        yield f"{agreement.role(rank)} {party.name} is {party.identity}"
    yield "Check that your own name stands with the identity in your own .pub file."


def _requests(agreement: Agreement) -> Iterator[str]:
    yield (
        "On joining, a site describes its model's layers and shapes, its criterion, its columns' "
        "names, and the names and shapes of its sums and offers."
    )
    for kind, row in queries.rows_for(agreement).items():
        query = row.load()
        outside = agreement.dp is not None and not query.spends_budget
        yield f"{kind}: {_OUTSIDE * outside}{query.releases}."
    yield "A site refuses any other kind of request, and those that its own allow= leaves out."


def _terms(agreement: Agreement) -> Iterator[str]:
    plan, rate, columns = agreement.plan, agreement.rate, agreement.columns
    yield (
        "A site's part of a sum is hidden within the sum as long as those who collude run at most "
        f"{plan.privacy} of the {plan.workers} workers in all. With {plan.privacy + 1} they learn "
        "about it."
    )
    yield f"Sums survive {plan.stragglers} slow or dead and {plan.adversaries} lying workers."
    rows = "all its rows" if rate == 1 else f"a secret sample of {100 * rate:g}% of its rows"
    yield f"For a training step each site uses {rows}."
    if agreement.absent:
        yield f"A step may leave out {agreement.absent} of the {len(agreement.sites)} sites."
    else:
        yield "Every sum needs every site."
    if columns:
        yield f"The model's inputs are the columns {', '.join(columns)}."


def _dp(agreement: Agreement) -> Iterator[str]:
    dp, plan, honest = agreement.dp, agreement.plan, agreement.honest_sites
    assert dp is not None
    yield (
        f"Each site clips each row's gradient to {dp.clip:g}, answers {dp.steps:,} requests and "
        f"then stops. The gradient is scaled for about {dp.rows:,} rows in all."
    )
    yield (
        f"Adding or removing one row changes all that training shows by at most epsilon="
        f"{dp.epsilon:g}, with delta={dp.delta:g}, even if the coordinator deviates. A person with "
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
    if dp.delay:
        yield f"The site is ready to reply after {dp.delay:g} s, which hides how long it computed."
    else:
        yield "Nobody studies reply times, which hint at a sample's size. No delay is agreed."


def _remains(agreement: Agreement) -> Iterator[str]:
    if not agreement.dp:
        if agreement.absent:
            yield (
                "Since sites may be absent, a coordinator that deviates can compute any site's "
                "gradient from sums with and without it."
            )
        yield (
            "A site that sees a sum can subtract its part. With two sites, that leaves the other's."
        )
        yield (
            "The coordinator learns roughly how large the largest site's values are and whether "
            "some site failed. By varying the weights, and from the sites' rounding, it learns "
            "exact figures of the largest and the smallest site, such as their counts of rows."
        )
        yield "Reply times hint at a site's size."
    yield "A site can poison the model, or stop every round, and cannot be identified."
    yield "The coordinator is trusted to apply the sum."
