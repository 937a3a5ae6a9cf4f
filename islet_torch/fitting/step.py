"""The step from the present directions to better ones, and when it can be trusted."""

from dataclasses import dataclass
from math import sqrt

import torch
from torch import Tensor

from islet_torch.fitting.problem import Problem, Solution, joint_gram
from islet_torch.sketching.subspace import Subspace
from islet_torch.tucker.algebra import Tucker
from islet_torch.tucker.rank import Rank

# How far the Gram matrix's top eigenvalue may pass its value under the paper's design.
ISOTROPY_MARGIN = 1.5
# Beyond this tangent, the Cross formula divides by a body that is mostly noise.
MAX_TURN = 1.0


@dataclass(frozen=True)
class Design:
    """How the sketches vary: their Gram matrix's largest eigenvalue, and whether the others are like it."""

    largest: float
    isotropic: bool

    @classmethod
    def of(cls, problem: Problem, subspace: Subspace) -> "Design":
        gram = joint_gram(problem.moments, subspace)
        vector = torch.randn(len(gram), dtype=gram.dtype, generator=torch.Generator().manual_seed(0))
        for _ in range(30):
            vector = gram @ (vector / vector.abs().max())
        largest = float((gram @ vector).norm() / vector.norm())
        expected = (1 + sqrt(len(subspace.positions(0)) / problem.moments.count)) ** 2
        return cls(largest, largest <= ISOTROPY_MARGIN * expected * float(gram.diagonal().mean()))


@dataclass(frozen=True)
class Step:
    """A regression on body and arms, from the body regression at the same directions.

    Attributes:
        rows: for each mode, the mask of rows to keep.
    """

    body: Solution
    solution: Solution
    rows: list[Tensor]

    def lift(self, rank: Rank, cross: bool, share: float = 1.0, max_turn: float = MAX_TURN) -> tuple[Tucker, str]:
        """A tensor of this rank after a ``share`` of the step, and the name of the lift that gave it."""
        subspace, target = self.solution.subspace, self.solution.coefficients
        start = torch.nn.functional.pad(self.body.coefficients, (0, len(target) - len(self.body.coefficients)))
        coefficients = start.lerp(target, share)
        lifted, name = subspace.linear(coefficients), "truncated"
        if cross and rank == subspace.rank:
            assembled, turn = subspace.cross(coefficients)
            if turn < max_turn:
                lifted, name = assembled, "cross"
        return subspace.directions.geometry.truncate(lifted.on_support(self.rows), rank), name

    def unseen(self, lifted: Tucker) -> float:
        """The squared norm of what a lift adds to the tensor that the regression fitted."""
        geometry = self.solution.subspace.directions.geometry
        fitted = geometry.white(self.solution.subspace.linear(self.solution.coefficients))
        return geometry.white(lifted).squared_distance(fitted)
