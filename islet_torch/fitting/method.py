"""ISLET: probe, sketch, solve, lift."""

from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter

from torch import Tensor

from islet_torch.fitting.lift import Fit, lift
from islet_torch.fitting.probing import probe
from islet_torch.fitting.progress import Progress, Task
from islet_torch.fitting.refinement import solve
from islet_torch.fitting.sketches import sketch
from islet_torch.passes.requests import Data


def fit(tasks: Sequence[Task], data: Data, init: Tensor | None = None, split: bool = False) -> list[Fit]:
    """Fit models of one shape together: every pass over the data serves all that still need one.

    ``init`` (outputs, *shape) stands in for the first pass. With ``split``, that pass reads other data.
    """
    began = perf_counter()
    progress = {task: _timed(each, began) for task, each in probe(tasks, data, init, split)}
    while active := {task: each for task, each in progress.items() if not each.finished}:
        began = perf_counter()
        for task, sketches in sketch(active, data):
            progress[task] = _timed(solve(task, progress[task], sketches), began)
    return [lift(task, progress[task], data.origin) for task in tasks]


def _timed(progress: Progress, began: float) -> Progress:
    last = [replace(record, seconds=perf_counter() - began) for record in progress.history[-1:]]
    return replace(progress, history=(*progress.history[:-1], *last))
