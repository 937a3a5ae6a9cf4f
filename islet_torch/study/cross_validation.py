"""The paper's protocol: repeated stratified cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from islet_torch.data.nifti import NiftiDataset
from islet_torch.data.splits import assign, strata_of
from islet_torch.fitting.options import Options
from islet_torch.fitting.report import FitReport
from islet_torch.layer import ISLETLayer
from islet_torch.passes.sources import as_tensor
from islet_torch.study.scores import Scores, covariates_only
from islet_torch.study.shared_reads import fit_folds, ordered_source
from islet_torch.tucker.rank import is_integer

REPEATS = 2
OPTIMISM = "the best of several settings was chosen on these same folds, so its score is optimistic"

Rank = int | tuple[int, ...] | Literal["auto"]
Ridge = float | Literal["auto"]


@dataclass(frozen=True)
class Setting:
    """One combination of the options that ``cross_validate`` can compare."""

    rank: Rank
    ridge: Ridge
    whiten: bool


@dataclass(frozen=True)
class CrossValidation:
    """The outcome of ``cross_validate``. Print it for a summary.

    Attributes:
        scores: those of each setting.
        best: the setting with the highest AUC or R².
        baseline: the scores of the intercept and covariates alone.
        folds: (repeats, samples), the fold in which each sample was held out.
        layer: the best setting, fitted on all samples; ``report`` is that fit's.
    """

    scores: dict[Setting, Scores]
    best: Setting
    baseline: Scores
    folds: Tensor
    layer: ISLETLayer
    report: FitReport

    def __str__(self) -> str:
        def line(title: str, scores: Scores) -> str:
            parts = (
                f"{name} {scores.metrics[name]:.3f} ± {scores.metrics[f'{name}_std']:.3f}" for name in scores.by_repeat
            )
            return f"{title}: {', '.join(parts)}"

        several = len(self.scores) > 1
        lines = [
            f"{len(self.folds)} × {int(self.folds.max()) + 1}-fold cross-validation of {self.folds.shape[1]} samples "
            "(± is the spread over folds)"
        ]
        for each, scores in self.scores.items():
            lines.append(
                line(f"rank {each.rank}, ridge {each.ridge}, whiten {each.whiten}", scores)
                + " (best)" * (several and each == self.best)
            )
        return "\n".join([*lines, line("without the images", self.baseline), *[f"note: {OPTIMISM}"] * several])


def cross_validate(
    x: Any,
    y: Any,
    covariates: Any = None,
    *,
    rank: Rank | list[Rank] = 3,
    ridge: Ridge | list[Ridge] = "auto",
    whiten: bool | list[bool] = False,
    family: Literal["gaussian", "binomial", "multinomial"] = "gaussian",
    folds: Any = 5,
    repeats: int = REPEATS,
    groups: Any = None,
    seed: int = 0,
    passes: int | Literal["auto"] = 2,
    sparse_modes: Sequence[int] = (),
    lasso: float | Literal["auto"] | None = None,
    class_weight: Literal["balanced"] | Sequence[float] | None = None,
    progress: bool = True,
) -> CrossValidation:
    """Score ISLET on held-out folds, and fit it on all samples, on CPU in this process.

    Nothing of a held-out sample enters its fold's directions, whitening or penalty.

    Args:
        x: an array (samples, *shape) or a ``NiftiDataset``.
        y: (samples,) or (samples, outputs).
        covariates: (samples, covariates).
        rank: a *list* gives several to compare; a tuple is one rank with an entry for each mode.
        ridge: one penalty, or a list to compare.
        whiten: one setting, or a list to compare.
        folds: their number, or each sample's fold (samples,) or (repeats, samples).
        repeats: how many times to draw the folds.
        groups: (samples,). Samples of one group share a fold.
        seed: decides the folds.

    The other arguments are those of ``ISLETLayer.fit``.
    """
    if not hasattr(x, "shape"):
        raise TypeError(f"x must be an array or a NiftiDataset, whose order is fixed; got {type(x).__name__}")
    y = as_tensor(y, "y").cpu().double()
    covariates = None if covariates is None else as_tensor(covariates, "covariates").cpu().double()
    for name, values in (("y", y), ("covariates", covariates), ("groups", groups)):
        if values is not None and np.shape(values)[:1] != (len(x),):
            raise ValueError(
                f"x has {len(x)} samples but {name} has shape {tuple(np.shape(values))}: the lengths must match"
            )
    if not len(y) or not y.isfinite().all():
        raise ValueError("y is empty or has NaN or infinity: remove those samples")
    y, covariates = (y.reshape(len(y), -1).squeeze(1), None if covariates is None else covariates.reshape(len(y), -1))
    outputs = int(y.max()) + 1 if family == "multinomial" else y.shape[1] if y.ndim > 1 else None

    choices: list[list[Any]] = [value if isinstance(value, list) else [value] for value in (rank, ridge, whiten)]
    choices[0] = [tuple(each) if isinstance(each, list) else each for each in choices[0]]
    settings = list(dict.fromkeys(Setting(*each) for each in product(*choices)))
    if not settings:
        raise ValueError("rank, ridge and whiten each need at least one value")
    shape, width = (
        x.shape if isinstance(x, NiftiDataset) else x.shape[1:],
        0 if covariates is None else covariates.shape[1],
    )
    layers = [ISLETLayer(shape, each.rank, n_covariates=width, out_features=outputs) for each in settings]
    shared: dict[str, Any] = {
        "passes": passes,
        "family": family,
        "sparse_modes": sparse_modes,
        "lasso": lasso,
        "class_weight": class_weight,
    }
    candidates = [
        (layer._model(), Options(ridge=each.ridge, whiten=each.whiten, **shared))
        for layer, each in zip(layers, settings, strict=True)
    ]

    assigned = (
        _drawn_folds(y, family, folds, repeats, groups, seed)
        if is_integer(folds)
        else _given_folds(folds, len(y), groups)
    )
    predicted, fits = fit_folds(ordered_source(x, y, covariates), candidates, assigned, progress)
    scores = {each: Scores.of(own, y, assigned, family) for each, own in zip(settings, predicted, strict=True)}
    best = max(range(len(settings)), key=lambda i: scores[settings[i]].metrics["r2" if family == "gaussian" else "auc"])
    layers[best]._assign(fits[best])
    baseline = Scores.of(covariates_only(covariates, y, assigned, family, outputs or 1), y, assigned, family)
    return CrossValidation(scores, settings[best], baseline, assigned, layers[best], fits[best].report)


def _drawn_folds(y: Tensor, family: str, folds: int, repeats: int, groups: Any, seed: int) -> Tensor:
    if folds < 2 or not is_integer(repeats) or repeats < 1 or not is_integer(seed) or seed < 0:
        raise ValueError(
            f"folds must be at least 2, repeats at least 1 and seed at least 0; got {folds}, {repeats} and {seed}"
        )
    units, name = (len(y), "samples") if groups is None else (len(np.unique(np.asarray(groups))), "groups")
    if units < folds:
        raise ValueError(f"{folds} folds need at least {folds} {name}, but there are {units}: use fewer folds")
    strata = strata_of(y, family != "gaussian")
    if family != "gaussian" and np.bincount(strata).min() < 2:
        raise ValueError(
            "a class has only one sample, so it cannot be both fitted and held out: merge or drop that class"
        )
    drawn = [assign(strata, np.ones(folds), groups, np.random.default_rng([seed, repeat])) for repeat in range(repeats)]
    return _given_folds(np.stack(drawn), len(y), None)


def _given_folds(folds: Any, count: int, groups: Any) -> Tensor:
    if groups is not None:
        raise ValueError("groups has no effect when the folds are given: remove one of them")
    labels = np.atleast_2d(np.asarray(folds))
    if labels.ndim != 2 or labels.shape[1] != count:
        raise ValueError(
            f"folds must be a number, or name a fold for each of the {count} samples; got shape {np.shape(folds)}"
        )
    numbered = np.stack([np.unique(row, return_inverse=True)[1] for row in labels])
    if numbered.max(1).min() != numbered.max() or not numbered.any():
        raise ValueError("every repeat must have the same number of folds, at least 2: use fewer folds, or more groups")
    return torch.from_numpy(numbered)
