"""Models without the images: the same family on the intercept and covariates alone."""

import torch
from torch import Tensor

from islet_torch.sketching.moments import side_basis
from islet_torch.solvers.families import GENERALISED
from islet_torch.solvers.glm import SIDE_RIDGE
from islet_torch.solvers.lbfgs import minimise
from islet_torch.study.design import Design


def out_of_fold(design: Design) -> Tensor:
    """The outputs (repeats, samples, outputs) for each sample from the folds that do not hold it."""
    result = design.targets.new_empty(len(design.folds), *design.targets.shape)
    for repeat, own in enumerate(design.folds):
        for fold in own.unique():
            result[repeat, own == fold] = fitted(design, design.weights_or_ones * (own != fold))[own == fold]
    return result


def fitted(design: Design, weights: Tensor) -> Tensor:
    """All samples' outputs (samples, outputs), from a fit with these ``weights`` (samples,)."""
    targets, weights = design.targets, weights / weights.mean()
    side = torch.cat([targets.new_ones(len(targets), 1), design.covariates - design.covariates[0]], dim=1)
    standard = side @ side_basis((side.T * weights) @ side / len(side), bias=True)
    if design.family == "gaussian":
        return standard @ ((standard.T * weights) @ targets / len(side))
    family, shape = GENERALISED[design.family], (standard.shape[1], targets.shape[1])
    # Samples without weight may lie where a count's loss overflows.
    known, targets, weights = standard[weights > 0], targets[weights > 0], weights[weights > 0]

    def smooth(at: Tensor) -> tuple[float, Tensor]:
        outputs = known @ at.view(shape)
        gradient = (known.T * weights) @ (family.mean(outputs) - targets)
        return float(
            weights @ family.loss(outputs, targets) + SIDE_RIDGE * at @ at / 2
        ), gradient.flatten() + SIDE_RIDGE * at

    curvature = float(weights @ targets.mean(1)) + 1
    return standard @ minimise(smooth, side.new_zeros(shape).flatten(), lambda v: v / curvature, tolerance=1e-13).view(
        shape
    )
