"""Where a Trainer must treat these modules otherwise than ordinary ones."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from lightning.pytorch import LightningModule, Trainer, callbacks, strategies
from torch import Tensor, nn
from torch.optim import swa_utils

from islet_torch.lightning import private

SHARDING = "shards the parameters, so the fit could not be written into them: use strategy='ddp'"
REFUSED: dict[type, str] = {
    callbacks.LearningRateFinder: "(Tuner.lr_find) does not apply, as learning_rate is in units of the noise level: "
    "remove it, and compare a few values on validation data",
    callbacks.BatchSizeFinder: "(Tuner.scale_batch_size) would train before the passes have run: set the batch size",
    callbacks.BaseFinetuning: "changes the optimizer's groups: use train_backbone and backbone_learning_rate",
    strategies.FSDPStrategy: SHARDING,
    strategies.DeepSpeedStrategy: SHARDING,
    strategies.ModelParallelStrategy: SHARDING,
}


def check(trainer: Trainer, layer: nn.Module, trains: bool) -> None:
    """Refuse by name whatever would spoil the fit."""
    for part in (trainer.strategy, *_callbacks(trainer)):
        for kind, reason in REFUSED.items():
            if isinstance(part, kind):
                raise ValueError(f"{type(part).__name__} {reason}")
        if isinstance(part, callbacks.ModelPruning) and private.pruned_modules(part) & {*layer.modules()}:
            raise ValueError(
                "ModelPruning would prune the fitted head: name only the backbone's in parameters_to_prune"
            )
    if trains and trainer.precision == "16-true":
        raise ValueError("precision='16-true' cannot hold Adam's small steps: use '16-mixed', or one of the bf16 kinds")


def averaged_copies(trainer: Trainer) -> Iterator[LightningModule]:
    """The copies that averaging callbacks made of the module before the passes had run."""
    for callback in _callbacks(trainer):
        average = private.average_of(callback)
        if isinstance(copy := getattr(average, "module", average), LightningModule):
            yield copy


def spare_flags(trainer: Trainer) -> None:
    """Have averaging callbacks copy the masks and counters among the buffers, which have no average."""
    for callback in _callbacks(trainer):
        if isinstance(average := private.average_of(callback), swa_utils.AveragedModel):
            if average.multi_avg_fn is not None:
                average.multi_avg_fn = partial(_average_all, average.multi_avg_fn)
            else:
                average.avg_fn = partial(_average_one, average.avg_fn or swa_utils.get_swa_avg_fn())


def _average_one(average: Callable[..., Tensor], mean: Tensor, current: Tensor, count: Any) -> Tensor:
    return average(mean, current, count) if mean.is_floating_point() else current


def _average_all(average: Callable[..., None], means: list[Tensor], currents: list[Tensor], count: Any) -> None:
    if means[0].is_floating_point():
        return average(means, currents, count)
    for mean, current in zip(means, currents, strict=True):
        mean.copy_(current)


def saved_nothing(trainer: Any) -> bool:
    savers = [each for each in trainer.checkpoint_callbacks if isinstance(each, callbacks.ModelCheckpoint)]
    wanted = any(each.save_top_k for each in savers) and trainer.global_step > 0 and not trainer.fast_dev_run
    return wanted and not any(each.best_model_path or each.last_model_path for each in savers)


def _callbacks(trainer: Trainer) -> list[callbacks.Callback]:
    return list(trainer.callbacks)  # type: ignore[attr-defined]
