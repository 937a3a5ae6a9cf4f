"""Unknown rank at 20³ and rank 3, starting from rank 6; 5 repeats instead of 100."""

from benchmarks.harness import Run, islet
from benchmarks.paper.sweep import Method, ours, sweep


def papers_scheme(modes: tuple[int, ...]) -> Method:
    """Choose the rank by the Cross rule, then fit again at that rank."""
    return lambda x, y: ours(islet(x, y, "auto", rank_rule="cross", sparse_modes=modes)[1].rank, sparse_modes=modes)(
        x, y
    )


def main(run: Run) -> None:
    panels = []
    for title, modes, rows in (("dense", (), None), ("12 active rows", (0, 1, 2), 12)):
        methods = {
            "known rank, two passes": ours(3, sparse_modes=modes),
            "the paper's scheme": papers_scheme(modes),
            "known rank, auto passes": ours(3, sparse_modes=modes, passes="auto"),
            "auto rank, auto passes": ours("auto", sparse_modes=modes, passes="auto"),
        }
        panels.append(
            (
                title,
                "relative error",
                sweep(methods, (2000, 3500, 5000), 5, shape=(20,) * 3, rank=3, active_rows=rows)[0],
            )
        )
    run.plot("Unknown rank", "samples", panels)
