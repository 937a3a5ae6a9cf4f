"""What a fit is asked to do, and how far it has come. Each pass turns one value into the next."""

from dataclasses import dataclass, replace
from functools import partial
from math import nan

from torch import Tensor

from islet_torch.fitting.importance.panel import Verdict
from islet_torch.fitting.importance.rank_search import RankSearch
from islet_torch.fitting.importance.step import Step
from islet_torch.fitting.importance.uncertainty import Tangent
from islet_torch.fitting.options import Options
from islet_torch.fitting.report import PassRecord
from islet_torch.fitting.survey import WideBasis
from islet_torch.passes.requests import Cells, Data, Partition
from islet_torch.sketching.directions import Directions
from islet_torch.sketching.geometry import Geometry
from islet_torch.sketching.model import Model
from islet_torch.sketching.moments import Moments
from islet_torch.sketching.probe import Probe
from islet_torch.solvers.glm import Generalised
from islet_torch.solvers.least_squares import LeastSquares, Problem
from islet_torch.solvers.problem import Solution
from islet_torch.tucker.algebra import Tucker
from islet_torch.tucker.rank import degrees_of_freedom

# The samples for each coefficient that a step needs before it can stand unchecked.
MIN_SAMPLES = 1.2


@dataclass(frozen=True, eq=False)
class Task:
    """One model to fit, on all samples or without the outer folds ``held_out``."""

    model: Model
    options: Options
    partition: Partition
    held_out: frozenset[int] = frozenset()

    @property
    def cells(self) -> Cells:
        return self.partition.without(self.held_out)

    @property
    def splits(self) -> list[tuple[Cells, Cells]]:
        """The training and held-out cells of each shadow fit."""
        return self.partition.inner_splits(self.cells)

    @property
    def least_squares(self) -> bool:
        return self.options.family == "gaussian"

    def scaled(self, scale: float) -> "Task":
        """The same task, where every sample's weight has been multiplied by ``scale``."""
        given = {name: getattr(self.options, name) for name in ("ridge", "lasso", "sparse_penalty")}
        numbers = {name: value * scale for name, value in given.items() if not isinstance(value, str | None)}
        return replace(self, options=replace(self.options, **numbers))

    def problem(self, data: Data, directions: Directions, cells: Cells, gram: Tensor) -> Problem:
        """The regression on the sketches of some cells, which have this Gram matrix."""
        moments, options = Moments(self.model.columns, gram), self.options
        if self.least_squares:
            return LeastSquares(moments)
        add_up = partial(data.ask, directions, self.partition, cells)
        return Generalised(moments, add_up, options.family, options.class_weight)

    def parameters(self, directions: Directions) -> int:
        """The coefficients of a regression on body and arms, within the rows that sparse modes have kept."""
        sizes = list(directions.shape)
        for mode in self.options.sparse_modes:
            sizes[mode] = int(directions.support(mode).sum())
        return degrees_of_freedom(sizes, directions.rank, directions.outputs)

    def determined(self, samples: float, directions: Directions) -> bool:
        needed = (1 if self.options.ridge == 0 else MIN_SAMPLES) * self.parameters(directions)
        return samples * directions.outputs > needed

    def noise_std(self, solution: Solution) -> float:
        return float(solution.noise.square().mean().sqrt()) if self.least_squares else nan


@dataclass(frozen=True)
class Answer:
    """A tensor that the fit can return, the regression behind it, and its name in the report."""

    tucker: Tucker
    solution: Solution
    name: str
    notes: tuple[str, ...] = ()

    @classmethod
    def body(cls, solution: Solution, name: str = "body") -> "Answer":
        return cls(solution.subspace.linear(solution.coefficients), solution, name)


@dataclass(frozen=True)
class Course:
    """Where importance sketching goes next.

    Attributes:
        estimates: those that give the next directions: the main fit's, then each shadow's.
        with_arms: whether the next pass measures the arms, or the body alone.
        probe_residuals: whether it also sums the samples weighted by their residuals.
        residuals_seen: whether a pass has done so.
        best: the best body regression so far, and the answer to fall back on.
        steps: those that led from ``best`` to the estimates, of which a ``share`` was taken.
        rival: the wide answer that the course set out from, after its held-out deviance.
        white: whether the first pass found the data uncorrelated.
        tangent: the last step on a regular design, if standard errors are wanted.
    """

    estimates: tuple[Tucker, ...]
    geometry: Geometry
    ranks: RankSearch
    with_arms: bool = True
    probe_residuals: bool = False
    residuals_seen: bool = False
    best: tuple[Verdict, Answer] | None = None
    steps: tuple[Step, ...] = ()
    share: float = 1.0
    rival: tuple[float, Answer] | None = None
    white: bool = False
    tangent: Tangent | None = None


@dataclass(frozen=True)
class Progress:
    """A fit between two passes.

    Attributes:
        course: where the next pass sketches.
        probe: the first pass's sums.
        passes: those done, where a given start counts as one.
        answer: the best so far, with these ``class_weights``.
    """

    course: Course | WideBasis
    probe: Probe | None = None
    passes: int = 1
    history: tuple[PassRecord, ...] = ()
    answer: Answer | None = None
    class_weights: Tensor | None = None
    finished: bool = False
