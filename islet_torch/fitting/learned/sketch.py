"""One pass along the samples' own eigenvectors, which all fits share: sketch, learn and blend, lift."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf, nan, prod

import torch
from torch import Tensor

from islet_torch.fitting.checks import CONSTANT_X, check_responses, loss_without_tensor
from islet_torch.fitting.learned.basis import QUICK_SIDE, WideBasis
from islet_torch.fitting.learned.blend import Blend, learn
from islet_torch.fitting.learned.evidence import Ridge
from islet_torch.fitting.learned.folds import Folds
from islet_torch.fitting.learned.lift import Lift
from islet_torch.fitting.learned.priors import Prior, starts
from islet_torch.fitting.learned.regressions import Gaussian, Glm, Regression
from islet_torch.fitting.learned.samples import Split
from islet_torch.fitting.progress import Progress, Task
from islet_torch.fitting.report import PassRecord
from islet_torch.passes.requests import Data
from islet_torch.sketching.geometry import Geometry
from islet_torch.sketching.threads import in_turns
from islet_torch.solvers.families import has_classes
from islet_torch.tucker.algebra import Tucker
from islet_torch.tucker.rank import Rank

UNCHECKED = "too few samples or groups to hold any out: the evidence alone chose the prior, and nothing checked it"


@dataclass(frozen=True)
class Outcome:
    """A finished fit of ``count`` samples, and what further passes would set out from.

    Attributes:
        dealt: the inner folds, if all were held out. The answer has this ``deviance`` on them.
        reduced: gives the tensors of a rank, within the ``width``: that of all samples, then each fold's.
    """

    task: Task
    progress: Progress
    count: float
    dealt: Tensor | None
    deviance: float
    width: Rank
    geometry: Geometry
    reduced: Callable[[Rank], list[Tucker]]


def sketch_and_solve(active: Mapping[Task, Progress], data: Data) -> Iterator[Outcome]:
    """Read the data once. Fits that differ only in their rank also share one regression."""
    (basis,) = {each.course for each in active.values() if isinstance(each.course, WideBasis)}
    folds, alike = Folds(list(active), basis, data), defaultdict[object, list[Task]](list)
    for task in active:
        alike[task.partition, task.held_out, task.options.ridge].append(task)
    # The starts' kernels serve every fit, so all take the unit of the first.
    shared: list[tuple[list[Prior], list[Prior]]] = []

    def outcomes(tasks: list[Task]) -> Iterator[Outcome]:
        splits, dealt = folds.splits(tasks[0])
        moments, unit = splits[0].training.moments, _checked_unit(tasks[0], splits[0])
        if not shared:
            shared.append(starts(basis, unit))
        regression, blend = _regress(tasks[0].scaled(data.census.scale), splits, basis, shared[0])
        lift, geometry = (
            Lift(regression, basis, blend),
            Geometry(regression.scales).rescaled(regression.scales.square()),
        )
        for task in tasks:
            lifted = lift.answer(task)
            answer = lifted.answer
            if blend is not None and lifted.held_out is None:
                answer = replace(answer, notes=(*answer.notes, UNCHECKED))
            history = (
                replace(active[task].history[0], loss=loss_without_tensor(task, moments)),
                PassRecord(
                    0.0, lifted.loss, answer.expected_loss, task.noise_std(answer.noise), answer.penalty, basis.width
                ),
            )
            progress = Progress(basis, None, 2, history, answer, regression.class_weights, finished=True)
            deviance = nan if lifted.held_out is None else regression.deviance(lifted.held_out)
            yield Outcome(task, progress, moments.count, dealt, deviance, basis.width, geometry, lift.reduced)

    first, *rest = alike.values()
    yield from outcomes(first)
    for own in in_turns(lambda tasks: list(outcomes(tasks)), rest) if folds.are_here else map(outcomes, rest):
        yield from own


def _regress(
    task: Task, splits: Sequence[Split], basis: WideBasis, priors: tuple[list[Prior], list[Prior]]
) -> tuple[Regression, Blend | None]:
    options, moments = task.options, splits[0].training.moments
    scales = (moments.total_squares / moments.count).sqrt()
    scales = scales if scales.all() and not has_classes(options.family) else torch.ones_like(scales)
    fit: Blend | list[Ridge]
    if isinstance(options.ridge, str):
        (whole, pooled), numbers = priors, prod(basis.width)
        # With a sample for each number the start matters little, and each takes seconds: keep the two for units.
        whole = [whole[0], whole[-1]] if QUICK_SIDE < numbers <= moments.count else whole
        fit, ridge = learn(splits, whole, pooled, scales), inf
    else:
        plain = Prior([torch.eye(width, dtype=torch.float64) for width in basis.width])
        fit, ridge = [Ridge(split.training, plain, scales) for split in splits], options.ridge
    linear = Gaussian(splits, scales, fit, ridge)
    return linear if task.least_squares else Glm(linear, options, fit, ridge), fit if isinstance(fit, Blend) else None


def _checked_unit(task: Task, split: Split) -> float:
    """The size of a sketch, once the data has been found fit to learn from."""
    moments, z = split.training.moments, split.training.z
    check_responses(moments, task.options.family)
    slopes = split.on_side[:, moments.columns.width :]
    explained = float((slopes * (moments.gram[moments.columns.side, moments.columns.side] @ slopes)).sum())
    squares = float(torch.linalg.vector_norm(z, dtype=torch.float64)) ** 2
    if not squares > (10 * torch.finfo(torch.float32).eps) ** 2 * explained:
        raise ValueError(CONSTANT_X)
    return float((squares / moments.count) ** 0.5)
