"""Timing, memory, tables and plots, shared by all benchmarks."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from torch import Tensor

from islet_torch import FitReport, ISLETLayer

# For each label, its points (x, y).
Curves = Mapping[str, Sequence[tuple[float, float]]]


def timed(action: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = perf_counter()
    result = action(*arguments, **options)
    return perf_counter() - began, result


def time_ratio(action: Callable[[], Any], unit: Callable[[], Any], rounds: int = 7) -> float:
    """The median time of ``action`` over that of ``unit``. They alternate, after one call each to warm up."""
    action(), unit()
    times = [(timed(action)[0], timed(unit)[0]) for _ in range(rounds)]
    return median(first for first, _ in times) / median(second for _, second in times)


def islet(x: Any, y: Any, rank: Any, **options: Any) -> tuple[Tensor, FitReport]:
    layer = ISLETLayer(x.shape[1:], rank)
    with warnings.catch_warnings(action="ignore"):
        report = layer.fit(x, y, **options)
    return layer.coefficient().detach(), report


def error(estimate: Any, truth: Tensor) -> float:
    """The paper's RMSE: the norm of the error over that of the truth."""
    return float((torch.as_tensor(estimate).detach() - truth).norm() / truth.norm())


def peak_bytes() -> int:
    """This process's peak resident memory (Linux). Unlike getrusage, it does not inherit its parent's."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return 1024 * int(line.split()[1])


def isolated(action: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``action`` in a new process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(action, *arguments).result()


@dataclass
class Run:
    """Where one benchmark reports."""

    name: str
    out: Path
    data: Path | None
    device: str = "cpu"
    lines: list[str] = field(default_factory=list)

    def say(self, line: str) -> None:
        print(line, flush=True)
        self.lines.append(line)
        (self.out / f"{self.name}.md").write_text("\n".join(self.lines) + "\n")

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[Sequence[Any]]:
        self.say(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
        kept = []
        for row in rows:
            self.say("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
            kept.append(row)
        return kept

    def save(self, figure: Figure) -> None:
        figure.savefig(self.out / f"{self.name}.png", dpi=90)

    def plot(self, title: str, x_label: str, panels: Sequence[tuple[str, str, Curves]]) -> None:
        """Draw panels of (title, y label, curves) on logarithmic y axes, and print their numbers."""
        figure = Figure(figsize=(max(8.5, 3.3 * len(panels)), 3.8), layout="constrained")
        figure.suptitle(title)
        for axes, (heading, y_label, curves) in zip(
            figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
        ):
            xs = sorted({x for points in curves.values() for x, _ in points})
            rows = ([label, *(dict(points).get(x, "") for x in xs)] for label, points in curves.items())
            self.table(f"{heading}: {y_label}", [x_label, *map(str, xs)], rows)
            # Several methods reach the same error, so the markers are hollow and differ.
            for (label, points), marker in zip(curves.items(), "osx^+", strict=False):
                axes.plot(*zip(*points, strict=True), marker=marker, fillstyle="none", markersize=8, label=label)
            axes.set(title=heading, xlabel=x_label, ylabel=y_label, yscale="log")
            axes.xaxis.set_major_locator(MaxNLocator(4))
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, fontsize=8)
        self.save(figure)


def threads() -> str:
    return f"torch {torch.__version__}, {torch.get_num_threads()} threads"
