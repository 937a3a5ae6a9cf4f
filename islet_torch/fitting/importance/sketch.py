"""The paper's path: a pass at each fit's importance directions, and the regressions on its sketches."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

from torch import Tensor

from islet_torch.fitting.checks import check_inputs, check_responses
from islet_torch.fitting.importance.course import Course
from islet_torch.fitting.importance.panel import Panel
from islet_torch.fitting.importance.refinement import solve
from islet_torch.fitting.importance.start import probe_of
from islet_torch.fitting.progress import Progress, Task
from islet_torch.passes.requests import Data, Partition, ProbeRequest, Request, SketchRequest
from islet_torch.sketching.directions import Directions
from islet_torch.sketching.subspace import Subspace
from islet_torch.solvers.kept_rows import kept_least_squares

# The machine: a sketch of this size takes longer for its Gram matrix than for some 15 products, which are enough with
# this many samples for each number. Kept sketches may take this share of memory_limit.
LEAST_SIZE, SAMPLES_FOR_EACH, KEPT_SHARE = 768, 3, 1 / 8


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
        panel = _panel(dealt[task], own, data, sums)
        check_responses(panel.main.moments, task.options.family)
        check_inputs(panel.main.moments)
        residual = None if own[0].residual_core is None else probe_of(task, data, sums[own[0]][1:], (0,))
        probe = probe_of(task, data, sums[late[task]], task.cells) if task in late else active[task].probe
        yield task, solve(task.scaled(data.census.scale), replace(active[task], probe=probe), panel, residual)


def _panel(task: Task, requests: list[SketchRequest], data: Data, sums: Mapping[Request, list[Tensor]]) -> Panel:
    directions = [each.directions for each in requests]
    if not requests[0].selections:
        add_up = partial(data.ask, directions[0], Partition(), (0,))
        return Panel(directions, [kept_least_squares(task.model.columns, add_up, Subspace.tangent(directions[0]))])
    fits = [
        [task.problem(data, each.directions, cells, sums[each][i]) for i, cells in enumerate(each.selections)]
        for each in requests
    ]
    return Panel(directions, [each[0] for each in fits], [each[1] for each in fits[1:]])


def _spares_gram(task: Task, course: Course, size: int) -> bool:
    """Whether one regression on white sketches is all that is left to do, and they are better kept than multiplied."""
    options = task.options
    simple = task.least_squares and task.model.columns.outputs == 1 and task.partition.outer is None
    last = options.passes == 2 and options.ridge == "auto" and not options.standard_errors
    regular = course.white and course.with_arms and len(course.estimates) == 1 and not options.whiten
    room = KEPT_SHARE * options.memory_limit / (size * task.model.dtype.itemsize)
    return simple and last and regular and size >= LEAST_SIZE and SAMPLES_FOR_EACH * size <= course.samples <= room


def _requests(task: Task, course: Course) -> list[SketchRequest]:
    """What the next pass must sketch: the main fit's directions, then each shadow's."""
    directions = [Directions.at(estimate, course.geometry, course.with_arms) for estimate in course.estimates]
    if _spares_gram(task, course, sum(directions[0].blocks)):
        return [SketchRequest(Partition(), [], directions[0], True)]
    selections = [[task.cells], *task.splits]
    return [
        SketchRequest(
            task.partition,
            selections[shadow],
            directions[shadow],
            not task.least_squares,
            estimate.core if course.probe_residuals and not shadow else None,
            course.white,
        )
        for shadow, estimate in enumerate(course.estimates)
    ]
