"""The one way in for a batch: fitting, training, validation and prediction all read it here."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

COPY_BYTES = 2**25

Keys = Sequence[str | Sequence[str] | None]
NAMES = ("x", "y", "covariates", "sample_weight")


class Raw(NamedTuple):
    """A batch as the user gave it, as tensors with one row for each sample."""

    x: Tensor
    y: Tensor | None = None
    covariates: Tensor | None = None
    weights: Tensor | None = None


def as_tensor(value: Any, name: str) -> Tensor:
    """A real tensor that shares the memory of ``value`` wherever torch can. Masked values become NaN."""
    if type(value) is Tensor and value.layout == torch.strided and not (value.requires_grad or value.is_complex()):
        return value
    if not isinstance(value, Tensor):
        return _from_array(value, name)
    if value.is_complex():
        raise TypeError(f"{name} must hold real numbers, but its dtype is {value.dtype}: use torch.view_as_real")
    if isinstance(value, torch.masked.MaskedTensor):
        return torch.where(value.get_mask(), value.get_data(), torch.nan)
    # Subclasses such as MONAI's MetaTensor would run their own code on every operation.
    return value.detach().to_dense().as_subclass(Tensor)


def _from_array(value: Any, name: str) -> Tensor:
    try:
        listed = isinstance(value, list | tuple) and any(isinstance(each, np.ma.MaskedArray) for each in value)
        array = np.ma.stack(value) if listed else value if np.ma.isMaskedArray(value) else np.asarray(value)
        array = array.astype(np.float64) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but its dtype is {array.dtype}: convert or encode it")
    array = np.where(np.ma.getmask(array), np.nan, np.asarray(array)) if np.ma.is_masked(array) else np.asarray(array)
    if not shareable(array):
        array = array.astype(np.float64 if array.itemsize > 8 else array.dtype.newbyteorder("="))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array.view(array.dtype.str))


def shareable(array: "np.ndarray[Any, Any]") -> bool:
    steps_fit = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    return array.dtype.isnative and array.flags.aligned and array.itemsize <= 8 and steps_fit


def check_keys(keys: Keys | None) -> None:
    if keys is not None and (isinstance(keys, str) or len(keys) not in (2, 3, 4) or None in keys[:2]):
        raise ValueError(f"keys must name x and y, then any covariates (or None), then any weights; got {keys!r}")


def unpack(batch: Any, keys: Keys | None = None, labelled: bool = True, place: str = "the batch") -> Raw:
    """Find x, y, the covariates and the weights in a tuple, or under ``keys`` in a dictionary.

    Unless it is ``labelled``, a batch needs only x, and its y and weights are left unread.
    """
    if isinstance(batch, tuple | list) and len(batch) in ((2, 3, 4) if labelled else (1, 2, 3, 4)):
        items = [None if not labelled and i % 2 else item for i, item in enumerate(batch)]
    elif isinstance(batch, Mapping):
        if keys is None:
            raise TypeError(
                f"the batches are dictionaries with keys {list(batch)}: say which hold x and y, "
                "as in keys=('image', 'label')"
            )
        items = [
            None if key is None or (not labelled and i % 2) else _look_up(batch, key) for i, key in enumerate(keys)
        ]
    elif not labelled and not isinstance(batch, tuple | list):
        items = [batch]
    else:
        found = type(batch).__name__ + (f" of length {len(batch)}" if isinstance(batch, tuple | list) else "")
        raise TypeError(
            f"each batch must be (x, y) or (x, y, covariates) or (x, y, covariates, weights), but one is a {found}"
        )
    if items[0] is None or (labelled and items[1] is None):
        raise TypeError(f"{place} has None for x or y")
    x = _images(items[0], f"x in {place}")
    rest = zip(items[1:], NAMES[1:], strict=False)
    return Raw(x, *(None if item is None else _columns(item, x, f"{name} in {place}") for item, name in rest))


def _look_up(batch: Any, key: str | Sequence[str]) -> Any:
    for step in [key] if isinstance(key, str) else key:
        if not isinstance(batch, Mapping) or step not in batch:
            found = f"its keys are {list(batch)}" if isinstance(batch, Mapping) else f"it is a {type(batch).__name__}"
            raise ValueError(f"keys names {step!r}, which the batch does not have: {found}")
        batch = batch[step]
    # TorchIO wraps each image in a dictionary.
    return batch["data"] if isinstance(batch, Mapping) and "data" in batch else batch


def _images(value: Any, name: str) -> Tensor:
    """A list holds one sample in each item, except nested lists of tensors, which collation makes of nested lists."""
    if isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple):
        leaf = value[0]
        while isinstance(leaf, list | tuple) and leaf:
            leaf = leaf[0]
        if isinstance(leaf, Tensor) and leaf.ndim == 1:
            return as_tensor(value, name).movedim(-1, 0)
    return as_tensor(value, name)


def _columns(value: Any, x: Tensor, name: str) -> Tensor:
    """Collation turns each sample's list of numbers into one tensor for each *column*."""
    count = len(x) if x.ndim else 0
    if isinstance(value, list | tuple):
        if not value:
            return torch.empty(count, 0)
        if all(isinstance(each, Tensor) and each.shape == (count,) for each in value):
            return torch.stack([as_tensor(each, name) for each in value], dim=1)
    return as_tensor(value, name)


def backbone_input(backbone: Module, x: Tensor, fallback: Tensor) -> Tensor:
    """``x`` on the device and in the type of the backbone's weights, or of ``fallback`` if it has none.

    Integers of 32 or 64 bits are taken for indices, and keep their type.
    """
    like = next((weight for weight in backbone.parameters() if weight.is_floating_point()), fallback)
    indices = x.dtype in (torch.int64, torch.int32) and like is not fallback
    return moved(x, like.device, x.dtype if indices else like.dtype)


def moved(x: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Float64 is converted before it can reach a device that lacks it, and other types after they have crossed.

    The copy is finished on return, because a loader may refill its buffer at once.
    """
    return (x.to(dtype) if x.dtype == torch.float64 else x).to(device).to(dtype)


def precise_device(device: torch.device) -> torch.device:
    """The device itself if it has float64, and otherwise (as on MPS) the CPU."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.device("cpu")
    return device
