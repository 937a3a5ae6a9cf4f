"""Each mode's covariance, from a regular subset of the fibres along it. It never sees a response."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, prod

import torch
from torch import Tensor

# A sample of up to this many entries gives all its fibres.
WHOLE = 2**12
# A larger one keeps at least this many.
LEAST_IN_ALL = 64
MAX_STRIDE = 8


@dataclass(frozen=True)
class Fibres:
    """Which fibres are taken. It depends on the shape alone, so no order or batch size can change it.

    A mode with more than ``longest`` entries is summed over runs of neighbours. Each keeps at least
    ``least_along`` of its places for the fibres of the other modes.
    """

    shape: tuple[int, ...]
    longest: int
    least_along: int = 12

    @cached_property
    def runs(self) -> list[int]:
        return [ceil(size / self.longest) for size in self.shape]

    @cached_property
    def _steps(self) -> list[slice]:
        least = max(self.least_along, round(LEAST_IN_ALL ** (1 / (len(self.shape) - 1))))
        strides = [max(1, min(MAX_STRIDE, size // least)) if prod(self.shape) > WHOLE else 1 for size in self.shape]
        return [slice((size - 1) % stride // 2, None, stride) for size, stride in zip(self.shape, strides, strict=True)]

    def chosen(self, x: Tensor, mode: int) -> Tensor:
        """A view of the chosen fibres of ``x`` (samples, *shape)."""
        return x[(slice(None), *(slice(None) if k == mode else step for k, step in enumerate(self._steps)))]

    def offsets(self, strides: Sequence[int], mode: int) -> Tensor:
        """Where each chosen fibre begins within a sample that has these strides."""
        offsets = torch.zeros(1, dtype=torch.long)
        for k, (size, step, stride) in enumerate(zip(self.shape, self._steps, strides, strict=True)):
            offsets = offsets if k == mode else (offsets[:, None] + torch.arange(size)[step] * stride).flatten()
        return offsets

    def pooled(self, fibres: Tensor, mode: int) -> Tensor:
        """``fibres`` (..., size of the mode) in the orthonormal basis of the runs."""
        run, size = self.runs[mode], self.shape[mode]
        if run == 1:
            return fibres
        sums: Tensor = torch.nn.functional.pad(fibres, (0, -size % run)).unflatten(-1, (-1, run)).sum(-1)
        return sums * self._lengths(mode).to(sums).rsqrt()

    def unpooled(self, vectors: Tensor, mode: int) -> Tensor:
        """Columns (runs, count) in that basis, as columns (size, count) of the same norm."""
        lengths = self._lengths(mode)
        scaled: Tensor = vectors / lengths.to(vectors).sqrt()[:, None]
        return scaled.repeat_interleave(lengths, dim=0)

    def sizes(self, mode: int) -> tuple[int, int]:
        """The number of fibres in a sample, and their pooled length."""
        counts = [len(range(size)[step]) for size, step in zip(self.shape, self._steps, strict=True)]
        return prod(counts) // counts[mode], ceil(self.shape[mode] / self.runs[mode])

    def _lengths(self, mode: int) -> Tensor:
        return torch.bincount(torch.arange(self.shape[mode]) // self.runs[mode])


@dataclass(frozen=True)
class ModeCovariances:
    """Over ``count`` samples, each mode's sum of outer products (length, length), and its unpooled sum of squares."""

    layout: Fibres
    count: float
    grams: Sequence[Tensor]
    squares: Sequence[Tensor]

    @classmethod
    def of(cls, layout: Fibres, sums: Sequence[Tensor], centre: bool) -> "ModeCovariances":
        """From the total weight, then for each mode the uncentred Gram matrix, the sum (fibres, size) and squares."""
        count, grams, squares = float(sums[0]), list(sums[1::3]), list(sums[3::3])
        for mode, total in enumerate(sums[2::3] if centre and count else ()):
            pooled = layout.pooled(total, mode)
            grams[mode] = grams[mode] - pooled.T @ pooled / count
            squares[mode] = squares[mode] - total.square().sum() / count
        return cls(layout, count, grams, squares)

    @property
    def fibres(self) -> list[float]:
        return [self.count * self.layout.sizes(mode)[0] for mode in range(len(self.grams))]

    @cached_property
    def eigenpairs(self) -> list[tuple[Tensor, Tensor]]:
        """Each mode's eigenvalues, largest first, and its eigenvectors."""
        pairs = map(torch.linalg.eigh, self.grams)
        return [(values.flip(0).clamp(min=0), vectors.flip(1)) for values, vectors in pairs]

    @property
    def anisotropy(self) -> float:
        """The variance of the Kronecker eigenvalues over their squared mean, less what sampling alone would give.

        It is 0 for white data, and NaN for constant data.
        """
        if not self.count > 1 or not all(gram.trace() > 0 for gram in self.grams):
            return torch.nan
        spreads = (
            len(gram) * float(gram.norm() / gram.trace()) ** 2 - (len(gram) + 1) / (fibres * (1 - 1 / self.count))
            for gram, fibres in zip(self.grams, self.fibres, strict=True)
        )
        return prod(max(spread, 1.0) for spread in spreads) - 1
