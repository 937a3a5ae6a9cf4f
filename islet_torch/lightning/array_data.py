"""A data module for arrays in .npz and .npy files."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader

from islet_torch.data.images import Array
from islet_torch.data.loading import default_batch_size, index_loader
from islet_torch.data.splits import strata_of
from islet_torch.lightning.data_module import BaseDataModule, Form, Split, digest
from islet_torch.passes.batches import as_tensor


class ArrayDataModule(BaseDataModule):
    """Arrays from one .npz file, or from .npy files, which are memory-mapped."""

    def __init__(
        self,
        path: str | None = None,
        x: str = "x",
        y: str = "y",
        covariates: str | None = None,
        *,
        validation_fraction: float = 0.1,
        test_fraction: float = 0.1,
        seed: int = 0,
        batch_size: int | None = None,
        num_workers: int = 0,
    ) -> None:
        """Name the arrays.

        Args:
            path: an .npz file. Without one, x, y and covariates are the paths of .npy files.
            x: the samples. In any of the names, {split} stands for train, val or test, for data that comes split.
            y: the responses or class numbers. Predictions do not need them.
            covariates: the scalar covariates, if any.
            validation_fraction: the share of samples for validation, if the data does not come split.
            test_fraction: the share of samples for the test.
            seed: decides the split.
            batch_size: samples in a batch; by default what fits in 32 MB, up to 64.
            num_workers: DataLoader processes.
        """
        super().__init__(batch_size, num_workers)
        self._path = None if path is None else os.fspath(path)
        self._names = [os.fspath(name) for name in (x, y, covariates) if name is not None]
        self._split = Split(validation_fraction, test_fraction, seed)
        self._loaded: dict[str, Array] = {}

    @property
    def form(self) -> Form:
        x, y, *covariates = self._arrays("train")
        several = y.ndim > 1 and y.shape[1] > 1
        labels = not several and bool(np.all((y >= 0) & (y == np.floor(y.astype(float)))))
        width = sum(each[0].size for each in covariates)
        return Form(x.shape[1:], width, y.shape[1] if several else None, int(y.max()) + 1 if labels else None)

    def _array(self, name: str) -> Array:
        if name not in self._loaded:
            if not os.path.isfile(file := self._path or name):
                raise FileNotFoundError(f"{file} does not exist: give an .npz file as path, or .npy files as x and y")
            content = np.load(file, mmap_mode="r")
            if isinstance(content, np.ndarray) == bool(self._path):
                raise ValueError(
                    f"{file} is the other kind of file: give an .npz file as path, or .npy files as x and y"
                )
            if self._path and name not in content:
                raise ValueError(f"{file} has no array {name!r}: its arrays are {', '.join(content)}")
            self._loaded[name] = content[name] if self._path else content
        return self._loaded[name]

    def _arrays(self, part: str) -> list[Array]:
        names = [name.replace("{split}", "test" if part == "predict" else part) for name in self._names]
        x = self._array(names[0])
        y = np.zeros(len(x)) if part == "predict" else self._array(names[1])
        arrays = [x, y, *map(self._array, names[2:])]
        for name, array in zip(names, arrays, strict=True):
            if len(array) != len(x):
                raise ValueError(f"{names[0]} has {len(x)} samples but {name} has {len(array)}: the lengths must match")
            if array is not x and not as_tensor(array, name).isfinite().all():
                raise ValueError(f"{name} has NaN or infinity: remove or fill those samples")
        return arrays

    def _loader(self, part: str, **options: Any) -> DataLoader[Any]:
        arrays = self._arrays(part)
        indices, y = list(range(len(arrays[0]))), arrays[1]
        if part != "predict" and "{split}" not in self._names[0]:
            strata = strata_of(y, classes=len(np.unique(y)) <= len(y) // 10)
            indices = self._indices(part, self._split, digest(y.tolist()), strata, None)
        return index_loader(
            partial(_rows, arrays), indices, self.batch_size or default_batch_size(arrays[0][:1].nbytes), **options
        )

    def _settings(self) -> dict[str, Any]:
        names = self._names if self._path else [os.path.abspath(name) for name in self._names]
        arguments = {
            "path": self._path and os.path.abspath(self._path),
            **dict(zip(("x", "y", "covariates"), names, strict=False)),
        }
        return {"arguments": arguments | asdict(self._split), "samples": digest(self._arrays("train")[1].tolist())}


def _rows(arrays: Sequence[Array], indices: Sequence[int]) -> tuple[Tensor, ...]:
    return tuple(as_tensor(array[list(indices)], "an array") for array in arrays)
