"""`LCCDataParallel`: the wrapper that users hold."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn, SupportsIndex

from torch import Tensor, nn
from torch.utils.data import Dataset, IterableDataset
from tqdm.auto import tqdm

from torch_lcc.cluster.api import Cluster, pool_of
from torch_lcc.coding.budget import Budget
from torch_lcc.errors import UnsupportedError
from torch_lcc.field import quantize
from torch_lcc.training.api import ModelAPI, coded_model
from torch_lcc.training.batches import Batch, Batches, is_table
from torch_lcc.training.forwarding import SignedForward, is_for_trainer, passed_on, without_prefix

_TABLES = ("_modules", "_parameters", "_buffers")


class LCCDataParallel(ModelAPI, nn.Module):
    """Trains `module` on a cluster whose workers see only secret shares.

    `model(inputs)` runs any module layer by layer. With a `criterion`, `model.loss(batch)` gets a
    polynomial model's whole gradient in one round. `model.module(inputs)` is the plain local call.
    Checkpoints have the keys of the bare module. Attributes that the wrapper lacks are the
    module's, and its methods run coded.

    Args:
        criterion: `nn.MSELoss`, `BCEWithLogitsLoss`, `BCELoss`, `CrossEntropyLoss` or `NLLLoss`.
        privacy: How many colluding workers learn nothing.
        stragglers: How many may be late or dead.
        adversaries: How many may lie.
        shards: Into how many parts a batch is split; by default as many as fit.
        degree: 1, 3 or 5, for the polynomial that stands in for sigmoid or softmax.
        precision: Bits for each value. A coded layer takes three primes at 16 and two at 9.
        private_weights: False shows the weights, and with them the gradients, to the workers.
        verify: Check every reply with secret tests, against any number of liars.
        writer: A TensorBoard `SummaryWriter`.
        log_interval: Steps between the gradients' norms and histograms.
    """

    def __init__(
        self,
        module: nn.Module,
        cluster: Cluster,
        *,
        criterion: nn.Module | None = None,
        privacy: int = 1,
        stragglers: int = 0,
        adversaries: int = 0,
        shards: int | None = None,
        degree: int = 1,
        precision: int = quantize.DEFAULT_PRECISION,
        private_weights: bool = True,
        verify: bool = False,
        writer: Any = None,
        log_interval: int = 10,
    ) -> None:
        super().__init__()
        pool = pool_of(cluster)
        budget = Budget(pool.workers, privacy, stragglers, adversaries, shards, verify)
        self._coded = coded_model(
            module,
            pool,
            budget,
            precision,
            private_weights,
            writer,
            log_interval,
            criterion,
            degree,
        )
        self._for_trainer = is_for_trainer(module)
        self.module = module
        self.training = module.training

    def training_state(self) -> dict[str, Any]:
        """What a resumed run needs beside `state_dict`: `global_step`, and where `recenter` was."""
        return self._coded.training_state()

    def load_training_state(self, state: Mapping[str, Any]) -> None:
        """Before or after `share`; batches are recognised by their content."""
        self._coded.load_training_state(state)

    def share(self, loader: Iterable[Any], *, progress: bool = True) -> Batches:
        """Encode the inputs of each batch once, and leave the shares on the workers.

        A batch is `(inputs, targets, ...)`, a dict, or inputs alone. The owner keeps the other
        parts, and of the inputs only rows that no scale suits.
        """
        if (
            is_table(loader)
            or isinstance(loader, Mapping)
            or (isinstance(loader, tuple) and all(map(is_table, loader)))
        ):
            raise TypeError(
                "share takes an iterable of batches; for one, write [(inputs, targets)]"
            )
        if isinstance(loader, Dataset) and not isinstance(loader, IterableDataset):
            raise TypeError("share takes batches, not a Dataset; wrap it in a DataLoader")
        with tqdm(loader, desc="sharing", unit="batch", disable=not progress) as bar:
            return self._coded.share(bar)

    def loss(self, batch: Batch | Sequence[Any] | Mapping[str, Any]) -> Tensor:
        """The polynomial loss of a shared batch or a plain pair, in one round.

        Its `backward()` accumulates the decoded gradient.
        """
        return self._coded.loss(batch)

    def recenter(self, batches: Iterable[Batch]) -> float:
        """Re-expand the polynomial about the current outputs, and return the true loss there.

        Call it once an epoch, on all the batches. Their loss becomes the quadratic that touches
        the true one at these weights, whatever `degree` is.
        """
        return self._coded.recenter([batches] if isinstance(batches, Batch) else list(batches))

    def polynomial_loss(self, outputs: Tensor, targets: Any) -> Tensor:
        """What `loss` computes before any recentring, here in plain differentiable torch."""
        return self._coded.one_round("polynomial_loss").polynomial_loss(outputs, targets)

    @SignedForward
    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """The module's own forward pass, in which every product with a weight is coded."""
        return self._coded.forward(self.module, args, kwargs)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # Hugging Face's Trainer would otherwise find no labels, and save no loadable model.
        return type(self.module if vars(self).get("_for_trainer") else self)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if not self._module_has(name):
                raise
        return passed_on(getattr(self.module, name), self._coded, self)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "module" and self._modules.get(name, value) is not value:
            raise AttributeError("model.module cannot be replaced; wrap the new module instead")
        if name == "peft_config":  # It would look for its keys under `module.`, and save none.
            raise UnsupportedError(
                "peft cannot adapt the wrapper. Wrap the peft model instead, or use lcc.offload."
            )
        tables = vars(self), *(vars(self).get(table, ()) for table in _TABLES)
        own = hasattr(type(self), name) or any(name in table for table in tables)
        if not own and type(self) is LCCDataParallel and self._module_has(name):
            setattr(self.module, name, value)
        else:
            super().__setattr__(name, value)

    def _module_has(self, name: str) -> bool:
        module = vars(self).get("_modules", {}).get("module")
        return module is not None and not name.startswith("__") and hasattr(module, name)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        """For copies. The default would believe `__class__`."""
        return object.__new__, (type(self),), self.__getstate__()

    def __prepare_scriptable__(self) -> NoReturn:
        raise UnsupportedError("TorchScript cannot run coded layers; script model.module")

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        return self.module.state_dict(*args, **kwargs)

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Takes all or part of the bare module's checkpoint, with or without DDP's prefix."""
        return self.module.load_state_dict(without_prefix(state_dict, self.module), *args, **kwargs)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # A parent module loads its children by attribute name, so `module.` has to be put back.
        keys = [key for key in state_dict if key.startswith(prefix)]
        own = without_prefix({key[len(prefix) :]: state_dict.pop(key) for key in keys}, self.module)
        state_dict.update({f"{prefix}module.{key}": x for key, x in own.items()})
