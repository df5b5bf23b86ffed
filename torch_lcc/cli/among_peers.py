"""What `explain` says of a study among peers, section by section."""

from collections.abc import Iterator

from torch_lcc.protocol.agreement import Agreement


def worst_case(agreement: Agreement) -> Iterator[str]:
    if agreement.dp is None:
        yield (
            "Another site can read this site's rows, because this agreement has no differential "
            "privacy. Every site sees every sum, and one that cheats can steer the weights through "
            "its own part until a sum shows a single row. That takes from two steps to a few "
            "dozen, and need not show. So a site that signs trusts the other sites not to cheat."
        )
        if agreement.min_bits == 13:
            yield (
                "Gradients may be summed in 13 bits, clamped and without noise. A site that cheats "
                "can then shrink the range, and count how many sites' entries are positive. From "
                "many coarse sums it can also learn the sites' own entries, though not whose."
            )
        if len(agreement.sites) == 2:
            yield "With two sites, each sum less a site's own part is exactly the other's part."
    else:
        yield (
            "Differential privacy bounds what the other sites learn about any one row, on the "
            "conditions below. If one of them fails, another site may be able to read rows."
        )
        if agreement.honest_sites > 1:
            most = len(agreement.sites) - agreement.honest_sites
            most = min(most, agreement.privacy) if agreement.hosted else most
            yield f"Epsilon holds only if at most {most} of the sites cheat or pool what they know."
        if agreement.outside_budget:
            yield (
                f"The sums {_names(agreement)} are outside the budget. A site trusts the others "
                "with the rows that they touch."
            )
    if agreement.hosted:
        yield "The relay learns no value, unless a site helps it."
    else:
        yield (
            f"The relay and up to {agreement.privacy} of the workers together learn no value, if "
            f"no site is among them and at most {agreement.adversaries} of those workers lie."
        )


def parties(agreement: Agreement) -> Iterator[str]:
    workers = ", ".join(f"{worker.name} (run by {worker.run_by})" for worker in agreement.workers)
    yield (
        f"Sites: {', '.join(site.name for site in agreement.sites)}. Each runs its own script and "
        "decodes every sum. There is no coordinator, and nobody hands a site weights."
    )
    yield (
        f"Relay: {agreement.listener.name}, at {agreement.address}. It forwards sealed bytes, and "
        "learns who is there, times, sizes and the kind of each call. It can stop the study."
    )
    if agreement.hosted:
        yield "Workers: each site's process hosts one, under the site's own identity."
    else:
        yield f"Workers: {workers}. They learn what the relay does."


def requests(agreement: Agreement) -> Iterator[str]:
    yield (
        "Nobody can ask a site for anything. It adds to a sum only when its own script makes one "
        "of these calls, and the sum opens only if every site has made the same call."
    )
    yield (
        "Before it trains, a site shows the others its model's layers and shapes. With a Site, it "
        "also shows its criterion and its columns' names."
    )
    if agreement.dp is None:
        yield (
            "synchronize: the gradient of each step, its weight, such as a count of rows, the "
            "changes to the model's buffers, and tests of whether the sites' weights and settings "
            "are equal."
        )
        yield f"Its gradients take {agreement.min_bits or 26} bits or more." + (
            " At 13, each tensor's mean square is summed too." * (agreement.min_bits == 13)
        )
        yield "all_reduce: whatever the script gives it."
        yield "loss: the same as synchronize, with the loss, on a sample of the site's rows."
        yield "moments: each input column's exact count, mean and standard deviation."
        return
    yield "loss: the sum of the sampled rows' clipped gradients, with noise."
    if agreement.outside_budget:
        yield f"all_reduce: only {_names(agreement)}, with no noise and no bound on epsilon."
    other = "any other " * bool(agreement.outside_budget)
    yield f"A site refuses synchronize, moments and {other}all_reduce."


def remains(agreement: Agreement) -> Iterator[str]:
    if agreement.dp is None:
        yield (
            "The gradient of a parameter that one site alone uses is that site's own. Even an "
            "honest sum of gradients can show a row, such as the only one on which a unit fires."
        )
        yield (
            "Every site learns roughly how large the largest site's values are, and whether some "
            "site failed. The relay sees when a gradient's size jumps, as the sum is made again."
        )
        yield (
            "Running steps again with one site's rows or batches changed shows the change, and the "
            "relay can force a restart."
        )
        yield "The time that a site takes hints at its size."
    else:
        yield "Sites do not compare their weights. If their seeds differ, nothing says so."
    yield (
        f"If more than {agreement.adversaries} workers lie, they can change a sum, and so steer "
        "the weights or learn a value's size. If they or a site give sites different sums, the "
        "next sum does not open."
    )
    yield "A site can poison the model, or stop every round, and cannot be identified."


def _names(agreement: Agreement) -> str:
    return ", ".join(map(repr, agreement.outside_budget or ()))
