"""A sketching pass: from each fit's directions to its reduced problems."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from islet_torch.fitting.panel import Panel
from islet_torch.fitting.probing import probe_of
from islet_torch.fitting.progress import Course, Progress, Task
from islet_torch.fitting.start import check_inputs, check_responses
from islet_torch.passes.requests import Data, ProbeRequest, Request, SketchRequest
from islet_torch.sketching.directions import Directions
from islet_torch.sketching.moments import Moments
from islet_torch.sketching.probe import Probe
from islet_torch.solvers.least_squares import LeastSquares
from islet_torch.solvers.logistic_problem import Logistic
from islet_torch.solvers.problem import Problem


@dataclass(frozen=True)
class Sketches:
    """What one pass gave one fit: its problems, and the probes that it asked for."""

    panel: Panel
    residual: Probe | None
    probe: Probe | None


def sketch(active: Mapping[Task, Progress], data: Data) -> Iterator[tuple[Task, Sketches]]:
    """Read the data once for all these fits."""
    wanted = {task: _requests(task, progress.course) for task, progress in active.items()}
    # A fit that began from a given tensor still needs the mean of x for its intercept.
    late = {task: ProbeRequest(task.partition, False) for task, progress in active.items() if progress.probe is None}
    requests: list[Request] = [*late.values(), *(request for own in wanted.values() for request in own)]
    sums = data.read(requests)
    for task, own in wanted.items():
        fits = [[_problem(task, data, each, i, sums[each][i]) for i in range(len(each.selections))] for each in own]
        panel = Panel([each.directions for each in own], [each[0] for each in fits], [each[1] for each in fits[1:]])
        check_responses(panel.main.moments, task.options.family)
        check_inputs(panel.main.moments)
        residual = None if own[0].residual_core is None else probe_of(task, data, sums[own[0]][1:], (0,))
        probe = probe_of(task, data, sums[late[task]], task.groups) if task in late else active[task].probe
        yield task, Sketches(panel, residual, probe)


def _requests(task: Task, course: Course) -> list[SketchRequest]:
    """What the next pass must sketch: the main fit's directions, then each shadow's."""
    selections, keep_rows = [[task.groups], *task.splits], task.options.family != "gaussian"
    return [
        SketchRequest(
            task.partition,
            selections[shadow],
            Directions.at(estimate, course.geometry, course.with_arms),
            keep_rows,
            estimate.core if course.probe_residuals and not shadow else None,
        )
        for shadow, estimate in enumerate(course.estimates)
    ]


def _problem(task: Task, data: Data, request: SketchRequest, selection: int, gram: Tensor) -> Problem:
    moments, options = Moments(task.model.columns, gram), task.options
    if options.family == "gaussian":
        return LeastSquares(moments)
    return Logistic(moments, partial(data.ask, request, selection), options.family, options.class_weight)
