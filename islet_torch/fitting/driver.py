"""Runs procedures over shared reads of the data, on the leading process."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from time import perf_counter

import torch
from torch import Tensor

from islet_torch.fitting.options import Model
from islet_torch.fitting.panel import Panel
from islet_torch.fitting.procedure import Procedure
from islet_torch.fitting.report import FitReport, PassRecord
from islet_torch.fitting.start import check_inputs, check_responses
from islet_torch.passes.accumulators import ProbeRequest, SketchRequest
from islet_torch.passes.folds import Groups, Partition
from islet_torch.passes.stream import Origin
from islet_torch.passes.team import Team
from islet_torch.passes.worker import Request
from islet_torch.sketching.moments import Moments
from islet_torch.sketching.probe import Probe
from islet_torch.solvers.least_squares import LeastSquares
from islet_torch.solvers.logistic_problem import Logistic
from islet_torch.solvers.problem import Problem
from islet_torch.tucker.algebra import Tucker

DATA, PROBE_DATA = 0, 1


@dataclass(frozen=True)
class Fit:
    """A model in raw units: a balanced tensor, ``bias`` (outputs,), ``covariate_weight`` (outputs, covariates)."""

    tucker: Tucker
    bias: Tensor
    covariate_weight: Tensor
    report: FitReport


class Driver:
    """Fits models of one shape together: every pass over the data serves all that still need one."""

    def __init__(self, team: Team, model: Model, origin: Origin, procedures: Sequence[Procedure]) -> None:
        self._team, self._model, self._origin, self._procedures = team, model, origin, procedures
        self._whiten = any(procedure.options.whiten for procedure in procedures)
        self._probe_requests = [
            ProbeRequest(each, self._whiten) for each in dict.fromkeys(p.partition for p in procedures)
        ]
        self._probes: dict[Partition, list[Tensor]] = {}
        self._history: dict[Procedure, list[PassRecord]] = {procedure: [] for procedure in procedures}
        self._samples: dict[Procedure, tuple[int, Tensor]] = {}
        self._count: int | None = None
        self._reads = 0

    def run(self, init: Tensor | None = None, split: bool = False) -> list[Fit]:
        """Start from ``init`` (outputs, *shape) or from a probe, of the second stream if ``split``."""
        began = perf_counter()
        if init is None or self._whiten:
            self._keep_probes(self._read(PROBE_DATA if split else DATA, self._probe_requests))
        losses = [self._start(procedure, init, split) for procedure in self._procedures]
        for history, loss in zip(self._history.values(), losses if self._probes else (), strict=False):
            history.append(PassRecord(perf_counter() - began, loss))
        while active := [procedure for procedure in self._procedures if not procedure.finished]:
            self._sketch_pass(active)
        return [self._finish(procedure) for procedure in self._procedures]

    def _start(self, procedure: Procedure, init: Tensor | None, split: bool) -> float:
        """Give a procedure its first directions, and return its loss without the tensor."""
        if not self._probes:
            procedure.start(None, init, split)
            return torch.nan
        moments = Moments(self._model.columns, self._probe(procedure.partition, procedure.groups).gram)
        check_responses(moments, procedure.options.family)
        procedure.start(partial(self._probe, procedure.partition), init, split)
        if procedure.options.family == "gaussian":
            return float(moments.total_squares.mean()) / moments.count
        shares = moments.gram[0, moments.columns.targets] / moments.count
        shares = shares if procedure.options.family == "multinomial" else torch.cat([shares, 1 - shares])
        return float(torch.special.entr(shares).sum())

    def _sketch_pass(self, active: Sequence[Procedure]) -> None:
        began = perf_counter()
        requests = {procedure: _sketch_requests(procedure) for procedure in active}
        flat: list[Request] = [request for each in requests.values() for request in each]
        # A fit that began from a given tensor still needs the mean of x for its intercept.
        sums = self._read(DATA, flat if self._probes else [*self._probe_requests, *flat])
        if not self._probes:
            self._keep_probes(sums)
        kept = count()
        for procedure, own in requests.items():
            fits, residual = [], None
            for request in own:
                fits.append([self._problem(procedure, next(kept), next(sums)) for _ in request.selections])
                if request.residual_core is not None:
                    residual = Probe(self._model.columns, next(sums)[0], list(next(sums)), self._origin.units, ())
            panel = Panel([each.directions for each in own], [each[0] for each in fits], [each[1] for each in fits[1:]])
            check_responses(panel.main.moments, procedure.options.family)
            check_inputs(panel.main.moments)
            self._samples[procedure] = panel.main.moments.count, panel.main.class_weights
            record = procedure.advance(panel, residual)
            self._history[procedure].append(replace(record, seconds=perf_counter() - began))

    def _problem(self, procedure: Procedure, selection: int, gram: Tensor) -> Problem:
        moments = Moments(self._model.columns, gram)
        if procedure.options.family == "gaussian":
            return LeastSquares(moments)
        return Logistic(moments, self._team, selection, procedure.options)

    def _read(self, source: int, requests: Sequence[Request]) -> Iterator[Tensor]:
        self._reads += 1
        counted, *sums = self._team.sums("read", source, requests, f"ISLET pass {self._reads}")
        samples = int(counted)
        if source == DATA and self._count not in (None, samples):
            raise ValueError(
                f"the data gave {self._count} samples in one pass and {samples} in pass {self._reads}: every pass "
                "must yield the same number. Give a loader that starts again each time it is iterated"
            )
        if not samples:
            raise ValueError(f"{'the data' if source == DATA else 'probe_data'} has no samples")
        self._count = samples if source == DATA else None
        return iter(sums)

    def _keep_probes(self, sums: Iterator[Tensor]) -> None:
        for request in self._probe_requests:
            self._probes[request.partition] = [next(sums) for _ in range(2 + request.whiten * len(self._model.shape))]

    def _probe(self, partition: Partition, groups: Groups) -> Probe:
        grams, sums, *mode_grams = self._probes[partition]
        chosen = list(groups)
        modes = [gram[chosen].sum(0) for gram in mode_grams]
        return Probe(self._model.columns, grams[chosen].sum(0), [sums[g] for g in groups], self._origin.units, modes)

    def _finish(self, procedure: Procedure) -> Fit:
        answer, columns, origin = procedure.answer, self._model.columns, self._origin
        solution, side = answer.solution, answer.solution.side
        # Rounding to the layer's precision comes first, so that the intercept can make up for it.
        tucker = answer.tucker.balanced()
        tucker = Tucker(
            tucker.core.to(self._model.dtype).double(), [f.to(self._model.dtype).double() for f in tucker.factors]
        )
        if answer.name in ("cross", "truncated") and side.numel():
            # The lift leaves the subspace that the intercept and covariates were fitted with.
            probe = self._probe(procedure.partition, procedure.groups)
            side = side + probe.explained(solution.subspace.linear(solution.coefficients)) - probe.explained(tucker)
        weight = side[:, int(columns.bias) :]
        bias = side[:, 0] if columns.bias else side.new_zeros(columns.outputs)
        bias = bias + origin.scalars[columns.targets] - weight @ origin.scalars[1 : 1 + columns.covariates]
        if origin.x is not None:
            bias = bias - tucker.inner(origin.x[None].double())[0]
        support, (samples, class_weights) = tucker.support(), self._samples[procedure]
        report = FitReport(
            n_samples=samples,
            rank=tucker.rank,
            answer=answer.name,
            noise_std=procedure.noise_std(solution),
            ridge=solution.penalty,
            singular_values=tuple(tuple(values.tolist()) for values in tucker.singular_values()),
            support={mode: tuple(support[mode].nonzero()[:, 0].tolist()) for mode in procedure.options.sparse_modes},
            class_weights=tuple(class_weights.tolist()),
            history=tuple(self._history[procedure]),
            notes=tuple(procedure.notes),
        )
        return Fit(tucker, bias, weight, report)


def _sketch_requests(procedure: Procedure) -> list[SketchRequest]:
    selections = [[procedure.groups], *procedure.splits]
    keep_rows = procedure.options.family != "gaussian"
    return [
        SketchRequest(procedure.partition, each, directions, keep_rows, None if shadow else procedure.residual_core())
        for shadow, (each, directions) in enumerate(zip(selections, procedure.directions(), strict=True))
    ]
