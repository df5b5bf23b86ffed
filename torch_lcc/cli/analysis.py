"""`torch-lcc check` and `torch-lcc run`: an agreed analysis of each site's spreadsheet."""

import argparse
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from torch_lcc.errors import LCCError, check_timeout
from torch_lcc.files import load_membership, read_typed
from torch_lcc.net.dialer import to_terminal
from torch_lcc.protocol.analysis.plan import AnalysisPlan, guards, parse_plan

if TYPE_CHECKING:  # The other commands need neither torch nor the `stats` extra.
    from pandas import DataFrame


def register(add: Callable[..., argparse.ArgumentParser]) -> None:
    """Add `check` and `run` to the command's parser."""
    check = add("check", help="list the problems in a site's file, without sending anything")
    check.set_defaults(run=_check)
    check.add_argument("plan", type=Path, help="the plan, or an agreement that has it")
    check.add_argument("data", type=Path, metavar="FILE", help="CSV or xlsx")

    run = add("run", help="run an agreement's analyses on this site's file, and write the report")
    run.set_defaults(run=_run)
    run.add_argument("file", type=Path, help="the agreement; with --local, the plan")
    who = run.add_mutually_exclusive_group(required=True)
    who.add_argument("--key", type=Path, help="this site's own key file")
    who.add_argument("--local", action="store_true", help="try a plan here: each file is a site")
    run.add_argument("--data", required=True, type=Path, nargs="+", metavar="FILE")
    run.add_argument("--out", required=True, type=Path, metavar="FOLDER", help="for the report")
    run.add_argument(
        "--timeout",
        type=float,
        default=3600,
        metavar="SECONDS",
        help="how long to wait for the other sites (default: 3600)",
    )


def read_plan(path: Path) -> AnalysisPlan:
    """The plan in a file, which must have an analysis."""
    plan = read_typed(path, "plan", parse_plan)[1]
    if not plan.analyses:
        raise ValueError(f"{path} has no analysis; each is a table headed [[analyses]]")
    return plan


def _check(args: argparse.Namespace) -> None:
    (frame,) = _read(read_typed(args.plan, "plan", parse_plan)[1], [args.data])
    print(f"{args.data} fits the plan. It has {len(frame):,} rows.")
    for name, count in frame.isna().sum().items():
        if count:
            print(f"  {name} is missing in {count:,} of them")


def _read(plan: AnalysisPlan, paths: Sequence[Path]) -> "list[DataFrame]":
    """Each file's rows, or an error after all their problems have been printed."""
    from torch_lcc.stats.cleaning import DataError, read_file

    frames, count = [], 0
    for path in paths:
        try:
            frames.append(read_file(plan, path))
        except DataError as error:
            print(*(f"{path}: {problem}" for problem in error.problems), sep="\n", flush=True)
            count += len(error.problems)
    if count:
        problems = f"{count:,} problems" if count > 1 else "1 problem"
        raise ValueError(f"the data have {problems}, listed above. Nothing has left this machine.")
    return frames


def _run(args: argparse.Namespace) -> None:
    timeout, agreement = check_timeout(args.timeout), None
    if args.local:
        plan = read_plan(args.file)
    else:
        agreement = load_membership(args.file, args.key, "site", version=2).agreement
        if not agreement.analyses:
            raise ValueError(f"{args.file} has no plan. `torch-lcc agree --plan` puts one in.")
        if len(args.data) > 1:
            raise ValueError("a site has one file; only --local takes several")
        plan = AnalysisPlan(json.loads(agreement.analyses))
    if len({path.resolve() for path in args.data}) < len(args.data):
        raise ValueError("a file is given twice, so its rows would count twice")
    frames, sites = _read(plan, args.data), len(agreement.sites if agreement else args.data)

    from torch_lcc.stats import report
    from torch_lcc.stats.results import NoResult, Result
    from torch_lcc.stats.running import run_plan

    report.prepare(args.out, plan, args.data)
    for line in guards(plan.min_cell, sites):
        to_terminal(f"run: {line}")
    results: list[Result]
    if agreement:
        from torch_lcc.peer.api import Peer

        with Peer(args.file, key=args.key, timeout=timeout, audit=args.out / "audit.jsonl") as peer:
            results = run_plan(peer, plan, frames[0], to_terminal)
    else:
        from torch_lcc.simulation.threads import run_peers

        frames += [frames[0][:0]] * (sites == 1)  # A sum needs two sites.
        tellers: list[Callable[[str], object]] = [to_terminal, *[len] * (len(frames) - 1)]
        each = zip(frames, tellers, strict=True)
        results = run_peers(
            [partial(run_plan, plan=plan, frame=x, tell=y) for x, y in each], timeout
        )
    print(f"The report is {report.write(args.out, plan, results, sites, agreement)}")
    if failed := [f"{x.name} has no result: {x.cause}" for x in results if isinstance(x, NoResult)]:
        raise LCCError("\n".join(failed))
