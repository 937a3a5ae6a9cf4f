"""The clusters of a thresholded map, and the regions in which they peak."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from islet_torch.data.cells import lines_text, parse_number
from islet_torch.data.images import Array, Grid
from islet_torch.data.regridding import read_on
from islet_torch.data.tables import read_table

COLUMNS = ("x", "y", "z", "statistic", "size")


@dataclass(frozen=True)
class Atlas:
    """Region numbers on the images' grid, and the names of some."""

    regions: Array
    names: dict[int, str]
    notes: list[str]

    @classmethod
    def read(cls, path: str, labels: str | None, grid: Grid) -> "Atlas":
        values, notes = read_on(path, grid, "atlas")
        regions = values.round().astype(np.int64)
        if values.ndim > 3 or np.abs(values - regions).max() > 0.01:
            raise ValueError(
                f"the atlas {path} must be one volume of whole numbers: give its version with the likeliest region in "
                "each "
                "voxel, resampled by nearest neighbour"
            )
        if not regions.any():
            raise ValueError(
                f"the atlas {path} is zero everywhere on the images' grid: check that it lies in the same space"
            )
        names = {} if labels is None else _names(labels, notes)
        if labels is not None and (unnamed := sorted(set(np.unique(regions).tolist()) - {0, *names})):
            notes.append(
                f"{len(unnamed)} regions of the atlas, such as {unnamed[0]}, have no name in {labels}: check its index"
            )
        return cls(regions, names, notes)

    def name_at(self, voxel: tuple[int, ...]) -> str:
        number = int(self.regions[voxel[: self.regions.ndim]])
        return self.names.get(number, str(number or ""))


def _names(path: str, notes: list[str]) -> dict[int, str]:
    table, names = read_table(os.fspath(path), ["index", "name"]), dict[int, str]()
    notes += table.notes
    for (line, text), name in zip(table.column("index").items(), table.column("name").values(), strict=True):
        number = parse_number(text.replace(",", "."))
        if number is None or not number.is_integer() or names.setdefault(int(number), str(name)) != name:
            raise ValueError(
                f"the index {text!r} on {lines_text([line])} of {path} is no whole number, or has two names: correct it"
            )
    return names


def clusters(values: Array, grid: Grid, atlas: Atlas | None) -> Iterator[dict[str, Any]]:
    """A row for each set of voxels of one sign that share faces. ``values`` lie on the grid.

    Coordinates are those of the world if the headers give them, and otherwise the voxel's indices.
    """
    from scipy import ndimage

    for sign in (1, -1):
        numbers, _ = ndimage.label(sign * values > 0)
        for number, box in enumerate(ndimage.find_objects(numbers), 1):
            own = np.where(numbers[box] == number, sign * values[box], 0)
            # A tested block of voxels has one value, so its middle stands for it.
            highest = np.argwhere(own == own.max())
            middle = highest[np.square(highest - highest.mean(0)).sum(1).argmin()]
            voxel, size = (
                tuple(int(index + part.start) for index, part in zip(middle, box, strict=True)),
                np.count_nonzero(own),
            )
            place = (*voxel, 0)[:3]
            place = tuple((grid.affine @ [*place, 1])[:3].round(3).tolist()) if grid.oriented else place
            row = dict(zip(COLUMNS, (*place, round(float(values[voxel]), 4), int(size)), strict=True))
            volume = {"volume": round(float(size * grid.voxel_sizes.prod()), 3)} if grid.spatial else {}
            yield row | volume | ({} if atlas is None else {"region": atlas.name_at(voxel)})
