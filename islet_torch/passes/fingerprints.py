"""Recognising a sample in every pass, order and process."""

from functools import cache
from math import ceil

import numpy as np
import torch
from torch import Tensor

from islet_torch.passes.batches import COPY_BYTES

BITS = 31
PRIME = 2**BITS - 1
# A sample is known by its values at this many places, unless fewer than the second number are not zero there.
PLACES, LEAST_FILLED = 64, 8
# It is then known by a regular grid of about this many.
MOST_VALUES = 2**17


def _mix(words: Tensor) -> Tensor:
    """Hash each row of 32-bit integers. Integer sums are exact, so the order of addition cannot matter."""
    words = words.long() + torch.arange(1, words.shape[1] + 1, device=words.device) * 2654435761 & PRIME
    for factor in (1597334677, 1103515245):
        words = (words ^ (words >> 15)) * factor & PRIME
    return torch.sum(words ^ (words >> 15), 1).bitwise_and(PRIME)


def hashed(values: Tensor) -> Tensor:
    """A number for each row of ``values`` (samples, columns), whatever type holds them."""
    return _mix(values.float().view(torch.int32))


@cache
def _places(shape: torch.Size) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).integers(0, np.array(shape)[:, None], (len(shape), PLACES)))


def fingerprints(x: Tensor, scalars: Tensor) -> Tensor:
    """A number for each sample of ``x`` (samples, ...) and ``scalars`` (samples, columns).

    Loaders shuffle and shard, so a sample can only be recognised by its content.
    """
    x = x.reshape(len(x), 1) if x.ndim == 1 else x
    # Torch cannot index the wider unsigned types.
    signed = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}.get(x.dtype, x.dtype)
    glimpse = x.view(signed)[(slice(None), *_places(x.shape[1:]).to(x.device))].view(x.dtype).float()
    keys = hashed(glimpse)
    # The zeros of a mask do not tell samples apart, but on a GPU asking which samples are masks would mean waiting.
    sparse = (glimpse != 0).sum(1) < LEAST_FILLED
    if not x.is_cpu or sparse.any():
        stride = ceil((x[0].numel() / MOST_VALUES) ** (1 / (x.ndim - 1)))
        x = x[(slice(None), *[slice(None, None, stride)] * (x.ndim - 1))]
        pieces = x.split(max(1, COPY_BYTES // (4 * x[0].numel())))
        keys = torch.where(sparse, torch.cat([_whole(piece) for piece in pieces]), keys)
    return torch.bitwise_and(keys.to(scalars.device) + hashed(scalars), PRIME)


def _whole(x: Tensor) -> Tensor:
    bits = x.float().view(torch.int32)
    slices = bits.sum(list(range(2, x.ndim)), dtype=torch.int32) if x.ndim > 2 else bits
    return _mix(slices)
