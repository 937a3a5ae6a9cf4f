"""The reduced problem for labels. Each process keeps its own sketches; derivatives are all-reduced."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from islet_torch.sketching.moments import Columns, Moments
from islet_torch.sketching.subspace import Subspace
from islet_torch.solvers.logistic import Derivatives, LogisticRows, factorise, minimise
from islet_torch.solvers.problem import Problem, Quadratic, Solution

# A prior of standard deviation 100 on each standardised side coefficient. It changes no ordinary
# fit, but keeps the answer finite when a covariate separates the classes or a class is absent.
SIDE_RIDGE = 1e-4
# A path of penalties ends after this many in a row have been worse than the best.
PATIENCE = 2


@dataclass(frozen=True)
class LogisticDesign:
    """How kept rows become regressors.

    Attributes:
        side_basis: (side columns, independent columns), to unit variance.
        on_side: (side columns, sketch size): the part of the sketches that is taken out.
        class_weights: (classes,).
    """

    subspace: Subspace
    columns: Columns
    side_basis: Tensor
    on_side: Tensor
    class_weights: Tensor
    exclusive: bool

    def rows(self, kept: Tensor) -> LogisticRows:
        columns, subspace = self.columns, self.subspace
        side, targets = kept[:, columns.side], kept[:, columns.targets]
        sketches, standard = kept[:, columns.width :] - side @ self.on_side, side @ self.side_basis
        own = subspace.size + torch.arange(columns.outputs * standard.shape[1]).reshape(
            columns.outputs, standard.shape[1]
        )
        outputs = range(columns.outputs)
        shared = None if subspace.complements else torch.cat([subspace.design(sketches, 0), standard], dim=1)
        designs = [
            torch.cat([subspace.design(sketches, o), standard], dim=1) if shared is None else shared for o in outputs
        ]
        positions = [torch.cat([subspace.positions(o), own[o]]) for o in outputs]
        labels = targets.argmax(1) if self.exclusive else targets[:, 0].long()
        return LogisticRows(designs, positions, targets, self.class_weights[labels], self.exclusive)


@dataclass(frozen=True)
class Evaluation:
    """A sum over the rows that the last design prepared."""

    method: Callable[..., Tensor | Derivatives]
    arguments: tuple[Tensor, ...]


RowRequest = LogisticDesign | Evaluation


class Logistic(Problem):
    """Minimises the deviance plus ``ridge ‖w‖²``, or plus ``2 lasso ‖w‖₁``: scikit-learn's 1 / C."""

    def __init__(
        self,
        moments: Moments,
        ask: Callable[[RowRequest], list[Tensor]],
        family: str,
        class_weight: str | Sequence[float] | None,
    ) -> None:
        self.moments, self._ask = moments, ask
        self._exclusive = family == "multinomial"
        counts = moments.gram[0, moments.columns.targets]
        counts = counts if self._exclusive else torch.stack([moments.count - counts[0], counts[0]])
        if isinstance(class_weight, str):
            self.class_weights = moments.count / (counts > 0).sum() / counts.clamp(min=1)
        else:
            given = class_weight
            self.class_weights = (
                torch.ones_like(counts) if given is None else counts.new_tensor([float(w) for w in given])
            )
        self._weight = float(counts @ self.class_weights)
        self._side_basis = moments.side_basis * moments.count**0.5
        self._on_side = moments.on_side[:, moments.columns.width :]
        self._prepared: Subspace | None = None

    def solve(self, subspace: Subspace, penalty: float | None, lasso: bool = False) -> Solution:
        penalties = self.penalties(subspace, lasso)
        if penalty is not None:
            # A few warm starts on the way down are quicker and safer than one cold start.
            *_, solution = self.path(subspace, [*(p for p in penalties[4:20:4] if p > penalty), penalty], lasso)
            return solution
        tried: list[tuple[float, Solution]] = []
        for solution, vector, hessian, ridge in self._path(subspace, penalties, lasso):
            inverse = torch.cholesky_inverse(factorise(hessian, ridge))
            tried.append((float(self._evaluate(subspace, LogisticRows.left_out_loss, vector, inverse)[0]), solution))
            best = min(range(len(tried)), key=lambda index: tried[index][0])
            if len(tried) - best > PATIENCE:
                break
        return tried[best][1]

    def path(self, subspace: Subspace, penalties: Sequence[float], lasso: bool = False) -> Iterator[Solution]:
        return (solution for solution, *_ in self._path(subspace, penalties, lasso))

    def penalties(self, subspace: Subspace, lasso: bool = False) -> list[float]:
        if lasso:
            largest = float(self.moments.sketch_products[:, : subspace.directions.blocks[0]].abs().max())
            return [largest * float(self.class_weights.max()) * 10 ** (-step / 5) for step in range(25)]
        trace = float(self.gram(subspace).trace()) / self.moments.columns.outputs
        return [trace * 10 ** (-step / 3) for step in range(30)]

    def losses(self, solution: Solution) -> Tensor:
        # The solution comes from other samples, so it applies to the columns as they are.
        identity = torch.eye(len(self._on_side), dtype=torch.float64)
        self._prepare(solution.subspace, identity, torch.zeros_like(self._on_side))
        vector = torch.cat([solution.coefficients, solution.side.flatten()])
        (loss,) = self._ask(Evaluation(LogisticRows.loss_at, (vector,)))
        return loss[None] / self._weight

    def deviance(self, losses: Tensor) -> float:
        return 2 * float(losses.sum())

    def quadratic(self, subspace: Subspace, near: Solution) -> Quadratic:
        size = subspace.size
        start = torch.nn.functional.pad(near.coefficients, (0, size - len(near.coefficients)))
        side = near.side + subspace.weights(start) @ self._on_side.T
        vector = torch.cat([start, (side @ torch.linalg.pinv(self._side_basis).T).flatten()])
        _, gradient, hessian = self._derivatives(subspace, vector)
        products = hessian @ vector - gradient
        inner = hessian[size:, size:] + SIDE_RIDGE * torch.eye(len(vector) - size, dtype=vector.dtype)
        mixed = torch.linalg.solve(inner, hessian[size:, :size]).T
        gram = hessian[:size, :size] - mixed @ hessian[size:, :size]
        return Quadratic(gram, products[:size] - mixed @ products[size:], None, self.moments.count)

    def _prepare(self, subspace: Subspace, side_basis: Tensor, on_side: Tensor) -> None:
        """A problem is either solved or held out, so the subspace identifies what was prepared."""
        if self._prepared is not subspace:
            design = LogisticDesign(
                subspace, self.moments.columns, side_basis, on_side, self.class_weights, self._exclusive
            )
            self._ask(design)
            self._prepared = subspace

    def _evaluate(
        self, subspace: Subspace, method: Callable[..., Tensor | Derivatives], *arguments: Tensor
    ) -> list[Tensor]:
        self._prepare(subspace, self._side_basis, self._on_side)
        return self._ask(Evaluation(method, arguments))

    def _derivatives(self, subspace: Subspace, vector: Tensor) -> Derivatives:
        loss, gradient, hessian = self._evaluate(subspace, LogisticRows.derivatives, vector)
        return loss, gradient, hessian

    def _path(
        self, subspace: Subspace, penalties: Sequence[float], lasso: bool
    ) -> Iterator[tuple[Solution, Tensor, Tensor, Tensor]]:
        """Each solution, with its whole vector, Hessian and ridge weights."""
        size, outputs = subspace.size, self.moments.columns.outputs
        vector = self.moments.gram.new_zeros(size + outputs * self._side_basis.shape[1])
        in_tensor, state = (torch.arange(len(vector)) < size).double(), None
        for penalty in penalties:
            ridge = SIDE_RIDGE * (1 - in_tensor) + (0 if lasso else penalty * in_tensor)
            vector, state = minimise(
                lambda at: self._derivatives(subspace, at), vector, ridge, penalty * in_tensor if lasso else None, state
            )
            loss, _, hessian = state
            side = (
                vector[size:].reshape(outputs, self._side_basis.shape[1]) @ self._side_basis.T
                - subspace.weights(vector[:size]) @ self._on_side.T
            )
            precision = float(hessian.diagonal()[:size].mean()) * max(0.1, 1 - size / outputs / self.moments.count)
            solution = Solution(
                subspace, vector[:size], side, penalty, loss[None] / self._weight, loss.new_ones(outputs), precision
            )
            yield solution, vector, hessian, ridge
