"""ISLET: probe, sketch, solve, lift."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from time import perf_counter

from torch import Tensor

from islet_torch.fitting.handover import handed_over
from islet_torch.fitting.importance import sketch as importance
from islet_torch.fitting.learned import sketch as learned
from islet_torch.fitting.learned.basis import WideBasis
from islet_torch.fitting.lift import Fit, lift
from islet_torch.fitting.probing import probe
from islet_torch.fitting.progress import Progress, Task
from islet_torch.fitting.survey import Survey
from islet_torch.passes.requests import Data


def fit(tasks: Sequence[Task], data: Data, init: Tensor | None = None, split: bool = False) -> list[Fit]:
    """Fit models of one shape together: every pass over the data serves all that still need one.

    ``init`` (outputs, *shape) stands in for the first pass. With ``split``, that pass reads other data.
    """
    return finish(begin(tasks, data, init, split), data)


def begin(
    tasks: Sequence[Task], data: Data, init: Tensor | None = None, split: bool = False, survey: Survey | None = None
) -> dict[Task, Progress]:
    """The first pass. It gives all tasks a wide basis, or each the paper's directions."""
    began = perf_counter()
    return {task: _timed(each, began) for task, each in probe(tasks, data, init, split, survey)}


def finish(
    start: Mapping[Task, Progress], data: Data, keep: Callable[[Progress], None] = lambda progress: None
) -> list[Fit]:
    """The other passes: sketch and solve until every task is done, then lift. ``keep`` sees each step on the way."""
    progress = dict(start)
    while active := {task: each for task, each in progress.items() if not each.finished}:
        began = perf_counter()
        wide = any(isinstance(each.course, WideBasis) for each in active.values())
        steps = (
            map(handed_over, learned.sketch_and_solve(active, data))
            if wide
            else importance.sketch_and_solve(active, data)
        )
        for task, each in steps:
            progress[task] = _timed(each, began)
            keep(progress[task])
    return [lift(task, each, data) for task, each in progress.items()]


def _timed(progress: Progress, began: float) -> Progress:
    last = [replace(record, seconds=perf_counter() - began) for record in progress.history[-1:]]
    return replace(progress, history=(*progress.history[:-1], *last))
