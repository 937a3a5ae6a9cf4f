"""The regression on a wide sketch, and the tensors of low rank that are closest to it."""

from bisect import bisect_left
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from math import inf, sqrt

import torch
from torch import Tensor

from islet_torch.fitting.progress import Answer
from islet_torch.fitting.survey import WideBasis
from islet_torch.sketching.directions import Directions
from islet_torch.sketching.geometry import Geometry
from islet_torch.sketching.subspace import Subspace
from islet_torch.solvers.evidence import prior_variance
from islet_torch.solvers.glm import Generalised
from islet_torch.solvers.least_squares import Problem
from islet_torch.solvers.low_rank import Reduction
from islet_torch.solvers.problem import Solution
from islet_torch.tucker.algebra import Tucker, project
from islet_torch.tucker.rank import Rank, degrees_of_freedom, feasible_rank

# A rank loses next to nothing if it gives up less than both these: a share of the signal, and of a sample's deviance.
SIGNAL_SHARE, DEVIANCE = 0.02, 0.004
# It loses much at this many times as much.
MUCH = 10
# The marginal likelihood assumes one noise level, and takes too small a penalty where large images are noisier.
LINEAR_CAUTION = 1.5


@dataclass(frozen=True)
class Posterior:
    """The unreduced ``solution`` under a Gaussian prior.

    Attributes:
        prior: (size,), each coefficient's variance times the penalty. With a numeric ridge it is one.
        evidence: the log Bayes factor against no signal; infinite if the penalty was given.
        guide: the multiple of the least-squares solution on which a classifier's prior is centred.
    """

    problem: Problem
    solution: Solution
    prior: Tensor
    evidence: float
    guide: float = 0.0
    _closest: dict[Rank, tuple[Tucker, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, basis: WideBasis, ridge: float | str) -> "Posterior":
        geometry, squares = Geometry(torch.ones_like(problem.moments.total_squares)), problem.moments.total_squares
        if problem.linear is problem and squares.all():
            geometry = geometry.rescaled(squares)
        whole = Subspace(Directions.body(basis.factors, geometry), basis.width)
        prior, linear_penalty, evidence = torch.ones_like(basis.spectrum), ridge, inf
        if isinstance(ridge, str) or isinstance(problem, Generalised):
            quadratic = problem.linear.quadratic(whole)
            # With a given penalty, least squares serves only for the curvature, and any fair prior will do.
            variance = quadratic.count / quadratic.gram.trace() / quadratic.blocks * prior
            if isinstance(ridge, str):
                variance, evidence = prior_variance(quadratic, basis.spectrum)
            linear_penalty = float(quadratic.gram.trace() / (quadratic.gram.diagonal() @ variance))
            prior = variance * linear_penalty
        whole = replace(whole, basis=prior.sqrt())
        if not isinstance(problem, Generalised):
            penalty = LINEAR_CAUTION * float(linear_penalty) if isinstance(ridge, str) else ridge
            return cls(problem, problem.linear.solve(whole, penalty), prior, evidence)
        linear = problem.linear.solve(whole, float(linear_penalty))
        if not isinstance(ridge, str):
            return cls(problem, problem.solve(linear, ridge), prior, evidence)
        guide, penalty = problem.guide(linear), linear.penalty * problem.curvature(linear.noise.square())
        solution = problem.corrected(problem.solve(linear, penalty, guide=guide), guide)
        return cls(problem, solution, prior, evidence, guide)

    def on(self, problem: Problem) -> "Posterior":
        """The same prior and penalty, with other samples."""
        return replace(self, problem=problem, solution=self._solve(problem, self.solution.subspace), _closest={})

    @property
    def width(self) -> Rank:
        return self.solution.subspace.rank

    @property
    def geometry(self) -> Geometry:
        return self.solution.subspace.directions.geometry

    def lowest_good_rank(self, most: Rank) -> Rank:
        """The lowest rank, up to ``most``, that loses next to nothing."""
        ladder = list(dict.fromkeys(feasible_rank(rank, most, self._outputs) for rank in self._reduction.ladder))

        def suffices(rank: Rank) -> bool:
            bound = sum(self._allowances(rank))
            return self._reduction.closest(rank, bound)[1] <= bound

        # Low ranks are cheap to try, so the search doubles its way up before it halves.
        low, high = 0, 0
        while high < len(ladder) - 1 and not suffices(ladder[high]):
            low, high = high + 1, min(2 * high + 2, len(ladder) - 1)
        return ladder[bisect_left(ladder, True, low, high, key=suffices)]

    def reduced(self, rank: Rank) -> Tucker:
        """The closest tensor of this rank, in the raw input's coordinates."""
        closest = self._reduce(rank)[0]
        return self._raw(closest.core, closest)

    def answer(self, rank: Rank) -> Answer:
        """The closest tensor's factors, with the core that fits the samples best under the same prior."""
        (closest, distance), solution = self._reduce(rank), self.solution
        if self.guide and self._excess(rank) <= 1:
            solution = self._moved_to(closest.dense())
        elif distance > 0:
            span = reduce(torch.kron, [factor.contiguous() for factor in closest.factors])
            triangle = torch.linalg.qr(span / self.prior.sqrt()[:, None], mode="r").R
            basis = torch.linalg.solve_triangular(triangle, span, upper=True, left=False)
            solution = self._solve(self.problem, replace(solution.subspace, basis=basis))
        core = project(solution.subspace.split(solution.coefficients)[0], closest.factors)
        notes = []
        if self._excess(rank) > MUCH:
            notes.append(
                f"rank {rank} gives up {distance / self._reduction.squared_norm:.0%} of the signal that the wide "
                "sketch found: raise the rank, or use rank='auto' without max_rank"
            )
        return Answer(self._raw(core, closest), solution, "wide", tuple(notes))

    def _moved_to(self, body: Tensor) -> Solution:
        """The solution with a body so close to its own that a second search would gain nothing."""
        solution, moments = self.solution, self.problem.moments
        change = (self._reduction.tensor - body).flatten(1) @ moments.on_side[:, moments.columns.width :].T
        moved = replace(
            solution, coefficients=(body.flatten(1) / self.prior.sqrt()).flatten(), side=solution.side + change
        )
        return replace(moved, losses=self.problem.losses(moved))

    def _solve(self, problem: Problem, subspace: Subspace) -> Solution:
        linear = problem.linear.solve(subspace, self.solution.linear.penalty)
        if not isinstance(problem, Generalised):
            return linear
        return problem.solve(linear, self.solution.penalty, guide=self.guide)

    def _raw(self, core: Tensor, closest: Tucker) -> Tucker:
        pairs = zip(self.solution.subspace.directions.factors, closest.factors, strict=True)
        return Tucker(self.geometry.scale_outputs(core), [wide @ own for wide, own in pairs])

    @property
    def _outputs(self) -> int:
        return self.problem.moments.columns.outputs

    @cached_property
    def _reduction(self) -> Reduction:
        """Its metric is the posterior's precision, so that distances are on the scale of chi-squared."""
        problem, solution = self.problem, self.solution
        variances = (solution.linear.noise / self.geometry.scales).square()
        curvature, dispersion = 1.0, float(variances.mean())
        if isinstance(problem, Generalised):
            curvature, dispersion = problem.curvature(variances), 1.0
        metric = problem.moments.sketch_gram * (curvature / dispersion)
        metric.diagonal().clamp_(min=0).add_(solution.penalty / dispersion / self.prior)
        return Reduction(solution.subspace.split(solution.coefficients)[0], metric)

    def _reduce(self, rank: Rank) -> tuple[Tucker, float]:
        if rank not in self._closest:
            self._closest[rank] = self._reduction.closest(rank)
        return self._closest[rank]

    def _excess(self, rank: Rank) -> float:
        """What this rank loses, as a multiple of next to nothing."""
        noise, slight = self._allowances(rank)
        return (self._reduce(rank)[1] - noise) / slight

    def _allowances(self, rank: Rank) -> tuple[float, float]:
        """The distance that is noise at this rank, and the distance beyond it that is next to nothing."""
        # With many samples the unreduced solution has fitted noise, which a true low rank is right to drop.
        spare = (
            2 * self.solution.freedom
            - self.solution.subspace.size
            - degrees_of_freedom(self.width, rank, self._outputs)
        )
        noise = spare + 3 * sqrt(2 * spare) if spare > 0 else 0.0
        slight = min(SIGNAL_SHARE * self._reduction.squared_norm, DEVIANCE * self.problem.moments.count * self._outputs)
        return noise, max(slight, torch.finfo(torch.float64).tiny)
