"""The reduced problem for Gaussian responses, solved from the moments alone."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from islet_torch.sketching.moments import Moments
from islet_torch.sketching.subspace import Subspace
from islet_torch.solvers.problem import Problem, Quadratic, Solution
from islet_torch.solvers.ridge import RESOLUTION, RidgePath

# The directions were fitted to the same responses, so a body coefficient costs more than one
# degree of freedom. Counting it as one overfits badly when there are few samples.
BODY_COST = 1.5


class LeastSquares(Problem):
    """Each output is divided by its scale in the geometry, and the outputs are then pooled."""

    def __init__(self, moments: Moments) -> None:
        self.moments = moments

    def quadratic(self, subspace: Subspace, near: Solution | None = None) -> Quadratic:
        moments, scales = self.moments, subspace.directions.geometry.scales
        products = subspace.pooled(moments.sketch_products / scales[:, None])
        total = float((moments.total_squares / scales.square()).sum())
        return Quadratic(self.gram(subspace), products, total, len(scales) * max(1, moments.degrees_of_freedom))

    def solve(self, subspace: Subspace, penalty: float | None, lasso: bool = False) -> Solution:
        ridge, count = self._ridge_path(subspace)
        if penalty == 0 and ridge.singular:
            raise ValueError(
                f"the regression on {subspace.size} sketched covariates is singular with ridge=0: its "
                f"{self.moments.count} samples span only {len(ridge.values)} of them (too few samples, or constant "
                "or repeated slices). Use ridge='auto', or a lower rank"
            )
        if penalty is None:
            penalty = ridge.generalised_cross_validation(count, 1.0 if subspace.complements else BODY_COST)
        return self._solution(subspace, ridge, penalty)

    def path(self, subspace: Subspace, penalties: Sequence[float], lasso: bool = False) -> Iterator[Solution]:
        ridge, _ = self._ridge_path(subspace)
        return (self._solution(subspace, ridge, penalty) for penalty in penalties)

    def penalties(self, subspace: Subspace, lasso: bool = False) -> list[float]:
        trace = float(self.gram(subspace).trace())
        return [trace * 10 ** (1 - step / 4) for step in range(60)]

    def losses(self, solution: Solution) -> Tensor:
        columns, gram = self.moments.columns, self.moments.gram
        errors = gram.new_zeros(columns.outputs, len(gram))
        errors[:, columns.side] = solution.side
        errors[:, columns.targets] = -torch.eye(columns.outputs, dtype=gram.dtype)
        errors[:, columns.width :] = _weights(solution.subspace, solution.coefficients)
        return self._mean(((errors @ gram) * errors).sum(1))

    def deviance(self, losses: Tensor) -> float:
        return float(losses.log().sum())

    def _mean(self, squares: Tensor) -> Tensor:
        return (
            squares.maximum(resolvable_squares(self.moments)).clamp(min=torch.finfo(squares.dtype).tiny)
            / self.moments.count
        )

    def _ridge_path(self, subspace: Subspace) -> tuple[RidgePath, int]:
        quadratic = self.quadratic(subspace)
        return RidgePath(quadratic.gram, quadratic.products, quadratic.total or 0.0), quadratic.count

    def _solution(self, subspace: Subspace, ridge: RidgePath, penalty: float) -> Solution:
        moments, columns = self.moments, self.moments.columns
        coefficients = ridge.solve(penalty)
        weights = _weights(subspace, coefficients)
        side = moments.on_side[:, columns.targets].T - weights @ moments.on_side[:, columns.width :].T
        change = (weights * (weights @ moments.sketch_gram - 2 * moments.sketch_products)).sum(1)
        losses = self._mean(moments.total_squares + change)
        spare = max(1.0, moments.degrees_of_freedom - ridge.degrees_of_freedom(penalty) / columns.outputs)
        variances = losses * moments.count / spare
        dispersion = float((variances / subspace.directions.geometry.scales.square()).mean())
        precision = float(ridge.values.sum()) / subspace.size * spare / moments.count / dispersion
        return Solution(subspace, coefficients, side, penalty, losses, variances.sqrt(), precision)


def resolvable_squares(moments: Moments) -> Tensor:
    """The least residual sum of squares (outputs,) that the Gram matrix can tell from zero."""
    return RESOLUTION * moments.gram.diagonal()[moments.columns.targets]


def _weights(subspace: Subspace, coefficients: Tensor) -> Tensor:
    return subspace.directions.geometry.scale_outputs(subspace.weights(coefficients))
