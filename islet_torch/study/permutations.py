"""Permutation tests of "the images add nothing to the covariates"."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import trange

from islet_torch.study import baselines
from islet_torch.study.design import Design
from islet_torch.study.exchange import Level, group_means, levels, shuffled

MOST_PERMUTATIONS = 10**6
# Permutations are drawn this many at a time, and pairs of rows are compared within runs of at most this many rows.
AT_ONCE, RUN = 250, 2500
# Labels change places among this many neighbours in what the covariates predict.
NEIGHBOURS = 6


@dataclass(frozen=True)
class PermutationTest:
    """The ``observed`` statistic, its values under the permutations, and what it is in words."""

    observed: float
    null: Tensor
    statistic: str

    @property
    def p_value(self) -> float:
        return (1 + int((~(self.null < self.observed - 1e-9)).sum())) / (1 + len(self.null))


def in_sketch(sketches: Tensor, design: Design, count: int) -> PermutationTest | None:
    """Whether subjects with like images have like residuals. None if too few rows can change places.

    Each pair is weighted as a ridge regression on the sketches would weight it. A subject is never paired with
    itself and the sum is studentised, so noise that differs between subjects does not pass for signal.
    """
    if not (found := levels(design)):
        return None
    random, kernels = np.random.default_rng([design.seed, 2**31 + 1]), [_kernels(each, sketches) for each in found]

    def largest(residuals: list[Tensor]) -> Tensor:
        return torch.stack([_statistic(*pair) for pair in zip(kernels, residuals, strict=True)]).amax(0)

    sizes = [min(AT_ONCE, count - first) for first in range(0, count, AT_ONCE)]
    null = torch.cat([largest([each.permuted(size, random) for each in found]) for size in sizes])
    observed = float(largest([each.residuals()[:, None] for each in found]))
    return PermutationTest(observed, null, "agreement of residuals between like images")


def _kernels(level: Level, sketches: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each run of rows, their numbers and the hat matrices (2, rows, rows) of a strong and a weak penalty."""
    features, found = level.rows(sketches.double()), []
    for rows in torch.arange(len(features)).tensor_split(-(-len(features) // RUN)):
        vectors, values, _ = torch.linalg.svd(features[rows], full_matrices=False)
        values = values.square() + torch.finfo(values.dtype).tiny
        hats = torch.stack(
            [vectors * (values / (values + each)) @ vectors.T for each in (values[0], values.sum() / len(rows) * 4)]
        )
        hats.diagonal(dim1=1, dim2=2).zero_()
        found.append((rows, hats))
    return found


def _statistic(kernels: list[tuple[Tensor, Tensor]], residuals: Tensor) -> Tensor:
    """The larger studentised sum (permutations,), from ``residuals`` (rows, permutations, outputs)."""
    totals, variances = residuals.new_zeros(2, 2, residuals.shape[1])
    for rows, hats in kernels:
        own, squares = residuals[rows], residuals[rows].square().sum(2)
        totals += ((hats @ own.flatten(1)).unflatten(2, own.shape[1:]) * own).sum((1, 3))
        variances += 2 * ((hats.square() @ squares) * squares).sum(1) / own.shape[2]
    return torch.nan_to_num(totals / variances.sqrt(), 0, 0, 0).amax(0)


def by_refitting(gain: Callable[[Design], float], design: Design, count: int, progress: bool) -> PermutationTest:
    """Run one repeat of the whole cross-validation again for each permutation. ``gain`` scores a design."""
    design, folds = replace(design, folds=design.folds[:1]), int(design.folds.max()) + 1
    responses, null = _permuted_responses(design), []
    for _ in trange(count, desc="permutations", leave=False, disable=not progress):
        other = replace(design, y=next(responses))
        # Folds that are stratified for the true responses alone would favour those.
        null.append(gain(other.redrawn(folds, 1) if design.drawn else other))
    return PermutationTest(gain(design), torch.tensor(null), "cross-validated gain over the covariates")


def _permuted_responses(design: Design) -> Iterator[Tensor]:
    """Numbers keep what the covariates explain. Labels and counts move between units that those make alike."""
    random, y, units = (
        np.random.default_rng([design.seed, 2**31 + 1]),
        design.y.reshape(len(design.y), -1),
        design.units,
    )
    fitted = baselines.fitted(design, design.weights_or_ones)
    whole = torch.allclose(group_means(y, units)[units], y)
    kept = fitted if design.family == "gaussian" else torch.zeros_like(y)
    moving = y - kept
    if whole:
        members = torch.empty(int(units.max()) + 1, dtype=torch.long).scatter_(0, units, torch.arange(len(y)))
        moving, fitted = (group_means(moving, units) if design.family == "gaussian" else y[members]), fitted[members]
    blocks = torch.zeros(len(moving), dtype=torch.long) if whole else units
    if design.family != "gaussian" and design.covariates.numel():
        likeness = torch.linalg.svd(fitted - fitted.mean(0), full_matrices=False).U[:, 0]
        order = (blocks + likeness / 4).argsort().argsort()
        blocks = (blocks * len(order) + order // NEIGHBOURS).unique(return_inverse=True)[1]
    while True:
        moved = moving[shuffled(blocks, 1, random)[0]]
        yield (kept + (moved[units] if whole else moved)).reshape(design.y.shape)
