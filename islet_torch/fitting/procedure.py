"""The one procedure: probe, then sketch and solve, then lift; and again from there if asked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import log

import torch
from torch import Tensor

from islet_torch.fitting.folds import Partition
from islet_torch.fitting.options import Model, Options
from islet_torch.fitting.panel import Panel, Verdict
from islet_torch.fitting.problem import Solution
from islet_torch.fitting.report import PassRecord
from islet_torch.fitting.sparse import papers_estimate, rows_above_noise, selected_subspace
from islet_torch.fitting.start import first_estimate, starting_geometry, starting_rank
from islet_torch.fitting.step import Design, Step
from islet_torch.sketching.directions import Directions
from islet_torch.sketching.probe import Probe
from islet_torch.sketching.rank import rank_above_noise, rank_by_cross
from islet_torch.sketching.subspace import Subspace
from islet_torch.tucker.algebra import Tucker
from islet_torch.tucker.rank import Rank, degrees_of_freedom, feasible_rank

MAX_PASSES = 12
# A step is within the noise when it gains less than this share of what fitting noise would gain.
NOISE_SHARE = 0.25
# Another pass must lower the deviance of a held-out sample by this much.
HELD_OUT_MARGIN = 0.005
# Held-out folds need at least this many samples each.
MIN_FOLD = 3

Groups = tuple[int, ...]


@dataclass(frozen=True)
class Answer:
    """A tensor that the fit can return, the regression behind it, and its name in the report."""

    tucker: Tucker
    solution: Solution
    name: str

    @classmethod
    def body(cls, solution: Solution, name: str = "body") -> "Answer":
        return cls(solution.subspace.linear(solution.coefficients), solution, name)


class Procedure:
    """One model's progress through the passes. The driver reads the data between its calls.

    Attributes:
        groups: the partition's groups that this model is fitted on.
        splits: the training and held-out groups of each shadow fit.
        answer: the best answer so far.
    """

    answer: Answer

    def __init__(self, model: Model, options: Options, partition: Partition, held_out: int | None = None) -> None:
        self.model, self.options, self.partition = model, options, partition
        self.groups = partition.without(held_out)
        self.splits = partition.inner_splits(self.groups)
        self.finished = False
        self.notes: list[str] = []
        self._passes = 1
        self._with_arms = True
        self._rank_settled = model.rank is not None
        self._best: tuple[Verdict, Answer] | None = None
        self._steps: list[Step] = []
        self._share = 1.0
        self._cross = False

    def start(self, probe_of: Callable[[Groups], Probe] | None, init: Tensor | None) -> None:
        """Find the first directions, for the main fit and for each shadow."""
        model, options = self.model, self.options
        probe = probe_of(self.groups) if probe_of else None
        self._rank = self._start_rank = starting_rank(model, options, probe.count if probe else None)
        self._geometry = starting_geometry(model, options, probe)
        if init is not None:
            self._estimates = [first_estimate(init, self._rank, self._geometry, options)] * (1 + len(self.splits))
            return
        assert probe_of is not None and probe is not None
        if any(probe_of(held_out).count < MIN_FOLD for _, held_out in self.splits):
            self.splits = []
        probes = [probe, *(probe_of(training) for training, _ in self.splits)]
        self._estimates = [first_estimate(each, self._rank, self._geometry, options) for each in probes]
        # With no pass to follow, only a step that can be trusted would use the arms, and none can
        # be with fewer samples than coefficients.
        outputs = model.columns.outputs
        few = probe.count * outputs <= degrees_of_freedom(model.shape, self._rank, outputs)
        self._with_arms = not (few and options.passes == 2 and options.ridge != 0 and not options.sparse_modes)

    def directions(self) -> list[Directions]:
        """What the next pass must sketch: the main fit's directions, then each shadow's."""
        return [Directions.at(estimate, self._geometry, self._with_arms) for estimate in self._estimates]

    def advance(self, panel: Panel) -> PassRecord:
        """Solve one pass's problems, update the answer, and prepare the next directions."""
        options = self.options
        self._passes += 1
        self.finished = self._passes >= (MAX_PASSES if options.passes == "auto" else int(options.passes))
        directions = panel.directions[0]
        design = Design.of(panel.main, Subspace.tangent(directions)) if self._with_arms else None
        regular = design is not None and design.isotropic and self._determined(panel, directions)
        small_folds = any(problem.moments.count < MIN_FOLD for problem in panel.held_out)
        if small_folds or (regular and options.lasso != "auto"):
            # Here the training loss and the noise level say all that held-out folds could.
            panel, self.splits, self._steps = panel.without_shadows(), [], self._steps[:1]
            self._best = self._best and (Verdict(self._best[0].solutions[:1]), self._best[1])

        body = self._fit_body(panel)
        by_noise = regular and options.lasso is None
        offer = body if self._rank_settled or by_noise else self._fit_smallest_body(panel, body)
        kept = self._improves(panel, offer)
        if kept:
            self.answer = self._answer_from(panel, offer)
            self._best = offer, self.answer
            if design is not None and (not self.finished or options.ridge == 0 or self._may_trust(panel, regular)):
                self._take_step(panel, body, design, by_noise)
        else:
            self._retreat(panel)
        if self.finished and options.passes == "auto" and self._passes >= MAX_PASSES:
            self.notes.append(f"passes='auto' stopped at its limit of {MAX_PASSES}; pass a larger number to go on")
        return self._record(offer, kept)

    def _determined(self, panel: Panel, directions: Directions) -> bool:
        """Whether there are enough samples for a regression on the arms."""
        spare = 1.0 if self.options.ridge == 0 else 1.2
        return panel.main.moments.degrees_of_freedom * directions.outputs > spare * self._parameters(directions)

    def _parameters(self, directions: Directions) -> int:
        sizes = list(directions.shape)
        for mode in self.options.sparse_modes:
            sizes[mode] = int(directions.support(mode).sum())
        return degrees_of_freedom(sizes, directions.rank, directions.outputs)

    def _may_trust(self, panel: Panel, regular: bool) -> bool:
        """Whether a step could be the answer although no further pass will check it."""
        if self.options.lasso is not None or not self.options.sparse_refit:
            return not self.options.sparse_refit
        return regular or (self._rank_settled and not panel.held_out and self.options.family == "gaussian" and self._determined(panel, panel.directions[0]))

    def _penalty(self) -> tuple[float | str, bool]:
        lasso = self.options.lasso
        return (self.options.ridge, False) if lasso is None else (lasso, True)

    def _fit_body(self, panel: Panel) -> Verdict:
        if not panel.main.moments.sketch_gram.trace() > 1e-13 * panel.main.moments.gram.diagonal()[self.model.columns.width :].sum():
            raise ValueError("x does not vary between samples along the directions, so there is nothing to fit: check x")
        return panel.fit_body(*self._penalty())

    def _fit_smallest_body(self, panel: Panel, body: Verdict) -> Verdict:
        return panel.smallest_good_body(body, *self._penalty())

    def _answer_from(self, panel: Panel, offer: Verdict) -> Answer:
        if not self._rank_settled and offer.held_out is not None:
            nothing = self._nothing(panel)
            if panel.expected_deviance(offer) > panel.expected_deviance(nothing) - HELD_OUT_MARGIN:
                return Answer.body(nothing.main, "none")
        return Answer.body(offer.main)

    def _nothing(self, panel: Panel) -> Verdict:
        """The intercept and covariates alone, as a body of rank one under an overwhelming penalty."""
        rank = (1,) * len(self.model.shape)
        verdict = panel.fit_body(1e20 * float(panel.main.moments.sketch_gram.trace()), rank=rank)
        zeroed = replace(verdict.main, coefficients=torch.zeros_like(verdict.main.coefficients), penalty=torch.nan)
        return Verdict([zeroed], verdict.held_out)

    def _improves(self, panel: Panel, offer: Verdict) -> bool:
        if self._best is None:
            return True
        best, problem = self._best[0], panel.main
        if offer.held_out is not None and best.held_out is not None:
            return problem.deviance(offer.held_out) < problem.deviance(best.held_out) - HELD_OUT_MARGIN
        # Dropping rows or rank raises the loss by the noise that they had fitted.
        count = problem.moments.count
        dropped = self._parameters(best.main.subspace.directions) - self._parameters(offer.main.subspace.directions)
        allowance = max(0, dropped) * 2 * log(count) / count
        return problem.deviance(offer.main.losses) <= problem.deviance(best.main.losses) + allowance

    def _retreat(self, panel: Panel) -> None:
        """Undo a step that raised the loss, and try half of it."""
        assert self._best is not None
        self.answer, self._share = self._best[1], self._share / 2
        if self.options.passes == "auto" and self._share < (0.5 if panel.held_out else 0.25):
            self.finished = True
        self._estimates = [step.lift(self._rank, False, self._share)[0] for step in self._steps]

    def _take_step(self, panel: Panel, body: Verdict, design: Design, by_noise: bool) -> None:
        options = self.options
        if not options.sparse_refit:
            self.answer = Answer(papers_estimate(panel.main, body.main, options), body.main, "cross")
            return
        pairs = list(zip(panel.problems, body.solutions, strict=True))
        subspaces = [
            selected_subspace(problem, solution, options) if options.sparse_modes else Subspace.tangent(solution.subspace.directions)
            for problem, solution in pairs
        ]
        solutions = panel.fit(subspaces, options.ridge).solutions
        main, problem = solutions[0], panel.main
        gain = problem.moments.count * (problem.deviance(body.main.losses) - problem.deviance(main.losses))
        arms = main.subspace.size - body.main.subspace.size
        within_noise = gain <= NOISE_SHARE * arms and self._passes > 2

        found = self._rank
        if by_noise and not self._rank_settled:
            found = self._choose_rank(main, within_noise)
            if not found:
                self.answer, self.finished = Answer.body(self._nothing(panel).main, "none"), self.finished or options.passes == "auto"
                self._best, found = (body, self.answer), self._rank
            within_noise = within_noise and found == main.subspace.rank
        self._steps = [
            Step(start, solution, rows_above_noise(each, solution, self._rank, options))
            for (each, start), solution in zip(pairs, solutions, strict=True)
        ]
        self._share = 1.0
        if options.passes == "auto" and within_noise and not panel.held_out:
            self.finished = True

        step = self._steps[0]
        literal = options.ridge == 0 and options.passes == 2
        lifted, name = step.lift(found, design.isotropic, max_turn=torch.inf) if literal else step.lift(found, design.isotropic)
        if self.answer.name != "none" and (by_noise or self._safe(panel, step, lifted, design, gain, arms)):
            self.answer = Answer(lifted, main, name)
            if self._best and found != main.subspace.rank:
                self._best = body, self.answer
        if not self.finished:
            self._estimates = [each.lift(self._rank, by_noise)[0] for each in self._steps]
            if options.family == "gaussian" and self._geometry.scales.numel() > 1:
                self._geometry = self._geometry.rescaled(main.noise.square())

    def _safe(self, panel: Panel, step: Step, lifted: Tucker, design: Design, gain: float, arms: int) -> bool:
        """Whether a step on a correlated design gains far more than noise, or its lift, can account for."""
        if not self._may_trust(panel, False) or gain < 4 * arms:
            return False
        scales = step.solution.subspace.directions.geometry.scales
        gained = panel.main.moments.count * float(((step.body.losses - step.solution.losses) / scales.square()).sum())
        return design.largest * step.unseen(lifted) < gained / 2

    def _choose_rank(self, step: Solution, within_noise: bool) -> Rank:
        """The rank that this step shows (empty for no signal). Also sets the rank of the next sketch."""
        subspace, outputs = step.subspace, self.model.columns.outputs
        if self.options.rank_rule == "cross":
            counts = rank_by_cross(subspace, step.coefficients)
        else:
            counts = rank_above_noise(subspace, step.coefficients, step.precision**-0.5)
        if not all(counts):
            return ()
        found = feasible_rank(counts, subspace.rank, outputs)
        # While the fit is far from done its noise level is inflated, and hides weak components.
        # One spare direction in each mode lets them appear later.
        self._rank_settled = within_noise or self.options.rank_rule == "cross"
        limit = [min(r, own + rest.shape[1]) for r, own, rest in zip(self._start_rank, subspace.rank, subspace.complements, strict=True)]
        self._rank = found if self._rank_settled else feasible_rank([r + 1 for r in found], limit, outputs)
        return found

    def _record(self, offer: Verdict, kept: bool) -> PassRecord:
        held_out = torch.nan if offer.held_out is None else float(offer.held_out.mean())
        main = offer.main
        return PassRecord(0.0, float(main.losses.mean()), held_out, self.noise_std(main), main.penalty, main.subspace.rank, kept)

    def noise_std(self, solution: Solution) -> float:
        return float(solution.noise.square().mean().sqrt()) if self.options.family == "gaussian" else torch.nan
