"""The peers. Each takes x (samples, *shape) and y (samples,), and returns a coefficient (*shape)."""

from collections.abc import Callable
from math import sqrt

import numpy as np
import tensorly
import torch
from sklearn.linear_model import RidgeCV
from tensorly.regression import TuckerRegressor
from torch import Tensor


def tensorly_regressor(x: Tensor, y: Tensor, rank: int) -> Tensor:
    """TensorLy's TuckerRegressor with its default settings."""
    with tensorly.backend_context("numpy"):
        model = TuckerRegressor([rank] * (x.ndim - 1), random_state=0, verbose=0).fit(x.numpy(), y.numpy())
    return torch.tensor(model.weight_tensor_)


def adam_trl(x: Tensor, y: Tensor, rank: int, epochs: int = 40) -> Tensor:
    """TensorLy-Torch's Tucker TRL on standardised y: Adam, batches of 128, a cosine decay from 0.01."""
    # Importing tltorch switches TensorLy's backend for good, so every other use of TensorLy names its own.
    import tltorch

    torch.manual_seed(0)
    layer, unit = tltorch.TRL(x.shape[1:], (1,), factorization="tucker", rank=(*[rank] * (x.ndim - 1), 1)), y.std()
    layer.weight.normal_(0, 0.1 / sqrt(x[0].numel()))
    optimizer = torch.optim.Adam(layer.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    batches = list(zip(x.split(128), (y / unit).split(128), strict=True))
    for _ in range(epochs):
        for index in torch.randperm(len(batches)):
            optimizer.zero_grad()
            (layer(batches[index][0])[:, 0] - batches[index][1]).square().mean().backward()
            optimizer.step()
        schedule.step()
    return layer.weight.to_tensor().detach()[..., 0] * unit


def voxel_ridge(x: Tensor, y: Tensor) -> Tensor:
    """scikit-learn's RidgeCV on every voxel, with the penalty chosen by leave-one-out."""
    return torch.tensor(RidgeCV(np.logspace(-2, 6, 17)).fit(x.flatten(1).numpy(), y.numpy()).coef_).reshape(x.shape[1:])


def _by_mode(tensor: Tensor, mode: int, change: Callable[[Tensor], Tensor]) -> Tensor:
    moved = tensor.movedim(mode, 0)
    return change(moved.flatten(1)).reshape(moved.shape).movedim(0, mode)


def _shrink(matrix: Tensor, amount: float) -> Tensor:
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    return left * (values - amount).clamp(min=0) @ right


def projected_gradient(x: Tensor, y: Tensor, rank: int, rows: int | None = None) -> Tensor:
    """Nonconvex projected gradient descent, projecting mode by mode, optionally on the largest ``rows``.

    The step starts at 1 / n, which suits this design, and is halved whenever the loss would rise.
    It stops when a step lowers the loss by less than 0.01%.
    """

    def project(matrix: Tensor) -> Tensor:
        if rows is not None:
            energy = matrix.square().sum(1)
            matrix = matrix * (energy >= energy.topk(rows).values[-1])[:, None]
        vectors = torch.linalg.eigh(matrix @ matrix.T).eigenvectors[:, -rank:]
        return vectors @ (vectors.T @ matrix)

    flat, estimate, residual, step = x.flatten(1), torch.zeros_like(x[0]), y, 1 / len(y)
    for _ in range(300):
        trial = estimate + step * (residual @ flat).reshape(estimate.shape)
        for mode in range(trial.ndim):
            trial = _by_mode(trial, mode, project)
        new = y - flat @ trial.flatten()
        change = float(1 - new.square().sum() / residual.square().sum())
        estimate, residual, step = (trial, new, step) if change > 0 else (estimate, residual, step / 2)
        if abs(change) < 1e-4:
            break
    return estimate


def matrix_nuclear_norm(x: Tensor, y: Tensor, noise_std: float) -> Tensor:
    """Accelerated proximal gradient with continuation, down to half the noise's spectral norm."""
    flat, (n, height, width) = x.flatten(1), x.shape
    step, final = 1 / (sqrt(n) + sqrt(height * width)) ** 2, noise_std * sqrt(n) * (sqrt(height) + sqrt(width)) / 2
    penalty = float(torch.linalg.matrix_norm((y @ flat).reshape(height, width), 2))
    estimate = ahead = torch.zeros_like(x[0])
    for count in range(1, 500):
        penalty = max(final, 0.8 * penalty)
        new = _shrink(ahead + step * ((y - flat @ ahead.flatten()) @ flat).reshape(height, width), step * penalty)
        estimate, ahead, moved = new, new + (count - 1) / (count + 2) * (new - estimate), (new - estimate).norm()
        if penalty == final and moved < 1e-4 * new.norm():
            break
    return estimate


def tensor_nuclear_norm(x: Tensor, y: Tensor, noise_std: float) -> Tensor:
    """The sum of the unfoldings' nuclear norms, by ADMM on one factorisation of the smaller Gram matrix.

    Each mode's penalty is the noise's spectral norm over twice the order. ADMM's own weight is
    set so that a step shrinks singular values by a twentieth of the coefficient's norm.
    """
    flat, order, (n, size) = x.flatten(1), x.ndim - 1, x.flatten(1).shape
    penalty = noise_std * sqrt(n) * (sqrt(x.shape[1]) + sqrt(size / x.shape[1])) / (2 * order)
    weight = penalty / (0.05 * float(y.std()))
    gram = (flat.T @ flat if size <= n else flat @ flat.T).double()
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram + order * weight * torch.eye(len(gram)))).float()
    copies, duals = torch.zeros(2, order, *x.shape[1:])
    for _ in range(300):
        centre = (copies - duals).mean(0).flatten()
        residual = y - flat @ centre
        estimate = (centre + (inverse @ (residual @ flat) if size <= n else inverse @ residual @ flat)).reshape(
            x.shape[1:]
        )
        old = copies
        copies = torch.stack(
            [_by_mode(estimate + duals[k], k, lambda m: _shrink(m, penalty / weight)) for k in range(order)]
        )
        duals = duals + estimate - copies
        if max((copies - old).norm(), (copies - estimate).norm()) < 1e-4 * copies.norm():
            break
    return copies.mean(0)
