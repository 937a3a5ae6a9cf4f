"""Rank-one measurements x = u ∘ u ∘ u, started from the paper's Stein estimator.

For this design the covariance tensor is not a multiple of the coefficient, so the first pass gives
poor directions. Stein's identity corrects it, and `init` takes the result in place of that pass.
"""

from itertools import permutations

import torch

from islet_torch import ISLETLayer

generator = torch.Generator().manual_seed(0)
samples, size, rank = 4000, 12, 2


def cubes(vectors: torch.Tensor) -> torch.Tensor:
    return torch.einsum("ni,nj,nk->nijk", vectors, vectors, vectors)


truth = cubes(torch.randn(rank, size, generator=generator)).sum(0)
u = torch.randn(samples, size, generator=generator)
x = cubes(u)
y = x.flatten(1) @ truth.flatten() + 5 * torch.randn(samples, generator=generator)

w = y @ u / samples
spread = w[:, None, None] * torch.eye(size)
stein = (torch.tensordot(y, x, 1) / samples - spread - spread.permute(1, 0, 2) - spread.permute(1, 2, 0)) / 6


def error(estimate: torch.Tensor) -> float:
    """The samples are symmetric, so they see only the symmetric part of an estimate."""
    symmetric = torch.stack([estimate.detach().permute(order) for order in permutations(range(3))]).mean(0)
    return float((symmetric - truth).norm() / truth.norm())


print(f"Stein estimator alone: relative error {error(stein):.4f}")
for title, start in (("covariance tensor", None), ("Stein estimator", stein)):
    layer = ISLETLayer(truth.shape, rank, bias=False)
    report = layer.fit(x, y, init=start, passes=4, sketch="importance")
    print(f"from the {title}: relative error {error(layer.coefficient()):.4f} after {report.passes} reads")
