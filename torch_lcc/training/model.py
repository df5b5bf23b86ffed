"""A module on a cluster: its plan, its two modes and its log. The wrapper and `offload` use it."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from torch_lcc import machine
from torch_lcc.cluster.pool import WorkerPool
from torch_lcc.coding.budget import Budget
from torch_lcc.errors import UnsupportedError, check_count
from torch_lcc.rounds.monitor import Monitor
from torch_lcc.rounds.report import StepReport, timing
from torch_lcc.torch_internals import pytree
from torch_lcc.training.batches import (
    Batch,
    Batches,
    Parts,
    SharedInputs,
    held_of,
    parts_of,
    read_inputs,
)
from torch_lcc.training.layered.cache import WeightCache
from torch_lcc.training.layered.function import Step
from torch_lcc.training.layered.interception import intercepts
from torch_lcc.training.layered.mode import Layered, share_inputs
from torch_lcc.training.layered.rollback import SavedBuffers, Watch
from torch_lcc.training.layered.weights import Weights
from torch_lcc.training.one_round.mode import OneRound, SupervisedBatch
from torch_lcc.training.planning import ModelPlan, Options, Sessions
from torch_lcc.training.torch_internals import eagerly, in_backward_pass, in_functorch

Function = Callable[..., Any]
_STATE_FORMAT, _STATE_VERSION = "torch_lcc training state", 1
_NO_TARGETS = (
    "the batch has no targets, which one-round mode needs. Give (inputs, targets), or a dict with "
    "the key 'targets' or 'labels'."
)


class CodedModel:
    """The internal object behind a wrapper or an `Offload`: it routes each call to a mode.

    One-round mode is open to it only with a `criterion`.
    """

    def __init__(
        self,
        module: nn.Module,
        pool: WorkerPool,
        budget: Budget,
        options: Options,
        monitor: Monitor | None,
        criterion: nn.Module | None,
        degree: int,
    ) -> None:
        self.last_step: StepReport | None = None
        self.global_step = 0
        self.module, self._pool, self._monitor = module, pool, monitor
        self._token, self._options = object(), options
        self._layered, self.cache = Layered(module), WeightCache()
        self._sessions = Sessions(pool, budget, monitor is not None)
        self._one_round = None
        if criterion is not None:
            self._one_round = OneRound(
                module, criterion, degree, options, self._sessions.for_gradient
            )
            self._one_round.prepare()
        self._sessions.current()  # Raises now if no plan fits.
        self._log_plan()

    @property
    def plan(self) -> ModelPlan:
        usage = self._layered.usage
        coded, local = usage.split(self.module)
        return ModelPlan(
            **vars(self._sessions.current().plan),
            mode="one-round" if self._sessions.one_round else "layer-by-layer",
            coded_layers=coded,
            owner_layers=local,
            coded_share=usage.share,
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "CodedModel":
        """For the module's copy, on the same cluster and batches, and without the writer.

        That copy may still be empty, if this is reached through the module's attributes.
        """
        twin = memo[id(self)] = object.__new__(CodedModel)
        module, sessions = copy.deepcopy(self.module, memo), copy.copy(self._sessions)
        one_round = self._one_round and self._one_round.copy_for(module, sessions.for_gradient)
        vars(twin).update(vars(self), module=module, last_step=None, _monitor=None)
        vars(twin).update(_layered=Layered(module), _sessions=sessions, _one_round=one_round)
        twin.cache = WeightCache()
        return twin

    def __reduce__(self) -> NoReturn:
        raise TypeError("a model on a cluster cannot be pickled; save its state_dict()")

    def share(self, loader: Iterable[Any]) -> Batches:
        self._pool.require_open()
        batches = Batches()
        try:
            for batch in loader:
                batches.append(self._share(parts_of(batch)))
                if len(batches) % 2 == 0:
                    machine.return_freed()
        except BaseException:
            batches.release()
            raise
        if not batches:
            raise ValueError("the loader is empty: it gave no batch to share")
        return batches

    def loss(self, given: object) -> Tensor:
        one_round = self.one_round("loss")
        parts = given if isinstance(given, Batch) else parts_of(given)
        inputs, targets = parts.inputs, parts.targets
        if targets is None:
            raise TypeError(_NO_TARGETS)
        self._pool.require_open()
        report = StepReport()
        if isinstance(inputs, SharedInputs):
            batch = self._supervised(inputs)
            if not batch.has_targets(targets):
                raise ValueError("a shared batch keeps its targets; share it again to change them")
        elif getattr(inputs, "requires_grad", False) and torch.is_grad_enabled():
            raise UnsupportedError(
                "one-round mode gives no gradient for its inputs. Detach them, or use "
                "model(inputs)."
            )
        else:
            with timing(report, "encode"):
                batch = one_round.encode(self._token, read_inputs(inputs), targets, False, report)
        self._begin(report)
        loss, gradients = one_round.loss(batch, report)
        if loss.requires_grad:
            self._end_step(report, lambda: gradients, loss.item())
        return loss

    def recenter(self, batches: Sequence[object]) -> float:
        one_round = self.one_round("recenter")
        held = [self._supervised(batch.inputs) for batch in batches if isinstance(batch, Batch)]
        if not held or len(held) < len(batches):
            raise TypeError("recenter needs batches that model.share returned")
        self.last_step = StepReport()
        loss = one_round.recenter(held, self.last_step)
        if self._monitor is not None:
            self._monitor.true_loss(self.global_step, loss)
        return loss

    @eagerly
    def forward(self, function: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """`function` is the module, or its own `forward`."""
        step = self._step(args, kwargs)
        step.begin()
        return self._layered.forward(step, function, args, kwargs)

    @eagerly
    def method(
        self,
        function: Function,
        args: Sequence[Any],
        kwargs: dict[str, Any],
        layer: nn.Module | None = None,
    ) -> Any:
        """It counts as a step only if it comes to a coded product. It may be one `layer`'s."""
        return self._layered.method(self._step(args, kwargs, layer), function, args, kwargs)

    @eagerly
    def forward_of(
        self, layer: nn.Module, function: Function, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> Any:
        """The `forward` of an offloaded module, or of one of its layers."""
        # Opacus differentiates some layers again with torch.func, from its backward hooks.
        if intercepts(self.module) or (in_functorch() and in_backward_pass()):
            return function(*args, **kwargs)
        if layer is self.module:
            return self.forward(function, args, kwargs)
        return self.method(function, args, kwargs, layer)

    def training_state(self) -> dict[str, Any]:
        return {
            "format": _STATE_FORMAT,
            "version": _STATE_VERSION,
            "global_step": self.global_step,
            "recentring": self._one_round and self._one_round.save(),
        }

    def load_training_state(self, state: Mapping[str, Any]) -> None:
        if not isinstance(state, Mapping) or state.get("format") != _STATE_FORMAT:
            raise ValueError(
                "load_training_state takes what training_state returned; weights go to "
                "load_state_dict"
            )
        if state.get("version") != _STATE_VERSION:
            raise ValueError(
                f"the training state has version {state.get('version')!r} and this torch_lcc reads "
                f"version {_STATE_VERSION}. Upgrade torch_lcc."
            )
        try:
            step = check_count("its global_step", state["global_step"])
            if self._one_round is not None and state["recentring"] is not None:
                self._one_round.load(state["recentring"])
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"the training state cannot be loaded: {cause}") from error
        self.global_step = step

    def one_round(self, method: str) -> OneRound:
        """That mode, or an error which says that the public `method` needs it."""
        if self._one_round is None:
            raise UnsupportedError(
                f"model.{method} is for one-round mode: pass criterion=... to LCCDataParallel, or "
                "call your own loss on model(inputs)."
            )
        return self._one_round

    def _share(self, parts: Parts) -> Batch:
        x, report, parts = read_inputs(parts.inputs), StepReport(), parts.copied()
        if self._one_round is None or parts.targets is None:
            session = self._sessions.current()
            held = share_inputs(self._token, self.module, self._options, session, x, report)
        else:
            held = self._one_round.encode(self._token, x, parts.targets, True, report)
        held.session.uploader.keep(held.operands, report)
        held.remember_targets(parts.targets)
        return parts.as_batch(SharedInputs(held))

    def _supervised(self, inputs: SharedInputs) -> SupervisedBatch:
        held = held_of(inputs)
        held.require_usable(self._token)
        if not isinstance(held, SupervisedBatch):
            raise TypeError(_NO_TARGETS)
        return held

    def _step(
        self, args: Sequence[Any], kwargs: dict[str, Any], layer: nn.Module | None = None
    ) -> Step:
        arguments, weights = pytree.tree_leaves((args, kwargs)), Weights(self.module)
        self._layered.require_support([*arguments, *weights.parameters])
        for x in arguments:
            if isinstance(x, Batch):
                raise TypeError("call model(batch.inputs) for outputs, or model.loss(batch)")
            if isinstance(x, SharedInputs):
                held_of(x).require_usable(self._token)
        # A call from a backward pass is a checkpoint's, and belongs to the step under way.
        report = (self.last_step if in_backward_pass() else None) or StepReport()
        begun = report is self.last_step

        def begin() -> None:
            nonlocal begun
            if not begun:
                machine.keep_freed()
                self._begin(report)
                begun = self._layered.usage.ran = True

        watch = Watch(self.module, report, partial(self._end_step, report))
        # A loop that calls the layers one by one then copies each buffer once, and not each time.
        own = None if layer is None else set(map(id, layer.modules()))
        buffers = {
            place: x for place, x in weights.buffers.items() if own is None or id(place[0]) in own
        }
        parts = self._options, report, watch, self.cache, begin, weights, SavedBuffers(buffers)
        return Step(self._sessions.current(), *parts)

    def _begin(self, report: StepReport) -> None:
        self._pool.begin_step()
        self.last_step = report

    def _log_plan(self) -> None:
        if self._monitor is not None:
            self._monitor.plan(self.global_step, self.plan, dict(self.module.named_parameters()))

    def _end_step(
        self,
        report: StepReport,
        gradients: Callable[[], dict[str, Tensor]],
        loss: float | None = None,
    ) -> None:
        if self._monitor is not None:
            self._log_plan()
            self._monitor.step(self.global_step, self._pool.workers, report, gradients, loss)
        self.global_step += 1
