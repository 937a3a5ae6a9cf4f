"""What a fit is asked to do, and how far it has come. Each pass turns one value into the next."""

from dataclasses import dataclass
from math import nan

from torch import Tensor

from islet_torch.fitting.options import Options
from islet_torch.fitting.panel import Verdict
from islet_torch.fitting.rank_search import RankSearch
from islet_torch.fitting.report import PassRecord
from islet_torch.fitting.step import Step
from islet_torch.passes.requests import Groups, Partition
from islet_torch.sketching.directions import Directions
from islet_torch.sketching.geometry import Geometry
from islet_torch.sketching.model import Model
from islet_torch.sketching.probe import Probe
from islet_torch.solvers.problem import Solution
from islet_torch.tucker.algebra import Tucker
from islet_torch.tucker.rank import degrees_of_freedom

# The samples for each coefficient that a step needs before it can stand unchecked.
MIN_SAMPLES = 1.2


@dataclass(frozen=True, eq=False)
class Task:
    """One model to fit, on all samples or without the outer fold ``held_out``."""

    model: Model
    options: Options
    partition: Partition
    held_out: int | None = None

    @property
    def groups(self) -> Groups:
        return self.partition.without(self.held_out)

    @property
    def splits(self) -> list[tuple[Groups, Groups]]:
        """The training and held-out groups of each shadow fit."""
        return self.partition.inner_splits(self.groups)

    @property
    def least_squares(self) -> bool:
        return self.options.family == "gaussian"

    def parameters(self, directions: Directions) -> int:
        """The coefficients of a regression on body and arms, within the rows that sparse modes have kept."""
        sizes = list(directions.shape)
        for mode in self.options.sparse_modes:
            sizes[mode] = int(directions.support(mode).sum())
        return degrees_of_freedom(sizes, directions.rank, directions.outputs)

    def determined(self, samples: int, directions: Directions) -> bool:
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


@dataclass(frozen=True)
class Progress:
    """A fit between two passes.

    Attributes:
        probe: the first pass's sums.
        passes: those done, where a given start counts as one.
        answer: the best so far, from ``samples`` samples with these ``class_weights``.
    """

    course: Course
    probe: Probe | None
    passes: int = 1
    history: tuple[PassRecord, ...] = ()
    answer: Answer | None = None
    samples: int = 0
    class_weights: Tensor | None = None
    finished: bool = False
