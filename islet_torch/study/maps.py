"""Maps that can be read: the pattern, and voxelwise z-scores with a threshold for family-wise error."""

from dataclasses import dataclass
from math import ceil, inf

import torch
from torch import Tensor

from islet_torch.study.blocks import Blocks, block_numbers
from islet_torch.study.resampling import AT_ONCE, Null, Residuals

# Theory: a voxel is mapped if it is not zero in at least this many subjects, and this share of them. With fewer, its
# score is far from normal and would raise the threshold for all.
LEAST_SUBJECTS, LEAST_SHARE = 5, 0.02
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


def make_maps(blocks: Blocks, null: Null) -> Maps:
    sums, coverage, count = blocks.sums, blocks.coverage, len(blocks.pooled)
    mean, least = sums[0] / count, max(LEAST_SUBJECTS, ceil(LEAST_SHARE * count))
    pattern = (sums[1:] - blocks.predictions.sum(0).reshape(-1, *[1] * mean.ndim) * mean) / (count - 1)
    covered = coverage >= least
    numbers, pooled = torch.from_numpy(block_numbers(mean.shape, blocks.size)), blocks.pooled.flatten(1)
    tested = numbers[covered].bincount(minlength=pooled.shape[1]) > 0
    z = pooled.new_zeros(len(pattern), len(tested))
    z[:, tested], threshold = _z_scores(pooled[:, tested][null.used], null)
    z = z[:, numbers]
    return Maps((pattern * covered).float(), z * covered, threshold, mean.float(), coverage, least, blocks.size)


def _z_scores(features: Tensor, null: Null) -> tuple[Tensor, float]:
    """The z-scores (outputs, blocks) of ``features`` (samples, blocks), and the threshold from their resampled maxima.

    The data and the resamples have one statistic, the partial correlation. The threshold is the largest that any kind
    of resample gives. Weights can make the noise both unequal and skewed, which takes a third kind.
    """
    features = features / features.abs().amax(0).clamp(min=torch.finfo(features.dtype).tiny)
    kinds = [(Residuals.flipped, null.signs, 2), (Residuals.shuffled, null.orders, 3)]
    kinds += [(Residuals.flipped, null.multipliers, 5)] * null.weighted
    kinds = kinds if features.numel() > 0 and not null.obstacle else []
    scores, maxima = [], [list[Tensor]() for _ in kinds]
    for residuals in null.residuals:
        rows, freedom = residuals.rows(features), max(0, len(features) - residuals.side.shape[1])
        norms = rows.norm(dim=0)
        rows *= torch.where(norms > 1e-5 * len(rows) ** 0.5, freedom**0.5 / norms, 0)
        scores.append(residuals.values.T.float() @ rows)
        for own, (resample, pieces, stream) in zip(maxima, kinds, strict=True):
            own.append(torch.cat([_largest(resample(residuals, each), rows) for each in pieces(RESAMPLES, stream)]))
    threshold = max((_upper(torch.stack(each).amax(0)) for each in maxima), default=inf)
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
