"""The two LightningModules."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional
from torchmetrics import MeanMetric, MetricCollection
from torchmetrics.classification import BinaryAccuracy, BinaryAUROC, MulticlassAccuracy, MulticlassAUROC

from islet_torch.fitting.report import FitReport
from islet_torch.lightning.metrics import R2
from islet_torch.lightning.module import ISLETModule

Rank = int | Sequence[int] | Literal["auto"]


class ISLETRegressor(ISLETModule):
    """Least squares. Logs ``loss`` (mean squared error) and ``r2`` for train, val and test."""

    def __init__(
        self, shape: Sequence[int] | None = None, rank: Rank = 3, *, out_features: int | None = None, **options: Any
    ) -> None:
        """Build the module.

        Args:
            shape: the shape of one sample. The command line takes it from the data.
            rank: an int, one int for each mode, or "auto".
            out_features: the number of responses, if there are several.
        """
        super().__init__(**options)
        self._build(out_features, MetricCollection({"loss": MeanMetric(), "r2": R2()}, compute_groups=False))

    def _targets(self, y: Tensor, output: Tensor) -> Tensor:
        return y.reshape(output.shape).to(torch.promote_types(output.dtype, torch.float32))

    def _loss(self, output: Tensor, targets: Tensor) -> Tensor:
        return functional.mse_loss(output.to(targets.dtype), targets)

    def _prediction(self, output: Tensor) -> Tensor:
        return output


class ISLETClassifier(ISLETModule):
    """Logistic or multinomial regression. Logs ``loss``, ``auc`` and ``accuracy`` for train, val and test."""

    def __init__(
        self,
        shape: Sequence[int] | None = None,
        rank: Rank = 3,
        *,
        n_classes: int = 2,
        lasso: float | Literal["auto"] | None = None,
        class_weight: Literal["balanced"] | Sequence[float] | None = None,
        **options: Any,
    ) -> None:
        """Build the module.

        Args:
            shape: the shape of one sample. The command line takes it from the data.
            rank: an int, one int for each mode, or "auto".
            n_classes: labels run from 0 to this number less one. Two classes have one logit.
            lasso: an L1 penalty on the core in place of the ridge penalty.
            class_weight: "balanced", or one weight for each class. Fine-tuning and the logged loss use it too.
        """
        super().__init__(**options)
        if n_classes < 2:
            raise ValueError(f"n_classes must be at least 2; got {n_classes}")
        self._binary = n_classes == 2
        auc = BinaryAUROC() if self._binary else MulticlassAUROC(n_classes)
        accuracy = BinaryAccuracy() if self._binary else MulticlassAccuracy(n_classes, average="micro")
        metrics = MetricCollection({"loss": MeanMetric(), "auc": auc, "accuracy": accuracy}, compute_groups=False)
        family = "binomial" if self._binary else "multinomial"
        self._build(None if self._binary else n_classes, metrics, family=family, lasso=lasso, class_weight=class_weight)
        self.class_weights: Tensor
        self.register_buffer("class_weights", torch.ones(n_classes))

    def adopt(self, state: dict[str, Tensor], report: FitReport) -> None:
        super().adopt(state, report)
        self.class_weights.copy_(torch.tensor(report.class_weights))

    def _targets(self, y: Tensor, output: Tensor) -> Tensor:
        return y.reshape(len(output)).long()

    def _loss(self, output: Tensor, targets: Tensor) -> Tensor:
        if self._binary:
            losses = functional.binary_cross_entropy_with_logits(output, targets.to(output.dtype), reduction="none")
        else:
            losses = functional.cross_entropy(output, targets, reduction="none")
        return (losses * self.class_weights[targets]).mean()

    def _prediction(self, output: Tensor) -> Tensor:
        return output.sigmoid() if self._binary else output.softmax(-1)
