"""Brain images as a lazy data set."""

import os
from collections.abc import Sequence
from math import ceil, prod
from typing import Any

import nibabel
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from islet_torch.data.images import Array, Grid, ImageFile
from islet_torch.data.loading import FortranTensor, default_batch_size, fortran_batch, index_loader
from islet_torch.passes.sources import as_tensor
from islet_torch.threads import run_all
from islet_torch.tucker.rank import is_integer

Path = str | os.PathLike[str]


class NiftiDataset(Dataset[tuple[Tensor, ...]]):
    """Images read on demand, as ``(x,)``, ``(x, y)`` or ``(x, y, covariates)``.

    It reads NIfTI-1 and -2, Analyze and MGH, compressed or not. Every header is checked at once:
    another orientation of the grid is reoriented, and another grid or a truncated file is refused.
    Voxels keep their stored type, and NaN becomes zero.

    Args:
        paths: one image for each sample.
        y: (samples,) or (samples, outputs).
        covariates: (samples, covariates).
        mask: an image on the same grid. Voxels where it is zero are set to zero.
        downsample: average blocks of this many voxels along each spatial axis.
        grid: the ``grid`` of another data set to align with; by default the first image's.

    Attributes:
        shape: the shape of one sample.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        y: Any = None,
        covariates: Any = None,
        *,
        mask: Path | None = None,
        downsample: int = 1,
        grid: Grid | None = None,
    ) -> None:
        if isinstance(paths, str | os.PathLike) or not len(paths := list(paths)):
            raise ValueError("paths must list at least one image file")
        if not is_integer(downsample) or downsample < 1:
            raise ValueError(f"downsample must be a whole number that is at least 1; got {downsample!r}")
        if y is None and covariates is not None:
            raise ValueError("covariates need y beside them: for unlabelled images, give zeros as y")
        given = {
            name: as_tensor(value, name) for name, value in (("y", y), ("covariates", covariates)) if value is not None
        }
        for name, values in given.items():
            if values.shape[:1] != (len(paths),):
                raise ValueError(f"there are {len(paths)} images, but {name} has shape {tuple(values.shape)}")
        self._scalars, self._downsample = list(given.values()), downsample
        self.grid = grid or ImageFile(paths[0]).grid
        self._images = [ImageFile(path, self.grid) for path in paths]
        self._mask = None if mask is None else np.asfortranarray(ImageFile(mask, self.grid).read() != 0)
        if self._mask is not None and not self._mask.any():
            raise ValueError(f"the mask {mask} is zero everywhere, so it would leave nothing")
        self.shape = (*(ceil(size / downsample) for size in self.grid.shape[:3]), *self.grid.shape[3:])
        self._dtype = self._common_dtype(range(len(paths)))

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        # One type for all: stacking into a buffer would cast each sample to the first one's.
        x = np.array(self._read(index), self._dtype, order="F")
        return torch.from_numpy(x).as_subclass(FortranTensor), *(values[index] for values in self._scalars)

    def loader(
        self, batch_size: int | None = None, *, indices: Sequence[int] | None = None, **options: Any
    ) -> DataLoader[Any]:
        """A DataLoader that decodes on torch's threads, ahead of use, straight into each batch.

        Args:
            batch_size: by default, what fits in 32 MB, up to 64.
            indices: the samples to load; by default all.
            options: passed to the DataLoader, such as ``shuffle`` or ``sampler``.
        """
        fitting = default_batch_size(prod(self.shape) * self._dtype.itemsize)
        return index_loader(
            self._batch, range(len(self)) if indices is None else indices, batch_size or fitting, **options
        )

    def to_image(self, coefficient: Tensor) -> nibabel.Nifti1Image:
        """A coefficient (*shape) or (outputs, *shape) as an image on the files' own grid.

        Mask and downsampling are folded in, so its inner product with a file's voxels is the
        layer's with the sample. Outputs become the last axis.
        """
        values = coefficient.detach().cpu().float().numpy()
        if values.shape[-len(self.shape) :] != self.shape:
            raise ValueError(f"the coefficient has shape {values.shape}, but the samples have shape {self.shape}")
        values = np.moveaxis(values, 0, -1) if values.ndim > len(self.shape) else values
        for axis, size in enumerate(self.grid.shape[:3] if self._downsample > 1 else ()):
            values = values.take(np.arange(size) // self._downsample, axis) / self._downsample
        if self._mask is not None:
            values = (values.T * self._mask.T).T
        image = nibabel.Nifti1Image(values, self.grid.affine)
        image.header.set_xyzt_units("mm")
        return image

    def _common_dtype(self, indices: Sequence[int]) -> np.dtype[Any]:
        return (
            np.dtype(np.float32) if self._downsample > 1 else np.result_type(*{self._images[i].dtype for i in indices})
        )

    def _read(self, index: int) -> Array:
        values = self._images[index].read()
        if self._mask is not None:
            values = values * self._mask
        # The last axis is the slowest in memory, so summing it first leaves the least for the others.
        for axis in reversed(range(min(3, values.ndim) if self._downsample > 1 else 0)):
            moved = np.moveaxis(values, axis, 0)
            total = moved[:: self._downsample].astype(np.float32)
            for start in range(1, self._downsample):
                part = moved[start :: self._downsample]
                total[: len(part)] += part
            values = np.moveaxis(total / self._downsample, 0, axis)
        return values

    def _batch(self, indices: Sequence[int]) -> tuple[Tensor, ...]:
        x = fortran_batch(len(indices), self.shape, self._common_dtype(indices))
        run_all(lambda slot: np.copyto(x[slot], self._read(indices[slot])), range(len(indices)))
        return torch.from_numpy(x), *(values[list(indices)] for values in self._scalars)
