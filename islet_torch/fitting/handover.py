"""Further passes go on from the learned prior's answer along the paper's path."""

from dataclasses import replace

from islet_torch.fitting.importance.course import Course
from islet_torch.fitting.importance.rank_search import RankSearch
from islet_torch.fitting.importance.start import starting_rank
from islet_torch.fitting.learned.sketch import Outcome
from islet_torch.fitting.progress import Progress, Task
from islet_torch.tucker.rank import feasible_rank


def handed_over(outcome: Outcome) -> tuple[Task, Progress]:
    """The wide answer stays until the same held-out samples prefer another."""
    task, progress, model = outcome.task, outcome.progress, outcome.task.model
    assert progress.answer is not None
    if task.options.passes == 2 or outcome.dealt is None:
        return task, progress
    if task.options.too_large_for_paper(model):
        note = "the fit ended after two passes, as more would need the paper's sketch, which is above memory_limit"
        return task, replace(progress, answer=replace(progress.answer, notes=(*progress.answer.notes, note)))
    rank = feasible_rank(starting_rank(model, task.options, outcome.count), outcome.width, model.columns.outputs)
    estimates = tuple(outcome.geometry.truncate(each, rank) for each in outcome.reduced(rank))
    ranks = RankSearch(rank, rank, rank, model.rank is not None, task.options.rank_rule)
    course = Course(estimates, outcome.geometry, ranks, rival=(outcome.deviance, progress.answer), dealt=outcome.dealt)
    return task, replace(progress, course=course, finished=False)
