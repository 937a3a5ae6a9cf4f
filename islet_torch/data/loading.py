"""Batching that does not transpose images, and reads one batch ahead of its consumer."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch.utils.data import DataLoader
from torch.utils.data._utils.collate import default_collate_fn_map

BATCH_BYTES = 2**25
BATCH_SAMPLES = 64


def default_batch_size(sample_bytes: int) -> int:
    return max(1, min(BATCH_SAMPLES, BATCH_BYTES // max(1, sample_bytes)))


def as_batch(
    x: torch.Tensor, y: torch.Tensor | None, covariates: torch.Tensor | None, weights: torch.Tensor | None
) -> tuple[torch.Tensor, ...]:
    """A tuple that ends with the last item that there is. Collation takes no None, so gaps are filled."""
    items = [x, y, covariates, weights]
    while items[-1] is None:
        items.pop()
    fillers = (x, torch.zeros(len(x)), torch.empty(len(x), 0), x)
    return tuple(filler if item is None else item for item, filler in zip(items, fillers, strict=False))


class FortranTensor(torch.Tensor):
    """An ordinary tensor that DataLoaders stack in Fortran order, as image files store it.

    Their default stacking would transpose every image, which takes far longer than decoding it.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]


def fortran_batch(count: int, shape: Sequence[int], dtype: DTypeLike) -> NDArray[Any]:
    """An empty batch (count, *shape) in which each sample is one block in Fortran order."""
    return np.moveaxis(np.empty((*shape, count), dtype, order="F"), -1, 0)


def _stack(samples: Sequence[torch.Tensor], *, collate_fn_map: Any = None) -> torch.Tensor:
    arrays = [sample.numpy() for sample in samples]
    return torch.from_numpy(np.stack(arrays, out=fortran_batch(len(arrays), arrays[0].shape, np.result_type(*arrays))))


default_collate_fn_map[FortranTensor] = _stack


class ReadAhead(DataLoader[Any]):
    """Prepares the next batch on a thread while the present one is in use.

    Unlike a worker process, a thread hands its batch over without copying it.
    """

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        batches = super().__iter__()
        return batches if self.num_workers else _one_ahead(batches)


def _one_ahead(batches: Iterator[Any]) -> Iterator[Any]:
    with ThreadPoolExecutor(1, thread_name_prefix="islet-read") as pool:
        coming = pool.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = pool.submit(next, batches, None)
            yield batch


def index_loader(
    batch: Callable[[Sequence[int]], Any], indices: Sequence[int], batch_size: int, **options: Any
) -> DataLoader[Any]:
    """A loader that calls ``batch`` with lists of ``indices``. ``options`` go to the DataLoader."""
    return ReadAhead(indices, batch_size=batch_size, collate_fn=batch, **options)  # type: ignore[arg-type]
