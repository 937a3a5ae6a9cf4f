"""A map as slices through its peak: over anatomy with the sides marked, or for a matrix as a heat map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import FigureBase
from nibabel import orientations

from islet_torch.data.images import Array, Grid
from islet_torch.report.pictures import draw_slices, peak_slices

# Bright at both ends and clear in the middle, so that it shows on any grey.
OVERLAY = LinearSegmentedColormap.from_list(
    "overlay",
    [
        *((0.0, (0.4, 1, 1, 1)), (0.3, (0, 0.3, 1, 0.8)), (0.5, (0, 0, 1, 0))),
        *((0.5, (1, 0, 0, 0)), (0.7, (1, 0.15, 0, 0.8)), (1.0, (1, 1, 0.2, 1))),
    ],
    N=255,
)
SIDES = ("LR", "PA", "IS")


def has_sides(grid: Grid) -> bool:
    """Whether the headers say where left and right are."""
    return grid.oriented and len(grid.shape) >= 3 and bool(np.isfinite(_turn(grid)).all())


def _turn(grid: Grid) -> Array:
    return np.asarray(orientations.io_orientation(grid.affine))


def panel_count(grid: Grid) -> int:
    return 3 if sum(size > 1 for size in grid.shape[:3]) == 3 else 1


def draw_map(figure: FigureBase, values: Array, grid: Grid, background: Array | None, label: str) -> None:
    """``values`` and ``background`` lie on the grid."""
    axes = list(figure.subplots(1, panel_count(grid), squeeze=False)[0])
    if background is None:
        values = values.squeeze() if sum(size > 1 for size in values.shape) == 2 else values
        draw_slices(figure, axes, values, label)
        return
    later: Any = (..., *np.unravel_index(np.abs(values).argmax(), values.shape)[3:])
    values, background, affine = values[later], background[later[: background.ndim - 2]], grid.affine
    if has_sides(grid):
        affine = affine @ orientations.inv_ornt_aff(_turn(grid), values.shape)
        values, background = (orientations.apply_orientation(each, _turn(grid)) for each in (values, background))
    sizes, limit = np.linalg.norm(affine[:3, :3], axis=0), float(np.abs(values).max()) or 1.0
    darkest, brightest = np.percentile(background[::2, ::2, ::2], [0, 99.9])
    brightest = brightest if brightest > darkest else darkest + 1
    planes = sorted(peak_slices(values), key=lambda plane: min(plane[0].shape) == 1)
    for panel, (plane, across, up, peak) in zip(axes, planes, strict=False):
        fixed = 3 - across - up
        options: dict[str, Any] = {"origin": "lower", "aspect": sizes[up] / sizes[across], "interpolation": "nearest"}
        under = background[tuple(peak[mode] if mode == fixed else slice(None) for mode in range(3))]
        panel.imshow(under.T, cmap="gray", vmin=darkest, vmax=brightest + 0.3 * (brightest - darkest), **options)
        image = panel.imshow(plane.T, cmap=OVERLAY, vmin=-limit, vmax=limit, **options)
        place = f"{'xyz'[fixed]} = {(affine @ [*peak, 1])[fixed]:.0f} {grid.unit}"
        panel.set_title(place if has_sides(grid) else f"axis {fixed}, slice {peak[fixed]}", fontsize="medium")
        panel.set_axis_off()
        if has_sides(grid):
            _mark(panel, SIDES[across])
    bar = figure.colorbar(image, ax=axes, label=label, shrink=0.8)
    bar.ax.set_facecolor("0.3")
    if not values.min() < 0:
        bar.ax.set_ylim(0, limit)


def _mark(panel: Axes, sides: str) -> None:
    box = {"facecolor": "black", "edgecolor": "none", "pad": 1.5}
    for letter, x, align in zip(sides, (0.02, 0.98), ("left", "right"), strict=True):
        panel.text(x, 0.97, letter, color="white", ha=align, va="top", transform=panel.transAxes, bbox=box)
