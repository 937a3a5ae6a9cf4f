"""What the experiments share: errors and times of several methods as the sample grows."""

from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import Any

from torch import Tensor

from benchmarks.harness import Curves, error, islet, timed
from islet_torch.data import SimulatedDataset

Method = Callable[[Tensor, Tensor], Any]


def ours(rank: Any, **options: Any) -> Method:
    return lambda x, y: islet(x, y, rank, **options)[0]


def sweep(methods: Mapping[str, Method], sizes: Sequence[int], seeds: int, **simulation: Any) -> tuple[Curves, Curves]:
    """Each method's mean error, and its time over the first method's, at each number of samples."""
    results: dict[tuple[str, int], list[tuple[float, float]]] = {(name, n): [] for name in methods for n in sizes}
    for seed in range(seeds):
        data = SimulatedDataset(max(sizes), seed=seed, **simulation)
        x, y = data.tensors()
        if seed == 0:
            next(iter(methods.values()))(x, y)
        for (name, n), found in results.items():
            seconds, estimate = timed(methods[name], x[:n], y[:n])
            found.append((error(estimate, data.coefficient), seconds))

    def mean(name: str, n: int, part: int) -> float:
        return fmean(each[part] for each in results[name, n])

    errors = {name: [(n, mean(name, n, 0)) for n in sizes] for name in methods}
    return errors, {name: [(n, mean(name, n, 1) / mean(next(iter(methods)), n, 1)) for n in sizes] for name in methods}
