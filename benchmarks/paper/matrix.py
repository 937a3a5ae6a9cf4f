"""Matrices against nuclear-norm minimisation, at the paper's sizes with 3 repeats and 1 instead of 100."""

from functools import partial

from benchmarks import baselines
from benchmarks.harness import Run
from benchmarks.paper.sweep import ours, sweep


def main(run: Run) -> None:
    panels = []
    for size, rank, sizes, seeds in ((50, 2, (2000, 4000, 8000, 16000), 3), (100, 4, (4000, 12000, 28000), 1)):
        methods = {
            "ISLET": ours(rank),
            "ISLET, auto": ours(rank, passes="auto"),
            "nuclear norm": partial(baselines.matrix_nuclear_norm, noise_std=10),
        }
        errors, times = sweep(methods, sizes, seeds, shape=(size, size), rank=rank, noise_std=10)
        panels += [
            (f"{size}², rank {rank}", "relative error", errors),
            (f"{size}², rank {rank}", "time over ISLET's", times),
        ]
    run.plot("Low-rank matrix recovery, σ = 10", "samples", panels)
