"""Solving at importance directions, and stepping to better ones.

Each pass offers two answers. The body regression is safe, and its loss is known. The step is much
better, but only the next pass can confirm that; it stands unchecked only on a *regular* design: one
that is near isotropic, with more samples than coefficients.
"""

from dataclasses import dataclass, replace
from math import inf, log, nan

from islet_torch.fitting.panel import MIN_FOLD, Panel, Verdict
from islet_torch.fitting.progress import Answer, Progress, Task
from islet_torch.fitting.report import PassRecord
from islet_torch.fitting.sketches import Sketches
from islet_torch.fitting.step import Cross, Design, Step
from islet_torch.sketching.probe import Probe
from islet_torch.solvers.sparse import papers_estimate, rows_above_noise, selected_subspace

# A step is within the noise when it gains less than this share of what fitting noise would gain.
NOISE_SHARE = 0.35
# A step that has not been taken is left out only if it promises less than this share.
PROMISED_SHARE = 0.05
# Another pass must lower the deviance of a held-out sample by this much.
HELD_OUT_MARGIN = 0.005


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
    def of(cls, task: Task, number: int, panel: Panel, with_arms: bool) -> "Pass":
        directions = panel.directions[0]
        design = Design.of(panel.main, panel.tangents[0]) if with_arms else None
        determined = task.determined(panel.main.moments.degrees_of_freedom, directions)
        regular = design is not None and design.isotropic and determined and task.options.lasso is None
        if regular or any(problem.moments.count < MIN_FOLD for problem in panel.held_out):
            # The training loss and the noise level now say all that held-out folds could.
            panel = panel.without_shadows()
        if regular and number == 2 and task.least_squares and directions.outputs > 1:
            # So far the responses are weighted by their variance. Their noise is what matters.
            noise = panel.main.solve(panel.tangents[0], None).noise
            panel = Panel([directions.rescaled(noise.square())], panel.problems)
        return cls(task, number, panel, design, determined, regular)


def solve(task: Task, progress: Progress, sketches: Sketches) -> Progress:
    """Regress on the body. If that improves on the last pass, step on from it; if not, step back."""
    options, course = task.options, progress.course
    now = Pass.of(task, progress.passes + 1, sketches.panel, course.with_arms)
    panel, fits = now.panel, len(now.panel.problems)
    penalty = (options.ridge, False) if options.lasso is None else (options.lasso, True)
    body = panel.fit_body(*penalty)
    offer = body if course.ranks.settled or now.regular else panel.smallest_good_body(body, *penalty)
    kept = course.best is None or _improves(now, offer, course.best[0])

    main, held_out = offer.main, nan if offer.held_out is None else float(offer.held_out.mean())
    loss, noise = float(main.losses.mean()), task.noise_std(main)
    progress = replace(
        progress,
        course=replace(course, estimates=course.estimates[:fits], steps=course.steps[:fits]),
        probe=sketches.probe,
        passes=now.number,
        history=(*progress.history, PassRecord(0.0, loss, held_out, noise, main.penalty, main.subspace.rank, kept)),
        samples=panel.main.moments.count,
        class_weights=panel.main.class_weights,
        finished=now.number >= options.last_pass,
    )
    progress = _advance(now, progress, body, offer, sketches.residual) if kept else _retreat(now, progress, offer)
    return replace(progress, course=replace(progress.course, probe_residuals=_residuals_could_help(now, progress)))


def _improves(now: Pass, offer: Verdict, best: Verdict) -> bool:
    problem = now.panel.main
    if offer.held_out is not None and best.held_out is not None:
        return problem.deviance(offer.held_out) < problem.deviance(best.held_out) - HELD_OUT_MARGIN
    # Dropping rows or rank raises the loss by the noise that they had fitted.
    before, after = (now.task.parameters(each.main.subspace.directions) for each in (best, offer))
    allowance = max(0, before - after) * 2 * log(problem.moments.count) / problem.moments.count
    return problem.deviance(offer.main.losses) <= problem.deviance(best.main.losses) + allowance


def _retreat(now: Pass, progress: Progress, offer: Verdict) -> Progress:
    """Undo a step that did not lower the loss. If it overshot, half of it may do better."""
    course, panel = progress.course, now.panel
    assert course.best is not None
    (best, answer), share = course.best, course.share / 2
    deviance = panel.expected_deviance
    level = offer.held_out is not None and deviance(offer) < deviance(best) + HELD_OUT_MARGIN
    hopeless = now.task.options.passes == "auto" and (level or share < (0.5 if panel.held_out else 0.25))
    estimates = tuple(step.lift(course.ranks.sketched, "never", share)[0] for step in course.steps)
    course = replace(course, estimates=estimates, share=share)
    return replace(progress, course=course, answer=answer, finished=progress.finished or hopeless)


def _advance(now: Pass, progress: Progress, body: Verdict, offer: Verdict, residual: Probe | None) -> Progress:
    """Keep the body regression as the answer, and step from it if anything needs the step."""
    task, panel, options, settled = now.task, now.panel, now.task.options, progress.course.ranks.settled
    answer = Answer.body(offer.main)
    if not settled and not now.regular:
        nothing = panel.fit_nothing()
        if panel.expected_deviance(offer) > panel.expected_deviance(nothing) - HELD_OUT_MARGIN:
            answer = Answer.body(nothing.main, "none")
    progress = replace(progress, answer=answer, course=replace(progress.course, best=(offer, answer)))
    if not options.sparse_refit:
        literal = papers_estimate(panel.main, body.main, options.sparsity)
        return replace(progress, answer=Answer(literal, body.main, "cross"))
    # On a correlated design, the Gram matrix alone may show a least-squares step to be safe.
    checkable = now.determined and task.least_squares and settled and not panel.held_out
    # With ridge=0 the paper's regression is solved in any case, so that a singular one is reported.
    needed = now.regular or checkable or not progress.finished or (task.least_squares and options.ridge == 0)
    if now.design is None or not needed:
        return progress
    progress = _step(now, progress, body, residual, checkable)
    return progress if progress.finished else _aim(now, progress, residual)


def _step(now: Pass, progress: Progress, body: Verdict, residual: Probe | None, checkable: bool) -> Progress:
    """Regress on the arms too, and take the lift as the answer if it can be trusted."""
    assert now.design is not None
    panel, options, course, answer = now.panel, now.task.options, progress.course, progress.answer
    starts, sparsity = list(zip(panel.problems, body.solutions, strict=True)), options.sparsity
    subspaces = [selected_subspace(*each, sparsity) for each in starts] if sparsity.modes else panel.tangents
    steps = tuple(
        Step.of(problem, start, solution, rows_above_noise(problem, solution, sparsity))
        for (problem, start), solution in zip(starts, panel.fit(subspaces, options.ridge).solutions, strict=True)
    )
    step, ranks = steps[0], course.ranks
    # A small gain proves little at the first directions, which were fitted to this same data, or
    # before the residuals have had their one chance to reveal a component that those missed.
    gain = step.gain if now.number > 2 and (residual is None or course.residuals_seen) else inf
    if now.regular and not ranks.settled:
        ranks = ranks.after(step.solution, gain <= 1)
    foreseeable = now.regular and ranks.settled and now.number > 2 and now.task.least_squares
    last = gain <= NOISE_SHARE or (foreseeable and step.next_gain(now.design) <= PROMISED_SHARE)
    exact = ranks.found == step.solution.subspace.rank
    converged = options.passes == "auto" and not panel.held_out and ((last and exact) or not ranks.found)

    if not ranks.found:
        answer = Answer.body(panel.fit_nothing().main, "none")
    elif now.regular or checkable:
        lifted, name = step.lift(ranks.found, _cross(now))
        if now.regular or step.is_safe(lifted, now.design):
            answer = Answer(lifted, step.solution, name)
    # A body regression with spare rank cannot be the answer to fall back on.
    best = (body, answer) if now.regular and not exact and answer else course.best
    course = replace(course, ranks=ranks, best=best, steps=steps, share=1.0)
    return replace(progress, course=course, answer=answer, finished=progress.finished or converged)


def _aim(now: Pass, progress: Progress, residual: Probe | None) -> Progress:
    """Take the next directions from the steps."""
    assert now.design is not None
    course = progress.course
    step, rank, geometry = course.steps[0], course.ranks.sketched, course.geometry
    estimates = tuple(each.lift(rank, _cross(now) if now.regular else "never")[0] for each in course.steps)
    if residual is not None and now.regular:
        estimates = (step.with_residual(estimates[0], rank, residual, now.design),)
        course = replace(course, residuals_seen=True)
    if now.task.least_squares:
        geometry = geometry.rescaled(step.solution.noise.square())
    return replace(progress, course=replace(course, estimates=estimates, geometry=geometry))


def _cross(now: Pass) -> Cross:
    literal = now.task.options.ridge == 0 and now.task.options.passes == 2
    return "never" if now.design is None or not now.design.isotropic else "always" if literal else "if stable"


def _residuals_could_help(now: Pass, progress: Progress) -> bool:
    """Whether probing the residuals in the next pass could improve the pass after it."""
    options, course = now.task.options, progress.course
    useful = now.task.least_squares and not options.sparse_modes and now.regular and now.number + 1 < options.last_pass
    return useful and not progress.finished and not (course.ranks.settled and course.steps[0].is_distinct)
