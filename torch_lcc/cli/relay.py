"""`torch-lcc relay`."""

import argparse
import logging
import signal
import time
from collections.abc import Callable
from pathlib import Path

from torch_lcc.errors import ClusterError
from torch_lcc.files import load_membership
from torch_lcc.net import gate
from torch_lcc.net.dialer import TIME, to_terminal
from torch_lcc.relay.switchboard import open_relay


def register(add: Callable[..., argparse.ArgumentParser]) -> None:
    """Add `relay` to the command's parser."""
    relay = add("relay", help="forward sealed shares among a study's peers, until it is stopped")
    relay.set_defaults(run=_relay)
    relay.add_argument("file", type=Path, help="the agreement")
    relay.add_argument("--key", required=True, type=Path, help="the relay's own key file")
    relay.add_argument("--address", metavar="HOST:PORT", help="listen here, as behind a proxy")


def _relay(args: argparse.Namespace) -> None:
    """It says no farewell, so that the others take its end for a pause and dial again."""
    member = load_membership(args.file, args.key, "relay", version=2)
    address = args.address or member.agreement.address
    logging.basicConfig(
        format="%(asctime)s torch_lcc relay: %(message)s", datefmt=TIME, level=logging.INFO
    )
    hub = open_relay(member, gate.listen(address, own=args.address is not None))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        to_terminal(f"{member.title} listens on {address}, until it is stopped")
        while hub.running:
            time.sleep(0.5)
        raise ClusterError("the relay has stopped on the error above")
    except KeyboardInterrupt:
        pass
    finally:
        hub.close(farewell=False)
