"""Solving at importance directions, and stepping to better ones.

Each pass offers two answers. The body regression is safe, and its loss is known. The step is much
better, but only the next pass can confirm that; it stands unchecked only on a *regular* design: one
that is near isotropic, with more samples than coefficients.
"""

from dataclasses import dataclass, replace
from math import inf, log, nan

from islet_torch.fitting.importance.course import Course, is_determined, parameters
from islet_torch.fitting.importance.panel import MIN_FOLD, Panel, Verdict
from islet_torch.fitting.importance.step import Cross, Design, Step
from islet_torch.fitting.importance.uncertainty import Tangent
from islet_torch.fitting.progress import Answer, Progress, Task
from islet_torch.fitting.report import PassRecord
from islet_torch.sketching.probe import Probe
from islet_torch.solvers.sparse import papers_estimate, rows_above_noise, selected_subspace

# A step is within the noise when it gains less than this share of what fitting noise would gain (simulation:
# benchmarks.rules).
NOISE_SHARE = 0.35
# A step that has not been taken is left out only if it promises less than this share (simulation: benchmarks.rules).
PROMISED_SHARE = 0.05
# Another pass must lower the deviance of a held-out sample by this much (simulation: benchmarks.rules).
HELD_OUT_MARGIN = 0.005
# To replace the wide answer, it must do so by this much more over the number of samples, as chance easily does
# (simulation: benchmarks.rules).
RIVAL_MARGIN = 4


@dataclass(frozen=True)
class Pass:
    """One pass's problems, and the kind of design that they show. ``design`` needs the arms."""

    task: Task
    number: int
    panel: Panel
    design: Design | None
    determined: bool
    regular: bool

    @classmethod
    def of(cls, task: Task, number: int, panel: Panel, course: Course) -> "Pass":
        directions = panel.directions[0]
        design = Design.of(panel.main, panel.tangents[0]) if course.with_arms else None
        determined = is_determined(task, panel.main.moments.degrees_of_freedom, directions)
        regular = design is not None and design.isotropic and determined and task.options.lasso is None
        regular = regular and course.rival is None
        if regular or any(problem.moments.count < MIN_FOLD for problem in panel.held_out):
            # The training loss and the noise level now say all that held-out folds could.
            panel = panel.without_shadows()
        if regular and number == 2 and task.least_squares and directions.outputs > 1:
            # So far the responses are weighted by their variance. Their noise is what matters.
            noise = panel.main.linear.solve(panel.tangents[0], None).noise
            panel = Panel([directions.rescaled(noise.square())], panel.problems)
        return cls(task, number, panel, design, determined, regular)


@dataclass(frozen=True)
class Move:
    """The course after a pass, with the answer so far, and whether more passes would be in vain."""

    course: Course
    answer: Answer
    finished: bool


def solve(task: Task, progress: Progress, panel: Panel, residual: Probe | None) -> Progress:
    """Regress on the body. If that improves on the last pass, step on from it; if not, step back."""
    options, course = task.options, progress.course
    assert isinstance(course, Course)
    now = Pass.of(task, progress.passes + 1, panel, course)
    panel, fits = now.panel, len(now.panel.problems)
    course = replace(course, estimates=course.estimates[:fits], steps=course.steps[:fits])
    penalty = (options.ridge, False) if options.lasso is None else (options.lasso, True)
    body = panel.fit_body(*penalty)
    offer = body if course.ranks.settled or now.regular else panel.smallest_good_body(body, *penalty)
    kept = course.best is None or _improves(now, offer, course.best[0])
    move = _advance(now, course, body, offer, residual) if kept else _retreat(now, course, offer)

    main, held_out = offer.main, nan if offer.held_out is None else float(offer.held_out.mean())
    record = PassRecord(
        0.0, float(main.losses.mean()), held_out, task.noise_std(main.noise), main.penalty, main.subspace.rank, kept
    )
    return Progress(
        replace(move.course, probe_residuals=_residuals_could_help(now, move)),
        progress.probe,
        now.number,
        (*progress.history, record),
        _against_rival(now, move),
        panel.main.class_weights,
        move.finished,
    )


def _against_rival(now: Pass, move: Move) -> Answer:
    rival, best, problem = move.course.rival, move.course.best, now.panel.main
    if rival is None or best is None:
        return move.answer
    needed = rival[0] - HELD_OUT_MARGIN - RIVAL_MARGIN / problem.moments.count
    wins = best[0].held_out is not None and problem.deviance(best[0].held_out) < needed and move.answer.name != "none"
    return move.answer if wins else rival[1]


def _improves(now: Pass, offer: Verdict, best: Verdict) -> bool:
    problem = now.panel.main
    if offer.held_out is not None and best.held_out is not None:
        return problem.deviance(offer.held_out) < problem.deviance(best.held_out) - HELD_OUT_MARGIN
    # Dropping rows or rank raises the loss by the noise that they had fitted.
    before, after = (parameters(now.task, each.main.subspace.directions) for each in (best, offer))
    allowance = max(0, before - after) * 2 * log(problem.moments.count) / problem.moments.count
    return problem.deviance(offer.main.losses) <= problem.deviance(best.main.losses) + allowance


def _retreat(now: Pass, course: Course, offer: Verdict) -> Move:
    """Undo a step that did not lower the loss. If it overshot, half of it may do better."""
    assert course.best is not None
    (best, answer), share, options = course.best, course.share / 2, now.task.options
    deviance = now.panel.expected_deviance
    level = offer.held_out is not None and deviance(offer) < deviance(best) + HELD_OUT_MARGIN
    hopeless = options.passes == "auto" and (level or share < (0.5 if now.panel.held_out else 0.25))
    estimates = tuple(step.lift(course.ranks.sketched, "never", share)[0] for step in course.steps)
    return Move(replace(course, estimates=estimates, share=share), answer, hopeless or now.number >= options.last_pass)


def _advance(now: Pass, course: Course, body: Verdict, offer: Verdict, residual: Probe | None) -> Move:
    """Keep the body regression as the answer, and step from it if anything needs the step."""
    task, panel, options, settled = now.task, now.panel, now.task.options, course.ranks.settled
    answer = Answer.body(offer.main)
    if not settled and not now.regular:
        nothing = panel.fit_nothing()
        if panel.expected_deviance(offer) > panel.expected_deviance(nothing) - HELD_OUT_MARGIN:
            answer = Answer.body(nothing.main, "none")
    if offer.held_out is not None and answer.name != "none":
        answer = replace(answer, expected_loss=float(offer.held_out.mean()))
    move = Move(replace(course, best=(offer, answer)), answer, now.number >= options.last_pass)
    if not options.sparse_refit:
        literal = papers_estimate(panel.main.linear, body.main, options.sparsity)
        return replace(move, answer=Answer.of(literal, body.main, "cross"))
    # On a correlated design, the Gram matrix alone may show a least-squares step to be safe.
    checkable = now.determined and task.least_squares and settled and not panel.held_out
    # With ridge=0 the paper's regression is solved in any case, so that a singular one is reported.
    needed = now.regular or checkable or not move.finished or (task.least_squares and options.ridge == 0)
    if now.design is None or not needed:
        return move
    move = _step(now, move, body, residual, checkable)
    return move if move.finished else replace(move, course=_aim(now, move.course, residual))


def _step(now: Pass, move: Move, body: Verdict, residual: Probe | None, checkable: bool) -> Move:
    """Regress on the arms too, and take the lift as the answer if it can be trusted."""
    assert now.design is not None
    panel, options, course, answer = now.panel, now.task.options, move.course, move.answer
    starts, sparsity, subspaces = (
        list(zip(panel.problems, body.solutions, strict=True)),
        options.sparsity,
        panel.tangents,
    )
    if sparsity.modes:
        subspaces = [selected_subspace(problem.linear, start.linear, sparsity) for problem, start in starts]
    steps = tuple(
        Step.of(problem, start, solution, rows_above_noise(problem.linear, solution.linear, sparsity))
        for (problem, start), solution in zip(starts, panel.fit(subspaces, options.ridge).solutions, strict=True)
    )
    step, ranks = steps[0], course.ranks
    # A small gain proves little at the first directions, which were fitted to this same data, or
    # before the residuals have had their one chance to reveal a component that those missed.
    gain = step.gain if now.number > 2 and (residual is None or course.residuals_seen) else inf
    if now.regular and not ranks.settled:
        ranks = ranks.after(step.solution.linear, gain <= 1)
    foreseeable = now.regular and ranks.settled and now.number > 2 and now.task.least_squares
    last = gain <= NOISE_SHARE or (foreseeable and step.next_gain(now.design) <= PROMISED_SHARE)
    exact = ranks.found == step.solution.subspace.rank
    nothing = not ranks.found and ranks.sketched == step.solution.subspace.rank
    converged = options.passes == "auto" and not panel.held_out and ((last and exact) or nothing)

    if not ranks.found:
        answer = Answer.body(panel.fit_nothing().main, "none")
    elif now.regular or checkable:
        lifted, name = step.lift(ranks.found, _cross(now))
        if now.regular or step.is_safe(lifted, now.design):
            answer = Answer.of(lifted, step.solution, name)
    # A body regression with spare rank cannot be the answer to fall back on.
    best = (body, answer) if now.regular and not exact else course.best
    wanted = options.standard_errors and now.regular and bool(ranks.found)
    tangent = Tangent(panel.main.moments, step.solution, last and exact, step.is_distinct) if wanted else None
    course = replace(course, ranks=ranks, best=best, steps=steps, share=1.0, tangent=tangent)
    return Move(course, answer, move.finished or converged)


def _aim(now: Pass, course: Course, residual: Probe | None) -> Course:
    """Take the next directions from the steps."""
    assert now.design is not None
    step, rank, geometry = course.steps[0], course.ranks.sketched, course.geometry
    estimates = tuple(each.lift(rank, _cross(now) if now.regular else "never")[0] for each in course.steps)
    if residual is not None and now.regular:
        estimates = (step.with_residual(estimates[0], rank, residual, now.design),)
        course = replace(course, residuals_seen=True)
    if now.task.least_squares:
        geometry = geometry.rescaled(step.solution.noise.square())
    return replace(course, estimates=estimates, geometry=geometry)


def _cross(now: Pass) -> Cross:
    literal = now.task.options.ridge == 0 and now.task.options.passes == 2
    return "never" if now.design is None or not now.design.isotropic else "always" if literal else "if stable"


def _residuals_could_help(now: Pass, move: Move) -> bool:
    """Whether probing the residuals in the next pass could improve the pass after it."""
    options, course = now.task.options, move.course
    useful = now.task.least_squares and not options.sparse_modes and now.regular and now.number + 1 < options.last_pass
    return useful and not move.finished and not (course.ranks.settled and course.steps[0].is_distinct)
