"""Labels and counts under a prior: the GLM solver's fit on one split."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from islet_torch.fitting.learned.evidence import Ridge
from islet_torch.fitting.learned.samples import Split
from islet_torch.solvers.glm import Generalised
from islet_torch.solvers.lbfgs import TOLERANCE
from islet_torch.tucker.algebra import row_products


@dataclass(frozen=True)
class Linear:
    """``weights`` (outputs, numbers) of a split's residual sketches, and ``side`` (outputs, side columns)."""

    side: Tensor
    weights: Tensor


def without_tensor(split: Split, problem: Generalised, curvature: float) -> Tensor:
    """The standardised side coefficients of the model that has no others."""
    nothing = torch.zeros(problem.moments.columns.outputs, 0, dtype=torch.float64)
    return problem.descend(
        lambda side, _: split.training.ask(problem.loss(side, nothing)), problem.start, 0.0, lambda v: v, curvature
    )


class Path:
    """The solutions under the prior of a ``ridge``, each started from the one at the nearest penalty.

    It works along the principal axes of the features, where least squares' Hessian is diagonal.
    """

    def __init__(self, split: Split, problem: Generalised, ridge: Ridge, curvature: float, start: Tensor) -> None:
        self._split, self._problem, self._prior, self._curvature = split, problem, ridge.prior, curvature
        samples = split.training
        self._rows, self._in_kernel = samples.rows, samples.rows is not None and not ridge.prior.is_narrow
        features = samples.z if self._in_kernel else ridge.prior.features(samples.z)
        values, vectors = torch.linalg.eigh(ridge.matrix if self._in_kernel else row_products(features.T))
        ridge.release()
        keep = values > torch.finfo(values.dtype).eps * values[-1]
        self._values, self._axes = values[keep].double(), vectors[:, keep]
        if self._rows is not None:
            along = self._axes * values[keep].sqrt() if self._in_kernel else features @ self._axes
            self._rows = replace(self._rows, sketches=along / self._rows.weights.sqrt().to(along)[:, None])
        self._first = torch.cat([start.new_zeros(samples.y.shape[1] * len(self._values)), start])
        self._solved: dict[float, Tensor] = {}

    def solve(self, penalty: float, exact: bool = False) -> Linear:
        """An ``exact`` solution goes to the limit of the arithmetic, unless the problem is large."""
        if penalty not in self._solved:
            tolerance = self._problem.tolerance(len(self._values), self._split.held_out is not None)
            near = min(self._solved, key=lambda other: max(other / penalty, penalty / other), default=None)
            diagonal, outputs = self._curvature * self._values + penalty, self._split.training.y.shape[1]
            self._solved[penalty] = self._problem.descend(
                self._sums,
                self._first if near is None else self._solved[near],
                penalty,
                lambda vector: vector.view(outputs, -1) / diagonal,
                self._curvature,
                tolerance=tolerance**2 if exact and tolerance == TOLERANCE else tolerance,
            )
        vector = self._solved[penalty]
        return Linear(self._problem.side(vector), self._weights(vector[: len(vector) - len(self._problem.start)]))

    def _weights(self, coefficients: Tensor) -> Tensor:
        z, coefficients = self._split.training.z, coefficients.view(self._split.training.y.shape[1], -1)
        if not self._in_kernel:
            return self._prior.weights(coefficients @ self._axes.T.double())
        mixtures = (coefficients / self._values.sqrt()).to(z) @ self._axes.T.to(z)
        return self._prior.weights(self._prior.features(mixtures @ z)).double()

    def _sums(self, side: Tensor, coefficients: Tensor) -> Sequence[Tensor]:
        if self._rows is not None:
            return self._problem.loss(side, coefficients.view(len(side), -1))(self._rows)
        split, weights = self._split, self._weights(coefficients)
        loss, by_side, by_weights = split.training.ask(self._problem.loss(split.raw_side(side, weights), weights))
        by_weights -= by_side @ split.on_side[:, split.training.moments.columns.width :]
        return loss, by_side, self._prior.features(by_weights) @ self._axes.double()
