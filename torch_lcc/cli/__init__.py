"""The `torch-lcc` command."""

import argparse
import io
import itertools
import platform
import sys
from collections.abc import Sequence
from pathlib import Path

from torch_lcc.cli import analysis, ping, relay
from torch_lcc.cli import study as study_commands
from torch_lcc.coding.plan import plan
from torch_lcc.errors import LCCError, PlanError, check_count
from torch_lcc.launch import keys
from torch_lcc.net import tls
from torch_lcc.protocol.agreement import MAX_WORKERS
from torch_lcc.version import __version__

__all__: list[str] = []

_BUDGETS = ("privacy", "stragglers", "adversaries")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    parser = argparse.ArgumentParser(prog="torch-lcc")
    parser.add_argument("--version", action="version", version=f"torch-lcc {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    commands.add_parser("info", help="show versions and the kernels in use").set_defaults(run=_info)

    making = commands.add_parser("keys", help="make identities for an owner and its workers")
    making.set_defaults(run=_keys)
    making.add_argument("folder", type=Path, nargs="?", default=Path("keys"), help="default: keys")
    layout = making.add_mutually_exclusive_group(required=True)
    layout.add_argument("--workers", type=int, metavar="N", help="N workers, each on its own host")
    layout.add_argument(
        "--hosts", nargs="+", metavar="NAME[:N]", help="each host and its number of workers"
    )

    planning = commands.add_parser("plan", help="list the trade-offs that a cluster allows")
    planning.set_defaults(run=_plan)
    planning.add_argument("--workers", type=int, required=True, metavar="N")
    planning.add_argument(
        "--degree",
        type=int,
        default=3,
        help="2 for layer-by-layer mode, 3 for a linear model in one round (default)",
    )
    for name in _BUDGETS:
        planning.add_argument(f"--{name}", type=int, metavar="N", help="show only this value")
    planning.add_argument("--verify", action="store_true", help="one spare worker for each liar")

    study_commands.register(commands.add_parser)
    relay.register(commands.add_parser)
    ping.register(commands.add_parser)
    analysis.register(commands.add_parser)

    args = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may be beyond the locale.
    try:
        args.run(args)
    except (LCCError, ValueError, OSError, ImportError) as error:
        print(f"torch-lcc: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torch-lcc: interrupted", file=sys.stderr)
        return 130
    return 0


def _info(_: argparse.Namespace) -> None:
    import torch  # No other command waits for it.

    from torch_lcc.field import native

    built = f"built; torch sees {torch.cuda.device_count()} GPUs"
    facts = {
        "torch-lcc": __version__,
        "torch": torch.__version__,
        "python": f"{platform.python_version()} on {platform.machine()}",
        "tls": tls.library(),
        "cpu kernels": native.extension.instruction_set(),
        "cuda kernels": built if native.extension.with_cuda else "not built",
        "threads": str(torch.get_num_threads()),
    }
    for name, value in facts.items():
        print(f"{name:<13} {value}")


def _keys(args: argparse.Namespace) -> None:
    if args.hosts is None:
        count = check_count("--workers", args.workers, 1, MAX_WORKERS)
        domains = [f"host-{rank}" for rank in range(1, count + 1)]
    else:
        domains = []
        for host in args.hosts:
            name, _, number = host.partition(":")
            if number and not number.isdecimal():
                raise ValueError(f"a host must be NAME or NAME:WORKERS, got {host!r}")
            count = check_count(f"the workers of {name}", int(number or 1), 1, MAX_WORKERS)
            domains += [name] * count
    for path in keys.save(keys.generate(domains), args.folder):
        print(path)
    print("Copy each subfolder to its own host only. Whoever holds a key is that party.")


def _plan(args: argparse.Namespace) -> None:
    fixed = {name: value for name in _BUDGETS if (value := getattr(args, name)) is not None}
    common = {"workers": args.workers, "degree": args.degree, "verify": args.verify}
    plan(**common, **fixed)  # Explains itself if nothing fits.
    print(f"{'privacy':>7} {'adversaries':>11} {'stragglers':>10} {'shards':>6}  threshold  scheme")

    def values(name: str) -> Sequence[int]:
        return [fixed[name]] if name in fixed else range(args.workers)

    for privacy, adversaries in itertools.product(values("privacy"), values("adversaries")):
        # Each number of shards appears once, with the most stragglers that it allows.
        rows = {}
        for stragglers in values("stragglers"):
            try:
                row = plan(
                    **common, privacy=privacy, adversaries=adversaries, stragglers=stragglers
                )
            except PlanError:
                break
            rows[row.shards] = row
        for row in rows.values():
            print(
                f"{privacy:>7} {adversaries:>11} {row.stragglers:>10} {row.shards:>6}  "
                f"{row.threshold:>9}  {row.scheme}"
            )
