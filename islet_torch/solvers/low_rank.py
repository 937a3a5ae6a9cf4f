"""The tensor of low Tucker rank that is closest to a given one, in the metric of a posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, prod

import torch
from torch import Tensor

from islet_torch.solvers.ridge import damped_cholesky
from islet_torch.tucker.algebra import Tucker, expand, left_vectors, mode_product, project, unfold
from islet_torch.tucker.rank import Rank, feasible_rank

MAX_SWEEPS = 30
# Sweeps end when one gains less than this share of the distance that is left.
TOLERANCE = 0.01
# All later sweeps together are taken to gain at most this many times what the last one did.
PROMISE = 1.0


@dataclass(frozen=True)
class Reduction:
    """Approximations of ``tensor`` (outputs, *shape). Every output has the ``metric`` (entries, entries)."""

    tensor: Tensor
    metric: Tensor

    @cached_property
    def squared_norm(self) -> float:
        return float((self._pull * self.tensor).sum())

    @cached_property
    def ladder(self) -> list[Rank]:
        """Growing ranks, each with the next largest singular value of any mode. The last loses nothing."""
        shape, outputs = self.tensor.shape[1:], len(self.tensor)
        rank, values = [1] * len(shape), []
        for mode in range(len(shape)):
            values += [(float(value), mode) for value in torch.linalg.svdvals(unfold(self._balanced, mode))[1:]]
        ranks = [tuple(rank)]
        for _, mode in sorted(values, reverse=True):
            rank[mode] += 1
            ranks.append(feasible_rank(rank, shape, outputs))
        return list(dict.fromkeys(ranks))

    def closest(self, rank: Rank, bound: float | None = None) -> tuple[Tucker, float]:
        """The approximation, with orthonormal factors, and its squared distance: alternating least squares.

        With a ``bound``, the search ends as soon as it is plain on which side of that the distance will lie.
        """
        factors = [
            torch.linalg.qr(left_vectors(unfold(self._balanced, mode), r) / scale[:, None]).Q
            for mode, (r, scale) in enumerate(zip(rank, self._scales, strict=True))
        ]
        if rank == self.ladder[-1]:
            return Tucker(project(self.tensor, factors), factors), 0.0
        core, distance = self._core(factors, _on_both_sides(self._folded, factors))
        before = inf
        for _ in range(MAX_SWEEPS):
            if bound is not None and not 0 < distance - bound < PROMISE * (before - distance):
                break
            before = distance
            for mode in (mode for mode, factor in enumerate(factors) if factor.shape[1] < len(factor)):
                metric = _on_both_sides(self._folded, [None if k == mode else f for k, f in enumerate(factors)])
                factors[mode] = self._factor(core, factors, metric, mode)
                metric = _on_both_sides(metric, [f if k == mode else None for k, f in enumerate(factors)])
                core, distance = self._core(factors, metric)
            if before - distance <= TOLERANCE * distance + 1e-13 * self.squared_norm:
                break
        return Tucker(core, factors), distance

    @cached_property
    def _folded(self) -> Tensor:
        return self.metric.reshape(1, *self.tensor.shape[1:], *self.tensor.shape[1:])

    @cached_property
    def _pull(self) -> Tensor:
        return (self.tensor.flatten(1) @ self.metric).reshape(self.tensor.shape)

    @cached_property
    def _scales(self) -> list[Tensor]:
        """For each mode the metric's typical scale in each row, which makes a plain SVD a good start."""
        logs = self.metric.diagonal().log().reshape(1, *self.tensor.shape[1:]) / 2
        return [(unfold(logs, mode).mean(1) - logs.mean()).exp() for mode in range(logs.ndim - 1)]

    @cached_property
    def _balanced(self) -> Tensor:
        return expand(self.tensor, [scale.diag() for scale in self._scales])

    def _core(self, factors: Sequence[Tensor], metric: Tensor) -> tuple[Tensor, float]:
        pull = project(self._pull, factors)
        size = prod(pull.shape[1:])
        core = _solve(metric.reshape(size, size), pull.flatten(1)).reshape(pull.shape)
        return core, max(0.0, self.squared_norm - float((core * pull).sum()))

    def _factor(self, core: Tensor, factors: Sequence[Tensor], metric: Tensor, mode: int) -> Tensor:
        (size, rank), order = factors[mode].shape, len(factors)
        # Only the span of the core's rows matters, and an orthonormal basis of it keeps the system well posed.
        rows = torch.linalg.qr(unfold(core, mode).T).Q
        pull = unfold(project(self._pull, factors, skip=mode), mode) @ rows
        rows = rows.reshape(len(core), -1, rank)
        metric = metric[0].movedim((mode, order + mode), (0, order)).reshape(size, rows.shape[1], size, rows.shape[1])
        if 4 * len(core) > rank:
            normal = torch.einsum("iqjs,qasb->iajb", metric, torch.einsum("oqa,osb->qasb", rows, rows))
        else:
            normal = torch.einsum("oqa,oiqjb->iajb", rows, torch.einsum("iqjs,osb->oiqjb", metric, rows))
        return left_vectors(_solve(normal.reshape(size * rank, -1), pull.reshape(1, -1)).reshape(size, rank), rank)


def _on_both_sides(metric: Tensor, factors: Sequence[Tensor | None]) -> Tensor:
    """Project ``metric`` (1, *shape, *shape) on the factors that are given."""
    for axis, factor in enumerate([*factors, *factors]):
        if factor is not None:
            metric = mode_product(metric, factor.T, axis)
    return metric


def _solve(matrix: Tensor, rows: Tensor) -> Tensor:
    return torch.cholesky_solve(rows.T, damped_cholesky(matrix, 0.0)).T
