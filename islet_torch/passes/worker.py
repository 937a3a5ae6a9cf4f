"""One process's part in a fit: reading its shard, and answering the leader with sums."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from islet_torch.passes.accumulators import ProbeAccumulator, ProbeRequest, SketchAccumulator, SketchRequest
from islet_torch.passes.alarms import not_finite
from islet_torch.passes.stream import Batch, Origin, Stream
from islet_torch.solvers.logistic import LogisticRows
from islet_torch.solvers.logistic_problem import LogisticDesign
from islet_torch.threads import available, run_all

Request = ProbeRequest | SketchRequest


class Worker:
    """Each public method returns a list of CPU tensors, which the team adds over processes."""

    def __init__(self, streams: Sequence[Stream], origin: Origin, progress: bool) -> None:
        self._streams, self._origin, self._progress = streams, origin, progress
        self._rows: list[Tensor] = []
        self._designs: dict[int, LogisticRows] = {}

    def read(self, source: int, requests: Sequence[Request], title: str) -> list[Tensor]:
        """One pass over a stream: the number of samples, then every request's sums in order."""
        stream, count = self._streams[source], 0
        self._rows, self._designs = [], {}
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
                groups = {each: each.groups(batch.first, len(batch.x), batch.keys) for each in partitions}
                finite = _add(
                    batch, [(each, groups[r.partition]) for each, r in zip(accumulators, requests, strict=True)]
                )
                stream.alarms.require(finite, not_finite("x", batch.x, batch.number, batch.first))
                count += len(batch.x)
                bar.update(len(batch.x))
        sums = [tensor for accumulator in accumulators for tensor in accumulator.result()]
        self._rows = [rows for each in accumulators if isinstance(each, SketchAccumulator) for rows in each.kept_rows()]
        return [torch.tensor(count, dtype=torch.float64), *sums]

    def prepare(self, selection: int, design: LogisticDesign) -> list[Tensor]:
        """Turn one selection's kept rows into the regressors that later calls refer to."""
        self._designs[selection] = design.rows(self._rows[selection])
        return []

    def evaluate(self, selection: int, method: str, *arguments: Any) -> list[Tensor]:
        """Call a method of the prepared ``LogisticRows``."""
        result = getattr(self._designs[selection], method)(*arguments)
        return list(result) if isinstance(result, tuple) else [result]


def _add(batch: Batch, work: Sequence[tuple[ProbeAccumulator | SketchAccumulator, Tensor]]) -> Tensor:
    """Give a batch and its groups to each accumulator, and return whether it was finite."""
    if not batch.fused or len(work) < 2 * available():
        return torch.stack([accumulator.add(batch, groups) for accumulator, groups in work]).all()
    # With many models, sharing those among the threads saves a hand-over for each one.
    finite: list[Tensor] = []
    run_all(lambda each: finite.append(each[0].add(batch, each[1])), work)
    return torch.stack(finite).all()
