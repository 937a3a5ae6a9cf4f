"""Masks and backgrounds, brought to the samples' grid by nearest neighbour."""

import numpy as np

from islet_torch.data.images import Array, Grid
from islet_torch.data.samples import open_sample


def read_on(path: str, grid: Grid) -> tuple[Array, bool]:
    """An image on the grid, or on its first three axes, and whether that took more than turning it."""
    image = open_sample(path)
    own, values = image.grid, image.read()
    if not (own.spatial and grid.spatial and len(own.shape) >= 3 and len(grid.shape) >= 3):
        if own.shape not in (grid.shape, grid.shape[:3]):
            raise ValueError(f"{path} has shape {own.shape}, but the samples have {grid.shape}: make them agree")
        return values, False
    if own.shape[3:] not in ((), grid.shape[3:]):
        raise ValueError(f"{path} has shape {own.shape}, but the samples have {grid.shape}: give one volume")
    if own.shape[:3] == grid.shape[:3] and grid.holds(own.affine):
        return values, False
    to_own = np.linalg.solve(own.affine, grid.affine)
    result = np.zeros((*grid.shape[:3], *own.shape[3:]), values.dtype, order="F")
    plane = np.tensordot(to_own[:3, :2], np.indices(grid.shape[:2]), 1)
    for k in range(grid.shape[2]):
        places = np.floor(plane + (to_own[:3, 2] * k + to_own[:3, 3] + 0.5 + 1e-6)[:, None, None]).astype(int)
        inside = ((places >= 0) & (places < np.array(own.shape[:3])[:, None, None])).all(0)
        result[:, :, k][inside] = values[tuple(places[:, inside])]
    turned = np.allclose(to_own, to_own.round(), 0, 0.01) and np.abs(to_own[:3, :3]).sum().round() == 3
    return result, not (turned and result.size == values.size)


def read_mask(path: str, grid: Grid) -> tuple[Array, list[str]]:
    """Where a mask is not zero, and a note if it was resampled."""
    values, resampled = read_on(path, grid)
    if not values.any():
        raise ValueError(
            f"the mask {path} is zero everywhere on the images' grid, so it would leave nothing: "
            "check that it lies in the same space"
        )
    note = f"the mask {path} lies on another grid than the images, and was resampled by nearest neighbour"
    return np.asfortranarray(values != 0), [note] * resampled
