"""Image files: what their headers say, and their voxels in the stored type."""

import os
import zlib
from dataclasses import dataclass
from math import prod
from typing import Any

import nibabel
import numpy as np
from nibabel import orientations
from numpy.typing import NDArray

try:
    from isal import isal_zlib as inflate
except ImportError:  # ISA-L is several times faster, but has no wheels for some platforms.
    inflate = zlib  # type: ignore[misc]

Array = NDArray[Any]
# In millimetres: more than the rounding of a header's float32 fields, and far less than a voxel.
AFFINE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Grid:
    """A shape, the (4, 4) affine from voxel indices to millimetres, and where they come from."""

    shape: tuple[int, ...]
    affine: Array
    source: str


class ImageFile:
    """One image whose header has been read and checked against a grid (by default its own)."""

    _file: str
    _offset: int
    _stored: np.dtype[Any]

    def __init__(self, path: str | os.PathLike[str], grid: Grid | None = None) -> None:
        self.path = os.fspath(path)
        if not os.path.isfile(self.path):
            raise FileNotFoundError(f"the image {self.path} does not exist")
        try:
            image: Any = nibabel.load(self.path, mmap=False)
            proxy, affine = image.dataobj, np.array(image.affine)
            self._file, self._offset, self._stored = (
                os.fspath(proxy.file_like),
                int(proxy.offset),
                np.dtype(proxy.dtype),
            )
            self._slope, self._intercept = float(proxy.slope), float(proxy.inter)
        except Exception as error:
            raise self._unreadable(error) from error
        if self._stored.kind not in "iuf":
            raise ValueError(f"{self.path} holds {self._stored} values: convert it to real numbers")
        shape = tuple(int(size) for size in proxy.shape)
        while len(shape) > 3 and shape[-1] == 1:
            shape = shape[:-1]
        self._shape = shape
        self.grid = grid or Grid(shape, affine, self.path)
        self._turn = self._orientation(affine)
        self._check_length()

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that ``read`` returns."""
        if (self._slope, self._intercept) != (1, 0) and self._stored.itemsize < 8:
            return np.dtype(np.float32)
        if (self._slope, self._intercept) != (1, 0) or self._stored.itemsize > 8:
            return np.dtype(np.float64)
        return self._stored.newbyteorder("=")

    def read(self) -> Array:
        """The voxels on the grid, scaled, with NaN as zero. The array may be read-only."""
        try:
            values = np.frombuffer(self._bytes(), self._stored, prod(self._shape), self._offset)
        except Exception as error:
            raise self._unreadable(error) from error
        values = values.astype(self.dtype, copy=False)
        if (self._slope, self._intercept) != (1, 0):
            values = values * self._slope + self._intercept
        if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
            if np.isinf(values).any():
                raise ValueError(f"{self.path} holds infinite values: replace them, with NaN if they are background")
            values = np.where(finite, values, 0)
        values = values.reshape(self._shape, order="F")
        return values if self._turn is None else orientations.apply_orientation(values, self._turn)

    @property
    def _length(self) -> int:
        return self._offset + prod(self._shape) * self._stored.itemsize

    @property
    def _gzipped(self) -> bool:
        return self._file.lower().endswith((".gz", ".mgz"))

    def _bytes(self) -> bytes:
        if self._gzipped:
            with open(self._file, "rb") as file:
                content = inflate.decompress(file.read(), 16 + zlib.MAX_WBITS, self._length + 1)
            # One call stops after the first member of the archive, and a few tools write several.
            if len(content) >= self._length:
                return content
        with nibabel.openers.ImageOpener(self._file) as opened:
            return bytes(opened.read(self._length))

    def _check_length(self) -> None:
        """Find a truncated file from its size, or from the length that ends a gzip file."""
        if not os.path.isfile(self._file):
            raise FileNotFoundError(f"{self._file}, which holds the voxels of {self.path}, does not exist")
        with open(self._file, "rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - 4))
            complete = (
                int.from_bytes(file.read(), "little") == self._length % 2**32 if self._gzipped else size >= self._length
            )
        if not complete:
            self.read()

    def _orientation(self, affine: Array) -> Array | None:
        """The flips and swaps that put the voxels on the grid, or None if they are there already."""
        grid, shape, turn = self.grid, self._shape, None
        if len(shape) >= 3 and not np.allclose(affine, grid.affine, 0, AFFINE_TOLERANCE):
            own, wanted = orientations.io_orientation(affine), orientations.io_orientation(grid.affine)
            if np.isfinite(own).all() and np.isfinite(wanted).all():
                turn = orientations.ornt_transform(own, wanted)
                affine = affine @ orientations.inv_ornt_aff(turn, shape)
                shape = (*(shape[axis] for axis in np.argsort(turn[:, 0])), *shape[3:])
        if shape != grid.shape:
            difference = f"its shape is {self._shape}, not {grid.shape}"
        elif not np.allclose(affine, grid.affine, 0, AFFINE_TOLERANCE):
            difference = f"its voxel size or position differs by up to {np.abs(affine - grid.affine).max():.3g} mm"
        else:
            return turn
        raise ValueError(
            f"{self.path} is on another grid than {grid.source}: {difference}. Resample the images to one grid"
        )

    def _unreadable(self, error: Exception) -> ValueError:
        return ValueError(f"{self.path} is truncated, damaged or not an image ({error}): copy or convert it again")
