"""Pictures of a coefficient. They use no pyplot state, so they need no display."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

Array = NDArray[Any]


def row_of_axes(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(3.4 * count, 3.3), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def peak_slices(coefficient: Array) -> list[tuple[Array, int, int, tuple[int, ...]]]:
    """Up to three planes through the largest entry: the values, their two modes, and that entry's index."""
    peak = tuple(int(i) for i in np.unravel_index(np.abs(coefficient).argmax(), coefficient.shape))
    pairs = [(0, 1)] if coefficient.ndim == 2 else [(1, 2), (0, 2), (0, 1)]
    return [
        (coefficient[tuple(slice(None) if mode in pair else i for mode, i in enumerate(peak))], *pair, peak)
        for pair in pairs
    ]


def draw_slices(figure: FigureBase, axes: Sequence[Axes], coefficient: Array, label: str = "coefficient") -> None:
    """Draw planes through the peak as heat maps, in the order in which a matrix is written."""
    limit = float(np.abs(coefficient).max()) or 1.0
    planes = sorted(peak_slices(coefficient), key=lambda plane: min(plane[0].shape) == 1)
    for panel, (values, down, across, peak) in zip(axes, planes, strict=False):
        aspect: Any = "equal" if values.shape[0] == values.shape[1] else "auto"
        image = panel.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect=aspect, interpolation="nearest")
        fixed = [f"mode {mode} = {index}" for mode, index in enumerate(peak) if mode not in (down, across)]
        panel.set(xlabel=f"mode {across}", ylabel=f"mode {down}", title=", ".join(fixed))
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(MaxNLocator(6, integer=True))
    figure.colorbar(image, ax=list(axes), label=label, shrink=0.85)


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
