"""Scoring out-of-fold predictions, and the baseline that has no images."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from islet_torch.sketching.moments import side_basis
from islet_torch.solvers.logistic import LogisticRows, minimise
from islet_torch.solvers.logistic_problem import SIDE_RIDGE


@dataclass(frozen=True)
class Scores:
    """How well one model predicted the held-out samples.

    Attributes:
        predictions: (repeats, samples) or (repeats, samples, outputs): responses or probabilities.
        metrics: ``auc`` and ``accuracy``, or ``r2``: each repeat's pooled score, averaged over the
            repeats. Under the same name with ``_std``, the standard deviation over single folds.
        by_repeat: each repeat's pooled scores.
    """

    predictions: Tensor
    metrics: dict[str, float]
    by_repeat: dict[str, list[float]]

    @classmethod
    def of(cls, outputs: Tensor, y: Tensor, folds: Tensor, family: str) -> "Scores":
        """Score a model's ``outputs`` (repeats, samples, outputs), which are logits for a classifier."""
        link = {"gaussian": outputs, "binomial": outputs.sigmoid(), "multinomial": outputs.softmax(-1)}
        predictions = link[family]
        pooled = [_measure(each, y, family) for each in predictions]
        single = [
            _measure(each[own == fold], y[own == fold], family)
            for each, own in zip(predictions, folds, strict=True)
            for fold in own.unique()
        ]
        by_repeat, metrics = {name: [each[name] for each in pooled] for name in pooled[0]}, dict[str, float]()
        for name, values in by_repeat.items():
            # A fold with one class or one sample has no score of its own.
            spread = torch.tensor([each[name] for each in single])
            spread = spread[spread.isfinite()]
            metrics |= {
                name: sum(values) / len(values),
                f"{name}_std": float(spread.std()) if len(spread) > 1 else torch.nan,
            }
        return cls(predictions.squeeze(-1), metrics, by_repeat)


def r2(errors: Tensor, targets: Tensor) -> Tensor:
    """The mean over the responses of the share of variance explained."""
    return (1 - errors.square().mean(0) / targets.var(0, correction=0)).mean()


def _measure(predictions: Tensor, y: Tensor, family: str) -> dict[str, float]:
    from torchmetrics.functional.classification import binary_auroc

    if family == "gaussian":
        targets = y.reshape(predictions.shape)
        return {"r2": float(r2(predictions - targets, targets))}
    labels = _indicators(y, family, predictions.shape[1]).long()
    areas = [binary_auroc(p, own) for p, own in zip(predictions.T, labels.T, strict=True) if 0 < own.sum() < len(own)]
    correct = predictions.argmax(1) == y if family == "multinomial" else (predictions > 0.5) == labels
    return {"auc": float(torch.tensor(areas).mean()), "accuracy": float(correct.double().mean())}


def _indicators(y: Tensor, family: str, outputs: int) -> Tensor:
    return one_hot(y.long(), outputs).double() if family == "multinomial" else y.reshape(len(y), outputs)


def covariates_only(covariates: Tensor | None, y: Tensor, folds: Tensor, family: str, outputs: int) -> Tensor:
    """Out-of-fold outputs (repeats, samples, outputs) of a regression on the intercept and covariates."""
    side, targets = torch.ones(len(y), 1, dtype=torch.float64), _indicators(y, family, outputs)
    if covariates is not None:
        side = torch.cat([side, covariates - covariates[0]], dim=1)
    result = targets.new_empty(len(folds), len(y), outputs)
    for repeat, own in enumerate(folds):
        for fold in own.unique():
            training = own != fold
            standard = side @ side_basis(side[training].T @ side[training] / training.sum(), bias=True)
            known, width = standard[training], standard.shape[1]
            if family == "gaussian":
                weights = targets[training].T @ known / len(known)
            else:
                positions = list(torch.arange(outputs * width).reshape(outputs, width))
                rows = LogisticRows(
                    [known] * outputs, positions, targets[training], known.new_ones(len(known)), family == "multinomial"
                )
                start = known.new_zeros(outputs * width)
                weights = minimise(rows.derivatives, start, start + SIDE_RIDGE)[0].reshape(outputs, width)
            result[repeat, ~training] = standard[~training] @ weights.T
    return result
