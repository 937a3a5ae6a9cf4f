"""Pictures of a coefficient. They use no pyplot state, so they need no display."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

Array = NDArray[Any]


def row_of_axes(count: int, width: float = 3.4) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width * count, 3.3), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def peak_slices(coefficient: Array) -> list[tuple[Array, int, int, tuple[int, ...]]]:
    """Up to three planes through the largest entry: the values, their two modes, and that entry's index."""
    peak = tuple(int(i) for i in np.unravel_index(np.abs(coefficient).argmax(), coefficient.shape))
    pairs = [(0, 1)] if coefficient.ndim == 2 else [(1, 2), (0, 2), (0, 1)]
    return [
        (coefficient[tuple(slice(None) if mode in pair else i for mode, i in enumerate(peak))], *pair, peak)
        for pair in pairs
    ]


def draw_slices(figure: Figure, axes: Sequence[Axes], coefficient: Array, affine: Array | None = None) -> None:
    """Draw the planes through the peak. With the affine of a volume in RAS order, the axes are in millimetres."""
    limit = float(np.abs(coefficient).max()) or 1.0
    sides = ("left to right", "posterior to anterior", "inferior to superior")

    def position(mode: int, index: float) -> float:
        return index if affine is None else float(affine[mode, mode] * index + affine[mode, 3])

    for panel, (values, across, up, peak) in zip(axes, peak_slices(coefficient), strict=True):
        extent: Any = [position(mode, edge) for mode in (across, up) for edge in (-0.5, coefficient.shape[mode] - 0.5)]
        aspect: Any = "auto" if affine is None else "equal"
        image = panel.imshow(
            values.T, cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=extent, aspect=aspect
        )
        fixed = [mode for mode in range(coefficient.ndim) if mode not in (across, up)]
        if affine is None:
            panel.set(
                xlabel=f"mode {across}", ylabel=f"mode {up}", title=", ".join(f"mode {m} = {peak[m]}" for m in fixed)
            )
            for axis in (panel.xaxis, panel.yaxis):
                axis.set_major_locator(MaxNLocator(6, integer=True))
        else:
            title = f"{'xyz'[fixed[0]]} = {position(fixed[0], peak[fixed[0]]):.0f} mm"
            panel.set(xlabel=f"{sides[across]} (mm)", ylabel=f"{sides[up]} (mm)", title=title)
    figure.colorbar(image, ax=list(axes), label="coefficient", shrink=0.85)


def slices_figure(coefficient: Array) -> Figure:
    figure, axes = row_of_axes(len(peak_slices(coefficient)))
    draw_slices(figure, axes, coefficient)
    return figure


def factors_figure(factors: Sequence[Array]) -> Figure:
    figure, axes = row_of_axes(len(factors))
    for mode, (panel, factor) in enumerate(zip(axes, factors, strict=True)):
        panel.plot(factor, label=[str(column) for column in range(factor.shape[1])])
        panel.set(title=f"mode {mode}", xlabel="row")
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if factor.shape[1] <= 6:
            panel.legend(title="column", fontsize="small", ncols=3)
    return figure
