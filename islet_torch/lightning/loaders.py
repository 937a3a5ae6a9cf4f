"""The training data as the ISLET passes need it: sharded as Lightning would, and through its hooks."""

from collections.abc import Iterator
from typing import Any

from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.trainer.states import RunningStage
from lightning.pytorch.utilities.model_helpers import is_overridden

HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


class _Hooked:
    """A loader whose batches go through the user's transfer hooks, as they will in training."""

    def __init__(self, loader: Any, module: LightningModule) -> None:
        self._loader, self._module = loader, module
        self.sampler, self.batch_sampler = (getattr(loader, "sampler", None), getattr(loader, "batch_sampler", None))

    def __iter__(self) -> Iterator[Any]:
        module = self._module
        return (module._apply_batch_transfer_handler(module._on_before_batch_transfer(batch)) for batch in self._loader)


def training_batches(module: LightningModule) -> Any:
    """A loader of this process's share of the training data.

    Lightning has no public way to get one before training without also starting its own iterator.
    """
    trainer = module.trainer
    loader = trainer.fit_loop._data_source.dataloader()
    loader = trainer._data_connector._prepare_dataloader(loader, shuffle=False, mode=RunningStage.TRAINING)
    owners = [(module, LightningModule), (getattr(trainer, "datamodule", None), LightningDataModule)]
    hooked = any(is_overridden(hook, owner, parent) for owner, parent in owners for hook in HOOKS)
    return _Hooked(loader, module) if hooked else loader
