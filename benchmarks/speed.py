"""The cost of a fit in reads, where one read is the time of ``x.sum()`` on the same float32 data."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure

from benchmarks.harness import Run, error, threads, time_ratio
from islet_torch import ISLETLayer
from islet_torch.data import SimulatedDataset

MRI = (121, 145, 121)
PROBLEMS = [
    (4000, (50, 50, 50), 3),
    (512, MRI, 3),
    (4000, (50, 50, 50), 5),
    (4000, (20,) * 4, 3),
    (8000, (200, 200), 2),
]


def fits() -> Iterator[Sequence[Any]]:
    for n, shape, rank in PROBLEMS:
        data = SimulatedDataset(n, shape, rank)
        x, y = data.tensors()
        layer, name = ISLETLayer(shape, rank), f"{'×'.join(map(str, shape))}, n = {n}, rank {rank}"
        variants = {"": partial(layer.fit, x, y)}
        if rank == 3 and len(shape) == 3:
            variants[", PyTorch path"] = partial(layer.fit, x, y, backend="torch")
            size = 1 if shape == MRI else 32
            variants[f", batches of {size}"] = partial(layer.fit, list(zip(x.split(size), y.split(size), strict=True)))
        for label, fit in variants.items():
            yield name + label, time_ratio(fit, x.sum, 3 if label else 9), error(layer.coefficient(), data.coefficient)
        if shape == (50, 50, 50) and rank == 3:
            for dtype, scale in ((torch.int16, 1000), (torch.uint8, 25)):
                stored = (x.mT.contiguous().mul_(scale).add_(128).round_()).to(dtype).mT
                reads = time_ratio(partial(layer.fit, stored, y), x.sum, 3)
                yield (
                    f"{name}, {str(dtype)[6:]}, transposed",
                    reads,
                    error(scale * layer.coefficient(), data.coefficient),
                )


def training() -> Iterator[Sequence[Any]]:
    for batch, shape in ((512, (50, 50, 50)), (32, MRI)):
        x, layer = torch.randn(batch, *shape), ISLETLayer(shape, 3)
        forward = time_ratio(torch.no_grad()(partial(layer, x)), x.sum)
        yield f"{batch} × {shape}", forward, time_ratio(lambda x=x, layer=layer: layer(x).sum().backward(), x.sum)


def main(run: Run) -> None:
    rows = run.table(f"A default fit ({threads()})", ["problem", "reads", "relative error"], fits())
    run.table("The layer, in reads of the batch", ["batch", "forward", "forward and backward"], training())
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh([row[0] for row in rows], [row[1] for row in rows]), fmt="%.1f", padding=2)
    axes.axvline(2, color="0.3", linestyle=":")
    axes.set(xlabel="reads of the float32 data (two passes cannot cost less than 2)")
    axes.margins(x=0.1)
    axes.invert_yaxis()
    run.save(figure)
