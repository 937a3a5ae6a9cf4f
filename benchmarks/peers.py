"""ISLET against its peers at 30³, n = 5000, rank 3: error, and the time to reach that error."""

from collections.abc import Iterator, Sequence
from functools import partial
from statistics import median
from typing import Any

from matplotlib.figure import Figure

from benchmarks import baselines
from benchmarks.harness import Run, error, islet, threads, timed
from islet_torch.data import SimulatedDataset

PEERS = {
    "TensorLy TuckerRegressor": partial(baselines.tensorly_regressor, rank=3),
    "TensorLy-Torch TRL, Adam": partial(baselines.adam_trl, rank=3),
    "projected gradient descent": partial(baselines.projected_gradient, rank=3),
    "tensor nuclear norm": partial(baselines.tensor_nuclear_norm, noise_std=5),
    "ridge on every voxel": baselines.voxel_ridge,
}


def compare() -> Iterator[Sequence[Any]]:
    data = SimulatedDataset(5000, (30, 30, 30), 3)
    x, y = data.tensors()

    def ours(passes: Any) -> tuple[float, float]:
        fits = [timed(islet, x, y, 3, passes=passes) for _ in range(5)]
        return error(fits[0][1][0], data.coefficient), median(seconds for seconds, _ in fits)

    best, unit = ours("auto")
    yield 'ISLET, passes="auto"', best, 1.0, ""
    reached, seconds = ours(2)
    yield "ISLET, two passes", reached, seconds / unit, ""
    for name, peer in PEERS.items():
        seconds, estimate = timed(peer, x, y)
        # The machine's speed drifts, so the unit is measured again beside each peer.
        theirs, unit = error(estimate, data.coefficient), ours("auto")[1]
        yield name, theirs, seconds / unit, "yes" if best <= 1.05 * theirs else "no"


def main(run: Run) -> None:
    header = ["method", "relative error", 'time over passes="auto"', '"auto" is within 5% of its error, or better']
    rows = run.table(f"Peers at 30³, n = 5000 ({threads()})", header, compare())
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for name, reached, time, _ in rows:
        axes.scatter(time, reached, marker="*" if name.startswith("ISLET") else "o", s=70, label=name)
    axes.set(
        xscale="log",
        yscale="log",
        xlabel='time over that of ISLET with passes="auto"',
        ylabel="relative error",
        title="30³, n = 5000, rank 3",
    )
    figure.legend(loc="outside right center")
    run.save(figure)
