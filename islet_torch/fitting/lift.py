"""From the last answer to a model in the raw input's units, and its report."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from islet_torch.fitting.importance.course import Course
from islet_torch.fitting.importance.uncertainty import NOT_REGULAR
from islet_torch.fitting.options import MAX_PASSES
from islet_torch.fitting.progress import Progress, Task
from islet_torch.fitting.report import FitReport
from islet_torch.passes.requests import Data
from islet_torch.tucker.algebra import Tucker


@dataclass(frozen=True)
class Fit:
    """A model in raw units: a balanced tensor, ``bias`` (outputs,), ``covariate_weight`` (outputs, covariates)."""

    tucker: Tucker
    bias: Tensor
    covariate_weight: Tensor
    report: FitReport


def lift(task: Task, progress: Progress, data: Data) -> Fit:
    origin, scale = data.origin, data.census.scale
    answer, columns, dtype = progress.answer, task.model.columns, task.model.dtype
    assert answer is not None and progress.class_weights is not None
    side = answer.side
    # Rounding to the layer's precision comes first, so that the intercept can make up for it.
    tucker = answer.tucker.balanced()
    tucker = Tucker(tucker.core.to(dtype).double(), [factor.to(dtype).double() for factor in tucker.factors])
    if answer.fitted is not None and side.numel() and (probe := progress.probe):
        # The lift leaves the subspace that the intercept and covariates were fitted with.
        side = side + probe.explained(answer.fitted) - probe.explained(tucker)
    weight = side[:, int(columns.bias) :]
    bias = side[:, 0] if columns.bias else side.new_zeros(columns.outputs)
    bias = bias + origin.scalars[columns.targets] - weight @ origin.scalars[1 : 1 + columns.covariates]
    if origin.x is not None:
        bias = bias - tucker.inner(origin.x[None].double())[0]
    support = tucker.support()
    report = FitReport(
        n_samples=data.census.samples,
        rank=tucker.rank,
        answer=answer.name,
        noise_std=task.noise_std(answer.noise),
        ridge=answer.penalty / scale,
        singular_values=tuple(tuple(values.tolist()) for values in tucker.singular_values()),
        support={mode: tuple(support[mode].nonzero()[:, 0].tolist()) for mode in task.options.sparse_modes},
        class_weights=tuple(progress.class_weights.tolist()),
        history=tuple(replace(record, ridge=record.ridge / scale) for record in progress.history),
        notes=tuple(_notes(task, progress)),
        expected_loss=answer.expected_loss,
        row_importance=tuple(tuple(rows.tolist()) for rows in answer.row_importance),
    )
    if task.options.standard_errors:
        report = _with_errors(report, progress, data)
    return Fit(tucker, bias, weight, report)


def _with_errors(report: FitReport, progress: Progress, data: Data) -> FitReport:
    tangent = progress.course.tangent if isinstance(progress.course, Course) else None
    if tangent is None:
        return replace(report, notes=(*report.notes, NOT_REGULAR))
    entries, bias, covariates = tangent.standard_errors(data.origin)
    return replace(
        report,
        notes=(*report.notes, *tangent.doubts()),
        standard_errors=entries,
        bias_standard_errors=bias,
        covariate_standard_errors=covariates,
    )


def _notes(task: Task, progress: Progress) -> Iterator[str]:
    assert progress.answer is not None
    yield from progress.answer.notes
    if task.options.passes == "auto" and progress.passes >= MAX_PASSES:
        yield f"passes='auto' reached its limit of {MAX_PASSES}; give a larger number to go on"
    if progress.answer.name == "wide" or not isinstance(progress.course, Course):
        return
    rank, start = progress.answer.tucker.rank, progress.course.ranks.start
    capped = any(r == most < size for r, most, size in zip(rank, start, task.model.shape, strict=True))
    if task.model.rank is None and progress.answer.name != "none" and capped:
        yield f"the rank reached its starting value {start} in some mode; raise max_rank to look further"
