"""The course of rank="auto" over the passes."""

from islet_torch.sketching.rank import rank_above_noise, rank_by_cross
from islet_torch.solvers.problem import Solution
from islet_torch.tucker.rank import Rank, feasible_rank


class RankSearch:
    """Follows the rank that the steps show. A given rank is a search that is settled from the start.

    Attributes:
        sketched: the rank of the next pass's directions.
        found: the rank of the answer; empty if there is no signal.
    """

    def __init__(self, start: Rank, settled: bool, rule: str) -> None:
        self.start = self.sketched = self.found = start
        self.settled, self._rule = settled, rule

    def update(self, step: Solution, quiet: bool) -> None:
        """Read the rank off a step, which is ``quiet`` if it gained no more than noise would."""
        subspace, before = step.subspace, self.found
        if self._rule == "cross":
            counts = rank_by_cross(subspace, step.coefficients)
        else:
            counts = rank_above_noise(subspace, step.coefficients, step.precision**-0.5)
        if not all(counts):
            self.found = ()
            return
        outputs = subspace.directions.outputs
        self.found = feasible_rank(counts, subspace.rank, outputs)
        self.settled = self._rule == "cross" or (quiet and self.found == before)
        # While the fit is far from done, its noise level is inflated and hides weak components.
        # One spare direction in each mode lets them appear later.
        limit = list(map(min, self.start, subspace.rows))
        self.sketched = self.found if self.settled else feasible_rank([r + 1 for r in self.found], limit, outputs)
