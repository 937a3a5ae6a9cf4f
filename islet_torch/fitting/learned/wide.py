"""Our path for correlated data: one pass along the images' own eigenvectors, which all fits share."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from math import nan

import torch
from torch import Tensor

from islet_torch.fitting.importance.panel import MIN_FOLD, Panel, pooled_losses
from islet_torch.fitting.importance.rank_search import RankSearch
from islet_torch.fitting.importance.start import check_inputs, check_responses, starting_rank
from islet_torch.fitting.learned.posterior import Posterior
from islet_torch.fitting.probing import loss_without_tensor
from islet_torch.fitting.progress import Answer, Course, Progress, Task
from islet_torch.fitting.report import PassRecord
from islet_torch.fitting.survey import WideBasis
from islet_torch.passes.requests import Cells, Data, Partition, SketchRequest
from islet_torch.sketching.moments import Rows
from islet_torch.solvers.least_squares import Problem
from islet_torch.tucker.rank import feasible_rank

# rank="auto" answers "none" unless the log Bayes factor of a signal is at least this.
LEAST_EVIDENCE = 0.5


def sketch_and_solve(active: Mapping[Task, Progress], data: Data) -> Iterator[tuple[Task, Progress]]:
    """Read the data once. Fits that differ only in their rank also share one posterior."""
    (basis,) = {each.course for each in active.values() if isinstance(each.course, WideBasis)}
    cells = Partition(max(task.partition.inner if task.options.passes != 2 else 1 for task in active))
    keep_rows = any(not task.least_squares or task.partition.outer is not None for task in active)
    request = SketchRequest(cells, [(cell,) for cell in range(cells.count)], basis.directions, keep_rows)
    grams = data.read([request])[request]

    def problem_of(task: Task, groups: Cells) -> Problem:
        if task.partition.outer is None:
            gram = torch.stack([grams[cell] for cell in groups if cell < cells.count]).sum(0)
        else:
            (gram,) = data.ask(basis.directions, task.partition, groups, _gram)
        return task.problem(data, basis.directions, groups, gram)

    alike = defaultdict[object, list[Task]](list)
    for task in active:
        alike[task.partition, task.held_out, task.options.ridge].append(task)
    for tasks in alike.values():
        problem = problem_of(tasks[0], tasks[0].cells)
        check_responses(problem.moments, tasks[0].options.family)
        check_inputs(problem.moments)
        posterior = Posterior.of(problem, basis, tasks[0].scaled(data.census.scale).options.ridge)
        for task in tasks:
            progress = _solve(task, active[task], posterior)
            yield task, progress if progress.finished else _refine(task, progress, posterior, partial(problem_of, task))


def _gram(rows: Rows) -> list[Tensor]:
    return [rows.gram()]


def _solve(task: Task, progress: Progress, posterior: Posterior) -> Progress:
    """Bring the unreduced solution down to the rank."""
    model, problem = task.model, posterior.problem
    if model.rank is None and posterior.evidence < LEAST_EVIDENCE:
        answer = _nothing(posterior)
    else:
        most = (
            posterior.width if model.rank is None and task.options.max_rank is None else task.options.start_rank(model)
        )
        answer = posterior.answer(model.rank or posterior.lowest_good_rank(most))
    solution, first = answer.solution, replace(progress.history[0], loss=loss_without_tensor(task, problem.moments))
    record = PassRecord(
        0.0, float(solution.losses.mean()), nan, task.noise_std(solution), solution.penalty, posterior.width
    )
    return Progress(
        progress.course, None, 2, (first, record), answer, problem.class_weights, finished=task.options.passes == 2
    )


def _nothing(posterior: Posterior) -> Answer:
    return Answer.body(Panel([posterior.solution.subspace.directions], [posterior.problem]).fit_nothing().main, "none")


def _refine(task: Task, progress: Progress, posterior: Posterior, problem_of: Callable[[Cells], Problem]) -> Progress:
    """Go on along the paper's path from here. The wide answer stays until held-out samples prefer another."""
    answer, model = progress.answer, task.model
    assert answer is not None
    held_out = [problem_of(groups) for _, groups in task.splits]
    if any(problem.moments.count < MIN_FOLD for problem in held_out):
        return replace(progress, finished=True)
    shadows = [posterior.on(problem_of(training)) for training, _ in task.splits]
    rivals = [_nothing(each) if answer.name == "none" else each.answer(answer.tucker.rank) for each in shadows]
    losses = pooled_losses(held_out, [each.solution for each in rivals])

    rank = starting_rank(model, task.options, posterior.problem.moments.count)
    rank, geometry = feasible_rank(rank, posterior.width, model.columns.outputs), posterior.geometry
    estimates = tuple(geometry.truncate(each.reduced(rank), rank) for each in (posterior, *shadows))
    ranks = RankSearch(rank, rank, rank, model.rank is not None, task.options.rank_rule)
    course = Course(estimates, geometry, ranks, rival=(posterior.problem.deviance(losses), answer))
    record = replace(progress.history[-1], held_out_loss=float(losses.mean()))
    return replace(progress, course=course, history=(*progress.history[:-1], record))
