"""What `explain` says of a study that has a coordinator, section by section."""

from collections.abc import Iterator

from torch_lcc import queries
from torch_lcc.protocol.agreement import Agreement

_OUTSIDE = "only at a site that names it in outside_budget, with no noise and no bound on epsilon: "


def worst_case(agreement: Agreement) -> Iterator[str]:
    return _worst_with_dp(agreement) if agreement.dp else _worst_without_dp(agreement)


def _worst_without_dp(agreement: Agreement) -> Iterator[str]:
    yield (
        "The coordinator can read the sites' rows, because this agreement has no differential "
        "privacy. It crafts weights that single out a row, and a few requests give that row "
        "exactly. To a site they look like training."
    )
    yield (
        f"So a site that signs trusts {agreement.listener.name}, and whoever gets hold of its "
        "machine or key, as it would with a copy of its rows."
    )
    yield (
        "It also trusts the other sites not to cheat. Each sees the weights and moves them with "
        "its own gradient, which can single out a row in the same way."
    )


def _worst_with_dp(agreement: Agreement) -> Iterator[str]:
    yield (
        "Differential privacy bounds what the coordinator learns about any one row, on the "
        "conditions below. If one of them fails, the coordinator may be able to read rows."
    )
    yield (
        "Sums and polynomials that a site chooses to release are outside the budget. Such a site "
        f"trusts {agreement.listener.name} with the rows that they touch."
    )


def parties(agreement: Agreement) -> Iterator[str]:
    sites = ", ".join(site.name for site in agreement.sites)
    workers = ", ".join(f"{worker.name} (run by {worker.run_by})" for worker in agreement.workers)
    yield (
        f"Coordinator: {agreement.listener.name}, at {agreement.address}. It holds the model, "
        "chooses the weights, and learns sums over sites."
    )
    yield f"Sites: {sites}. Each computes on its rows, and learns the weights and who takes part."
    yield f"Workers: {workers}. They learn shapes, timing and who takes part."


def requests(agreement: Agreement) -> Iterator[str]:
    yield (
        "On joining, a site describes its model's layers and shapes, its criterion, its columns' "
        "names, and the names and shapes of its sums and offers. It gives a digest of each large "
        "frozen parameter, so that the coordinator can tell whether it has the same one."
    )
    for kind, row in queries.rows_for(agreement).items():
        outside = agreement.dp is not None and not row.with_dp
        yield f"{kind}: {_OUTSIDE * outside}{row.releases}."
    yield "A site refuses any other kind of request, and those that its own allow= leaves out."


def remains(agreement: Agreement) -> Iterator[str]:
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
