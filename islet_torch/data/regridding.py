"""Masks and backgrounds, brought to the samples' grid by nearest neighbour."""

import base64
import zlib
from math import prod

import numpy as np

from islet_torch.data.images import Array, Grid, check_form, without_nan
from islet_torch.data.samples import open_sample

# The machine: interpolation leaves up to about this share of a mask's largest value in place of zero, once the result
# has been stored in 16 bits.
RESIDUE = 1e-4


def read_on(path: str, grid: Grid, name: str) -> tuple[Array, list[str]]:
    """An image on the grid, or on its first three axes, and a note if that took more than turning it."""
    image = open_sample(path)
    own, values = image.grid, without_nan(image.read(), path)
    if not (own.spatial and grid.spatial and len(own.shape) >= 3 and len(grid.shape) >= 3):
        if own.shape not in (grid.shape, grid.shape[:3]):
            raise ValueError(f"{path} has shape {own.shape}, but the samples have {grid.shape}: make them agree")
        return values, []
    if own.shape[3:] not in ((), grid.shape[3:]):
        raise ValueError(f"{path} has shape {own.shape}, but the samples have {grid.shape}: give one volume")
    if not (own.oriented and grid.oriented):
        whose = "the images' headers do" if own.oriented else "its header does"
        if own.shape[:3] != grid.shape[:3] or not np.allclose(own.voxel_sizes, grid.voxel_sizes, 0.01):
            raise ValueError(
                f"the {name} {path} lies on another grid than the images, and cannot be resampled, as {whose} not say "
                "which way the axes run: give it the images' shape and voxel size, or set the sform"
            )
        note = (
            f"the {name} {path} was applied voxel for voxel, as {whose} not say which way the axes run: check its sides"
        )
        return values, [note] * (own.oriented or grid.oriented)
    if own.shape[:3] == grid.shape[:3] and grid.holds(own.affine):
        return values, []
    to_own = np.linalg.solve(own.affine, grid.affine)
    result = np.zeros((*grid.shape[:3], *own.shape[3:]), values.dtype, order="F")
    plane = np.tensordot(to_own[:3, :2], np.indices(grid.shape[:2]), 1)
    for k in range(grid.shape[2]):
        places = np.floor(plane + (to_own[:3, 2] * k + to_own[:3, 3] + 0.5 + 1e-6)[:, None, None]).astype(int)
        inside = ((places >= 0) & (places < np.array(own.shape[:3])[:, None, None])).all(0)
        result[:, :, k][inside] = values[tuple(places[:, inside])]
    turned = np.allclose(to_own, to_own.round(), 0, 0.01) and np.abs(to_own[:3, :3]).sum().round() == 3
    note = f"the {name} {path} lies on another grid than the images, and was resampled by nearest neighbour"
    return result, [note] * (not (turned and result.size == values.size))


def read_mask(path: str, grid: Grid) -> tuple[Array, list[str]]:
    """Where a mask is not zero, and any notes on it."""
    values, notes = read_on(path, grid, "mask")
    if not values.any():
        raise ValueError(
            f"the mask {path} is zero everywhere on the images' grid, so it would leave nothing: "
            "check that it lies in the same space"
        )
    sizes = np.abs(values.astype(np.float64))
    return np.asfortranarray(sizes > min(0.5, RESIDUE * sizes.max())), notes


def packed(mask: Array) -> str:
    """A mask as short text, for a checkpoint."""
    return f"{','.join(map(str, mask.shape))}:{base64.b64encode(zlib.compress(np.packbits(mask).tobytes())).decode()}"


def unpacked(text: str) -> Array:
    sizes, _, content = text.partition(":")
    shape = tuple(map(int, sizes.split(",")))
    check_form("the checkpoint's mask", shape, np.dtype(bool))
    bits = zlib.decompressobj().decompress(base64.b64decode(content), prod(shape) // 8 + 1)
    return np.asfortranarray(
        np.unpackbits(np.frombuffer(bits, np.uint8), count=prod(shape)).reshape(shape).astype(bool)
    )
