"""What the images alone say: whether a wide sketch would hold them, and along which directions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from math import isqrt, log, prod

import torch
from torch import Tensor

from islet_torch.passes.requests import Partition, SurveyRequest
from islet_torch.sketching.covariances import Fibres, ModeCovariances
from islet_torch.sketching.directions import Directions
from islet_torch.sketching.geometry import Geometry
from islet_torch.sketching.model import Model
from islet_torch.tucker.rank import Rank

# The numbers in a wide sketch: one for every few samples, within these limits.
LEAST_SIZE, MOST_SIZE, SAMPLES_FOR_EACH = 1024, 2048, 4
# A sample that is at most this many times larger is taken whole.
WHOLE = 1.3
# A longer mode is summed over runs of neighbours, because its decomposition grows with the cube.
LONGEST = 1024
# Eigenvalues below this share of the largest are rounding error.
NULL = 1e-6
# The wide sketch needs this much anisotropy, and this share of the variance.
LEAST_ANISOTROPY, LEAST_SHARE = 0.35, 0.5
# Fine detail can hold most of the variance of a very smooth image, and the paper's directions miss that too.
# From this anisotropy on, a smaller share will do if it is this many times what they would explain.
STRONG_ANISOTROPY, SMALLER_SHARE, LEAD = 100, 0.2, 1.5
# The first samples settle the matter if they fall this far short of these.
CLEARLY = 0.5


@dataclass(frozen=True, eq=False)
class WideBasis:
    """Each mode's leading eigenvectors (size, width), and their eigenvalues over the largest."""

    factors: Sequence[Tensor]
    values: Sequence[Tensor]

    @property
    def width(self) -> Rank:
        return tuple(len(values) for values in self.values)

    @cached_property
    def spectrum(self) -> Tensor:
        """The variance of each sketched number under a Kronecker covariance, (size,)."""
        return reduce(torch.kron, self.values)

    @cached_property
    def directions(self) -> Directions:
        return Directions.body(self.factors, Geometry(torch.ones(1, dtype=torch.float64)))


def survey_request(model: Model, memory_limit: float, forced: bool, rank: Rank) -> SurveyRequest:
    longest = max(*rank, min(LONGEST, isqrt(int(memory_limit / 8))))
    return SurveyRequest(Partition(), Fibres(model.shape, longest), None if forced else partial(_clearly_narrow, rank))


def is_white(covariances: ModeCovariances) -> bool:
    return covariances.anisotropy < LEAST_ANISOTROPY


def wide_basis(covariances: ModeCovariances, rank: Rank, samples: float, most: int, forced: bool) -> WideBasis | None:
    """A basis of at least this ``rank`` and at ``most`` this size; unless ``forced``, only if it suits the data."""
    if not forced and not covariances.anisotropy >= LEAST_ANISOTROPY:
        return None
    size = max(LEAST_SIZE, min(MOST_SIZE, samples / SAMPLES_FOR_EACH))
    entries = prod(len(gram) for gram in covariances.grams)
    width = _width(covariances, rank, min(most, entries if entries <= WHOLE * size else size))
    if not forced and not _holds_enough(covariances, width):
        return None
    factors, spectra = [], []
    for mode, ((values, vectors), count) in enumerate(zip(covariances.eigenpairs, width, strict=True)):
        factors.append(covariances.layout.unpooled(vectors[:, :count], mode))
        spectra.append((values[:count] / values[0]).nan_to_num(1.0).clamp(min=NULL))
    return WideBasis(factors, spectra)


def _width(covariances: ModeCovariances, rank: Rank, size: float) -> Rank:
    """From the rank up, widen whichever mode gains the most variance for its cost."""
    masses = [values[values > NULL * values[0]].cumsum(0).log().tolist() for values, _ in covariances.eigenpairs]
    width = list(rank)
    while gains := [
        ((mass[count] - mass[count - 1]) / log(1 + 1 / count), mode)
        for mode, (mass, count) in enumerate(zip(masses, width, strict=True))
        if count < len(mass) and prod(width) // count * (count + 1) <= size
    ]:
        width[max(gains)[1]] += 1
    return tuple(width)


def _share(covariances: ModeCovariances, width: Rank) -> float:
    """The share of the variance that a sketch of this width holds."""
    modes = zip(covariances.eigenpairs, covariances.squares, width, strict=True)
    return prod(float(values[:count].sum() / squares) for (values, _), squares, count in modes)


def _holds_enough(covariances: ModeCovariances, width: Rank) -> bool:
    """Whether the sketch leaves out less of a signal than the covariance's blur takes from the paper's directions.

    For a coefficient in general position, the blurred one explains the share ``aligned`` of the signal.
    """
    aligned = prod(float((v**2).sum() ** 2 / (v.sum() * (v**3).sum())) for v, _ in covariances.eigenpairs)
    share = _share(covariances, width)
    if covariances.anisotropy >= STRONG_ANISOTROPY and share >= max(SMALLER_SHARE, LEAD * aligned):
        return True
    return share >= LEAST_SHARE and 1 - share <= 1e-4 + (1 - aligned) ** 2


def _clearly_narrow(rank: Rank, covariances: ModeCovariances) -> bool:
    if not covariances.anisotropy >= CLEARLY * LEAST_ANISOTROPY:
        return covariances.anisotropy < CLEARLY * LEAST_ANISOTROPY
    least = LEAST_SHARE if covariances.anisotropy < CLEARLY * STRONG_ANISOTROPY else SMALLER_SHARE
    return _share(covariances, _width(covariances, rank, MOST_SIZE)) < CLEARLY * least
