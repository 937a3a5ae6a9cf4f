"""The leading process's view of the data: it asks, and every process adds its share."""

from collections.abc import Sequence

from torch import Tensor

from islet_torch.passes.requests import Origin, Request, SketchRequest
from islet_torch.passes.team import Team
from islet_torch.passes.worker import Kept, Read
from islet_torch.solvers.logistic_problem import RowRequest


class Reader:
    def __init__(self, team: Team, origin: Origin) -> None:
        self._team, self.origin = team, origin
        self._requests: list[Request] = []
        self._count: int | None = None
        self._reads = 0

    def read(self, requests: Sequence[Request], probe_data: bool = False) -> dict[Request, list[Tensor]]:
        self._reads += 1
        self._requests = list(dict.fromkeys(requests))
        (counted,), *sums = self._team.sums(Read(self._requests, probe_data, f"ISLET pass {self._reads}"))
        samples = int(counted)
        if not probe_data and self._count not in (None, samples):
            raise ValueError(
                f"the data gave {self._count} samples in one pass and {samples} in pass {self._reads}: every pass "
                "must yield the same number. Give a loader that starts again each time it is iterated"
            )
        if not samples:
            raise ValueError(f"{'probe_data' if probe_data else 'the data'} has no samples")
        self._count = None if probe_data else samples
        return dict(zip(self._requests, sums, strict=True))

    def ask(self, request: SketchRequest, selection: int, question: RowRequest) -> list[Tensor]:
        return self._team.sums(Kept(self._requests.index(request), selection, question))[0]
