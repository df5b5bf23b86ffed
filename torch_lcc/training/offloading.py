"""`offload`: layer-by-layer mode in place."""

from __future__ import annotations

import copy
from typing import Any

from torch import nn

from torch_lcc.cluster.api import Cluster
from torch_lcc.field import quantize
from torch_lcc.training import marks
from torch_lcc.training.faces import ModelFace, coded_model
from torch_lcc.training.model import CodedModel


class Offload(ModelFace):
    """What `offload` returns. The module stays offloaded whether or not this is kept."""

    def __init__(self, coded: CodedModel) -> None:
        self._coded, self._marks = coded, marks.mark(coded)

    def remove(self) -> None:
        """Make the module plain again, with every deep copy that has been made of it."""
        for mark in list(self._marks):
            if mark.family is self._marks:
                mark.remove()
        self._coded.keeper.clear()

    def __deepcopy__(self, memo: dict[int, Any]) -> Offload:
        twin = memo[id(self)] = copy.copy(self)
        vars(twin).update(_coded=copy.deepcopy(self._coded, memo))
        return twin


def offload(
    module: nn.Module,
    cluster: Cluster,
    *,
    privacy: int = 1,
    stragglers: int = 0,
    adversaries: int = 0,
    shards: int | None = None,
    precision: int = quantize.DEFAULT_PRECISION,
    private_weights: bool = True,
    verify: bool = False,
    writer: Any = None,
    log_interval: int = 10,
) -> Offload:
    """From now on, calls of `module` and of its layers run their products with weights coded.

    The module keeps its class, attributes, signature and checkpoints, so trainers and other
    libraries take it as before. The options are those of `LCCDataParallel`.
    """
    coded = coded_model(
        module,
        cluster,
        privacy=privacy,
        stragglers=stragglers,
        adversaries=adversaries,
        shards=shards,
        precision=precision,
        private_weights=private_weights,
        verify=verify,
        writer=writer,
        log_interval=log_interval,
    )
    return Offload(coded)
