"""Image files: what their headers say, and their voxels in the stored type."""

import os
import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod
from typing import Any, Protocol

import nibabel
import numpy as np
from nibabel import orientations
from numpy.typing import NDArray

try:
    from isal.igzip_lib import DECOMP_GZIP, IgzipDecompressor

    inflater: Any = partial(IgzipDecompressor, DECOMP_GZIP)
except ImportError:  # ISA-L is several times faster, but has no wheels for some platforms.
    inflater = partial(zlib.decompressobj, 16 + zlib.MAX_WBITS)

Array = NDArray[Any]
# In millimetres: more than the rounding of a header's float32 fields, and far less than a voxel.
AFFINE_TOLERANCE = 1e-3
# Two grids are also one if no voxel lies further than this share of a voxel from its place in the other.
VOXEL_TOLERANCE = 0.05
MOST_VOXELS = 2**31


@dataclass(frozen=True)
class Grid:
    """A shape, the (4, 4) affine from voxel indices to space, and where they come from.

    Attributes:
        codes: the NIfTI codes of that space, in the sform and the qform. Both are 0 if the header gives no orientation,
            and the affine is then nibabel's guess.
        spatial: False for plain arrays, whose affine means nothing.
        qform: the header's second affine, if it has one.
    """

    shape: tuple[int, ...]
    affine: Array
    source: str
    codes: tuple[int, int] = (2, 0)
    unit: str = "mm"
    spatial: bool = True
    qform: Array | None = None

    @property
    def oriented(self) -> bool:
        return self.spatial and any(self.codes)

    @property
    def voxel_sizes(self) -> Array:
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    def holds(self, affine: Array) -> bool:
        """Whether another affine puts the voxels in the same places."""
        corners = np.array(list(product(*((0, size - 1) for size in (*self.shape, 1, 1)[:3]), (1,))))
        voxel = self.voxel_sizes.min()
        near = np.linalg.norm(corners @ (affine - self.affine).T, axis=1).max() <= VOXEL_TOLERANCE * voxel
        return bool(near or np.allclose(affine, self.affine, 0, AFFINE_TOLERANCE))


class Sample(Protocol):
    """One subject's values in a file."""

    path: str
    grid: Grid

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that ``read`` returns."""

    def read(self) -> Array:
        """The values on the grid, scaled. The array may be read-only."""


def check_form(path: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(f"{path} holds {dtype} values: convert it to real numbers")
    if not 0 < prod(shape) <= MOST_VOXELS or min(shape, default=0) < 1:
        raise ValueError(f"{path} has shape {shape}, but a sample may have 1 to {MOST_VOXELS:,} values: check the file")


def without_nan(values: Array, path: str) -> Array:
    if values.dtype.kind != "f" or (finite := np.isfinite(values)).all():
        return values
    if np.isinf(values).any():
        raise ValueError(
            f"{path} holds infinite values: replace them, with NaN if they are background, or mask them out"
        )
    return np.where(finite, values, 0)


def unreadable(path: str, error: Exception | str) -> ValueError:
    return ValueError(f"{path} is truncated, damaged or not an image ({error}): copy or convert it again")


class ImageFile:
    """One image whose header has been read and checked against a grid (by default its own).

    With ``stack``, its last axis counts ``volumes``, and the grid is that of one.
    """

    def __init__(self, path: str | os.PathLike[str], grid: Grid | None = None, stack: bool = False) -> None:
        self.path = os.fspath(path)
        if not os.path.isfile(self.path):
            raise FileNotFoundError(f"the image {self.path} does not exist")
        try:
            image: Any = nibabel.load(self.path, mmap=False)
            proxy, affine = image.dataobj, np.array(image.affine)
            # Other formats scale each volume or slice in their own way, which nibabel knows.
            self.plain = type(proxy) is nibabel.arrayproxy.ArrayProxy
            self.file = os.fspath(proxy.file_like) if self.plain else self.path
            self.offset, self._slope, self._intercept = (
                (int(proxy.offset), float(proxy.slope), float(proxy.inter)) if self.plain else (0, 1.0, 0.0)
            )
            self._stored: np.dtype[Any] = np.dtype(proxy.dtype if self.plain else np.float32)
            shape, space = tuple(int(size) for size in proxy.shape), _space(image)
        except Exception as error:
            raise unreadable(self.path, error) from error
        while len(shape) > 3 and shape[-1] == 1:
            shape = shape[:-1]
        self._shape, self.volumes = (shape[:-1], shape[-1]) if stack and len(shape) > 3 else (shape, 1)
        check_form(self.path, self._shape, self._stored)
        own = Grid(self._shape, affine, self.path, **space)
        self.grid = grid or own
        self._turn = self._orientation(affine, own.oriented)
        if self.plain and not stack:
            self._check_length()

    @property
    def dtype(self) -> np.dtype[Any]:
        if (self._slope, self._intercept) != (1, 0) and self._stored.itemsize < 8:
            return np.dtype(np.float32)
        if (self._slope, self._intercept) != (1, 0) or self._stored.itemsize > 8:
            return np.dtype(np.float64)
        return self._stored.newbyteorder("=")

    @property
    def nbytes(self) -> int:
        """Those of one volume, as it is stored."""
        return prod(self._shape) * self._stored.itemsize

    @property
    def is_compressed(self) -> bool:
        return self._gzipped or self.file.lower().endswith((".bz2", ".zst"))

    def read(self) -> Array:
        try:
            if self.plain:
                content, offset = self._bytes(), self.offset
            else:
                content, offset = np.asarray(nibabel.load(self.path).dataobj, np.float32).tobytes("F"), 0  # type: ignore[attr-defined]
        except Exception as error:
            raise unreadable(self.path, error) from error
        return self.decode(content, offset)

    def decode(self, content: bytes, offset: int = 0) -> Array:
        """One volume from its stored bytes."""
        if len(content) < offset + self.nbytes:
            raise unreadable(self.path, "it ends before its last voxel")
        values = np.frombuffer(content, self._stored, prod(self._shape), offset).astype(self.dtype, copy=False)
        if (self._slope, self._intercept) != (1, 0):
            values = values * self._slope + self._intercept
        values = values.reshape(self._shape, order="F")
        return values if self._turn is None else orientations.apply_orientation(values, self._turn)

    @property
    def _length(self) -> int:
        return self.offset + self.nbytes

    @property
    def _gzipped(self) -> bool:
        return self.file.lower().endswith((".gz", ".mgz"))

    def _bytes(self) -> bytes:
        if self._gzipped:
            with open(self.file, "rb") as file:
                stream = inflater()
                content: bytes = stream.decompress(file.read(), self._length + 1)
            if len(content) == self._length and not stream.eof:
                raise EOFError("its checksum is missing")
            # One call stops after the first member of the archive, and a few tools write several.
            if len(content) >= self._length:
                return content
        with nibabel.openers.ImageOpener(self.file) as opened:
            return bytes(opened.read(self._length))

    def _check_length(self) -> None:
        """Find a truncated file from its size, or from the length that ends a gzip file."""
        if not os.path.isfile(self.file):
            raise FileNotFoundError(f"{self.file}, which holds the voxels of {self.path}, does not exist")
        with open(self.file, "rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - 4))
            complete = (
                int.from_bytes(file.read(), "little") == self._length % 2**32 if self._gzipped else size >= self._length
            )
        if not complete:
            self.read()

    def _orientation(self, affine: Array, oriented: bool) -> Array | None:
        """The flips and swaps that put the voxels on the grid, or None if they are there already."""
        grid, shape, turn = self.grid, self._shape, None
        if grid.spatial and oriented != grid.oriented and not grid.holds(affine):
            raise ValueError(
                f"the header of {grid.source if oriented else self.path} does not say which way its axes run, so it "
                "cannot "
                f"be aligned with {self.path if oriented else grid.source}: set its sform, or convert it again"
            )
        if len(shape) >= 3 and oriented and not grid.holds(affine):
            own, wanted = orientations.io_orientation(affine), orientations.io_orientation(grid.affine)
            if np.isfinite(own).all() and np.isfinite(wanted).all():
                turn = orientations.ornt_transform(own, wanted)
                affine = affine @ orientations.inv_ornt_aff(turn, shape)
                shape = (*(shape[axis] for axis in np.argsort(turn[:, 0])), *shape[3:])
        if shape != grid.shape:
            difference = f"its shape is {self._shape}, not {grid.shape}"
        elif not grid.holds(affine):
            difference = f"its voxel size or position differs by up to {np.abs(affine - grid.affine).max():.3g} mm"
        else:
            return turn
        raise ValueError(
            f"{self.path} is on another grid than {grid.source}: {difference}. Resample the images to one grid"
        )


def _space(image: Any) -> dict[str, Any]:
    header = image.header
    if not isinstance(header, nibabel.Nifti1Header):
        return {"codes": (2 * _is_oriented(image), 0)}
    unit = nibabel.nifti1.unit_codes.label.get(int(header["xyzt_units"]) % 8, "unknown")
    codes = int(header["sform_code"]), int(header["qform_code"])
    qform = None
    with suppress(ValueError):
        qform = header.get_qform() if codes[1] else None
    return {"codes": codes, "unit": "mm" if unit == "unknown" else str(unit), "qform": qform}


def _is_oriented(image: Any) -> bool:
    """Where a format leaves it open, nibabel guesses without a word."""
    if isinstance(image, nibabel.MGHImage):
        with nibabel.openers.ImageOpener(str(image.get_filename())) as file:
            return any(file.read(30)[28:])
    if not isinstance(image, nibabel.AnalyzeImage):
        return True
    from scipy.io import whosmat

    # Of SPM's two matrices, only this one includes the flip of the first axis.
    path = str(image.file_map["mat"].filename) if "mat" in image.file_map else ""
    if not os.path.isfile(path) or not os.path.getsize(path):
        return False
    with nibabel.openers.ImageOpener(path) as file:
        return any(name == "mat" for name, *_ in whosmat(file.fobj))
