"""The first pass, and where a fit goes from there."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import nan

from torch import Tensor

from islet_torch.fitting.checks import loss_without_tensor
from islet_torch.fitting.importance.start import first_course, probe_of
from islet_torch.fitting.learned.basis import WideBasis
from islet_torch.fitting.progress import Progress, Task
from islet_torch.fitting.report import PassRecord
from islet_torch.fitting.survey import Survey, is_white, may_follow_paper, survey_request
from islet_torch.passes.requests import Data, ProbeRequest, Request, SurveyRequest
from islet_torch.sketching.covariances import Fibres, ModeCovariances
from islet_torch.sketching.moments import Moments


def probe(
    tasks: Sequence[Task], data: Data, init: Tensor | None, split: bool, survey: Survey | None = None
) -> Iterator[tuple[Task, Progress]]:
    """Each task's progress after the first pass, or at the start that stands in for it.

    An earlier ``survey`` has already chosen the paper's path.
    """
    if init is not None and not any(task.options.whiten for task in tasks):
        yield from ((task, Progress(first_course(task, None, [], None, init, split))) for task in tasks)
        return
    choosing = survey is None and all(task.options.sketch != "importance" for task in tasks)
    asked = [survey_request(tasks)] if choosing else []
    requests: list[Request] = [ProbeRequest(task.partition) for task in tasks if may_follow_paper(task)]
    requests += [_whitening_request(task) for task in tasks if task.options.whiten]
    sums = data.read([*requests, *asked], split)
    survey = Survey.of(tasks, asked[0], sums[asked[0]], data) if choosing else survey
    if choosing and survey and survey.basis:
        yield from ((task, at_basis(survey.basis)) for task in tasks)
        return
    for task in tasks:
        own = sums[ProbeRequest(task.partition)]
        whole = probe_of(task, data, own, task.cells)
        record = PassRecord(0.0, loss_without_tensor(task, Moments(task.model.columns, whole.gram)))
        folds = [(probe_of(task, data, own, a), probe_of(task, data, own, b)) for a, b in task.splits]
        seen = survey.covariances if survey and task.options.sketch == "auto" else None
        to_whiten = survey.to_whiten(task) if survey and seen else None
        if task.options.whiten:
            request = _whitening_request(task)
            totals = [each[list(task.cells)].sum(0) for each in sums[request]]
            seen = to_whiten = ModeCovariances.of(request.layout, totals, task.model.columns.bias)
        course = first_course(task, whole, folds, to_whiten, init, split)
        course = replace(course, white=seen is not None and is_white(seen), samples=data.census.samples)
        yield task, Progress(course, whole, history=(record,))


def at_basis(basis: WideBasis, seconds: float = 0.0) -> Progress:
    """A fit whose first pass found this basis. That pass's loss is filled in by the next."""
    return Progress(basis, history=(PassRecord(seconds, nan),))


def _whitening_request(task: Task) -> SurveyRequest:
    return SurveyRequest(task.partition, Fibres(task.model.shape, max(task.model.shape), least_along=8))
