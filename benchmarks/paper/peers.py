"""The paper's peers at 10³, and projected gradient descent at 50³; 3 repeats and 1 instead of 100."""

from functools import partial

from benchmarks import baselines
from benchmarks.harness import Run
from benchmarks.paper.sweep import ours, sweep


def main(run: Run) -> None:
    fast = {
        "ISLET": ours(3),
        "ISLET, auto": ours(3, passes="auto"),
        "projected gradient": partial(baselines.projected_gradient, rank=3),
    }
    slow = {
        "Tucker regression": partial(baselines.tensorly_regressor, rank=3),
        "nuclear norm": partial(baselines.tensor_nuclear_norm, noise_std=5),
    }
    panels = []
    for size, methods, sizes, seeds in ((10, fast | slow, (1500, 2500, 4000), 3), (50, fast, (5000, 8000, 12000), 1)):
        errors, times = sweep(methods, sizes, seeds, shape=(size,) * 3, rank=3)
        panels += [(f"{size}³", "relative error", errors), (f"{size}³", "time over ISLET's", times)]
    run.plot("The peers at rank 3", "samples", panels)
