"""What a peer tells its user about a sum: who took part, or why there is none and what to do."""

from collections.abc import Mapping
from itertools import zip_longest

from torch_lcc.errors import ClusterError, DecodeError, LCCError, SiteError
from torch_lcc.net.roster import Status
from torch_lcc.peer.attempt import Attempt
from torch_lcc.peer.line import Line
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.history import Note
from torch_lcc.protocol.relayed import Progress
from torch_lcc.protocol.text import quote
from torch_lcc.rounds.report import FederatedReport

RESUME = "Start again at every site; if you train, from checkpoints of the same step."
STEPS = (
    "Every site must take the same number of steps. Epochs differ in length where sites have "
    "different numbers of rows, so count steps, as with a trainer's max_steps."
)
INTERRUPTED = "a sum was interrupted"
ENDING = "the end of its script"


def account(line: Line, attempt: Attempt, report: FederatedReport) -> None:
    """Add a decoded piece to a call's report. Absences and latencies are the relay's word."""
    agreement, progress = line.member.agreement, line.progress
    workers = frozenset(range(1, len(agreement.workers) + 1))
    away = {rank: why for rank in workers if progress and (why := progress.away[rank - 1])}
    banned = {rank for rank, why in away.items() if why.startswith(Status.LIAR.value)}
    report.absent = frozenset(rank for rank, why in away.items() if why == Status.ABSENT.value)
    report.dead = frozenset(away) - report.absent - banned
    report.liars |= attempt.liars | banned
    report.failed |= attempt.excuses.keys() - attempt.liars
    report.used = (report.used | frozenset(attempt.opened)) - report.liars
    report.late = (report.late | (workers - attempt.opened.keys())) - report.dead - report.liars
    if progress:
        report.latency = {rank: progress.latency[rank - 1] / 1e6 for rank in workers - away.keys()}
    report.sites = frozenset(site.name for site in agreement.sites)
    report.bytes_received += attempt.reply_bytes * len(attempt.opened)
    report.rounds += attempt.request.piece == 0


def require_admitted(progress: Progress, agreement: Agreement) -> None:
    """Raise if the relay has turned away a site, or more workers than a sum can do without."""
    plan = agreement.plan
    workers = [rank for rank in progress.refused if rank <= plan.workers and not agreement.hosted]
    if plan.workers - len(workers) >= plan.threshold + plan.adversaries:
        workers = []
    for rank in (*(rank for rank in progress.refused if rank > plan.workers), *workers):
        raise SiteError(
            f"{_away(progress, agreement, rank)}. Every party needs the same agreement file, "
            "unedited, and the same version of torch_lcc."
        )


def waiting(line: Line, attempt: Attempt | None) -> str:
    """Whom a sum is waiting for."""
    agreement, progress = line.member.agreement, line.progress
    if not line.connected:
        cause = line.dialling.dialer.failure
        return f"the relay at {agreement.address} cannot be reached{f' ({cause})' * bool(cause)}"
    if progress is None:
        return f"the relay at {agreement.address} does not answer"
    away = [rank for rank, why in enumerate(progress.away, 1) if why]
    if sites := [rank for rank in away if rank > len(agreement.workers)]:
        return "; ".join(_away(progress, agreement, rank) for rank in sites)
    if attempt is None or attempt.epoch.serial != progress.serial:
        missing = "; ".join(_away(progress, agreement, rank) for rank in away)
        return missing or "the relay does not begin"
    if (number := progress.numbers[line.member.site_index]) is None or number > attempt.number:
        return _conduct(line, attempt)
    pairs = zip(agreement.sites, progress.numbers, strict=True)
    late = ", ".join(site.name for site, own in pairs if own != number)
    lack = "sent its next piece" if attempt.request.piece else "made this call"
    return f"site {late} is connected, but has not {lack}"


def timed_out(line: Line, attempt: Attempt | None, timeout: float) -> LCCError:
    """The error for a sum that was not decoded in time."""
    if attempt and attempt.disagreed and attempt.epoch is line.epoch:
        return undecodable(line, attempt, f"within timeout={timeout:g} s")
    return ClusterError(
        f"no sum came within timeout={timeout:g} s: {waiting(line, attempt)}. If that only needs "
        f"longer, raise timeout. {RESUME}"
    )


def undecodable(line: Line, attempt: Attempt, when: str) -> LCCError:
    """The error for a sum with too few good replies."""
    return (DecodeError if attempt.disagreed else ClusterError)(
        f"too few {'replies agree' if attempt.disagreed else 'usable replies came'} {when}: "
        f"{_conduct(line, attempt)}. More workers fail or lie than the agreement allows, or a site "
        f"or the relay sends bad shares. {RESUME}"
    )


def stopped(name: str, why: str) -> SiteError:
    """The error for a site that has left."""
    return SiteError(f"site {name} has stopped, and says {quote(why)}. {RESUME}")


def different(notes: Mapping[str, Note]) -> LCCError:
    """The error for requests that differ, from what each site says that it asked for."""
    notes = {name: note for name, note in notes.items() if note.state == "differs"}
    calls = {name: quote(note.words) for name, note in notes.items()}
    finished = [name for name, note in notes.items() if note.words == ENDING]
    if 0 < len(finished) < len(notes):
        who = ", ".join(finished)
        return SiteError(f"site {who} has finished while others go on: {_each(calls)}. {STEPS}")
    if len(set(calls.values())) > 1:
        return SiteError(
            f"the sites made different calls: {_each(calls)}. Every site must make the same calls "
            f"in the same order. {STEPS}"
        )
    for tensors in zip_longest(*(note.tensors for note in notes.values()), fillvalue="nothing"):
        if len(set(tensors)) > 1:
            each = _each(dict(zip(notes, map(quote, tensors), strict=True)))
            return SiteError(
                f"the sites have different tensors in {next(iter(calls.values()))}: {each}. Names, "
                "shapes and kinds of number must be the same at every site, and so must bits "
                "and the parameters that train."
            )
    if len({note.history for note in notes.values()}) > 1:
        return DecodeError(
            "the sites have decoded different sums, so more workers lie than the agreement allows, "
            "or a site has sent shares that do not agree. No further sum was opened. Do not keep "
            "the last step."
        )
    return SiteError(
        f"the relay says that the sites' requests differ, but those of {', '.join(notes)} look "
        f"alike. See the other sites' terminals. {RESUME}"
    )


def _each(by_site: Mapping[str, str]) -> str:
    groups: dict[str, list[str]] = {}
    for name, text in by_site.items():
        groups.setdefault(text, []).append(name)
    return "; ".join(f"{text} at {', '.join(names)}" for text, names in groups.items())


def _away(progress: Progress, agreement: Agreement, rank: int) -> str:
    why = quote(progress.away[rank - 1])[1:-1].replace("\\'", "'")
    return f"{agreement.role(rank)} {agreement.parties[rank].name} {why}"


def _conduct(line: Line, attempt: Attempt) -> str:
    agreement, progress = line.member.agreement, line.progress

    def of(rank: int) -> str:
        if progress and progress.away[rank - 1] and rank not in attempt.arrived:
            return _away(progress, agreement, rank)
        did = "replied" if rank in attempt.opened else attempt.excuses.get(rank, "has not answered")
        return f"worker {agreement.parties[rank].name} {did}"

    return "; ".join(map(of, range(1, len(agreement.workers) + 1)))
