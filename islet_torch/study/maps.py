"""Maps that can be read: the pattern, and voxelwise z-scores with a threshold for family-wise error."""

from dataclasses import dataclass
from math import ceil, inf, prod

import numpy as np
import torch
from torch import Tensor

from islet_torch.sketching.layout import in_memory_order, permute_modes, restore_modes
from islet_torch.study.design import Design
from islet_torch.study.exchange import levels
from islet_torch.study.images import Images

# A voxel is mapped if it is not zero in at least this many subjects, and this share of them.
LEAST_SUBJECTS, LEAST_SHARE = 5, 0.02
# The z-map is made of blocks of voxels, as small as these limits on their number, and on all subjects', allow.
MOST_BLOCKS, MOST_VALUES = 2**15, 2**26
PERMUTATIONS, AT_ONCE, ALPHA = 999, 111, 0.05


@dataclass(frozen=True)
class Maps:
    """Maps (outputs, *shape), which are zero where fewer than ``least`` subjects have signal.

    Attributes:
        pattern: each voxel's covariance with the image's part of the prediction (Haufe et al. 2014).
        z: each block's association with the response, beyond the covariates.
        threshold: the size of z that holds the family-wise error to 0.05.
        mean: (*shape), the mean image.
        coverage: (*shape), the number of subjects who are not zero.
        block: the length of a block along each mode.
    """

    pattern: Tensor
    z: Tensor
    threshold: float
    mean: Tensor
    coverage: Tensor
    least: int
    block: tuple[int, ...]

    @property
    def thresholded(self) -> Tensor:
        return self.z * (self.z.abs() > self.threshold)


def make_maps(images: Images, design: Design, coefficient: Tensor) -> Maps:
    """In one read. ``coefficient`` is (outputs, *shape)."""
    shape, count = images.shape, images.count
    block = _block(shape, min(MOST_BLOCKS, MOST_VALUES // count))
    sums, coverage, pooled, predictions = _read(images, coefficient.float(), block)
    mean, least = sums[0] / count, max(LEAST_SUBJECTS, ceil(LEAST_SHARE * count))
    pattern = (sums[1:] - predictions.sum(0).reshape(-1, *[1] * len(shape)) * mean) / (count - 1)
    covered = coverage >= least
    tested = _pool(covered.float(), block) > 0
    z = pooled.new_zeros(len(coefficient), *tested.shape)
    z[:, tested], threshold = _z_scores(pooled[:, tested], design)
    for mode, (size, length) in enumerate(zip(shape, block, strict=True)):
        z = z.index_select(mode + 1, torch.arange(size) // length)
    return Maps((pattern * covered).float(), z * covered, threshold, mean.float(), coverage, least, block)


def _block(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    length = 1
    while prod(ceil(size / length) for size in shape) > max(1, most):
        length += 1
    return tuple(min(length, size) for size in shape)


def _pool(values: Tensor, block: tuple[int, ...]) -> Tensor:
    """The sums over blocks, of which the last may be short."""
    for mode, length in enumerate(block):
        if length > 1:
            blocks = torch.arange(values.shape[mode]) // length
            shape = (*values.shape[:mode], int(blocks[-1]) + 1, *values.shape[mode + 1 :])
            values = values.new_zeros(shape).index_add_(mode, blocks, values)
    return values


def _box(image: Tensor, block: tuple[int, ...]) -> tuple[slice, ...]:
    """The blocks outside which an image is zero. A lesion fills little of its image."""
    box, values = [], image.float().numpy() if image.dtype == torch.bfloat16 else image.numpy()
    for length in block:
        rows = values.reshape(len(values), -1)
        used = np.flatnonzero((rows.max(1) != 0) | (rows.min(1) != 0))
        first, end = (used[0] // length * length, used[-1] + 1) if len(used) else (0, 1)
        box.append(slice(first, end))
        values = (values[first:end] != 0).any(0)
    return tuple(box)


def _read(images: Images, coefficient: Tensor, block: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The sums of x and of x times each prediction, the coverage, every image's blocks, and the predictions."""
    order, offset = None, None
    predictions = torch.ones(images.count, 1 + len(coefficient), dtype=torch.float64)
    for place, batch, _ in images.batches():
        if order is None:
            # The work is done in the order in which the images lie in memory.
            order = in_memory_order(batch)[1]
            weights, lengths = (
                permute_modes(coefficient, order).contiguous().double(),
                tuple(block[mode] for mode in order),
            )
            sums, coverage = (
                weights.new_zeros(1 + len(weights), *weights.shape[1:]),
                torch.zeros(weights.shape[1:], dtype=torch.int32),
            )
            pooled = torch.zeros(images.count, *(ceil(p / b) for p, b in zip(coverage.shape, lengths, strict=True)))
        for index, image in enumerate(permute_modes(batch, order), place.start):
            box = _box(image, lengths)
            values, within = image[box].double(), (slice(None), *box)
            own = (weights[within] * values).flatten(1).sum(1)
            offset = own if offset is None else offset
            predictions[index, 1:] = own - offset
            sums[within].addcmul_(predictions[index].reshape(-1, *[1] * values.ndim), values)
            coverage[box] += values != 0
            blocks = _pool(values, lengths)
            corner = (part.start // length for part, length in zip(box, lengths, strict=True))
            pooled[index][tuple(slice(a, a + size) for a, size in zip(corner, blocks.shape, strict=True))] = blocks
    assert order is not None
    return (
        restore_modes(sums, order),
        restore_modes(coverage[None], order)[0],
        restore_modes(pooled, order),
        predictions[:, 1:],
    )


def _z_scores(features: Tensor, design: Design) -> tuple[Tensor, float]:
    """The z-scores (outputs, blocks) of ``features`` (samples, blocks), and the threshold from their permuted maxima.

    A z-score takes the larger of two variances: the pooled one, which the permutations use, and one that allows
    each subject its own noise. With the first alone, large lesions with noisy outcomes would light up.
    """
    random, found = np.random.default_rng([design.seed, 2**31 + 2]), levels(design)
    z, maxima = features.new_zeros(design.targets.shape[1], features.shape[1]), features.new_zeros(PERMUTATIONS)
    if not found or not features.numel():
        return z, inf
    features = features / features.abs().amax(0).clamp(min=torch.finfo(features.dtype).tiny)
    for level in found:
        rows, residuals = level.rows(features), level.residuals().float()
        norms, freedom = rows.norm(dim=0), level.freedom
        rows *= torch.where(norms > 1e-5 * len(rows) ** 0.5, 1 / norms, 0)
        own = residuals.T @ rows / (residuals.T.square() @ rows.square() * len(rows)).clamp(min=1).div(freedom).sqrt()
        z = torch.where(own.abs() > z.abs(), own, z)
        for part in maxima.split(AT_ONCE):
            permuted = torch.nn.functional.normalize(level.permuted(len(part), random), dim=0).float()
            part.clamp_(min=(permuted.flatten(1).T @ rows).abs_().view(len(part), -1).amax(1) * freedom**0.5)
    return z, float(maxima.sort().values[-round(ALPHA * (PERMUTATIONS + 1))]) * (1 + 1e-5)
