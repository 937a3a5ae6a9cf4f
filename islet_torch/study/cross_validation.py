"""The paper's protocol, repeated stratified cross-validation, with what a reviewer asks beside it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any, Literal

from islet_torch.data.nifti import NiftiDataset
from islet_torch.fitting.options import Options
from islet_torch.nn.layer import ISLETLayer
from islet_torch.study import baselines
from islet_torch.study.design import Design
from islet_torch.study.images import Images
from islet_torch.study.maps import make_maps
from islet_torch.study.metrics import main_metric
from islet_torch.study.permutations import MOST_PERMUTATIONS, by_refitting, in_sketch
from islet_torch.study.result import CrossValidation, Rank, Ridge, Setting
from islet_torch.study.scores import Scores
from islet_torch.study.selection import cross_fit
from islet_torch.tucker.rank import is_integer

MOST_SETTINGS, SHARED_PERMUTATIONS = 1000, 999
OPTIMISM = "the best setting's own score is optimistic, as these same folds chose it: report the nested score"
NOT_PERMUTED = (
    "no permutation test was run: these directions have seen the responses, so every permutation would need a new "
    "cross-validation. Ask for a number with --permutations"
)
TOO_FEW = "no permutation test was run: too few subjects or groups can change places"


def cross_validate(
    x: Any,
    y: Any,
    covariates: Any = None,
    *,
    rank: Rank | list[Rank] = 3,
    ridge: Ridge | list[Ridge] = "auto",
    whiten: bool | list[bool] = False,
    family: Literal["gaussian", "binomial", "multinomial", "poisson"] = "gaussian",
    folds: Any = 5,
    repeats: int = 2,
    groups: Any = None,
    seed: int = 0,
    sample_weight: Any = None,
    normalize: bool = False,
    control_volume: bool = False,
    permutations: int | Literal["auto"] = 0,
    maps: bool = False,
    sketch: Literal["auto", "importance", "wide"] = "auto",
    passes: int | Literal["auto"] = 2,
    sparse_modes: Sequence[int] = (),
    lasso: float | Literal["auto"] | None = None,
    class_weight: Literal["balanced"] | Sequence[float] | None = None,
    progress: bool = True,
) -> CrossValidation:
    """Score ISLET on held-out folds, and fit it on all samples, on CPU in this process.

    No held-out response enters its fold's model. A wide sketch's directions come from all the images, and
    are shared by all folds.

    Args:
        x: an array (samples, *shape) or a ``NiftiDataset``.
        y: (samples,) or (samples, outputs).
        covariates: (samples, covariates).
        rank: a *list* gives several to compare; a tuple is one rank with an entry for each mode.
        ridge: one penalty, or a list to compare.
        whiten: one setting, or a list to compare.
        folds: their number, or each sample's fold (samples,) or (repeats, samples).
        repeats: how many times to draw the folds.
        groups: (samples,). Samples of one group share a fold, and are resampled and permuted as a group.
        seed: decides the folds, the resamples and the permutations.
        sample_weight: (samples,), for the fits and the scores.
        normalize: scale each image to unit norm.
        control_volume: add each image's total (for masks, its cube root) as the last covariate.
        permutations: how many for ``p_value``; "auto" takes 999 where the sketch is shared, and otherwise none.
        maps: also make the pattern and the z-map, in one more read.

    The other arguments are those of ``ISLETLayer.fit``.
    """
    if permutations != "auto" and not (is_integer(permutations) and 0 <= permutations <= MOST_PERMUTATIONS):
        raise ValueError(f"permutations must be 'auto' or from 0 to {MOST_PERMUTATIONS:,}; got {permutations!r}")
    images = Images(x, normalize, control_volume)
    if isinstance(x, NiftiDataset):
        groups = x.groups if groups is None and is_integer(folds) else groups
        sample_weight = x.sample_weight if sample_weight is None else sample_weight
    design = Design.of(images.count, y, covariates, sample_weight, groups, family, folds, repeats, seed)
    settings, width = _settings(rank, ridge, whiten), design.covariates.shape[1] + bool(images.scaling.measure)
    layers = [ISLETLayer(images.shape, each.rank, n_covariates=width, out_features=design.outputs) for each in settings]
    shared: dict[str, Any] = {
        "sparse_modes": sparse_modes,
        "lasso": lasso,
        "class_weight": class_weight,
        "sketch": sketch,
    }
    candidates = [
        (layer.describe(), Options(passes, each.ridge, family, whiten=each.whiten, **shared))
        for layer, each in zip(layers, settings, strict=True)
    ]
    for model, options in candidates:
        options.check(model)

    outcome, name = cross_fit(images, design, candidates, progress), main_metric(family)
    balanced, several = isinstance(class_weight, str), len(settings) > 1
    scores = [Scores.of(own, design, balanced) for own in outcome.outputs]
    best = max(range(len(settings)), key=lambda index: scores[index].metrics[name])
    layers[best].adopt(outcome.fits[best])
    with_volume = design.with_covariate(images.volumes)
    controlled = with_volume if images.scaling.measure else design

    def gain(known: Design) -> float:
        other = replace(known, covariates=design.covariates)
        with warnings.catch_warnings(action="ignore"):
            ours = Scores.of(cross_fit(images, other, candidates, False).nested, other, balanced)
        return ours.metrics[name] - Scores.of(baselines.out_of_fold(known), known).metrics[name]

    notes, test = [OPTIMISM] * several, None
    if permutations and outcome.sketches is not None:
        test = in_sketch(outcome.sketches, controlled, SHARED_PERMUTATIONS if permutations == "auto" else permutations)
        notes += [TOO_FEW] * (test is None)
    elif permutations == "auto":
        notes.append(NOT_PERMUTED)
    elif permutations:
        test = by_refitting(gain, controlled, permutations, progress)
    coefficient = layers[best].coefficient().detach().reshape(-1, *images.shape) if maps else None
    return CrossValidation(
        dict(zip(settings, scores, strict=True)),
        settings[best],
        Scores.of(baselines.out_of_fold(design), design),
        design.folds,
        layers[best],
        outcome.fits[best].report,
        Scores.of(baselines.out_of_fold(with_volume), design),
        Scores.of(outcome.nested, design, balanced) if several else None,
        None if coefficient is None else make_maps(images, controlled, coefficient),
        outcome.sketches is not None,
        tuple(notes),
        test,
        design,
        images.scaling,
    )


def _settings(rank: Any, ridge: Any, whiten: Any) -> list[Setting]:
    choices: list[list[Any]] = [value if isinstance(value, list) else [value] for value in (rank, ridge, whiten)]
    choices[0] = [tuple(each) if isinstance(each, list) else each for each in choices[0]]
    if not 1 <= prod(map(len, choices)) <= MOST_SETTINGS:
        raise ValueError(f"rank, ridge and whiten each need at least one value, and may give {MOST_SETTINGS} settings")
    return list(dict.fromkeys(Setting(*each) for each in product(*choices)))
