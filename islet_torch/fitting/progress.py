"""What a fit is asked to do, and how far it has come. Each pass turns one value into the next."""

from dataclasses import dataclass, replace
from functools import partial
from math import nan

from torch import Tensor

from islet_torch.fitting.options import Options
from islet_torch.fitting.report import PassRecord
from islet_torch.passes.requests import INNER_FOLDS, Cells, Data, Partition
from islet_torch.sketching.directions import Directions
from islet_torch.sketching.model import Model
from islet_torch.sketching.moments import Moments
from islet_torch.sketching.probe import Probe
from islet_torch.solvers.glm import Generalised
from islet_torch.solvers.least_squares import LeastSquares, Problem
from islet_torch.solvers.problem import Solution
from islet_torch.tucker.algebra import Tucker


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

    def noise_std(self, noise: Tensor) -> float:
        return float(noise.square().mean().sqrt()) if self.least_squares else nan

    def with_folds(self, dealt: Tensor | None) -> "Task":
        return self if dealt is None else replace(self, partition=Partition(INNER_FOLDS, self.partition.outer, dealt))


@dataclass(frozen=True)
class Answer:
    """A tensor that the fit can return, and its ``name`` in the report.

    Attributes:
        side: (outputs, side columns): the intercept, if any, and the covariates' weights.
        noise: (outputs,), each response's residual standard deviation; ones outside least squares.
        fitted: the tensor beside which ``side`` was fitted, if the lift has left it.
        expected_loss: its mean loss on held-out samples.
        row_importance: for each mode, each row's share of the signal that the prior expects.
    """

    tucker: Tucker
    name: str
    side: Tensor
    penalty: float
    noise: Tensor
    fitted: Tucker | None = None
    notes: tuple[str, ...] = ()
    expected_loss: float = nan
    row_importance: tuple[Tensor, ...] = ()

    @classmethod
    def of(cls, tucker: Tucker, solution: Solution, name: str, notes: tuple[str, ...] = ()) -> "Answer":
        fitted = solution.subspace.linear(solution.coefficients) if name in ("cross", "truncated") else None
        return cls(tucker, name, solution.side, solution.penalty, solution.noise, fitted, notes)

    @classmethod
    def body(cls, solution: Solution, name: str = "body") -> "Answer":
        return cls.of(solution.subspace.linear(solution.coefficients), solution, name)


@dataclass(frozen=True)
class Progress:
    """A fit between two passes.

    Attributes:
        course: where the next pass sketches, in the terms of the path that takes it.
        probe: the first pass's sums.
        passes: those done, where a given start counts as one.
        answer: the best so far, with these ``class_weights``.
    """

    course: object
    probe: Probe | None = None
    passes: int = 1
    history: tuple[PassRecord, ...] = ()
    answer: Answer | None = None
    class_weights: Tensor | None = None
    finished: bool = False
