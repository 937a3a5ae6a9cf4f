"""Choosing penalties and ranks: from the samples themselves, or from held-out folds.

The directions have seen every response, so an in-sample criterion flatters a large sketch. A
*shadow* fit repeats the whole procedure without one fold, and that fold judges it honestly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from islet_torch.sketching.directions import Directions
from islet_torch.sketching.subspace import Subspace
from islet_torch.solvers.problem import Problem, Solution
from islet_torch.tucker.rank import Rank, feasible_rank

# A path of penalties ends after this many in a row have been worse than the best.
PATIENCE = 3
# A larger rank must lower the deviance of a held-out sample by this much.
RANK_MARGIN = 0.002
# Held-out folds need at least this many samples each.
MIN_FOLD = 3


@dataclass(frozen=True)
class Verdict:
    """One solution for the main fit and one for each shadow, with the shadows' held-out losses."""

    solutions: Sequence[Solution]
    held_out: torch.Tensor | None = None

    @property
    def main(self) -> Solution:
        return self.solutions[0]


@dataclass(frozen=True)
class Panel:
    """One pass's problems: the main one, then the shadows', each with its directions.

    ``held_out`` has one problem for each shadow.
    """

    directions: Sequence[Directions]
    problems: Sequence[Problem]
    held_out: Sequence[Problem] = ()

    @property
    def main(self) -> Problem:
        return self.problems[0]

    @cached_property
    def tangents(self) -> list[Subspace]:
        """The subspace of body and arms at each fit's directions."""
        return [Subspace.tangent(each) for each in self.directions]

    def without_shadows(self) -> "Panel":
        return Panel(self.directions[:1], self.problems[:1]) if self.held_out else self

    def fit(self, subspaces: Sequence[Subspace], penalty: float | str, lasso: bool = False) -> Verdict:
        """Solve every problem in its subspace, at one penalty that is given or ``"auto"``."""
        given = None if isinstance(penalty, str) else float(penalty)
        if not self.held_out:
            return Verdict([self.main.solve(subspaces[0], given, lasso)])
        chosen, shadows, losses = self._cross_validate(subspaces, given, lasso)
        return Verdict([self.main.solve(subspaces[0], chosen, lasso), *shadows], losses)

    def fit_body(self, penalty: float | str, lasso: bool = False, rank: Rank | None = None) -> Verdict:
        return self.fit([Subspace(each, rank or each.rank) for each in self.directions], penalty, lasso)

    def fit_nothing(self) -> Verdict:
        """The intercept and covariates alone: a body of rank one under an overwhelming penalty."""
        verdict = self.fit_body(
            1e20 * float(self.main.moments.sketch_gram.trace()), rank=(1,) * len(self.directions[0].rank)
        )
        zeroed = replace(verdict.main, coefficients=torch.zeros_like(verdict.main.coefficients), penalty=torch.nan)
        return Verdict([zeroed], verdict.held_out)

    def expected_deviance(self, verdict: Verdict) -> float:
        """The deviance of a new sample: held out if there are shadows, or else by Schwarz's criterion."""
        if verdict.held_out is not None:
            return self.main.deviance(verdict.held_out)
        count = torch.tensor(float(self.main.moments.count))
        return self.main.deviance(verdict.main.losses) + verdict.main.subspace.size * float(count.log() / count)

    def smallest_good_body(self, full: Verdict, penalty: float | str, lasso: bool) -> Verdict:
        """The body regression at the lowest rank that predicts as well as any.

        The search lowers all modes together, and then each mode alone.
        """
        directions = self.directions[0]
        verdicts = {directions.rank: full}

        def cost(rank: Sequence[int]) -> float:
            rank = feasible_rank(rank, directions.rank, directions.outputs)
            if rank not in verdicts:
                verdicts[rank] = self.fit_body(penalty, lasso, rank)
            return self.expected_deviance(verdicts[rank]) + RANK_MARGIN * sum(rank) / len(rank)

        order = len(directions.rank)
        best = min(([r] * order for r in range(1, max(directions.rank) + 1)), key=cost)
        best = list(feasible_rank(best, directions.rank, directions.outputs))
        for mode in range(order):
            best = min(([*best[:mode], r, *best[mode + 1 :]] for r in range(1, best[mode] + 1)), key=cost)
        return verdicts[feasible_rank(best, directions.rank, directions.outputs)]

    def _cross_validate(
        self, subspaces: Sequence[Subspace], given: float | None, lasso: bool
    ) -> tuple[float, Sequence[Solution], torch.Tensor]:
        penalties = self.main.penalties(subspaces[0], lasso) if given is None else [given]
        paths = [
            problem.path(subspace, penalties, lasso)
            for problem, subspace in zip(self.problems[1:], subspaces[1:], strict=True)
        ]
        counts = torch.tensor([problem.moments.count for problem in self.held_out], dtype=torch.float64)
        tried: list[tuple[float, Sequence[Solution], torch.Tensor]] = []
        best = 0
        for penalty, solutions in zip(penalties, zip(*paths, strict=True), strict=False):
            losses = [problem.losses(each) for problem, each in zip(self.held_out, solutions, strict=True)]
            tried.append((penalty, solutions, counts @ torch.stack(losses) / counts.sum()))
            if self.main.deviance(tried[-1][2]) < self.main.deviance(tried[best][2]) - 1e-6:
                best = len(tried) - 1
            if len(tried) - best > PATIENCE:
                break
        return tried[best]
