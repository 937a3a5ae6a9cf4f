"""Scoring out-of-fold predictions, and how sure those scores are."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from islet_torch.solvers.families import GENERALISED, expected, has_classes
from islet_torch.study.design import Design
from islet_torch.study.metrics import METRICS, main_metric, measure

RESAMPLES = 1000
# The folds' models share most of their training samples, so held-out errors move together, which resampling
# cannot see (Bates, Hastie and Tibshirani 2024). Intervals are this much wider for it.
# AUC needs more, because under a weak signal it also suffers most from the folds' smaller training sets.
WIDENING, AUC_WIDENING = 1.3, 1.6
# Under a weak signal the predictions barely vary, but another draw of subjects would give another model. That moves
# AUC or R² by about this much over the number of samples.
REFITTING = 4
# Weightings are measured in pieces of about this many numbers.
PIECE = 2**21

Interval = tuple[float, float]


@dataclass(frozen=True)
class Scores:
    """How well one model predicted the held-out samples.

    Attributes:
        predictions: (repeats, samples) or (repeats, samples, outputs): responses, counts or probabilities.
        metrics: ``auc``, ``accuracy``, ``balanced_accuracy``, ``sensitivity``, ``specificity`` and ``brier``;
            or ``r2``, ``mae`` and ``correlation``. Each repeat's pooled score, averaged over the repeats.
            Under the same name with ``_std``, the standard deviation over single folds.
        by_repeat: each repeat's pooled scores.
    """

    predictions: Tensor
    metrics: dict[str, float]
    by_repeat: dict[str, list[float]]
    # The predictions (repeats, samples, outputs) as they were scored.
    scored: Tensor = field(default=torch.empty(0), repr=False)

    @classmethod
    def of(cls, outputs: Tensor, design: Design, balanced: bool = False) -> "Scores":
        """Score a model's ``outputs`` (repeats, samples, outputs), before the link.

        ``balanced`` says that it was fitted with balanced class weights.
        """
        scored = expected(outputs if balanced else _levelled(outputs, design), design.family)
        weights, targets, measured = design.weights_or_ones, design.targets, []
        for predictions, own in zip(scored, design.folds, strict=True):
            weightings = torch.cat([weights[None], weights * (own == own.unique()[:, None])])
            measured.append(measure(predictions, targets, design.family, weightings))
        by_repeat, metrics = {name: [float(each[name][0]) for each in measured] for name in measured[0]}, {}
        for name, values in by_repeat.items():
            # A fold with one class or one sample has no score of its own.
            spread = torch.cat([each[name][1:] for each in measured])
            spread = spread[spread.isfinite()]
            metrics[name] = sum(values) / len(values)
            metrics[f"{name}_std"] = float(spread.std()) if len(spread) > 1 else torch.nan
        return cls(expected(outputs, design.family).squeeze(-1), metrics, by_repeat, scored)


def _levelled(outputs: Tensor, design: Design) -> Tensor:
    """Where folds are too small to hold every class, give all their models the same share of each.

    A model fitted without one patient expects fewer patients, so leave-one-out would rank even a constant model
    as always wrong (Parker, Günter and Bedo 2007).
    """
    if not has_classes(design.family):
        return outputs
    link, result = GENERALISED[design.family].link, outputs.clone()
    weighted = torch.cat([design.targets, torch.ones_like(design.targets[:, :1])], 1) * design.weights_or_ones[:, None]
    for repeat, own in enumerate(design.folds):
        held, whole = (
            weighted.new_zeros(int(own.max()) + 1, weighted.shape[1]).index_add_(0, own, weighted),
            weighted.sum(0),
        )
        if ((held[:, :-1] == 0) | (held[:, :-1] == held[:, -1:])).any(1).double().mean() > 0.5:
            training, overall = (
                link((each[..., :-1] / each[..., -1:]).clamp(1e-9, 1 - 1e-9)) for each in (whole - held, whole)
            )
            result[repeat] = (outputs[repeat] - training[own]).round(decimals=3) + overall
    return result


def resampled(scores: Scores, design: Design) -> dict[str, Tensor]:
    """Each metric (resamples,) on subjects, or groups, drawn with replacement. Every model gets the same draws."""
    targets = design.targets
    pieces = [[measure(each, targets, design.family, own) for each in scores.scored] for own in _draws(design)]
    return {
        name: torch.cat([torch.stack([each[name] for each in repeats]).mean(0) for repeats in pieces])
        for name in scores.by_repeat
    }


def _draws(design: Design) -> Iterator[Tensor]:
    random, units = np.random.default_rng([design.seed, 2**31]), design.units
    count, step = int(units.max()) + 1, max(1, PIECE // len(units))
    for first in range(0, RESAMPLES, step):
        times = random.multinomial(count, np.full(count, 1 / count), min(step, RESAMPLES - first))
        yield torch.from_numpy(times)[:, units] * design.weights_or_ones


def _interval(name: str, estimate: float, draws: Tensor, slack: float, least: float, most: float) -> Interval:
    widening = AUC_WIDENING if name == "auc" else WIDENING
    reach = widening * (draws.nanquantile(draws.new_tensor([0.025, 0.975])) - estimate)
    if slack:
        reach = (reach.square() + slack**2).sqrt() * reach.new_tensor([-1, 1])
    low, high = (estimate + reach).clamp(least, most).tolist()
    return low, high


def intervals(scores: Scores, draws: dict[str, Tensor], with_images: bool) -> dict[str, Interval]:
    slack = with_images * REFITTING / scores.predictions.shape[1]
    return {
        name: _interval(name, scores.metrics[name], own, slack * (name in ("auc", "r2")), *METRICS[name][1:])
        for name, own in draws.items()
    }


def paired_interval(pairs: list[tuple[Scores, dict[str, Tensor]]], family: str) -> Interval:
    """The interval of the first model's main metric less the second's."""
    name, ((ours, our_draws), (theirs, their_draws)) = main_metric(family), pairs
    gain, slack = ours.metrics[name] - theirs.metrics[name], REFITTING / ours.predictions.shape[1]
    return _interval(name, gain, our_draws[name] - their_draws[name], slack, -torch.inf, torch.inf)
