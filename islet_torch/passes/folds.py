"""Which samples a sum covers: folds that stay the same in every pass, order and process."""

from dataclasses import dataclass

import torch
from torch import Tensor

from islet_torch.passes.sources import COPY_BYTES

INNER_FOLDS = 4
PRIME = 2**31 - 1

Groups = tuple[int, ...]


def _mix(words: Tensor) -> Tensor:
    """Hash each row of integers. Integer sums are exact, so the order of addition cannot matter."""
    positions = torch.arange(1, words.shape[1] + 1, device=words.device)
    words = (words % PRIME + positions * 2654435761 % PRIME) % PRIME
    for _ in range(2):
        words = (words * 48271 % PRIME * (words ^ (words >> 13)) + 12345) % PRIME
    return words.sum(1)


def fingerprints(x: Tensor, scalars: Tensor) -> Tensor:
    """A number for each sample of ``x`` (samples, ...) and ``scalars`` (samples, columns).

    Loaders shuffle and shard, so a sample can only be recognised by its content.
    """
    keys = []
    for piece in x.split(max(1, COPY_BYTES // (4 * x[0].numel()))):
        bits = piece.float().view(torch.int32)
        slices = bits.sum(list(range(2, x.ndim)), dtype=torch.int32) if x.ndim > 2 else bits
        keys.append(_mix(slices.reshape(len(piece), -1).long()))
    return (
        torch.cat(keys).to(scalars.device, non_blocking=scalars.is_cuda)
        + _mix(scalars.float().view(torch.int32).long())
    ) % PRIME


@dataclass(frozen=True, eq=False)
class Partition:
    """Numbers the samples by group: an outer fold, given by position, times an inner one, by content.

    Attributes:
        outer: (samples,), each sample's fold in a cross-validation. Its loader must keep its order.
        inner: the number of folds that a fit holds out to judge its own steps.
    """

    inner: int = 1
    outer: Tensor | None = None

    @property
    def count(self) -> int:
        return self.inner * (1 if self.outer is None else int(self.outer.max()) + 1)

    def groups(self, first: int, count: int, keys: Tensor | None) -> Tensor:
        """The group of each of ``count`` samples from position ``first`` on. Without keys, its first inner one."""
        outer = torch.zeros(count, dtype=torch.long) if self.outer is None else self.outer[first : first + count]
        if self.inner == 1 or keys is None:
            return outer * self.inner
        return outer.to(keys.device, non_blocking=keys.is_cuda) * self.inner + keys % self.inner

    def without(self, held_out: int | None) -> Groups:
        """The groups outside one outer fold."""
        return tuple(group for group in range(self.count) if group // self.inner != held_out)

    def inner_splits(self, groups: Groups) -> list[tuple[Groups, Groups]]:
        """For each inner fold, the training and held-out groups among these."""
        return [
            (tuple(g for g in groups if g % self.inner != fold), tuple(g for g in groups if g % self.inner == fold))
            for fold in range(self.inner if self.inner > 1 else 0)
        ]
