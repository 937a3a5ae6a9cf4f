"""Growing size and samples: sizes 30 to 60 and one repeat, where the paper has 100 to 200 and 100."""

from benchmarks.harness import Run
from benchmarks.paper.sweep import ours, sweep


def main(run: Run) -> None:
    two, auto = {}, {}
    for size, rank in ((30, 3), (45, 3), (60, 3), (45, 5)):
        errors, _ = sweep(
            {"two": ours(rank), "auto": ours(rank, passes="auto")}, (4000, 7000, 10000), 1, shape=(size,) * 3, rank=rank
        )
        two[f"{size}³, rank {rank}"], auto[f"{size}³, rank {rank}"] = errors.values()
    run.plot(
        "Growing size and samples",
        "samples",
        [("two passes", "relative error", two), ('passes="auto"', "relative error", auto)],
    )
