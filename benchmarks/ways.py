"""The ways into a fit, each as its time over that of arrays. With ``--device``, the layer and the arrays lie there."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch.utils.data import DataLoader, StackDataset, TensorDataset

from benchmarks.harness import error, timed
from islet_torch import ISLETLayer
from islet_torch.data import SimulatedDataset


def ways(device: torch.device, count: int = 4000, size: int = 50, rounds: int = 7) -> Iterator[Sequence[Any]]:
    """Loaders and lists come from the CPU. A loader's own time, two bare loops over it, is taken off."""
    data = SimulatedDataset(count, (size,) * 3, 3)
    x, y = data.tensors()
    arrays, layer = (x.to(device), y.to(device)), ISLETLayer(data.shape, 3, device=device)

    def row(name: str, fit: Callable[[], Any], loader: Any = (), of: Any = (layer, data)) -> Sequence[Any]:
        # A fit ends by reading its sums from the device, so its time is complete.
        actions = partial(layer.fit, *arrays), lambda: [sum(1 for _ in loader) for _ in range(2)], fit
        unit, loops, seconds = map(
            min, zip(*([timed(each)[0] for each in actions] for _ in range(rounds)), strict=True)
        )
        return name, (seconds - loops) / unit, error(of[0].coefficient().cpu(), of[1].coefficient)

    for batch in (8, 64):
        loader = DataLoader(TensorDataset(x, y), batch, shuffle=True, pin_memory=device.type == "cuda")
        yield row(f"A shuffled DataLoader of a TensorDataset, batches of {batch}", partial(layer.fit, loader), loader)
    loader = DataLoader(StackDataset(x, y), 64, shuffle=True, pin_memory=device.type == "cuda")
    yield row("The same of a data set that must be collated", partial(layer.fit, loader), loader)
    for batch in (4, 32):
        own = [(a.clone(), b.clone()) for a, b in zip(x.split(batch), y.split(batch), strict=True)]
        yield row(f"A list of batches of {batch}, each in its own memory", partial(layer.fit, own))
        own.clear()
    yield row('backend="torch"', partial(layer.fit, *arrays, backend="torch"))
    matrices = SimulatedDataset(3 * count, (4 * size,) * 2, 3)
    other, given = ISLETLayer(matrices.shape, 3, device=device), [each.to(device) for each in matrices.tensors()]
    yield row(f"Arrays of {4 * size}², n = {3 * count:,}", partial(other.fit, *given), of=(other, matrices))
