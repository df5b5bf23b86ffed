"""Train PyTorch models on machines you do not trust, with Lagrange coded computing.

`__all__` and `stats` are the whole public interface; the other subpackages are internal.
"""

import importlib
import sys
from typing import TYPE_CHECKING

from torch_lcc.coding.plan import Plan, plan
from torch_lcc.errors import (
    ClusterError,
    DecodeError,
    LCCError,
    PlanError,
    PrecisionWarning,
    RangeError,
    UnsupportedError,
)
from torch_lcc.protocol.agreement import DifferentialPrivacy
from torch_lcc.version import __version__

if TYPE_CHECKING:
    from torch_lcc import faults, nn
    from torch_lcc.cluster.api import Cluster
    from torch_lcc.coding.code import LagrangeCode
    from torch_lcc.coordinator.api import Federation
    from torch_lcc.evaluation.functions import evaluate, share
    from torch_lcc.field.primes import Field
    from torch_lcc.peer.api import Peer
    from torch_lcc.site.api import Site
    from torch_lcc.training.offloading import offload
    from torch_lcc.training.parallel import LCCDataParallel

# These load on first use, so that a worker's or a site's process never runs another party's code,
# and the relay and most commands never load torch.
_ON_DEMAND = {
    "Cluster": "cluster.api",
    "Federation": "coordinator.api",
    "Field": "field.primes",
    "LagrangeCode": "coding.code",
    "Peer": "peer.api",
    "Site": "site.api",
    "LCCDataParallel": "training.parallel",
    "evaluate": "evaluation.functions",
    "offload": "training.offloading",
    "share": "evaluation.functions",
}

__all__ = [
    "Cluster",
    "ClusterError",
    "DecodeError",
    "DifferentialPrivacy",
    "Federation",
    "Field",
    "LCCDataParallel",
    "LCCError",
    "LagrangeCode",
    "Peer",
    "Plan",
    "PlanError",
    "PrecisionWarning",
    "RangeError",
    "Site",
    "UnsupportedError",
    "__version__",
    "evaluate",
    "faults",
    "nn",
    "offload",
    "plan",
    "share",
]

if sys.modules.get("torch"):  # Then `torch.ops` gets the operators at once.
    importlib.import_module(f"{__name__}.field.operators")

if not TYPE_CHECKING:  # A type checker would take it to mean that every name exists.

    def __getattr__(name: str) -> object:
        if name in ("faults", "nn", "stats"):
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _ON_DEMAND:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(f"{__name__}.{_ON_DEMAND[name]}")
        return globals().setdefault(name, getattr(module, name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
