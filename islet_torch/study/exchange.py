"""Which residuals can change places if the images add nothing to the covariates (Freedman and Lane 1983).

With groups there are two levels. The groups' means change places as wholes, and the deviations from them
within each group.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from islet_torch.study.design import Design

# A level with fewer degrees of freedom than this cannot reach any usual threshold.
LEAST_FREEDOM = 4


@dataclass(frozen=True)
class Level:
    """Rows that are exchangeable within their ``blocks`` (rows,).

    Attributes:
        used: the mask of the samples that take part, and ``units`` their groups, numbered from zero.
        between: whether a row is a group's mean, or a sample less that mean.
        side: (rows, columns), an orthonormal basis of the covariates.
        targets: (rows, outputs).
    """

    used: Tensor
    units: Tensor
    between: bool
    side: Tensor
    targets: Tensor

    @property
    def blocks(self) -> Tensor:
        return torch.zeros(len(self.side), dtype=torch.long) if self.between else self.units

    @property
    def freedom(self) -> int:
        return len(self.side) - self.side.shape[1] - (0 if self.between else int(self.units.max()) + 1)

    def rows(self, values: Tensor) -> Tensor:
        """What the covariates leave of ``values`` (samples, columns) at this level."""
        return self._residual(_at_level(values[self.used], self.units, self.between))

    def residuals(self) -> Tensor:
        """The targets' residuals (rows, outputs), each of unit norm."""
        residuals = self._residual(self.targets)
        norms = residuals.norm(dim=0)
        return torch.where(norms > 1e-9 * self.targets.norm(dim=0), residuals / norms, 0)

    def permuted(self, count: int, random: np.random.Generator) -> Tensor:
        """(rows, count, outputs): the residuals in ``count`` random orders, with the covariates taken out again."""
        orders = shuffled(self.blocks, count, random)
        return self._residual(self.residuals()[orders.T].flatten(1)).view(len(self.side), count, -1)

    def _residual(self, values: Tensor) -> Tensor:
        side = self.side.to(values)
        return values.addmm(side, side.T @ values, alpha=-1)


def shuffled(blocks: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """Random permutations (count, rows) that move each row within its block."""
    places = blocks.argsort(stable=True)
    orders = torch.empty(count, len(blocks), dtype=torch.long)
    orders[:, places] = (blocks + torch.from_numpy(random.random((count, len(blocks))))).argsort(1)
    return orders


def group_means(values: Tensor, units: Tensor) -> Tensor:
    sizes = torch.bincount(units)
    return values.new_zeros(len(sizes), values.shape[1]).index_add_(0, units, values) / sizes[:, None]


def _at_level(values: Tensor, units: Tensor, between: bool) -> Tensor:
    means = group_means(values - values[0], units)
    return means if between else values - values[0] - means[units]


def levels(design: Design) -> list[Level]:
    """Those at which the targets vary. Samples without weight are left out, and the others count alike."""
    used, found = design.weights_or_ones > 0, []
    units, targets = design.units[used].unique(return_inverse=True)[1], design.targets[used]
    covariates = torch.nn.functional.normalize(design.covariates[used] - design.covariates[used][0], dim=0, eps=1e-300)
    for between in (True, False):
        own, side = _at_level(targets, units, between), _at_level(covariates, units, between)
        vectors, values, _ = torch.linalg.svd(torch.cat([side, own.new_full((len(own), 1), between)], 1), False)
        level = Level(used, units, between, vectors[:, values > 1e-7], own)
        if (
            level.freedom >= LEAST_FREEDOM
            and own.norm() > 1e-9 * (targets - targets[0]).norm()
            and level.residuals().any()
        ):
            found.append(level)
    return found
