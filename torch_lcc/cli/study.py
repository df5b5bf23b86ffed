"""The `torch-lcc` commands that set up a study."""

import argparse
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from torch_lcc.cli.analysis import read_plan
from torch_lcc.cli.explanation import explain
from torch_lcc.files import KEY_FORMAT, KEY_VERSION, read_agreement, read_text, write_private
from torch_lcc.protocol import document, drafting
from torch_lcc.protocol.agreement import BITS, Agreement
from torch_lcc.protocol.parties import (
    Party,
    check_identity,
    generate,
)
from torch_lcc.protocol.text import check_name


def register(add: Callable[..., argparse.ArgumentParser]) -> None:
    """Add `party`, `agree` and `explain` to the command's parser."""
    party = add("party", help="make one party's own key for a study")
    party.set_defaults(run=_party)
    party.add_argument("name", help="writes NAME.key, which stays here, and NAME.pub, to hand out")
    party.add_argument("--folder", type=Path, default=Path(), help="default: this one")

    agree = add("agree", help="assemble a study's agreement from the parties' .pub files")
    agree.set_defaults(run=_agree)
    agree.add_argument("file", type=Path, help="the agreement to write")
    agree.add_argument(
        "--address", required=True, metavar="HOST:PORT", help="the coordinator's or the relay's"
    )
    listener = agree.add_mutually_exclusive_group(required=True)
    listener.add_argument("--coordinator", type=Path, metavar="PUB", help="it runs the loop")
    listener.add_argument("--relay", type=Path, metavar="PUB", help="each site runs the loop")
    agree.add_argument("--sites", required=True, type=Path, nargs="+", metavar="PUB")
    agree.add_argument(
        "--workers",
        nargs="+",
        default=[],
        metavar="PUB=ORGANISATION",
        help="each, and who runs it; with --relay, by default each site hosts one",
    )
    agree.add_argument(
        "--privacy",
        type=int,
        metavar="N",
        help="workers that may collude (default: 1, or half the sites if they host workers)",
    )
    for name, who in {
        "stragglers": "slow or dead workers that a sum survives",
        "adversaries": "lying workers that a sum survives",
        "absent": "sites that a coordinator's step may do without",
    }.items():
        agree.add_argument(
            f"--{name}", type=int, default=0, metavar="N", help=f"{who} (default: 0)"
        )
    agree.add_argument(
        "--rate", type=float, default=1.0, help="the fraction of rows in a step (default: 1)"
    )
    agree.add_argument("--columns", nargs="+", metavar="NAME", help="the model's inputs, in order")
    agree.add_argument(
        "--min-bits", type=int, choices=BITS, help="the fewest for peers' gradients (default: 26)"
    )
    agree.add_argument("--plan", type=Path, metavar="FILE", help="analyses for `torch-lcc run`")
    dp = agree.add_argument_group("differential privacy", "Give the first five, or none.")
    for name, why in document.DP_TERMS.items():
        kind = int if name in ("steps", "rows", "honest_sites") else float
        dp.add_argument(f"--{name.replace('_', '-')}", type=kind, help=why)
    dp.add_argument(
        "--outside-budget", nargs="+", metavar="NAME", help="what peers may sum without noise"
    )

    explaining = add("explain", help="say what an agreement means, and give its fingerprint")
    explaining.set_defaults(run=lambda args: print(explain(read_agreement(args.file))))
    explaining.add_argument("file", type=Path)


def _party(args: argparse.Namespace) -> None:
    private, public = create_party(args.name, args.folder)
    print(f"{private} stays on this machine. Send {public} to whoever assembles the agreement.")


def _agree(args: argparse.Namespace) -> None:
    dp = {name: value for name in document.DP_TERMS if (value := getattr(args, name)) is not None}
    if args.coordinator and not args.workers:
        raise ValueError("a study with a coordinator needs --workers")
    usual = drafting.usual_privacy(len(args.sites), hosted=not args.workers)
    agreement = Agreement(
        address=check_name(args.address, "--address", 300),
        coordinator=args.coordinator and read_public(args.coordinator),
        relay=args.relay and read_public(args.relay),
        sites=tuple(map(read_public, args.sites)),
        workers=tuple(map(_worker, args.workers)),
        privacy=usual if args.privacy is None else args.privacy,
        stragglers=args.stragglers,
        adversaries=args.adversaries,
        rate=document.check_rate(args.rate),
        absent=args.absent,
        columns=document.check_columns(args.columns),
        dp=document.check_dp(dp, "differential privacy") if dp else None,
        outside_budget=document.check_sums(args.outside_budget),
        min_bits=args.min_bits,
        analyses=args.plan and read_plan(args.plan).json,
    )
    if args.file.exists():
        raise FileExistsError(f"{args.file} exists; an agreement is never overwritten")
    args.file.write_text(drafting.dump(agreement), "utf-8")
    print(f"Give {args.file} to every party. Its fingerprint is {agreement.fingerprint}.")


def _worker(argument: str) -> Party:
    path, equals, organisation = argument.rpartition("=")
    if not equals:
        raise ValueError(f"a worker must be given as FILE.pub=ORGANISATION, got {argument!r}")
    return replace(
        read_public(Path(path)), run_by=check_name(organisation, "an organisation's name")
    )


def create_party(name: str, folder: Path) -> tuple[Path, Path]:
    """Write a new party's private key and its public identity."""
    party, private_key = generate(name)
    if "/" in party.name or party.name.startswith("."):
        raise ValueError(f"a party's name also names its files, so it cannot be {name!r}")
    private, public = folder / f"{party.name}.key", folder / f"{party.name}.pub"
    for path in (private, public):
        if os.path.lexists(path):
            raise FileExistsError(f"{path} exists; keys are never overwritten")
    folder.mkdir(parents=True, exist_ok=True)
    content = {
        "format": KEY_FORMAT,
        "version": KEY_VERSION,
        "name": party.name,
        "private_key": private_key,
    }
    write_private(private, content)
    public.write_text(f"{party.identity} {party.name}\n", "utf-8")
    return private, public


def read_public(path: Path) -> Party:
    """The party in a `.pub` file."""
    try:
        text = read_text(path)
        if "PRIVATE KEY" in text:
            raise ValueError(
                "it is a private key, which must stay with its party. Use the .pub file"
            )
        identity, name = [*text.split(maxsplit=1), "", ""][:2]
        identity = check_identity(identity, "its first word")
        return Party(check_name(name.strip(), "the name after the identity"), identity)
    except ValueError as error:
        raise ValueError(f"{path} is not a party's public identity: {error}") from error
