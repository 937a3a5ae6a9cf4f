"""The choice of path, from the samples' covariances alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt

from torch import Tensor

from islet_torch.fitting.importance.step import ISOTROPY_MARGIN
from islet_torch.fitting.learned.basis import WideBasis, share, wide_basis, widths
from islet_torch.fitting.options import LEAST_START_RANK
from islet_torch.fitting.progress import Task
from islet_torch.passes.requests import Data, Partition, SurveyRequest
from islet_torch.sketching.covariances import Fibres, ModeCovariances
from islet_torch.tucker.rank import Rank, degrees_of_freedom

# The machine: the longest mode whose whole covariance is gathered, as its decomposition grows with the cube.
LONGEST = 2048
# Theory: the paper's directions lose about twice the anisotropy of the signal, so 2% at this one. Data is white
# unless it passes that by this many standard errors.
WHITE, STANDARD_ERRORS = 0.01, 4


def survey_request(tasks: Sequence[Task]) -> SurveyRequest:
    task, rank = tasks[0], max(_rank(tasks))
    layout = Fibres(
        task.model.shape, max(rank, min(LONGEST, isqrt(int(task.options.memory_limit / 8)))), least_probes=rank
    )
    return SurveyRequest(Partition(), layout, _clearly_white if all(map(may_follow_paper, tasks)) else None)


def may_follow_paper(task: Task) -> bool:
    return task.options.sketch != "wide" and not task.options.too_large_for_paper(task.model)


@dataclass(frozen=True)
class Survey:
    """What the first pass found for some tasks: a ``basis`` if they are to take the wide sketch."""

    covariances: ModeCovariances
    basis: WideBasis | None

    @classmethod
    def of(cls, tasks: Sequence[Task], request: SurveyRequest, sums: Sequence[Tensor], data: Data) -> "Survey":
        task, samples = tasks[0], data.census.samples
        covariances = ModeCovariances.of(request.layout, [each[0] for each in sums], task.model.columns.bias)
        free = all(map(may_follow_paper, tasks))
        # Standard errors need the paper's path, which serves them for as long as its design may pass for regular.
        regular = task.options.standard_errors and covariances.anisotropy < ISOTROPY_MARGIN - 1
        if free and (
            regular or is_white(covariances) or any(each.options.too_large_for_wide(each.model) for each in tasks)
        ):
            return cls(covariances, None)
        further = task.options.passes != 2 and not task.options.too_large_for_paper(task.model)
        width = widths(covariances, _rank(tasks), samples, task.options.widest(task.model), further)
        if free and not _holds_enough(task, covariances, width):
            return cls(covariances, None)
        return cls(covariances, wide_basis(covariances, width, samples, data.group_sizes))

    def to_whiten(self, task: Task) -> ModeCovariances | None:
        """The covariances, if the paper's path should undo them."""
        layout = self.covariances.layout
        whole = all(map(layout.is_whole, range(len(layout.shape))))
        return self.covariances if whole and not (is_white(self.covariances) or task.options.standard_errors) else None


def is_white(covariances: ModeCovariances) -> bool:
    """Constant data counts as white too. The paper's path then says that there is nothing to fit."""
    return not (
        covariances.anisotropy > WHITE
        and covariances.anisotropy > WHITE + STANDARD_ERRORS * covariances.anisotropy_error
    )


def _clearly_white(covariances: ModeCovariances) -> bool:
    return (
        covariances.anisotropy < WHITE
        and covariances.anisotropy + STANDARD_ERRORS * covariances.anisotropy_error < WHITE
    )


def _holds_enough(task: Task, covariances: ModeCovariances, width: Rank) -> bool:
    """Whether the sketch holds more of the variance than the paper's path, after whitening, would find of a signal.

    Whitening multiplies the noise of its directions by about the anisotropy, and only spare samples make up for that.
    """
    model = task.model
    parameters = degrees_of_freedom(model.shape, model.rank or model.capped(LEAST_START_RANK), model.columns.outputs)
    noise = covariances.anisotropy * parameters / covariances.count
    return share(covariances, width) * (1 + noise) >= 1


def _rank(tasks: Sequence[Task]) -> Rank:
    ranks = [each.model.rank or (1,) * len(each.model.shape) for each in tasks]
    return tuple(map(max, zip(*ranks, strict=True)))
