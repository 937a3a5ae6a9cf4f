"""The one procedure: probe, then sketch and solve, then lift; and again from there if asked."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, log, nan

from torch import Tensor

from islet_torch.fitting.options import Model, Options
from islet_torch.fitting.panel import Panel, Verdict
from islet_torch.fitting.rank_search import RankSearch
from islet_torch.fitting.report import PassRecord
from islet_torch.fitting.start import first_estimate, looks_white, starting_geometry, starting_rank
from islet_torch.fitting.step import Cross, Design, Step
from islet_torch.passes.folds import Groups, Partition
from islet_torch.sketching.directions import Directions
from islet_torch.sketching.probe import Probe
from islet_torch.solvers.problem import Solution
from islet_torch.solvers.sparse import papers_estimate, rows_above_noise, selected_subspace
from islet_torch.tucker.algebra import Tucker
from islet_torch.tucker.rank import degrees_of_freedom

MAX_PASSES = 12
# A step is within the noise when it gains less than this share of what fitting noise would gain.
NOISE_SHARE = 0.35
# A step that has not been taken is left out only if it promises less than this share.
PROMISED_SHARE = 0.05
# Another pass must lower the deviance of a held-out sample by this much.
HELD_OUT_MARGIN = 0.005
# Held-out folds need at least this many samples each.
MIN_FOLD = 3
# The samples for each coefficient that a step needs before it can stand unchecked.
MIN_SAMPLES = 1.2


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

    Each sketching pass offers two answers. The body regression is safe, and its loss is known. The
    step is much better, but only the next pass can confirm that; it stands unchecked only on a
    *regular* design: one that is near isotropic, with more samples than coefficients.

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
        self._passes, self._with_arms, self._regular = 1, True, False
        self._best: tuple[Verdict, Answer] | None = None
        self._steps: list[Step] = []
        self._share, self._probed_residuals = 1.0, False

    def start(self, probe_of: Callable[[Groups], Probe] | None, init: Tensor | None, split: bool) -> None:
        """Find the first directions, for the main fit and each shadow. The probe is of other data if ``split``."""
        model, options = self.model, self.options
        probe = probe_of(self.groups) if probe_of else None
        rank = starting_rank(model, options, probe.count if probe else None)
        self._ranks = RankSearch(rank, model.rank is not None, options.rank_rule)
        splits = [(probe_of(training), probe_of(held_out)) for training, held_out in self.splits] if probe_of else []
        if any(held_out.count < MIN_FOLD for _, held_out in splits):
            self.splits, splits = [], []
        self._geometry = starting_geometry(model, options, rank, probe, splits)
        start = probe if init is None else init
        assert start is not None
        main = first_estimate(start, rank, self._geometry, options)
        if not options.needs_shadows(model) or (not split and self._looks_regular(main, [own for _, own in splits])):
            self.splits, splits = [], []
        if probe is None or init is not None:
            self._estimates = [main] * (1 + len(self.splits))
            return
        self._estimates = [main, *(first_estimate(training, rank, self._geometry, options) for training, _ in splits)]
        # With no pass to follow, the arms serve only a step that stands unchecked. With too few
        # samples for that, they need not be measured.
        outputs = model.columns.outputs
        few = probe.count * outputs <= degrees_of_freedom(model.shape, rank, outputs) and not options.sparse_modes
        self._with_arms = not (few and options.passes == 2 and options.ridge != 0 and not split)

    def directions(self) -> list[Directions]:
        """What the next pass must sketch: the main fit's directions, then each shadow's."""
        return [Directions.at(estimate, self._geometry, self._with_arms) for estimate in self._estimates]

    def residual_core(self) -> Tensor | None:
        """The core whose residuals the next pass should probe, if they could improve the pass after it."""
        dense = self.options.family == "gaussian" and not self.options.sparse_modes
        useful = dense and self._regular and self._passes + 1 < self._last_pass
        return self._estimates[0].core if useful and not (self._ranks.settled and self._steps[0].is_distinct) else None

    @property
    def notes(self) -> list[str]:
        notes = []
        if self.options.passes == "auto" and self._passes >= MAX_PASSES:
            notes.append(f"passes='auto' reached its limit of {MAX_PASSES}; give a larger number to go on")
        rank, start = self.answer.tucker.rank, self._ranks.start
        capped = any(r == most < size for r, most, size in zip(rank, start, self.model.shape, strict=True))
        if self.model.rank is None and self.answer.name != "none" and capped:
            notes.append(f"the rank reached its starting value {start} in some mode; raise max_rank to look further")
        return notes

    def advance(self, panel: Panel, residual: Probe | None) -> PassRecord:
        """Solve one pass's problems, update the answer, and prepare the next directions."""
        options, directions = self.options, panel.directions[0]
        self._passes += 1
        self.finished = self._passes >= self._last_pass
        design = Design.of(panel.main, panel.tangents[0]) if self._with_arms else None
        determined = self._determined(panel.main.moments.degrees_of_freedom, directions)
        self._regular = design is not None and design.isotropic and determined and options.lasso is None
        if self._regular or any(problem.moments.count < MIN_FOLD for problem in panel.held_out):
            # The training loss and the noise level now say all that held-out folds could.
            panel, self.splits, self._steps = panel.without_shadows(), [], self._steps[:1]

        if self._regular and self._passes == 2 and options.family == "gaussian" and directions.outputs > 1:
            # So far the responses are weighted by their variance. Their noise is what matters.
            noise = panel.main.solve(panel.tangents[0], None).noise
            panel = Panel([directions.rescaled(noise.square())], panel.problems)

        penalty = (options.ridge, False) if options.lasso is None else (options.lasso, True)
        body = panel.fit_body(*penalty)
        offer = body if self._ranks.settled or self._regular else panel.smallest_good_body(body, *penalty)
        kept = self._improves(panel, offer)
        if not kept:
            self._retreat(panel, offer)
        else:
            self.answer = self._body_answer(panel, offer)
            self._best = offer, self.answer
            least_squares = options.family == "gaussian"
            checkable = determined and least_squares and self._ranks.settled and not panel.held_out
            # With ridge=0 the paper's regression is solved in any case, so that a singular one is reported.
            needed = self._regular or checkable or not self.finished or (least_squares and options.ridge == 0)
            if not options.sparse_refit:
                self.answer = Answer(papers_estimate(panel.main, body.main, options), body.main, "cross")
            elif design and needed:
                self._step(panel, body, design, residual, checkable)

        main, held_out = offer.main, nan if offer.held_out is None else float(offer.held_out.mean())
        return PassRecord(
            0.0, float(main.losses.mean()), held_out, self.noise_std(main), main.penalty, main.subspace.rank, kept
        )

    def noise_std(self, solution: Solution) -> float:
        return float(solution.noise.square().mean().sqrt()) if self.options.family == "gaussian" else nan

    @property
    def _last_pass(self) -> int:
        return MAX_PASSES if self.options.passes == "auto" else int(self.options.passes)

    def _parameters(self, directions: Directions) -> int:
        sizes = list(directions.shape)
        for mode in self.options.sparse_modes:
            sizes[mode] = int(directions.support(mode).sum())
        return degrees_of_freedom(sizes, directions.rank, directions.outputs)

    def _determined(self, samples: int, directions: Directions) -> bool:
        needed = (1 if self.options.ridge == 0 else MIN_SAMPLES) * self._parameters(directions)
        return samples * directions.outputs > needed

    def _looks_regular(self, estimate: Tucker, folds: list[Probe]) -> bool:
        """Whether the probe alone shows that the shadows would not be needed."""
        spare = sum(fold.count for fold in folds) - self.model.columns.width
        determined = self._determined(spare, Directions.at(estimate, self._geometry))
        return determined and self.options.lasso is None and looks_white(folds, self._geometry)

    def _body_answer(self, panel: Panel, offer: Verdict) -> Answer:
        if not self._ranks.settled and not self._regular:
            nothing = panel.fit_nothing()
            if panel.expected_deviance(offer) > panel.expected_deviance(nothing) - HELD_OUT_MARGIN:
                return Answer.body(nothing.main, "none")
        return Answer.body(offer.main)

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

    def _retreat(self, panel: Panel, offer: Verdict) -> None:
        """Undo a step that did not lower the loss. If it overshot, half of it may do better."""
        assert self._best is not None
        best, self.answer = self._best
        self._share /= 2
        level = (
            offer.held_out is not None
            and panel.expected_deviance(offer) < panel.expected_deviance(best) + HELD_OUT_MARGIN
        )
        if self.options.passes == "auto" and (level or self._share < (0.5 if panel.held_out else 0.25)):
            self.finished = True
        self._estimates = [step.lift(self._ranks.sketched, "never", self._share)[0] for step in self._steps]

    def _step(self, panel: Panel, body: Verdict, design: Design, residual: Probe | None, checkable: bool) -> None:
        """Regress on the arms too. Take the lift as the answer if it can be trusted, and as the next directions.

        A step is ``checkable`` if the Gram matrix alone can show it to be safe on a correlated design.
        """
        options, ranks = self.options, self._ranks
        starts = list(zip(panel.problems, body.solutions, strict=True))
        subspaces = [selected_subspace(*each, options) for each in starts] if options.sparse_modes else panel.tangents
        solutions = panel.fit(subspaces, options.ridge).solutions
        self._steps = [
            Step(problem, start, solution, rows_above_noise(problem, solution, options))
            for (problem, start), solution in zip(starts, solutions, strict=True)
        ]
        step, self._share = self._steps[0], 1.0
        # A small gain proves little at the first directions, which were fitted to this same data, or
        # before the residuals have had their one chance to reveal a component that those missed.
        gain = step.gain if self._passes > 2 and (residual is None or self._probed_residuals) else inf
        if self._regular and not ranks.settled:
            ranks.update(step.solution, gain <= 1)
        foreseeable = self._regular and ranks.settled and self._passes > 2 and options.family == "gaussian"
        last = gain <= NOISE_SHARE or (foreseeable and step.next_gain(design) <= PROMISED_SHARE)
        converged = last and ranks.found == step.solution.subspace.rank
        if options.passes == "auto" and not panel.held_out and (converged or not ranks.found):
            self.finished = True

        literal = options.ridge == 0 and options.passes == 2
        cross: Cross = "never" if not design.isotropic else "always" if literal else "if stable"
        if not ranks.found:
            self.answer = Answer.body(panel.fit_nothing().main, "none")
        elif self._regular or checkable:
            lifted, name = step.lift(ranks.found, cross)
            if self._regular or step.is_safe(lifted, design):
                self.answer = Answer(lifted, step.solution, name)
        if self._regular and ranks.found != step.solution.subspace.rank:
            # The body regression has spare rank, so it cannot be the answer to fall back on.
            self._best = body, self.answer
        if self.finished:
            return
        self._estimates = [each.lift(ranks.sketched, cross if self._regular else "never")[0] for each in self._steps]
        if residual is not None and self._regular:
            self._estimates = [step.with_residual(self._estimates[0], ranks.sketched, residual, design)]
            self._probed_residuals = True
        if options.family == "gaussian":
            self._geometry = self._geometry.rescaled(step.solution.noise.square())
