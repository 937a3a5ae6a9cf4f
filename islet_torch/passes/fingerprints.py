"""Recognising a sample in every pass, order and process."""

import torch
from torch import Tensor

from islet_torch.passes.sources import COPY_BYTES

PRIME = 2**31 - 1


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
