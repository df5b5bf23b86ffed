"""What `LCCDataParallel` and `offload` have in common: their arguments and their reports."""

from typing import Any

import torch
from torch import nn

from torch_lcc.cluster.pool import WorkerPool
from torch_lcc.coding.budget import Budget
from torch_lcc.errors import UnsupportedError, check_count
from torch_lcc.field import quantize
from torch_lcc.rounds.monitor import Monitor
from torch_lcc.rounds.report import StepReport
from torch_lcc.training.freivalds import Secrets
from torch_lcc.training.model import CodedModel
from torch_lcc.training.planning import ModelPlan, Options

# The attribute in which `offload` leaves a `ForwardPatch` on a layer.
PATCH = "_lcc_offloaded"


class ModelAPI:
    """The public attributes that a wrapper and an `Offload` share."""

    _coded: CodedModel

    @property
    def plan(self) -> ModelPlan:
        """The plan in force, with what has run coded."""
        return self._coded.plan

    @property
    def last_step(self) -> StepReport | None:
        """What happened in the latest step."""
        return self._coded.last_step

    @last_step.setter
    def last_step(self, report: StepReport | None) -> None:
        self._coded.last_step = report

    @property
    def global_step(self) -> int:
        """How many gradients have been decoded, and so TensorBoard's next step. It can be set."""
        return self._coded.global_step

    @global_step.setter
    def global_step(self, step: int) -> None:
        self._coded.global_step = check_count("global_step", step)


def coded_model(
    module: nn.Module,
    pool: WorkerPool,
    budget: Budget,
    precision: int,
    private_weights: bool,
    writer: Any,
    log_interval: int,
    criterion: nn.Module | None = None,
    degree: int = 1,
) -> CodedModel:
    """Check the options of `LCCDataParallel` or `offload`, and put the module on the cluster."""
    _check_module(module)
    privacy = check_count("privacy", budget.privacy)
    if check_count("degree", degree, 1) not in (1, 3, 5):
        raise ValueError(f"degree must be 1, 3 or 5, got {degree}")
    interval = check_count("log_interval", log_interval, 1)
    monitor = None if writer is None else Monitor(writer, interval)
    secrets = Secrets(pool.workers, lambda: pool.hub) if budget.verify else None
    options = Options(quantize.check_precision(precision), privacy, private_weights, secrets)
    return CodedModel(module, pool, budget, options, monitor, criterion, degree)


def _check_module(module: nn.Module) -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(f"module must be an nn.Module, got {type(module).__name__}")
    if any(isinstance(layer, ModelAPI) for layer in module.modules()):
        raise ValueError("the module is already wrapped; pass model.module")
    if any(getattr(vars(layer).get(PATCH), "model", None) for layer in module.modules()):
        raise ValueError("the module, or a layer of it, is already offloaded; call remove() first")
    if any(isinstance(p, nn.UninitializedParameter) for p in module.parameters()):
        raise ValueError("the module has lazy layers; call it once before wrapping it")
    if any(isinstance(layer, torch.jit.ScriptModule) for layer in module.modules()):
        raise UnsupportedError("TorchScript hides a module's layers; wrap the Python module")
