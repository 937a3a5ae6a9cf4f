"""The one read of the images that the maps need."""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np
import torch
from torch import Tensor

from islet_torch.data.images import Array
from islet_torch.data.volume import without_residue
from islet_torch.sketching.layout import Order, in_memory_order, permute_modes, restore_modes
from islet_torch.sketching.threads import run_all
from islet_torch.study.images import Images

# The machine: the z-map is made of blocks of voxels, as small as these limits on their number, and on all
# subjects', allow.
MOST_BLOCKS, MOST_VALUES = 2**15, 2**26


@dataclass(frozen=True)
class Blocks:
    """What one read gathers for the maps.

    Attributes:
        sums: (1 + outputs, *shape), of the images, and of the images times each of the ``predictions``.
        coverage: (*shape), the number of subjects who are not zero.
        pooled: (samples, *blocks), every image's sums over blocks of this ``size``.
    """

    sums: Tensor
    coverage: Tensor
    pooled: Tensor
    predictions: Tensor
    size: tuple[int, ...]

    @classmethod
    def read(cls, images: Images, coefficient: Tensor) -> "Blocks":
        """``coefficient`` is (outputs, *shape). Contrasts are never pooled with each other."""
        shape, most = images.shape[: -1 if images.contrasts else None], min(MOST_BLOCKS, MOST_VALUES // images.count)
        length = 1
        while prod(ceil(size / length) for size in shape) > max(1, most):
            length += 1
        block = tuple(min(length, size) for size in shape) + (1,) * images.contrasts
        return cls(*_read(images, coefficient.float(), block), block)


def pool(values: Array, block: tuple[int, ...]) -> Array:
    """The sums over blocks, of which the last may be short."""
    for mode, length in enumerate(block):
        rows = np.moveaxis(values, mode, 0)
        total = rows[::length].astype(np.float64)
        for start in range(1, min(length, len(rows))):
            total[: len(rows[start::length])] += rows[start::length]
        values = np.moveaxis(total, 0, mode)
    return values


def _box(values: Array, block: tuple[int, ...]) -> tuple[slice, ...]:
    """The blocks outside which an image is zero. A lesion fills little of its image."""
    box, merge = [], np.logical_or if values.dtype.kind == "f" else np.bitwise_or
    for length in block:
        used = np.flatnonzero(merge.reduce(values.reshape(len(values), -1), axis=1))
        first, end = (used[0] // length * length, used[-1] + 1) if len(used) else (0, 1)
        box.append(slice(first, end))
        values = np.asarray(merge.reduce(values[first:end]))
    return tuple(box)


def _read(images: Images, coefficient: Tensor, block: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The sums of x and of x times each prediction, the coverage, every image's blocks, and the predictions."""
    sums: _Sums | None = None
    for place, batch, _ in images.batches():
        sums = sums or _Sums(in_memory_order(batch)[1], images.count, coefficient, block)
        sums.add(place.start, without_residue(batch, images.contrasts) if images.are_masks else batch)
    assert sums is not None
    return sums.result()


class _Sums:
    """It works in the ``order`` in which the images lie in memory, and with NumPy, whose loops threads can share."""

    def __init__(self, order: Order, count: int, coefficient: Tensor, block: tuple[int, ...]) -> None:
        self._order, self._block = order, tuple(block[mode] for mode in order)
        self._weights = permute_modes(coefficient, order).contiguous().double().numpy()
        outputs, *shape = self._weights.shape
        self._sums, self._coverage = np.zeros((1 + outputs, *shape)), np.zeros((1, *shape), np.int32)
        self._pooled = np.zeros((count, *(ceil(p / b) for p, b in zip(shape, self._block, strict=True))), np.float32)
        self._predictions = np.zeros((count, outputs))

    def add(self, first: int, batch: Tensor) -> None:
        values = permute_modes(batch.float() if batch.dtype == torch.bfloat16 else batch, self._order).numpy()
        boxes: dict[int, tuple[slice, ...]] = {}

        def measure(row: int) -> None:
            box = boxes[row] = _box(values[row], self._block)
            own, axes = values[row][box], list(range(1, values.ndim))
            self._predictions[first + row] = np.einsum(self._weights[:, *box], [0, *axes], own, axes, [0])
            blocks = pool(own, self._block)
            corner = (part.start // length for part, length in zip(box, self._block, strict=True))
            self._pooled[first + row][*(slice(a, a + n) for a, n in zip(corner, blocks.shape, strict=True))] = blocks

        def accumulate(which: int) -> None:
            for row, box in sorted(boxes.items()):
                own = values[row][box]
                if which:
                    self._sums[which][box] += (self._predictions[first + row] - self._predictions[0])[which - 1] * own
                else:
                    self._sums[0][box] += own
                    self._coverage[0][box] += own != 0

        run_all(measure, range(len(values)))
        run_all(accumulate, range(len(self._sums)))

    def result(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        sums, coverage, pooled = (
            restore_modes(torch.from_numpy(each), self._order) for each in (self._sums, self._coverage, self._pooled)
        )
        return sums, coverage[0], pooled, torch.from_numpy(self._predictions - self._predictions[0])
