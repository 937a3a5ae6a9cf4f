"""Metrics under many weightings of the samples at once, as resampling and single folds need them."""

import torch
from torch import Tensor

from islet_torch.solvers.families import has_classes

# Each metric's name in words, and the least and most that it can be.
METRICS = {
    "auc": ("AUC", 0.0, 1.0),
    "accuracy": ("accuracy", 0.0, 1.0),
    "balanced_accuracy": ("balanced accuracy", 0.0, 1.0),
    "sensitivity": ("sensitivity", 0.0, 1.0),
    "specificity": ("specificity", 0.0, 1.0),
    "brier": ("Brier score", 0.0, 2.0),
    "r2": ("R²", -torch.inf, 1.0),
    "mae": ("mean absolute error", 0.0, torch.inf),
    "correlation": ("correlation", -1.0, 1.0),
}


def main_metric(family: str) -> str:
    return "auc" if has_classes(family) else "r2"


def measure(predictions: Tensor, targets: Tensor, family: str, weights: Tensor) -> dict[str, Tensor]:
    """Each metric (weightings,) of ``predictions`` and ``targets`` (samples, outputs).

    ``weights`` is (weightings, samples).
    Several outputs or classes are averaged. A metric that a weighting leaves undefined is NaN.
    """
    shares = weights / weights.sum(1, keepdim=True)
    errors = predictions - targets
    if not has_classes(family):
        p, t = predictions - predictions[0], targets - targets[0]
        spread_p, spread_t, joint = (
            shares @ (a * b) - (shares @ a) * (shares @ b) for a, b in ((p, p), (t, t), (p, t))
        )
        spread_t = torch.where(spread_t > 1e-12 * (shares @ t.square()), spread_t, torch.nan)
        spread_p = torch.where(spread_p > 1e-12 * spread_t, spread_p, torch.nan)
        return {
            "r2": (1 - shares @ errors.square() / spread_t).mean(1),
            "mae": (shares @ errors.abs()).mean(1),
            "correlation": (joint / (spread_p * spread_t).sqrt()).mean(1),
        }
    exclusive = family == "multinomial"
    chosen = torch.eye(targets.shape[1])[predictions.argmax(1)] if exclusive else predictions > 0.5
    hits, rejections = targets * chosen, (1 - targets) * (1 - chosen.to(targets))
    sensitivity = (shares @ hits / (shares @ targets)).nanmean(1)
    specificity = (shares @ rejections / (shares @ (1 - targets))).nanmean(1)
    return {
        "auc": torch.stack([_auc(p, t, shares) for p, t in zip(predictions.T, targets.T, strict=True)]).nanmean(0),
        "accuracy": shares @ (hits.sum(1) if exclusive else (hits + rejections).mean(1)),
        "balanced_accuracy": sensitivity if exclusive else (sensitivity + specificity) / 2,
        "sensitivity": sensitivity,
        "specificity": specificity,
        "brier": shares @ (errors.square().sum(1) if exclusive else errors.square().mean(1)),
    }


def roc(chances: Tensor, labels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The false and true positive rates (weightings, thresholds), from 0 to 1."""
    levels, index = (-chances).unique(return_inverse=True)
    false, true = (
        weights.new_zeros(len(levels) + 1, len(weights)).index_add_(0, index + 1, (weights * own).T).cumsum(0).T
        for own in (1 - labels, labels)
    )
    return false / false[:, -1:], true / true[:, -1:]


def _auc(chances: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    false, true = roc(chances, labels, weights)
    return torch.trapezoid(true, false)
