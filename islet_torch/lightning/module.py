"""What the regression and classification modules share: the passes, then an ordinary training loop."""

import os
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from copy import deepcopy
from typing import Any, Literal, Self

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from islet_torch.fitting.options import MEMORY_LIMIT, Options
from islet_torch.fitting.report import FitReport
from islet_torch.layer import ISLETLayer
from islet_torch.lightning import trainer_settings
from islet_torch.lightning.dashboard import log_fit
from islet_torch.lightning.data_module import plain
from islet_torch.lightning.fine_tuning import calibrate, padded_state
from islet_torch.lightning.loaders import training_batches
from islet_torch.lightning.metrics import Epoch, Scored
from islet_torch.passes.alarms import not_finite
from islet_torch.passes.batches import as_tensor, backbone_input, moved, precise_device, unpack
from islet_torch.passes.scalars import checked, shaped
from islet_torch.passes.team import Team
from islet_torch.sketching.moments import Columns
from islet_torch.solvers.families import GENERALISED, expected
from islet_torch.state import FORMAT_VERSION, check_version

UNFITTED = "this module has not been fitted, so its head is random: call trainer.fit first, or load a checkpoint"


class ISLETModule(LightningModule):
    """A head that ``trainer.fit`` estimates by ISLET, and then keeps fixed or fine-tunes."""

    layer: ISLETLayer
    fitted: Tensor
    noise_std: Tensor
    # Whether the fit was a debugging run's, which the next run repeats.
    _trial = False
    _resume: str | None = None

    def __init__(
        self,
        *,
        n_covariates: int = 0,
        bias: bool = True,
        passes: int | Literal["auto"] = 2,
        ridge: float | Literal["auto"] = "auto",
        sparse_modes: Sequence[int] = (),
        sparse_penalty: float | Literal["auto"] = "auto",
        whiten: bool = False,
        max_rank: int | Sequence[int] | None = None,
        memory_limit: float = MEMORY_LIMIT,
        fine_tune: bool = False,
        learning_rate: float = 0.003,
        backbone: nn.Module | None = None,
        train_backbone: bool = False,
        backbone_learning_rate: float = 1e-4,
        keys: Sequence[str | None] | None = None,
        sketch: Literal["auto", "importance", "wide"] = "auto",
        resume: str | None = None,
    ) -> None:
        """Set the options that every task has.

        Args:
            n_covariates: the number of scalar covariates beside the tensor.
            bias: whether there is an intercept.
            passes: how often the ISLET fit reads the data, or "auto".
            ridge: the penalty on the coefficient's squared norm.
            sparse_modes: the modes in which most rows of the coefficient are zero.
            sparse_penalty: the group lasso's penalty.
            whiten: estimate and undo the correlation along each mode.
            max_rank: the most that rank="auto" may choose.
            memory_limit: the largest Gram matrix to allow, in bytes.
            fine_tune: train the head by Adam after the passes. If nothing trains, the run ends after one epoch.
            learning_rate: how far one step of one of the head's parameters may move the predictions,
                in units of the noise level (of logits, for a classifier).
            backbone: a module whose output is the head's input. Give it again to load_from_checkpoint.
            train_backbone: train the backbone too. Otherwise it is frozen, in eval mode.
            backbone_learning_rate: Adam's ordinary learning rate for the backbone.
            keys: where batches are dictionaries, the keys of x, y, any covariates (or None) and any weights.
            sketch: "importance" for the paper's directions, "wide" for the images' own eigenvectors.
            resume: a file for the progress after each pass, from which a run that was cut off carries on.
        """
        super().__init__()
        if train_backbone and backbone is None:
            raise ValueError("train_backbone=True needs a backbone")
        if backbone is not None and not isinstance(backbone, nn.Module):
            raise TypeError(f"backbone must be a torch.nn.Module; got {type(backbone).__name__}")
        self.save_hyperparameters(ignore=["backbone", "resume"])
        self._resume = resume and os.fspath(resume)
        self.hparams.update(plain(dict(self.hparams)))
        self.backbone = backbone if backbone is None or train_backbone else backbone.requires_grad_(False).eval()
        self.report: FitReport | None = None
        self.encoding: dict[str, Any] | None = None
        self.register_buffer("fitted", torch.tensor(False))
        self.register_buffer("noise_std", torch.tensor(1.0))
        # DDP refuses a module with nothing to train, so every loss depends on this, by a factor of zero.
        self.anchor = nn.Parameter(torch.zeros(()))
        self._epochs, self._undo = defaultdict[str, Epoch](Epoch), ExitStack()
        self._inputs: tuple[Tensor, Tensor | None] | None = None

    @classmethod
    def load_from_checkpoint(cls, *arguments: Any, **options: Any) -> Self:
        """As in Lightning, except that nothing in the checkpoint can name a class to build or a file to write."""
        own: dict[str, Any] = {"_instantiator": None, "backbone": None, "resume": None}
        return super().load_from_checkpoint(*arguments, **own | options)

    def _build(self, out_features: int | None, **task: Any) -> None:
        settings = self.hparams
        if settings["shape"] is None:
            raise ValueError("shape is missing: give the shape of one sample, or of the backbone's output for one")
        names = ("passes", "ridge", "sparse_modes", "sparse_penalty", "whiten", "max_rank", "memory_limit", "sketch")
        self._options = {name: settings[name] for name in names} | task
        form = {"n_covariates": settings["n_covariates"], "bias": settings["bias"], "out_features": out_features}
        self.layer = ISLETLayer(settings["shape"], settings["rank"], **form)
        Options(**self._options).check(self.layer.describe())
        if settings["max_rank"] is not None:
            self.layer.load_state_dict(ISLETLayer(settings["shape"], settings["max_rank"], **form).state_dict())
        self.layer.requires_grad_(settings["fine_tune"])

    @property
    def _family(self) -> str:
        return str(self._options.get("family", "gaussian"))

    @property
    def _columns(self) -> Columns:
        return Columns(self.layer.bias is not None, self.layer.n_covariates, self.layer.out_features or 1)

    @property
    def _trains(self) -> bool:
        return bool(self.hparams["fine_tune"] or self.hparams["train_backbone"])

    def _is_fitted(self) -> bool:
        return bool(self.fitted) and not self.layer.was_reset

    def _losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Each sample's loss (samples,), from ``outputs`` and ``targets`` (samples, outputs)."""
        return GENERALISED[self._family].loss(outputs, targets)

    def forward(self, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        """The responses, or a classifier's logits, or the logarithms of counts."""
        if not (torch.compiler.is_compiling() or self._trainer or self._is_fitted()):
            warnings.warn(UNFITTED, stacklevel=2)
        return self._head(self._features(x), covariates)

    def train(self, mode: bool = True) -> "ISLETModule":
        super().train(mode)
        if self.backbone is not None and not self.hparams["train_backbone"]:
            self.backbone.eval()
        return self

    def setup(self, stage: str) -> None:
        if stage == "fit":
            trainer_settings.check(self.trainer, self.layer, self._trains)

    def on_fit_start(self) -> None:
        """Run the passes, unless they have been run. This is the first hook that knows of a restored checkpoint."""
        trainer = self.trainer
        trainer_settings.spare_flags(trainer)
        self._epochs.clear()
        if self._trial or not self._is_fitted():
            self._run_passes()
        elif not (self._trains or trainer.ckpt_path):
            rank_zero_warn(
                "this module is already fitted and nothing in it trains, so it stays as it is: to fit it again, call "
                "its layer.reset_parameters() first"
            )
        if not self._trains:
            self._undo.enter_context(trainer_settings.validating_once(trainer))

    def on_fit_end(self) -> None:
        self._undo.close()
        if not self._trains and trainer_settings.saved_nothing(self.trainer):
            rank_zero_warn(
                "a fixed head stops after one epoch, before ModelCheckpoint's interval had come: remove its "
                "every_n_epochs, every_n_train_steps or train_time_interval, or call trainer.save_checkpoint"
            )

    def _run_passes(self) -> None:
        # A new fit reads its data afresh, not as an earlier one did.
        trainer, fitted, self.encoding = self.trainer, deepcopy(self.layer), None
        source, limit = self._team().together(lambda: training_batches(self, self.hparams["keys"]))
        # DDP has already sized its buffers for the parameters that train.
        keep_shapes = trainer.world_size > 1 and self.hparams["fine_tune"]
        room = [factor.shape[1] for factor in self.layer.factors]
        options: dict[str, Any] = self._options | {
            "backbone": self.backbone,
            "distributed": trainer.world_size > 1,
            "progress": trainer.progress_bar_callback is not None,
            "resume": self._resume,
        }
        try:
            report = fitted.fit(source, **options)
            if keep_shapes and any(chosen > most for chosen, most in zip(report.rank, room, strict=True)):
                rank_zero_warn(f"the rank {report.rank} is fitted again within {room}, for DDP: set max_rank instead")
                options["max_rank"] = room
                report = fitted.fit(source, **options)
        except ValueError as error:
            if not limit:
                raise
            raise ValueError(f"{error} ({limit})") from error
        state = padded_state(fitted, self.layer) if keep_shapes else fitted.state_dict()
        for module in (self, *trainer_settings.averaged_copies(trainer)):
            module.adopt(state, report)  # type: ignore[operator]
        self._trial = bool(trainer.fast_dev_run or trainer.overfit_batches)  # type: ignore[attr-defined]
        self.encoding = getattr(getattr(trainer, "datamodule", None), "encoding", None)
        rank_zero_info(str(report))
        if limit:
            rank_zero_warn(limit)
        if trainer.is_global_zero:
            log_fit(trainer.loggers, fitted, report)

    def adopt(self, state: dict[str, Tensor], report: FitReport) -> None:
        """Take the state of a layer that was fitted elsewhere, so that ``trainer.fit`` skips the passes."""
        self.layer.load_state_dict(state)
        self.report, self._trial = report, False
        self.fitted.fill_(True)
        self.noise_std.fill_(report.noise_std if report.noise_std > 0 else 1.0)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Frozen parameters are listed too, so that a fixed run's checkpoint can be resumed to fine-tune.
        rest = [self.anchor, *([] if self.backbone is None else self.backbone.parameters())]
        head: list[dict[str, Any]] = [
            {"params": [parameter], "lr": 0.0, "eps": 1e-18, "unit": None} for parameter in self.layer.parameters()
        ]
        # In float16 Adam's usual epsilon is zero, and the anchor would become NaN.
        return torch.optim.Adam([{"params": rest, "eps": max(1e-8, torch.finfo(self.anchor.dtype).tiny)}, *head])

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        rest, *head = optimizer.param_groups
        rest["lr"] = self.hparams["backbone_learning_rate"]
        if self._inputs is not None:
            calibrate(self.layer, head, *self._inputs, self.trainer.strategy)
        for group in head if self.hparams["fine_tune"] else ():
            group["lr"] = self.hparams["learning_rate"] * self._noise * (group["unit"] or 0.0)

    def on_train_start(self) -> None:
        self._noise = float(self.noise_std)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._step("train", batch, batch_idx, self.trainer.train_dataloader) + 0 * self.anchor

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._step("val", batch, batch_idx, self.trainer.val_dataloaders, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._step("test", batch, batch_idx, self.trainer.test_dataloaders, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The responses, counts or probabilities; NaN for a sample that is not finite. The batch needs no labels."""
        x, _, covariates, _ = unpack(batch, self.hparams["keys"], labelled=False)
        output = self(x, covariates)
        return expected(torch.where(output.isfinite(), output, torch.nan), self._family)

    def on_predict_start(self) -> None:
        if not self._is_fitted():
            rank_zero_warn(UNFITTED)

    def on_validation_start(self) -> None:
        self._epochs.pop("val", None)
        self.on_predict_start()

    def on_test_start(self) -> None:
        self._epochs.pop("test", None)
        self.on_predict_start()

    def on_train_epoch_end(self) -> None:
        self._log_metrics("train")
        if not self._trains:
            self.trainer.should_stop = True

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["islet"] = {
            "format_version": FORMAT_VERSION,
            "module": type(self).__name__,
            "encoding": self.encoding,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "islet" not in checkpoint:
            raise ValueError("this checkpoint was not saved by an islet-torch module")
        check_version(checkpoint["islet"]["format_version"])
        if self.backbone is None and any(key.startswith("backbone.") for key in checkpoint["state_dict"]):
            raise ValueError(
                "this checkpoint has a backbone's weights: pass a module of the same architecture as backbone="
            )
        for name, own in self.layer.state_dict().items() if self.hparams["rank"] != "auto" else ():
            if (saved := checkpoint["state_dict"].get(f"layer.{name}", own)).shape != own.shape:
                raise ValueError(
                    f"the checkpoint's {name} has shape {tuple(saved.shape)}, but this model's has {tuple(own.shape)}: "
                    "leave the model's class, shape and rank as they were in the fit"
                )
        self.encoding, self._trial = checkpoint["islet"]["encoding"], False

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.layer.was_reset:
            destination[prefix + "fitted"] = torch.zeros_like(self.fitted)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["_modules"].pop("metrics", None)
        super().__setstate__(state | {"_epochs": defaultdict(Epoch), "_undo": ExitStack()})  # type: ignore[no-untyped-call]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_epochs": None, "_undo": None}

    def _on_before_batch_transfer(self, batch: Any, dataloader_idx: int = 0) -> Any:
        """Lightning moves a batch as it is, but some devices have no float64. The public hook is the user's."""
        batch = super()._on_before_batch_transfer(batch, dataloader_idx)
        if precise_device(self.device).type == self.device.type:
            return batch
        return apply_to_collection(batch, Tensor, lambda each: each.float() if each.dtype == torch.float64 else each)

    def _team(self) -> Team:
        return Team(self.device, self.trainer.world_size > 1)

    def _features(self, x: Any) -> Tensor:
        x = as_tensor(x, "x") if isinstance(x, np.ndarray) else x
        if self.backbone is None:
            return moved(x, self.layer.core.device, self.layer.core.dtype)
        features: Tensor = self.backbone(backbone_input(self.backbone, x, self.layer.core))
        return features

    def _head(self, features: Tensor, covariates: Tensor | None) -> Tensor:
        # In bfloat16 the rounding error of a sum over every voxel can exceed the noise.
        with torch.autocast(self.device.type, enabled=False):
            return self.layer(features, self._beside(covariates))  # type: ignore[no-any-return]

    def _beside(self, covariates: Any) -> Any:
        core = self.layer.core
        return moved(covariates, core.device, core.dtype) if isinstance(covariates, Tensor) else covariates

    def _step(self, stage: str, batch: Any, number: int, loaders: Any, index: int = 0) -> Tensor:
        """Read and check a batch as the passes do, keep its scores, and return its loss."""
        raw, epoch = unpack(batch, self.hparams["keys"], place=f"batch {number}"), self._epochs[stage]
        features, columns = self._features(raw.x), self._columns
        dtype, numbers = torch.promote_types(self.layer.core.dtype, torch.float32), [(epoch.seen[index], number)]
        covariates, y, weights = (
            moved(each, features.device, dtype) for each in shaped(raw, len(features), columns, self._family, number)
        )
        outputs = self._head(features, covariates).reshape(len(features), columns.outputs).to(dtype)
        targets = checked(covariates, y, weights, self._family, columns.outputs, epoch.alarms, numbers)
        epoch.alarms.require(outputs.isfinite().all(), not_finite("x", raw.x, numbers[0][0], numbers))
        if stage == "train":
            waiting = self.hparams["fine_tune"] and self.trainer.optimizers[0].param_groups[-1]["unit"] is None
            self._inputs = (features.detach(), covariates) if waiting else None
        losses = self._losses(outputs, targets)
        weights = weights[:, 0] if weights.numel() else torch.ones_like(losses)
        epoch.add(Scored(outputs, targets, losses, weights), loaders, index)
        return (losses * weights).mean()

    def _log_metrics(self, stage: str) -> None:
        scores = self._epochs.pop(stage, Epoch()).scores(self._family, self._team())
        values = {f"{stage}_{name}": torch.tensor(value, dtype=torch.float32) for name, value in scores.items()}
        self.log_dict({name: each.to(self.device) for name, each in values.items()}, stage == "val", sync_dist=True)
