"""What the regression and classification modules share: the passes, then an ordinary training loop."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import deepcopy
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor, nn
from torchmetrics import MetricCollection

from islet_torch.fitting.options import MEMORY_LIMIT, Options
from islet_torch.fitting.report import FitReport
from islet_torch.layer import ISLETLayer
from islet_torch.lightning.dashboard import log_fit
from islet_torch.lightning.data_module import PARTS, plain
from islet_torch.lightning.fine_tuning import calibrate, padded_state
from islet_torch.lightning.loaders import training_batches
from islet_torch.passes.batches import as_tensor, backbone_input, unpack
from islet_torch.passes.sources import unpadded_length
from islet_torch.state import FORMAT_VERSION, check_version


class ISLETModule(LightningModule, ABC):
    """A head that ``trainer.fit`` estimates by ISLET, and then keeps fixed or fine-tunes."""

    layer: ISLETLayer
    fitted: Tensor
    noise_std: Tensor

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
        keys: Sequence[str] | None = None,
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
            max_rank: where rank="auto" starts.
            memory_limit: the largest Gram matrix to allow, in bytes.
            fine_tune: train the head by Adam after the passes. If nothing trains, the run ends after one epoch.
            learning_rate: how far one step of one of the head's parameters may move the predictions,
                in units of the noise level (of logits, for a classifier).
            backbone: a module whose output is the head's input. Give it again to load_from_checkpoint.
            train_backbone: train the backbone too. Otherwise it is frozen, in eval mode.
            backbone_learning_rate: Adam's ordinary learning rate for the backbone.
            keys: where batches are dictionaries, the keys of x, y and the covariates.
        """
        super().__init__()
        if train_backbone and backbone is None:
            raise ValueError("train_backbone=True needs a backbone")
        self.save_hyperparameters(ignore=["backbone"])
        self.hparams.update(plain(dict(self.hparams)))
        self.backbone = backbone if backbone is None or train_backbone else backbone.requires_grad_(False).eval()
        self.report: FitReport | None = None
        self.encoding: dict[str, Any] | None = None
        self.register_buffer("fitted", torch.tensor(False))
        self.register_buffer("noise_std", torch.tensor(1.0))
        # DDP refuses a module with nothing to train, so every loss depends on this, by a factor of zero.
        self.anchor = nn.Parameter(torch.zeros(()))
        self._counted: dict[tuple[str, int], int] = {}
        self._inputs: tuple[Tensor, Tensor | None] | None = None

    def _build(self, out_features: int | None, metrics: MetricCollection, **task: Any) -> None:
        settings = self.hparams
        if settings["shape"] is None:
            raise ValueError("shape is missing: give the shape of one sample, or of the backbone's output for one")
        names = ("passes", "ridge", "sparse_modes", "sparse_penalty", "whiten", "max_rank", "memory_limit")
        self._options = {name: settings[name] for name in names} | task
        form = {"n_covariates": settings["n_covariates"], "bias": settings["bias"], "out_features": out_features}
        self.layer = ISLETLayer(settings["shape"], settings["rank"], **form)
        Options(**self._options).check(self.layer.describe())
        if settings["max_rank"] is not None:
            self.layer.load_state_dict(ISLETLayer(settings["shape"], settings["max_rank"], **form).state_dict())
        self.layer.requires_grad_(settings["fine_tune"])
        self.metrics = nn.ModuleDict({f"{stage}_": metrics.clone(prefix=f"{stage}_") for stage in PARTS})

    @abstractmethod
    def _targets(self, y: Tensor, output: Tensor) -> Tensor:
        """``y`` in the shape and type that the loss and the metrics take."""

    @abstractmethod
    def _loss(self, output: Tensor, targets: Tensor) -> Tensor: ...

    @abstractmethod
    def _prediction(self, output: Tensor) -> Tensor: ...

    def forward(self, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        """The responses, or a classifier's logits."""
        return self._head(self._features(x), covariates)

    def train(self, mode: bool = True) -> "ISLETModule":
        super().train(mode)
        if self.backbone is not None and not self.hparams["train_backbone"]:
            self.backbone.eval()
        return self

    def on_fit_start(self) -> None:
        """Run the passes, unless they have been run. This is the first hook that knows of a restored checkpoint."""
        if self.fitted:
            return
        fitted = deepcopy(self.layer)
        report = fitted.fit(
            training_batches(self),
            **self._options,
            backbone=self.backbone,
            keys=self.hparams["keys"],
            distributed=self.trainer.world_size > 1,
            progress=self.trainer.progress_bar_callback is not None,
        )
        # DDP has already sized its buffers for the parameters that train.
        keep_shapes = self.trainer.world_size > 1 and self.hparams["fine_tune"]
        self.adopt(padded_state(fitted, self.layer) if keep_shapes else fitted.state_dict(), report)
        self.encoding = getattr(getattr(self.trainer, "datamodule", None), "encoding", None)
        rank_zero_info(str(report))
        if self.trainer.is_global_zero:
            log_fit(self.trainer.loggers, fitted, report)

    def adopt(self, state: dict[str, Tensor], report: FitReport) -> None:
        """Take the state of a layer that was fitted elsewhere, so that ``trainer.fit`` skips the passes."""
        self.layer.load_state_dict(state)
        self.report = report
        self.fitted.fill_(True)
        self.noise_std.fill_(report.noise_std if report.noise_std > 0 else 1.0)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Frozen parameters are listed too, so that a fixed run's checkpoint can be resumed to fine-tune.
        rest = [self.anchor, *([] if self.backbone is None else self.backbone.parameters())]
        head: list[dict[str, Any]] = [
            {"params": [parameter], "lr": 0.0, "eps": 1e-18, "unit": None} for parameter in self.layer.parameters()
        ]
        return torch.optim.Adam([{"params": rest}, *head])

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
        return self._step("train", batch, self.trainer.train_dataloader) + 0 * self.anchor

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._step("val", batch, self.trainer.val_dataloaders, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._step("test", batch, self.trainer.test_dataloaders, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The responses, or a classifier's probabilities. The batch needs no labels."""
        x, _, covariates, _ = unpack(batch, self.hparams["keys"], labelled=False)
        return self._prediction(self(x, covariates))

    def on_train_epoch_end(self) -> None:
        self._log_metrics("train")
        if not (self.hparams["fine_tune"] or self.hparams["train_backbone"]):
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
        self.encoding = checkpoint["islet"]["encoding"]

    def _features(self, x: Tensor) -> Tensor:
        return x if self.backbone is None else self.backbone(backbone_input(self.backbone, x, self.layer.core))

    def _head(self, features: Tensor, covariates: Tensor | None) -> Tensor:
        # In bfloat16 the rounding error of a sum over every voxel can exceed the noise.
        with torch.autocast(self.device.type, enabled=False):
            return self.layer(features, covariates)  # type: ignore[no-any-return]

    def _step(self, stage: str, batch: Any, loaders: Any, index: int = 0) -> Tensor:
        x, y, covariates, _ = unpack(batch, self.hparams["keys"])
        features = self._features(as_tensor(x, "x"))
        output = self._head(features, covariates)
        targets = self._targets(as_tensor(y, "y"), output)
        if stage == "train":
            waiting = self.hparams["fine_tune"] and self.trainer.optimizers[0].param_groups[-1]["unit"] is None
            self._inputs = (features.detach(), covariates) if waiting else None
        # A DistributedSampler ends a short shard with a repeat, which must not count again.
        limit = unpadded_length(
            loaders[index] if isinstance(loaders, list | tuple) and index < len(loaders) else loaders
        )
        before = self._counted.get((stage, index), 0)
        own = len(output) if limit is None else max(0, min(len(output), limit - before))
        self._counted[stage, index] = before + own
        if own:
            self._update(self._metrics(stage), output[:own].detach().float(), targets[:own])
        return self._loss(output, targets)

    def _metrics(self, stage: str) -> MetricCollection:
        return self.metrics[f"{stage}_"]  # type: ignore[return-value]

    def _update(self, metrics: MetricCollection, output: Tensor, targets: Tensor) -> None:
        for name, metric in metrics.items(keep_base=True):
            if name == "loss":
                metric.update(self._loss(output, targets), len(output))
            else:
                metric.update(self._prediction(output), targets)

    def _log_metrics(self, stage: str) -> None:
        own = sum(self._counted.pop(key) for key in list(self._counted) if key[0] == stage)
        count = self.trainer.strategy.reduce(torch.tensor(float(own), device=self.device), reduce_op="sum")
        metrics = self._metrics(stage)
        # One sample has no R² or AUC.
        values = {name: metric.compute() for name, metric in metrics.items() if count > 1 or name.endswith("loss")}
        self.log_dict(
            {name: value.float() for name, value in values.items()} if count else {},
            prog_bar=stage == "val",
            sync_dist=True,
        )
        metrics.reset()
