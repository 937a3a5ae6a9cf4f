"""One process's part in a fit: reading its shard, and answering the leader with sums."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from islet_torch.passes.accumulators import ProbeAccumulator, SketchAccumulator
from islet_torch.passes.alarms import not_finite
from islet_torch.passes.requests import Origin, ProbeRequest, Request
from islet_torch.passes.stream import Batch, Stream
from islet_torch.solvers.logistic import LogisticRows
from islet_torch.solvers.logistic_problem import LogisticDesign, RowRequest
from islet_torch.threads import available, run_all


@dataclass(frozen=True)
class Read:
    """One pass over the data, or over the probe's own data."""

    requests: Sequence[Request]
    probe_data: bool
    title: str


@dataclass(frozen=True)
class Kept:
    """A question about the rows that the last pass kept for one selection of one request."""

    request: int
    selection: int
    question: RowRequest


class Worker:
    """Answers with lists of CPU tensors, which the team adds over processes."""

    def __init__(self, streams: Sequence[Stream], origin: Origin, progress: bool) -> None:
        self._streams, self._origin, self._progress = streams, origin, progress
        self._rows: list[list[Tensor]] = []
        self._designs: dict[tuple[int, int], LogisticRows] = {}

    def __call__(self, message: Read | Kept) -> list[list[Tensor]]:
        if isinstance(message, Read):
            return self._read(self._streams[message.probe_data], message.requests, message.title)
        key, question = (message.request, message.selection), message.question
        if isinstance(question, LogisticDesign):
            self._designs[key] = question.rows(self._rows[message.request][message.selection])
            return [[]]
        result = question.method(self._designs[key], *question.arguments)
        return [list(result) if isinstance(result, tuple) else [result]]

    def _read(self, stream: Stream, requests: Sequence[Request], title: str) -> list[list[Tensor]]:
        """The number of samples, then every request's sums in order."""
        count, self._rows, self._designs = 0, [], {}
        accumulators = [
            ProbeAccumulator(stream, self._origin, request.partition.count, request.whiten)
            if isinstance(request, ProbeRequest)
            else SketchAccumulator(request, stream, self._origin)
            for request in requests
        ]
        partitions = {request.partition for request in requests}
        # tqdm stays silent when `disable` is None and there is no terminal.
        silent = None if self._progress else True
        with tqdm(desc=title, total=stream.source.count, unit=" samples", delay=1, leave=False, disable=silent) as bar:
            for batch in stream.batches(self._origin, any(request.needs_keys for request in requests)):
                positions = batch.first + torch.arange(len(batch.x))
                groups = {each: each.groups(positions, batch.keys) for each in partitions}
                finite = _add(
                    batch, [(each, groups[r.partition]) for each, r in zip(accumulators, requests, strict=True)]
                )
                stream.alarms.require(finite, not_finite("x", batch.x, batch.number, batch.first))
                count += len(batch.x)
                bar.update(len(batch.x))
        sums = [accumulator.result() for accumulator in accumulators]
        self._rows = [each.kept_rows() if isinstance(each, SketchAccumulator) else [] for each in accumulators]
        return [[torch.tensor(count, dtype=torch.float64)], *sums]


def _add(batch: Batch, work: Sequence[tuple[ProbeAccumulator | SketchAccumulator, Tensor]]) -> Tensor:
    """Give a batch and its groups to each accumulator, and return whether it was finite."""
    if not batch.fused or len(work) < 2 * available():
        return torch.stack([accumulator.add(batch, groups) for accumulator, groups in work]).all()
    # With many models, sharing those among the threads saves a hand-over for each one.
    finite: list[Tensor] = []
    run_all(lambda each: finite.append(each[0].add(batch, each[1])), work)
    return torch.stack(finite).all()
