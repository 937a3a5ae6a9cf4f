"""The paper's path: a pass at each fit's importance directions, and the regressions on its sketches."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from islet_torch.fitting.checks import check_inputs, check_responses
from islet_torch.fitting.importance.course import Course
from islet_torch.fitting.importance.panel import Panel
from islet_torch.fitting.importance.refinement import solve
from islet_torch.fitting.importance.start import probe_of
from islet_torch.fitting.progress import Progress, Task
from islet_torch.passes.requests import Data, ProbeRequest, Request, SketchRequest
from islet_torch.sketching.directions import Directions


def sketch_and_solve(active: Mapping[Task, Progress], data: Data) -> Iterator[tuple[Task, Progress]]:
    """Read the data once for all these fits."""
    courses = {task: each.course for task, each in active.items() if isinstance(each.course, Course)}
    dealt = {task: task.with_folds(course.dealt) for task, course in courses.items()}
    wanted = {task: _requests(dealt[task], course) for task, course in courses.items()}
    # A fit that began from a given tensor still needs the mean of x for its intercept.
    late = {task: ProbeRequest(task.partition) for task in active if not (active[task].probe or courses[task].rival)}
    requests: list[Request] = [*late.values(), *(request for own in wanted.values() for request in own)]
    sums = data.read(requests)
    for task, own in wanted.items():
        fits = [
            [
                dealt[task].problem(data, each.directions, cells, sums[each][i])
                for i, cells in enumerate(each.selections)
            ]
            for each in own
        ]
        panel = Panel([each.directions for each in own], [each[0] for each in fits], [each[1] for each in fits[1:]])
        check_responses(panel.main.moments, task.options.family)
        check_inputs(panel.main.moments)
        residual = None if own[0].residual_core is None else probe_of(task, data, sums[own[0]][1:], (0,))
        probe = probe_of(task, data, sums[late[task]], task.cells) if task in late else active[task].probe
        yield task, solve(task.scaled(data.census.scale), replace(active[task], probe=probe), panel, residual)


def _requests(task: Task, course: Course) -> list[SketchRequest]:
    """What the next pass must sketch: the main fit's directions, then each shadow's."""
    selections = [[task.cells], *task.splits]
    return [
        SketchRequest(
            task.partition,
            selections[shadow],
            Directions.at(estimate, course.geometry, course.with_arms),
            not task.least_squares,
            estimate.core if course.probe_residuals and not shadow else None,
            course.white,
        )
        for shadow, estimate in enumerate(course.estimates)
    ]
