"""The reduced problem, as the procedure sees it whatever the family."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from islet_torch.sketching.moments import Moments
from islet_torch.sketching.subspace import Subspace


@dataclass(frozen=True)
class Solution:
    """A regression in a subspace.

    Attributes:
        side: (outputs, side columns): the intercept, if any, and the covariates' weights.
        losses: the mean squared error of each output, or the one mean log loss.
        noise: (outputs,), each response's residual standard deviation; ones for a classifier.
        precision: the mean curvature along a coefficient, over the noise variance.
    """

    subspace: Subspace
    coefficients: Tensor
    side: Tensor
    penalty: float
    losses: Tensor
    noise: Tensor
    precision: float


@dataclass(frozen=True)
class Quadratic:
    """The loss near a solution, as ``w'Gw - 2 b'w + total``, with the side columns profiled out.

    ``total`` is None where the dispersion is known to be one.
    """

    gram: Tensor
    products: Tensor
    total: float | None
    count: int


class Problem(ABC):
    """The regression on one selection of samples."""

    moments: Moments
    class_weights = torch.empty(0)
    _tangent_gram: tuple[Subspace, Tensor] | None = None

    @abstractmethod
    def solve(self, subspace: Subspace, penalty: float | None, lasso: bool = False) -> Solution:
        """The solution at this penalty, or at the one that the samples themselves suggest."""

    @abstractmethod
    def path(self, subspace: Subspace, penalties: Sequence[float], lasso: bool = False) -> Iterator[Solution]:
        """The solutions at decreasing penalties, each computed when it is asked for."""

    @abstractmethod
    def penalties(self, subspace: Subspace, lasso: bool = False) -> list[float]:
        """Decreasing penalties, from one that leaves almost nothing to one that does almost nothing."""

    @abstractmethod
    def losses(self, solution: Solution) -> Tensor:
        """The mean losses on these samples of a solution fitted on any."""

    @abstractmethod
    def deviance(self, losses: Tensor) -> float:
        """Minus twice the mean log-likelihood, up to a constant: one scale for every family."""

    @abstractmethod
    def quadratic(self, subspace: Subspace, near: Solution) -> Quadratic: ...

    def gram(self, subspace: Subspace) -> Tensor:
        """The Gram matrix of all outputs' regressors together, (size, size). The last with arms is remembered."""
        if not subspace.complements:
            return _joint_gram(self.moments, subspace)
        if self._tangent_gram is None or self._tangent_gram[0] is not subspace:
            self._tangent_gram = subspace, _joint_gram(self.moments, subspace)
        return self._tangent_gram[1]


def _joint_gram(moments: Moments, subspace: Subspace) -> Tensor:
    gram = moments.gram.new_zeros(subspace.size, subspace.size)
    for output in range(subspace.directions.outputs):
        at = subspace.positions(output)
        block = subspace.design(subspace.design(moments.sketch_gram, output).T, output)
        if len(at) == len(gram):
            return block
        gram[at[:, None], at] += block
    return gram
