"""The first pass, and where a fit goes from there."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from islet_torch.fitting.progress import Progress, Task
from islet_torch.fitting.report import PassRecord
from islet_torch.fitting.start import check_responses, first_course
from islet_torch.passes.requests import Data, Groups, ProbeRequest
from islet_torch.sketching.moments import Moments
from islet_torch.sketching.probe import Probe


def probe(tasks: Sequence[Task], data: Data, init: Tensor | None, split: bool) -> Iterator[tuple[Task, Progress]]:
    """Each task's progress after the first pass, or at the start that stands in for it."""
    whiten = any(task.options.whiten for task in tasks)
    if init is not None and not whiten:
        yield from ((task, Progress(first_course(task, None, [], init, split), None)) for task in tasks)
        return
    sums = data.read([ProbeRequest(task.partition, whiten) for task in tasks], split)
    for task in tasks:
        own = sums[ProbeRequest(task.partition, whiten)]
        whole = probe_of(task, data, own, task.groups)
        record = PassRecord(0.0, _loss_without_tensor(task, whole))
        folds = [(probe_of(task, data, own, a), probe_of(task, data, own, b)) for a, b in task.splits]
        yield task, Progress(first_course(task, whole, folds, init, split), whole, history=(record,))


def probe_of(task: Task, data: Data, sums: Sequence[Tensor], groups: Groups) -> Probe:
    """The probe of some groups, from the sums that answered a ``ProbeRequest``."""
    grams, totals, *mode_grams = sums
    chosen = list(groups)
    modes = [gram[chosen].sum(0) for gram in mode_grams]
    return Probe(task.model.columns, grams[chosen].sum(0), [totals[g] for g in groups], data.origin.units, modes)


def _loss_without_tensor(task: Task, probe: Probe) -> float:
    moments, family = Moments(task.model.columns, probe.gram), task.options.family
    check_responses(moments, family)
    if family == "gaussian":
        return float(moments.total_squares.mean()) / moments.count
    shares = moments.gram[0, moments.columns.targets] / moments.count
    return float(torch.special.entr(shares if family == "multinomial" else torch.cat([shares, 1 - shares])).sum())
