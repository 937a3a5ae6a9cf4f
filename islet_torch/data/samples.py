"""The layouts of a study's files: an image or an array for each subject, or one stack for all."""

import os
import re
import tempfile
import weakref
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import nibabel
import numpy as np

from islet_torch.data.cells import MISSING
from islet_torch.data.images import Array, Grid, ImageFile, Sample, check_form, unreadable
from islet_torch.data.tables import decoded

TEXT = (".txt", ".csv", ".tsv", ".dat", ".1d", ".netcc", ".asc")
MOST_TEXT_BYTES, MOST_VOLUMES = 2**28, 10**7
CHUNK_BYTES = 2**22


def open_sample(path: str, grid: Grid | None = None) -> Sample:
    return ArrayFile(path, grid) if path.lower().endswith((".npy", *TEXT)) else ImageFile(path, grid)


def open_stack(path: str, grid: Grid | None = None) -> list[Sample]:
    """Each volume of a 4-D image, or each row of a .npy array."""
    source = ArrayFile(path, grid, stack=True) if path.lower().endswith((".npy", *TEXT)) else _ImageStack(path, grid)
    return [_Volume(source, index, f"{path} (volume {index})", source.grid) for index in range(source.volumes)]


def count_volumes(path: str) -> int:
    """From the header alone."""
    return (ArrayFile if path.lower().endswith((".npy", *TEXT)) else ImageFile)(path, stack=True).volumes


class ArrayFile:
    """An array in a .npy file, or a matrix in a text file. With ``stack``, its first axis counts ``volumes``."""

    def __init__(self, path: str, grid: Grid | None = None, stack: bool = False) -> None:
        if not os.path.isfile(path):
            raise FileNotFoundError(f"the array {path} does not exist")
        self.path, values = path, _load(path)
        shape, self.volumes = (values.shape[1:], len(values)) if stack and values.ndim else (values.shape, 1)
        check_form(path, shape, values.dtype)
        if len(shape) < 2 or self.volumes > MOST_VOLUMES:
            raise ValueError(
                f"{path} has shape {values.shape}, but each sample needs at least two axes, and a stack one more "
                f"with at most {MOST_VOLUMES:,} samples: reshape it"
            )
        self.grid = grid or Grid(shape, np.eye(4), path, spatial=False)
        if shape != self.grid.shape:
            raise ValueError(f"{path} has shape {shape}, but {self.grid.source} has {self.grid.shape}: make them agree")
        wide = values.dtype.itemsize > 8
        self.dtype = np.dtype(np.float64 if wide else np.uint8 if values.dtype == bool else values.dtype).newbyteorder(
            "="
        )

    def read(self, index: int | None = None) -> Array:
        # The file is mapped anew each time, so that the pages of a large stack do not pile up.
        values = _load(self.path)
        return np.array(values if index is None else values[index], self.dtype)


def _load(path: str) -> Array:
    if not path.lower().endswith(".npy"):
        return _matrix(path)
    try:
        values: Array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError) as error:
        raise unreadable(path, error) from None
    return values


def _matrix(path: str) -> Array:
    """Numbers between spaces, tabs, commas or semicolons. A first row and a first column of names are dropped."""
    if os.path.getsize(path) > MOST_TEXT_BYTES:
        raise ValueError(f"{path} is larger than {MOST_TEXT_BYTES >> 20} MiB, the limit for text: save it as .npy")
    with open(path, "rb") as file:
        lines = decoded(path, file.read(), None, []).splitlines()
    lines = [line for line in lines if line.strip() and not line.lstrip().startswith(("#", "%"))]
    with suppress(ValueError, IndexError):
        return np.loadtxt(
            lines,
            delimiter="," if "," in lines[0] and len(re.split(r"(?<!,)\s+", lines[0].strip())) == 1 else None,
            ndmin=2,
        )
    delimiter = next((each for each in "\t;," if lines and each in lines[-1]), None)
    rows = [[cell.strip().strip('"') for cell in line.split(delimiter)] for line in lines]
    rows = [row[:-1] for row in rows] if all(not row[-1] for row in rows) else rows
    rows = rows[1:] if rows and (not rows[0][0] or all(_number(cell) is None for cell in rows[0])) else rows
    named = len(rows) < len(lines) and not lines[0].split(delimiter)[0].strip('" ')
    rows = [row[1:] for row in rows] if named or all(_number(row[0]) is None for row in rows) else rows
    values = [[_number(cell) for cell in row] for row in rows]
    for number, (row, cells) in enumerate(zip(values, rows, strict=True), 1):
        if None in row or len(row) != len(values[0]):
            fault = (
                f"holds {cells[row.index(None)]!r}" if None in row else f"has {len(row)} values, not {len(values[0])}"
            )
            raise ValueError(
                f"{path} is not a matrix of numbers: its row {number} {fault}. Correct it, or save it as .npy"
            )
    return np.array(values, dtype=np.float64)


def _number(cell: str) -> float | None:
    try:
        return np.nan if cell.casefold() in MISSING else float(cell.replace(",", "."))
    except ValueError:
        return None


class _Inflated:
    """A compressed stack's voxels in a temporary file, which goes when nothing reads it any more."""

    def __init__(self, image: ImageFile) -> None:
        handle, self.path = tempfile.mkstemp(prefix="islet-", suffix=".raw")
        weakref.finalize(self, _remove, self.path, os.getpid())
        left = image.offset + image.volumes * image.nbytes
        with open(handle, "wb") as target, nibabel.openers.ImageOpener(image.file) as source:
            while True:
                try:
                    # Reading one byte past the end has the checksum compared.
                    chunk = source.read(min(left + 1, CHUNK_BYTES))
                except Exception as error:
                    raise unreadable(image.path, error) from error
                if not chunk or not left:
                    break
                left -= target.write(chunk[:left])


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:
        os.remove(path)


_inflated: "weakref.WeakValueDictionary[tuple[str, int, int], _Inflated]" = weakref.WeakValueDictionary()


class _ImageStack:
    def __init__(self, path: str, grid: Grid | None) -> None:
        self._image = image = ImageFile(path, grid, stack=True)
        self.grid, self.volumes, self.dtype = image.grid, image.volumes, image.dtype
        if not image.plain or not 1 < self.volumes <= MOST_VOLUMES:
            raise ValueError(
                f"{path} is not a 4-D NIfTI, Analyze or MGH image of 2 to {MOST_VOLUMES:,} volumes: convert it, "
                "or list one file for each sample"
            )
        self._file, status = image.file, os.stat(image.file)
        if image.file.lower().endswith((".gz", ".mgz", ".bz2", ".zst")):
            key = os.path.realpath(image.file), status.st_mtime_ns, status.st_size
            self._copy = _inflated[key] = _inflated.get(key) or _Inflated(image)
            self._file = self._copy.path
        if os.path.getsize(self._file) < image.offset + self.volumes * image.nbytes:
            raise unreadable(path, "it ends before its last volume")

    def read(self, index: int) -> Array:
        with open(self._file, "rb") as file:
            file.seek(self._image.offset + index * self._image.nbytes)
            return self._image.decode(file.read(self._image.nbytes))


@dataclass
class _Volume:
    source: ArrayFile | _ImageStack
    index: int
    path: str
    grid: Grid

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.source.dtype

    def read(self) -> Array:
        return self.source.read(self.index)
