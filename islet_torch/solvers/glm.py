"""The reduced problem for labels and counts. It is handed a way to sum over the sketches, wherever they are kept."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from islet_torch.sketching.moments import GRAM_ROWS, Columns, Moments, Rows
from islet_torch.solvers.families import GENERALISED
from islet_torch.solvers.lbfgs import TOLERANCE, minimise
from islet_torch.solvers.least_squares import LeastSquares, Problem
from islet_torch.solvers.problem import Solution
from islet_torch.solvers.ridge import damped_cholesky

# A prior of standard deviation 100 on each standardised side coefficient. It changes no ordinary
# fit, but keeps the answer finite when a covariate separates the classes or a class is absent.
SIDE_RIDGE = 1e-4
# With more products than this in one gradient, a penalised search stops once it is well within the statistical error.
LARGE, LARGE_TOLERANCE = 2**22, 5e-6
# The least curvature that is assumed, as a share of that of a model without regressors.
LEAST_CURVATURE = 0.02
# A penalty is corrected if it should fall below the second share, but to no less than the first.
LEAST_CORRECTION, WORTH_CORRECTING = 0.25, 0.7


@dataclass(frozen=True)
class Loss:
    """A question for the kept rows: the loss of one linear map, and its gradient.

    Attributes:
        side: (outputs, side columns).
        weights: (outputs, the leading numbers of a sketch).
        class_weights: (classes,), or empty.
    """

    family: str
    columns: Columns
    side: Tensor
    weights: Tensor
    class_weights: Tensor

    def outputs(self, rows: Rows) -> Tensor:
        return rows.times(self.weights).addmm_(rows.scalars[:, self.columns.side], self.side.T)

    def __call__(self, rows: Rows) -> list[Tensor]:
        family, weight = GENERALISED[self.family], rows.weights
        side, targets = rows.scalars[:, self.columns.side], rows.scalars[:, self.columns.targets]
        outputs = self.outputs(rows)
        if len(self.class_weights):
            weight = weight * self.class_weights[targets.argmax(1) if targets.shape[1] > 1 else targets[:, 0].long()]
        errors = (family.mean(outputs) - targets).mul_(weight[:, None])
        return [weight @ family.loss(outputs, targets), errors.T @ side, rows.combined(errors, self.weights.shape[1])]


@dataclass(frozen=True)
class Curvatures:
    """A question for the kept rows: the sums of a classifier's curvature times the samples' reach, and of each alone.

    A sample's reach is its squared distance from the ``centre``, with the sketched numbers weighted by ``variances``.
    """

    loss: Loss
    centre: Tensor
    variances: Tensor

    def __call__(self, rows: Rows) -> list[Tensor]:
        chances = GENERALISED[self.loss.family].mean(self.loss.outputs(rows))
        curvature = (chances * (1 - chances)).mean(1)
        reach = torch.cat(
            [
                (part - self.centre).square_() @ self.variances
                for part in rows.sketches[:, : len(self.centre)].split(GRAM_ROWS)
            ]
        )
        return [torch.stack([curvature * reach, curvature, reach]) @ rows.weights]


class Generalised(Problem):
    """Minimises the deviance plus ``ridge ‖w‖²``, or plus ``2 lasso ‖w‖₁``: scikit-learn's 1 / C.

    Least squares on the same targets, times a mean curvature, stands in for the loss wherever a quadratic
    will do: as the preconditioner, and in choosing the ridge penalty, the rank and the rows.
    """

    def __init__(
        self,
        moments: Moments,
        add_up: Callable[[Callable[[Rows], list[Tensor]]], list[Tensor]],
        family: str,
        class_weight: str | Sequence[float] | None,
    ) -> None:
        self.moments, self._add_up, self._name, self._family = moments, add_up, family, GENERALISED[family]
        self._linear, count = LeastSquares(moments), moments.count
        totals, self._weight = moments.gram[0, moments.columns.targets], count
        self._means = (totals + 0.5 / len(totals)) / (count + 1)
        # Its mean second derivative without regressors. A softmax's is taken across the classes' contrasts.
        spread = self._means * (1 - self._means) if family == "binomial" else self._means
        self._first_curvature = float(spread.mean())
        if self._family.classes:
            counts = totals if family == "multinomial" else torch.stack([count - totals[0], totals[0]])
            if isinstance(class_weight, str):
                self.class_weights = count / (counts > 0).sum() / torch.where(counts > 0, counts, 1)
            else:
                self.class_weights = counts.new_tensor([1.0] * len(counts) if class_weight is None else class_weight)
            self._weight = float(counts @ self.class_weights)
        self._reweighted = self.class_weights[: 0 if class_weight is None else None]

    @property
    def linear(self) -> LeastSquares:
        return self._linear

    def curvature(self, variances: Tensor) -> float:
        """The loss's mean second derivative. For labels it is the squared error of calibrated probabilities."""
        if not self._family.classes:
            return self._first_curvature
        least = LEAST_CURVATURE * self._first_curvature
        return max(least, float(variances.mean())) * self._weight / self.moments.count

    def solve(self, linear: Solution, penalty: float, lasso: bool = False, guide: float = 0.0) -> Solution:
        """The solution in the subspace of a ``linear`` one. The ridge shrinks towards ``guide`` times that."""
        return next(self.path(linear, [penalty], lasso, guide))

    def guide(self, linear: Solution) -> float:
        """The multiple of a least-squares solution that is a better guess at a classifier than zero is.

        Where classes are separable the log loss sees only the samples at the border, while least squares has seen
        all. With many samples for each coefficient this gives Newton's first step; with few, the linear discriminant.
        It is trusted in proportion to the share of the labels' variance that least squares explains.
        """
        if not self._family.classes:
            return 0.0
        few = min(1.0, 2 * linear.freedom / self.moments.columns.outputs / self.moments.count)
        curvature = self.curvature(linear.noise.square()) * self.moments.count / self._weight
        explained = max(0.0, 1 - curvature / self._first_curvature)
        return explained * (few / curvature + (1 - few) / self._first_curvature)

    def corrected(self, solution: Solution, guide: float = 0.0) -> Solution:
        """A classifier's body regression, solved again if its penalty was taken from least squares and is too high.

        Outlying samples, such as large lesions, are classified with certainty. That lowers the curvature where
        the sketches vary most. Least squares also took it for noise, which raised its own penalty.
        """
        if not self._family.classes:
            return solution
        moments, subspace = self.moments, solution.subspace
        centre = moments.gram[0, moments.columns.width :][: subspace.reach] / moments.count * moments.columns.bias
        variances = torch.ones_like(centre) if subspace.basis is None else subspace.basis.square()
        weights = subspace.weights(solution.coefficients)[:, : subspace.reach]
        loss = Loss(self._name, moments.columns, solution.side, weights, self._reweighted)
        ((both, curvature, reach),) = self._add_up(Curvatures(loss, centre, variances))
        share = max(LEAST_CORRECTION, float((both * moments.count / (curvature * reach)).nan_to_num(1.0)) ** 2)
        return (
            self.solve(solution.linear, solution.penalty * share, guide=guide) if share < WORTH_CORRECTING else solution
        )

    def lasso_penalties(self, linear: Solution) -> list[float]:
        """Decreasing penalties, from one that leaves nothing to one that does almost nothing."""
        largest = float(linear.subspace.pooled(self.moments.sketch_products).abs().max())
        return [largest * self._weight / self.moments.count * 10 ** (-step / 4) for step in range(20)]

    def path(self, linear: Solution, penalties: Sequence[float], lasso: bool, guide: float = 0.0) -> Iterator[Solution]:
        """The solutions in the subspace of a ``linear`` one, each started from the one before."""
        subspace, moments, size = linear.subspace, self.moments, linear.subspace.size
        basis, outputs = moments.side_basis * moments.count**0.5, moments.columns.outputs
        # Side columns are standardised and taken out of the sketches, so that the Hessian is near block-diagonal.
        on_side = moments.on_side[:, moments.columns.width :][:, : subspace.reach]
        constant = moments.gram[0, moments.columns.side] @ basis / moments.count
        start = (self._family.link(self._means)[:, None] * constant * moments.columns.bias).flatten()
        vector = torch.cat([guide * linear.coefficients, start])
        in_tensor = (torch.arange(len(vector)) < size).double()
        anchor = vector * in_tensor
        large = moments.count * subspace.reach * outputs > LARGE

        def linear_map(at: Tensor) -> tuple[Tensor, Tensor]:
            weights = subspace.weights(at[:size])[:, : subspace.reach]
            return at[size:].reshape(outputs, basis.shape[1]) @ basis.T - weights @ on_side.T, weights

        for penalty in penalties:
            ridge = SIDE_RIDGE * (1 - in_tensor) + (0 if lasso else penalty * in_tensor)

            def smooth(at: Tensor, ridge: Tensor = ridge) -> tuple[float, Tensor]:
                loss, by_side, by_weights = self._sums(*linear_map(at))
                gradient = torch.cat([subspace.pooled(by_weights - by_side @ on_side), (by_side @ basis).flatten()])
                return float(loss + ridge @ (at - anchor).square() / 2), gradient.addcmul_(ridge, at - anchor)

            precondition = self._preconditioner(linear, None if lasso else penalty)
            tolerance = LARGE_TOLERANCE if large and penalty else TOLERANCE
            vector = minimise(smooth, vector, precondition, penalty * in_tensor if lasso else None, tolerance)
            coefficients, ones = vector[:size], vector.new_ones(outputs)
            # The coefficients stand at least as far above their noise as those of least squares do.
            ratio = float((linear.coefficients.norm() / coefficients.norm()).nan_to_num(1, 1))
            precision, side = linear.precision * ratio**2, linear_map(vector)[0]
            solution = Solution(subspace, coefficients, side, penalty, ones, ones, precision, linear.freedom, linear)
            yield replace(solution, losses=self.losses(solution))

    def losses(self, solution: Solution) -> Tensor:
        weights = solution.subspace.weights(solution.coefficients)[:, : solution.subspace.reach]
        return self._sums(solution.side, weights)[0][None] / self._weight

    def deviance(self, losses: Tensor) -> float:
        deviance = 2 * losses.sum()
        if self._family.classes:
            return float(deviance)
        # Counts often vary more than Poisson's law allows, and never count as varying less.
        outputs = self.moments.columns.outputs
        return float(deviance if deviance < outputs else outputs * (1 + (deviance / outputs).log()))

    def _sums(self, side: Tensor, weights: Tensor) -> list[Tensor]:
        return self._add_up(Loss(self._name, self.moments.columns, side, weights, self._reweighted))

    def _preconditioner(self, linear: Solution, ridge: float | None) -> Callable[[Tensor], Tensor]:
        """The inverse of the Gram matrix times the mean curvature. For the lasso, of its diagonal."""
        size, curvature = linear.subspace.size, self.curvature(linear.noise.square())
        hessian = curvature * self._linear.gram(linear.subspace)
        factor = None if ridge is None else damped_cholesky(hessian, ridge)
        diagonal = hessian.diagonal().clamp(min=1e-12 * float(hessian.diagonal().max()) or 1.0)

        def precondition(vector: Tensor) -> Tensor:
            blocks = vector[:size].reshape(-1, len(hessian))
            if factor is None:
                blocks = blocks / diagonal
            else:
                half = torch.linalg.solve_triangular(factor, blocks.T, upper=False)
                blocks = torch.linalg.solve_triangular(factor.T, half, upper=True).T
            return torch.cat([blocks.flatten(), vector[size:] / (curvature * self.moments.count)])

        return precondition
