"""Where batches come from: arrays that are sliced, or loaders that are iterated."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module
from torch.utils.data import Dataset, DistributedSampler, IterableDataset

# Slices of arrays are views, so they can be large; a backbone's activations cannot.
SLICE_SAMPLES = 4096
SLICE_BYTES = 2**32
COPY_BYTES = 2**25
BACKBONE_SAMPLES = 32

Keys = Sequence[str | Sequence[str]]


class Raw(NamedTuple):
    """A batch as the user gave it."""

    x: Any
    y: Any
    covariates: Any = None


def as_tensor(value: Any, name: str) -> Tensor:
    """A real tensor that shares the memory of ``value`` wherever torch can."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            array = array.astype(np.float64) if array.dtype == object else array
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of real numbers: {error}") from None
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, but its dtype is {array.dtype}: convert or encode it")
        if not _shareable(array):
            array = array.astype(np.float64 if array.itemsize > 8 else array.dtype.newbyteorder("="))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            return torch.from_numpy(array.view(array.dtype.str))
    if value.is_complex():
        raise TypeError(f"{name} must hold real numbers, but its dtype is {value.dtype}: use torch.view_as_real")
    # Subclasses such as MONAI's MetaTensor would run their own code on every operation.
    return value.detach().to_dense().as_subclass(Tensor)


def _shareable(array: "np.ndarray[Any, Any]") -> bool:
    steps_fit = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    return array.dtype.isnative and array.flags.aligned and array.itemsize <= 8 and steps_fit


def backbone_input(backbone: Module, x: Tensor, fallback: Tensor) -> Tensor:
    """``x`` on the device and in the type of the backbone's weights, or of ``fallback`` if it has none.

    Integers of 32 or 64 bits are taken for indices, and keep their type.
    """
    like = next((weight for weight in backbone.parameters() if weight.is_floating_point()), fallback)
    indices = x.dtype in (torch.int64, torch.int32) and like is not fallback
    return x.to(like.device, x.dtype if indices else like.dtype, non_blocking=like.is_cuda)


def _look_up(batch: Any, key: str | Sequence[str]) -> Any:
    for step in [key] if isinstance(key, str) else key:
        if not isinstance(batch, Mapping) or step not in batch:
            found = f"its keys are {list(batch)}" if isinstance(batch, Mapping) else f"it is a {type(batch).__name__}"
            raise ValueError(f"keys names {step!r}, which the batch does not have: {found}")
        batch = batch[step]
    # TorchIO wraps each image in a dictionary.
    return batch["data"] if isinstance(batch, Mapping) and "data" in batch else batch


def unpack(batch: Any, keys: Keys | None = None, labelled: bool = True) -> Raw:
    """Find x, y and the covariates in a tuple, or under ``keys`` in a dictionary."""
    if isinstance(batch, Mapping):
        if keys is None:
            raise TypeError(
                f"the batches are dictionaries with keys {list(batch)}: say which hold x and y, "
                "as in keys=('image', 'label')"
            )
        x, y, *covariates = keys
        return Raw(
            _look_up(batch, x), _look_up(batch, y) if labelled else None, *(_look_up(batch, k) for k in covariates)
        )
    sized = isinstance(batch, tuple | list)
    if not labelled and (not sized or len(batch) == 1):
        return Raw(batch[0] if sized else batch, None)
    if not sized or len(batch) not in (2, 3):
        found = type(batch).__name__ + (f" of length {len(batch)}" if sized else "")
        raise TypeError(f"each batch must be (x, y) or (x, y, covariates), but one is a {found}")
    return Raw(*batch)


def unpadded_length(loader: Any) -> int | None:
    """How many of this process's samples are its own, if a DistributedSampler pads with repeats."""
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", getattr(loader, "sampler", None))
    if not isinstance(sampler, DistributedSampler) or sampler.drop_last:
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]


class Source:
    """Re-iterable batches, with the number of samples if it is known beforehand.

    Attributes:
        limit: the samples to take from each pass; the rest are padding.
    """

    def __init__(self, data: Any, keys: Keys | None = None, name: str = "the data") -> None:
        if isinstance(data, Iterator):
            raise TypeError(
                f"{name} is a one-shot iterator, but a fit reads it more than once: "
                "give a DataLoader, a list of batches, or another re-iterable"
            )
        if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
            raise TypeError(f"{name} is a Dataset of single samples: wrap it in a DataLoader")
        if hasattr(data, "shape"):
            raise TypeError("y is missing: call fit(x, y), or give a loader of (x, y) batches")
        if not isinstance(data, Iterable) or isinstance(data, str | Mapping):
            raise TypeError(f"{name} must be a loader of (x, y) batches, or arrays x and y; got {type(data).__name__}")
        if keys is not None and (isinstance(keys, str) or len(keys) not in (2, 3)):
            raise ValueError(f"keys must name x and y, and the covariates if there are any; got {keys!r}")
        self._data, self._keys = data, keys
        self.limit = unpadded_length(data)
        self.count = self.limit if self.limit is not None else _dataset_length(data)

    def __iter__(self) -> Iterator[Raw]:
        return (unpack(batch, self._keys) for batch in self._data)


def _dataset_length(data: Any) -> int | None:
    try:
        return len(data) if isinstance(data, Slices) else len(data.sampler)
    except (AttributeError, TypeError):
        return None


class Slices:
    """Batches cut from arrays, which costs nothing where collating would copy every sample."""

    def __init__(self, x: Any, y: Any, covariates: Any = None, *, for_backbone: bool = False) -> None:
        if not hasattr(x, "shape"):
            if not isinstance(x, list | tuple):
                raise TypeError(
                    f"with y given, x must be a tensor or array; got {type(x).__name__}. A loader yields its own y"
                )
            x = as_tensor(x, "x")
        self._arrays = [x, as_tensor(y, "y"), *([] if covariates is None else [as_tensor(covariates, "covariates")])]
        for name, array in zip(("x", "y", "covariates"), self._arrays, strict=False):
            if not len(array.shape):
                raise ValueError(f"{name} is a single number, but it needs one row for each sample")
            if array.shape[0] != x.shape[0]:
                raise ValueError(f"x has {x.shape[0]} samples but {name} has {array.shape[0]}: the lengths must match")
        views = isinstance(x, Tensor) or (isinstance(x, np.ndarray) and _shareable(x))
        fitting = (SLICE_BYTES if views else COPY_BYTES) // (4 * max(1, prod(x.shape[1:])))
        self._step = max(1, min(BACKBONE_SAMPLES if for_backbone else SLICE_SAMPLES, fitting))

    def __len__(self) -> int:
        return len(self._arrays[1])

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        for first in range(0, len(self), self._step):
            yield tuple(array[first : first + self._step] for array in self._arrays)
