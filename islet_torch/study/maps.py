"""Maps that can be read: the pattern, and voxelwise z-scores with a threshold for family-wise error."""

from dataclasses import dataclass
from math import ceil, inf, prod

import numpy as np
import torch
from torch import Tensor

from islet_torch.data.volume import without_residue
from islet_torch.sketching.layout import in_memory_order, permute_modes, restore_modes
from islet_torch.study.images import Images
from islet_torch.study.resampling import AT_ONCE, Null

# A voxel is mapped if it is not zero in at least this many subjects, and this share of them.
LEAST_SUBJECTS, LEAST_SHARE = 5, 0.02
# The z-map is made of blocks of voxels, as small as these limits on their number, and on all subjects', allow.
MOST_BLOCKS, MOST_VALUES = 2**15, 2**26
RESAMPLES, ALPHA = 999, 0.05


@dataclass(frozen=True)
class Maps:
    """Maps (outputs, *shape), which are zero where fewer than ``least`` subjects have signal.

    Attributes:
        pattern: each voxel's covariance with the image's part of the prediction (Haufe et al. 2014).
        z: each block's association with the response, beyond the covariates.
        threshold: the size of z that holds the family-wise error to 0.05; infinite if none is valid.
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


@dataclass(frozen=True)
class Blocks:
    """What one read gathers for the maps.

    Attributes:
        sums: (1 + outputs, *shape), of the images, and of the images times each of the ``predictions``.
        coverage: (*shape), the number of subjects who are not zero.
        pooled: (samples, *blocks), every image's sums over blocks of this ``size``.
    """

    sums: Tensor
    coverage: Tensor
    pooled: Tensor
    predictions: Tensor
    size: tuple[int, ...]

    @classmethod
    def read(cls, images: Images, coefficient: Tensor) -> "Blocks":
        """``coefficient`` is (outputs, *shape). Contrasts are never pooled with each other."""
        shape, most = images.shape[: -1 if images.contrasts else None], min(MOST_BLOCKS, MOST_VALUES // images.count)
        length = 1
        while prod(ceil(size / length) for size in shape) > max(1, most):
            length += 1
        block = tuple(min(length, size) for size in shape) + (1,) * images.contrasts
        return cls(*_read(images, coefficient.float(), block), block)


def make_maps(blocks: Blocks, null: Null) -> Maps:
    sums, coverage, count = blocks.sums, blocks.coverage, len(blocks.pooled)
    mean, least = sums[0] / count, max(LEAST_SUBJECTS, ceil(LEAST_SHARE * count))
    pattern = (sums[1:] - blocks.predictions.sum(0).reshape(-1, *[1] * mean.ndim) * mean) / (count - 1)
    covered = coverage >= least
    tested = _pool(covered.float(), blocks.size) > 0
    z = blocks.pooled.new_zeros(len(pattern), *tested.shape)
    z[:, tested], threshold = _z_scores(blocks.pooled[:, tested][null.used], null)
    for mode, (size, length) in enumerate(zip(mean.shape, blocks.size, strict=True)):
        z = z.index_select(mode + 1, torch.arange(size) // length)
    return Maps((pattern * covered).float(), z * covered, threshold, mean.float(), coverage, least, blocks.size)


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
        batch = without_residue(batch, images.contrasts) if images.are_masks else batch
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


def _z_scores(features: Tensor, null: Null) -> tuple[Tensor, float]:
    """The z-scores (outputs, blocks) of ``features`` (samples, blocks), and the threshold from their resampled maxima.

    The data and the resamples have one statistic, the partial correlation. Flips allow for groups and for unequal
    noise, and permutations for skewed noise, so the threshold is the larger of the two.
    """
    features = features / features.abs().amax(0).clamp(min=torch.finfo(features.dtype).tiny)
    scores, flips, orders, valid = [], [], [], features.numel() > 0 and not null.obstacle
    for residuals in null.residuals:
        rows, freedom = residuals.rows(features), max(0, len(features) - residuals.side.shape[1])
        norms = rows.norm(dim=0)
        rows *= torch.where(norms > 1e-5 * len(rows) ** 0.5, freedom**0.5 / norms, 0)
        scores.append(residuals.values.T.float() @ rows)
        if valid:
            flips.append(torch.cat([_largest(residuals.flipped(each), rows) for each in null.signs(RESAMPLES, 2)]))
            orders.append(torch.cat([_largest(residuals.shuffled(each), rows) for each in null.orders(RESAMPLES, 3)]))
    threshold = max(_upper(torch.stack(each).amax(0)) for each in (flips, orders)) if valid else inf
    return torch.cat(scores), threshold


def _largest(resampled: Tensor, rows: Tensor) -> Tensor:
    """Each resample's largest score, from its residuals (samples, resamples, outputs)."""
    units = torch.nn.functional.normalize(resampled, dim=0).float().flatten(1).T
    return (
        torch.cat([(each @ rows).abs_().amax(1) for each in units.split(AT_ONCE)]).view(resampled.shape[1], -1).amax(1)
    )


def _upper(maxima: Tensor) -> float:
    """What the data's own maximum must pass for p ≤ ALPHA."""
    return float(maxima.sort().values[-int(ALPHA * (len(maxima) + 1))]) * (1 + 1e-5)
