"""The way into a fit: every process calls ``run`` and gets the same result."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch.nn import Module

from islet_torch.passes.reader import Reader
from islet_torch.passes.requests import Data
from islet_torch.passes.sources import Source
from islet_torch.passes.stream import Stream
from islet_torch.passes.team import Team
from islet_torch.passes.worker import Worker
from islet_torch.sketching.model import Model

BACKENDS = ("auto", "fused", "torch")


Result = TypeVar("Result")


@dataclass(frozen=True)
class Job(Generic[Result]):
    """A ``method`` to run on ``data``. Its ``settings``, as text, must be the same on every process."""

    method: Callable[[Data], Result]
    settings: str
    model: Model
    family: str
    data: Source
    device: torch.device
    probe_data: Source | None = None
    backbone: Module | None = None
    backend: str = "auto"
    progress: bool = True

    def __post_init__(self) -> None:
        if self.backend not in BACKENDS:
            raise ValueError(f"backend must be one of {', '.join(map(repr, BACKENDS))}; got {self.backend!r}")
        if self.backend == "fused" and self.device.type != "cpu":
            raise ValueError(f"backend='fused' runs on CPU, but the layer is on {self.device}: use backend='auto'")
        if self.backbone is not None and not isinstance(self.backbone, Module):
            raise TypeError(f"backbone must be a torch.nn.Module; got {type(self.backbone).__name__}")


def run(team: Team, make_job: Callable[[], Job[Result]]) -> Result:
    """Run a job. It is built in here so that one process's bad argument raises on all."""
    job = team.together(make_job)
    settings = team.gather(lambda: job.settings)
    for index, other in enumerate(settings):
        if other != settings[0]:
            raise ValueError(
                f"every process must fit the same layer with the same options, but process 0 has {settings[0]} "
                f"and process {index} has {other}. For separate fits pass distributed=False"
            )
    sources = [job.data] if job.probe_data is None else [job.data, job.probe_data]
    streams = [Stream(source, job.model, job.family, job.device, job.backend, job.backbone) for source in sources]
    with _exact_arithmetic(job.device), _evaluating(job.backbone):
        origins = [each for each in team.gather(streams[-1].peek) if each is not None]
        if not origins:
            raise ValueError(f"{'the data' if job.probe_data is None else 'probe_data'} has no samples")
        if len(origins) > 1 and len({each.signature for each in origins}) == 1:
            warnings.warn(
                "every process starts with the same samples, so each may be counted several times: "
                "give each process its own shard, or pass distributed=False",
                stacklevel=3,
            )
        worker = Worker(streams, origins[0], job.progress and team.index == 0)
        return team.lead(worker, lambda: job.method(Reader(team, origins[0])))


@contextmanager
def _exact_arithmetic(device: torch.device) -> Iterator[None]:
    """Turn off gradients, autocast and TF32, and restore them afterwards."""
    with ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        try:
            precision = torch.get_float32_matmul_precision()
        except RuntimeError:
            # The program uses the newer switches, which torch refuses to mix with this one.
            for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
                stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backend.fp32_precision = "ieee"
        else:
            if precision != "highest":
                stack.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
        yield


@contextmanager
def _evaluating(backbone: Module | None) -> Iterator[None]:
    """Hold a backbone in eval mode, so that its statistics stay put, and restore each part's own mode."""
    modes = {} if backbone is None else {module: module.training for module in backbone.modules()}
    try:
        if backbone is not None:
            backbone.eval()
        yield
    finally:
        for module, training in modes.items():
            module.training = training
