"""Penalised logistic regression by Newton's method, on sums that add over processes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from islet_torch.solvers.group_lasso import group_lasso

MAX_STEPS = 50
# Stop when Newton's step would lower the objective by less than this share of it.
TOLERANCE = 1e-9

Derivatives = tuple[Tensor, Tensor, Tensor]


@dataclass(frozen=True)
class LogisticRows:
    """Some samples of a logistic model whose outputs may share coefficients.

    Attributes:
        designs: (samples, regressors) for each output.
        positions: (regressors,) for each output: where its coefficients stand in the vector.
        targets: (samples, outputs) of zeros and ones.
        weights: (samples,).
        exclusive: whether the outputs are the classes of one softmax, or separate sigmoids.
    """

    designs: Sequence[Tensor]
    positions: Sequence[Tensor]
    targets: Tensor
    weights: Tensor
    exclusive: bool

    def logits(self, coefficients: Tensor) -> Tensor:
        pairs = zip(self.designs, self.positions, strict=True)
        return torch.stack([design @ coefficients[at] for design, at in pairs], dim=1)

    def loss(self, logits: Tensor) -> Tensor:
        """The weighted negative log-likelihood."""
        normaliser = logits.logsumexp(1) if self.exclusive else logits.logaddexp(logits.new_zeros(())).sum(1)
        return self.weights @ (normaliser - (logits * self.targets).sum(1))

    def loss_at(self, coefficients: Tensor) -> Tensor:
        return self.loss(self.logits(coefficients))

    def _probabilities(self, logits: Tensor) -> Tensor:
        return logits.softmax(1) if self.exclusive else logits.sigmoid()

    def derivatives(self, coefficients: Tensor) -> Derivatives:
        """The loss, its gradient (size,) and its Hessian (size, size)."""
        logits, size = self.logits(coefficients), len(coefficients)
        chances, weights = self._probabilities(logits), self.weights[:, None]
        errors = weights * (chances - self.targets)
        curvatures = weights * (chances if self.exclusive else chances * (1 - chances))
        gradient, hessian = torch.zeros_like(coefficients), coefficients.new_zeros(size, size)
        average = coefficients.new_zeros(len(logits) if self.exclusive else 0, size)
        for output, (design, at) in enumerate(zip(self.designs, self.positions, strict=True)):
            gradient[at] += errors[:, output] @ design
            hessian[at[:, None], at] += (design * curvatures[:, output, None]).T @ design
            if self.exclusive:
                average.index_add_(1, at, design * chances[:, output, None])
        if self.exclusive:
            hessian.addmm_((average * weights).T, average, alpha=-1)
        return self.loss(logits), gradient, hessian

    def left_out_loss(self, coefficients: Tensor, inverse_hessian: Tensor) -> Tensor:
        """The loss with each sample predicted after one Newton step away from it (approximate leave-one-out)."""
        logits = self.logits(coefficients)
        chances, count = self._probabilities(logits), len(self.designs)
        leverage = logits.new_empty(len(logits), count, count)
        for i, (design, at) in enumerate(zip(self.designs, self.positions, strict=True)):
            solved = design @ inverse_hessian[at]
            for j in range(i + 1):
                products = (solved[:, self.positions[j]] * self.designs[j]).sum(1)
                leverage[:, i, j] = leverage[:, j, i] = self.weights * products
        if self.exclusive:
            curvature = chances.diag_embed() - chances[:, :, None] * chances[:, None]
        else:
            curvature = (chances * (1 - chances)).diag_embed()
        system = torch.eye(count, dtype=logits.dtype) - leverage @ curvature
        shift = torch.linalg.solve_ex(system, leverage @ (chances - self.targets)[:, :, None]).result
        return self.loss(logits + shift[:, :, 0]).nan_to_num(torch.inf)


def factorise(hessian: Tensor, ridge: Tensor) -> Tensor:
    """The Cholesky factor of the penalised Hessian, damped as little as makes it positive."""
    diagonal = (hessian.diagonal() + ridge).clamp(min=torch.finfo(hessian.dtype).tiny ** 0.5)
    for damping in (1e-12, 1e-8, 1e-4, 1.0):
        factor, failed = torch.linalg.cholesky_ex(hessian + (ridge + damping * diagonal).diag())
        if not failed:
            break
    result: Tensor = factor
    return result


def minimise(
    derivatives: Callable[[Tensor], Derivatives],
    start: Tensor,
    ridge: Tensor,
    lasso: Tensor | None = None,
    at_start: Derivatives | None = None,
) -> tuple[Tensor, Derivatives]:
    """Minimise ``loss + Σ ridge w² / 2 + Σ lasso |w|``, with one penalty for each coefficient.

    Returns the solution and the unpenalised derivatives there, which can start the next call.
    """

    def objective(coefficients: Tensor, loss: Tensor) -> float:
        absolute = 0.0 if lasso is None else lasso @ coefficients.abs()
        return float(loss + ridge @ coefficients.square() / 2 + absolute)

    current, state = start, at_start or derivatives(start)
    for _ in range(MAX_STEPS):
        loss, gradient, hessian = state
        slope = gradient + ridge * current
        if lasso is None:
            step = -torch.cholesky_solve(slope[:, None], factorise(hessian, ridge))[:, 0]
            promised = -float(slope @ step)
        else:
            curvature, singles = hessian + ridge.diag(), torch.arange(len(current))
            step = group_lasso(curvature, curvature @ current - slope, singles, 2 * lasso, current) - current
            promised = -float(slope @ step + lasso @ ((current + step).abs() - current.abs()))
        value = objective(current, loss)
        # The added one ends the search on separable data, where the loss only tends to zero.
        if promised <= TOLERANCE * (value + 1):
            break
        for halvings in range(20):
            trial = current + step / 2**halvings
            tried = derivatives(trial)
            if objective(trial, tried[0]) <= value - 1e-4 * promised / 2**halvings:
                current, state = trial, tried
                break
        else:
            break
    return current, state
