"""The first pass, and where a fit goes from there."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import isqrt, nan

import torch
from torch import Tensor

from islet_torch.fitting.importance.start import check_responses, first_course
from islet_torch.fitting.progress import Progress, Task
from islet_torch.fitting.report import PassRecord
from islet_torch.fitting.survey import WideBasis, is_white, survey_request, wide_basis
from islet_torch.passes.requests import Cells, Data, ProbeRequest, Request, SurveyRequest
from islet_torch.sketching.covariances import Fibres, ModeCovariances
from islet_torch.sketching.moments import Moments
from islet_torch.sketching.probe import Probe
from islet_torch.solvers.families import has_classes


def probe(tasks: Sequence[Task], data: Data, init: Tensor | None, split: bool) -> Iterator[tuple[Task, Progress]]:
    """Each task's progress after the first pass, or at the start that stands in for it."""
    if init is not None and not any(task.options.whiten for task in tasks):
        yield from ((task, Progress(first_course(task, None, [], None, init, split))) for task in tasks)
        return
    survey = Survey(tasks) if all(task.options.sketch != "importance" for task in tasks) else None
    requests: list[Request] = [ProbeRequest(task.partition) for task in tasks if task.options.sketch != "wide"]
    requests += [_whitening_request(task) for task in tasks if task.options.whiten]
    sums = data.read(requests + ([survey.request] if survey else []), split)
    if survey and (basis := survey.basis(sums[survey.request], data)):
        yield from ((task, at_basis(basis)) for task in tasks)
        return
    for task in tasks:
        own = sums[ProbeRequest(task.partition)]
        whole = probe_of(task, data, own, task.cells)
        record = PassRecord(0.0, loss_without_tensor(task, Moments(task.model.columns, whole.gram)))
        folds = [(probe_of(task, data, own, a), probe_of(task, data, own, b)) for a, b in task.splits]
        covariances = None
        if task.options.whiten:
            request = _whitening_request(task)
            covariances = _covariances(task, request, sums[request], task.cells)
        course = first_course(task, whole, folds, covariances, init, split)
        if survey:
            covariances = _covariances(task, survey.request, sums[survey.request], (0,))
        white = covariances is not None and is_white(covariances)
        yield task, Progress(replace(course, white=white), whole, history=(record,))


class Survey:
    """The request from which these tasks get one wide basis, or none."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self._task = task = tasks[0]
        ranks = [each.model.rank or (1,) * len(task.model.shape) for each in tasks]
        self._rank, self._forced = tuple(map(max, zip(*ranks, strict=True))), task.options.sketch == "wide"
        self.request = survey_request(task.model, task.options.memory_limit, self._forced, self._rank)

    def basis(self, sums: Sequence[Tensor], data: Data) -> WideBasis | None:
        task, samples = self._task, data.census.weight * data.census.scale
        most = isqrt(int(task.options.memory_limit / 8)) - task.model.columns.width
        return wide_basis(_covariances(task, self.request, sums, (0,)), self._rank, samples, most, self._forced)


def at_basis(basis: WideBasis, seconds: float = 0.0) -> Progress:
    """A fit whose first pass found this basis. That pass's loss is filled in by the next."""
    return Progress(basis, history=(PassRecord(seconds, nan),))


def probe_of(task: Task, data: Data, sums: Sequence[Tensor], cells: Cells) -> Probe:
    """The probe of some cells, from the sums that answered a ``ProbeRequest``."""
    grams, totals = sums
    return Probe(task.model.columns, grams[list(cells)].sum(0), [totals[g] for g in cells], data.origin.units)


def _whitening_request(task: Task) -> SurveyRequest:
    return SurveyRequest(task.partition, Fibres(task.model.shape, max(task.model.shape), least_along=8))


def _covariances(task: Task, request: SurveyRequest, sums: Sequence[Tensor], cells: Cells) -> ModeCovariances:
    return ModeCovariances.of(request.layout, [each[list(cells)].sum(0) for each in sums], task.model.columns.bias)


def loss_without_tensor(task: Task, moments: Moments) -> float:
    """The loss of the side columns alone; for labels, of the intercept alone; and for counts NaN."""
    family = task.options.family
    check_responses(moments, family)
    if not has_classes(family):
        return float(moments.total_squares.mean()) / moments.count if task.least_squares else nan
    shares = moments.gram[0, moments.columns.targets] / moments.count
    return float(torch.special.entr(shares if family == "multinomial" else torch.cat([shares, 1 - shares])).sum())
