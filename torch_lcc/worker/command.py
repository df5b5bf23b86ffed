"""`python -m torch_lcc.worker`: serve without the data or the training script."""

import argparse
import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path

from torch_lcc.errors import ClusterError, LCCError
from torch_lcc.files import load_membership, read_key
from torch_lcc.launch import keys
from torch_lcc.launch.limits import threads_for
from torch_lcc.launch.rendezvous import Launch
from torch_lcc.protocol.text import parse_address
from torch_lcc.worker.process import Assignment
from torch_lcc.worker.spawner import exit_status, rank_assignment, supervise


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="python -m torch_lcc.worker",
        description="Serve as a worker: under torchrun, by dialling the owner with --owner, or in "
        "a federation with --agreement.",
    )
    parser.add_argument(
        "--keys",
        default=os.getenv("TORCH_LCC_KEYS"),
        help="this node's key file or folder (default: $TORCH_LCC_KEYS)",
    )
    parser.add_argument("--owner", metavar="HOST:PORT", help="dial this address: no rendezvous")
    parser.add_argument(
        "--agreement", metavar="FILE", help="serve this study; --keys is the worker's own"
    )
    parser.add_argument(
        "--transport", choices=("tls", "gloo"), default="tls", help="with --owner (default: tls)"
    )
    parser.add_argument(
        "--wait",
        type=float,
        metavar="SECONDS",
        help="how long the listener may take to start (default: 60; with --agreement no limit). "
        "One that is lost later is dialled for ten minutes, or for this long if that is longer.",
    )
    parser.add_argument(
        "--stay",
        action="store_true",
        help="serve one job after another, and wait for each without limit",
    )
    parser.add_argument(
        "--restarts",
        type=int,
        default=0,
        metavar="N",
        help="start a killed worker again up to N times (default: 0)",
    )
    args = parser.parse_args(argv)
    try:
        launch = None if args.agreement else Launch.current(keyed=bool(args.keys))
        statuses = supervise(
            [_in_federation(args)] if args.agreement else _assignments(args, launch), args.restarts
        )
    except (LCCError, ValueError, OSError) as error:
        parser.exit(1, f"{parser.prog}: error: {error}\n")
    return exit_status(launch, statuses) if launch else int(any(statuses))


def _in_federation(args: argparse.Namespace) -> Assignment:
    if not args.keys or args.transport != "tls":
        raise ValueError(
            "--agreement needs --keys, this worker's own key file, and takes no --transport"
        )
    member = load_membership(args.agreement, args.keys, "worker")
    address = args.owner or member.agreement.address
    wait = math.inf if args.wait is None else args.wait
    parse_address(address)
    return Assignment(member, address, "tls", 1, wait=wait, stay=args.stay)


def _assignments(args: argparse.Namespace, launch: Launch | None) -> list[Assignment]:
    with contextlib.suppress(ClusterError):
        if args.keys and read_key(Path(args.keys)):
            raise ValueError(f"{args.keys} is a study's key, so --agreement must name the study")
    if launch is None and not (args.owner and args.keys):
        raise ValueError(
            "outside torchrun, give both --owner HOST:PORT and --keys; in a study, --agreement "
            "FILE and --keys"
        )
    if args.stay and not args.owner:
        raise ValueError("--stay needs --owner HOST:PORT, a fixed address for every job")
    if launch and not args.owner:
        launch.require_no_restarts()
    own = [launch.identity(args.keys)] if launch else keys.load(args.keys)
    if any(key.rank == keys.OWNER if key else launch and launch.rank == 0 for key in own):
        raise ClusterError(
            "this process has the owner's role, which needs the training script. "
            "Give a worker's node only the subfolder of its own keys."
        )
    if launch and not args.owner:
        return [rank_assignment(launch, own[0])]
    parse_address(args.owner)
    first, count = (launch.local_rank, launch.neighbours) if launch else (0, len(own))
    return [
        Assignment(
            key,
            args.owner,
            args.transport,
            threads_for(count),
            index,
            60 if args.wait is None else args.wait,
            "torchrun" if launch and launch.by_torchrun else "hand",
            args.stay,
        )
        for index, key in enumerate(own, first)
        if key
    ]
