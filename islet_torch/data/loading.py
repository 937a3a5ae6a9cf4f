"""A DataLoader that builds whole batches from indices, one batch ahead of its consumer."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from torch.utils.data import DataLoader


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
