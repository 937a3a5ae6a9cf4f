"""Sparse ISLET with 8 active rows, and sparse projected gradient descent; 5 repeats instead of 100."""

from functools import partial

from benchmarks import baselines
from benchmarks.harness import Run
from benchmarks.paper.sweep import ours, sweep


def main(run: Run) -> None:
    sparse = partial(ours, 3, sparse_modes=(0, 1, 2))
    methods = {
        "ISLET": sparse(),
        "ISLET, auto": sparse(passes="auto"),
        "the paper's estimator": sparse(sparse_refit=False),
        "projected gradient, true size": partial(baselines.projected_gradient, rank=3, rows=8),
    }
    panels = []
    for size in (20, 30):
        errors, times = sweep(methods, (1500, 2500, 4000), 5, shape=(size,) * 3, rank=3, active_rows=8)
        panels.append((f"{size}³", "relative error", errors))
    run.plot("Sparse coefficients at rank 3", "samples", [*panels, ("30³", "time over ISLET's", times)])
