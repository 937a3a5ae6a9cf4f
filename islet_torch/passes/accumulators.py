"""The sums that answer each request."""

from dataclasses import replace

import torch
from torch import Tensor

from islet_torch.passes.requests import Origin, SketchRequest
from islet_torch.passes.sources import COPY_BYTES
from islet_torch.passes.stream import Batch, Stream
from islet_torch.sketching.moments import add_upper_gram, symmetric
from islet_torch.sketching.probe import WeightedSums, add_mode_grams
from islet_torch.sketching.sketcher import Sketcher

# Sketches wait until there are enough for an efficient update of the Gram matrix.
GRAM_ROWS = 1024


class ProbeAccumulator:
    def __init__(self, stream: Stream, origin: Origin, count: int, whiten: bool) -> None:
        model, width = stream.model, stream.model.columns.width
        precise = torch.empty(0, dtype=torch.float64, device=stream.precise_device)
        self._like = torch.empty(0, dtype=model.dtype, device=stream.device)
        self._units = origin.units.to(precise)
        self._sums = WeightedSums(model.shape, count, width, self._like)
        self._grams = precise.new_zeros(count, width, width)
        self._mode_grams = [precise.new_zeros(count, size, size) for size in model.shape if whiten]

    def add(self, batch: Batch, groups: Tensor) -> Tensor:
        """Take in a batch, and return whether its x was finite."""
        scalars = batch.scalars
        membership = groups.to(scalars.device, non_blocking=scalars.is_cuda)[:, None] == torch.arange(
            len(self._grams), device=scalars.device
        )
        self._grams += (membership.T[:, None] * scalars.T) @ scalars
        if self._mode_grams:
            step = max(1, COPY_BYTES // (4 * batch.x[0].numel()))
            for x, members in zip(batch.x.split(step), membership.split(step), strict=True):
                add_mode_grams(self._mode_grams, x.to(self._like), members)
        return self._sums.add(batch.x, scalars / self._units, membership, batch.fused)

    def result(self) -> list[Tensor]:
        sums = self._sums.total().to(self._like.dtype)
        return [self._grams.cpu(), sums, *(gram.cpu() for gram in self._mode_grams)]


class SketchAccumulator:
    def __init__(self, request: SketchRequest, stream: Stream, origin: Origin) -> None:
        self._sketcher = Sketcher(request.directions, stream.model.dtype, stream.device)
        self._width = stream.model.columns.width + sum(request.directions.blocks)
        count, device = request.partition.count, stream.precise_device
        self._chosen = torch.tensor([[group in each for group in range(count)] for each in request.selections])
        self._needed = None if self._chosen.any(0).all() else self._chosen.any(0)
        self._grams = [
            torch.zeros(self._width, self._width, dtype=torch.float64, device=device) for _ in request.selections
        ]
        # One buffer: small tensors kept between large batches would pin the heap, a gigabyte of it at 100³.
        self._waiting = torch.empty(GRAM_ROWS, self._width, dtype=torch.float64, device=device)
        self._waiting_groups = torch.empty(GRAM_ROWS, dtype=torch.long, device=device)
        self._count = 0
        self._kept: list[list[Tensor]] = [[] for _ in request.selections if request.keep_rows]
        self._core = None if request.residual_core is None else request.residual_core.flatten(1).T.to(device)
        self._residuals = None if self._core is None else ProbeAccumulator(stream, origin, 1, False)
        self._first = torch.where(self._chosen[0], 0, -1).to(device)

    def add(self, batch: Batch, groups: Tensor) -> Tensor:
        """Take in a batch, and return whether its x was finite."""
        rows = self._needed[groups].nonzero()[:, 0] if self._needed is not None and batch.x.is_cpu else None
        if rows is not None and not len(rows):
            return torch.tensor(True)
        sketches, chosen = self._sketcher(batch.x, batch.fused, rows), slice(None) if rows is None else rows
        if self._residuals is not None and self._core is not None:
            scalars, (body, outputs) = batch.scalars.clone(), self._core.shape
            scalars[chosen, -outputs:] -= sketches[:, :body].to(scalars.device).double() @ self._core
            self._residuals.add(
                replace(batch, scalars=scalars), self._first[groups.to(scalars.device, non_blocking=scalars.is_cuda)]
            )
        self._hold(batch.scalars[chosen], sketches, groups[chosen])
        return sketches[:, 0].isfinite().all()

    def _hold(self, scalars: Tensor, sketches: Tensor, groups: Tensor) -> None:
        done, width = 0, scalars.shape[1]
        while count := min(len(scalars) - done, GRAM_ROWS - self._count):
            source, target = slice(done, done + count), slice(self._count, self._count + count)
            self._waiting[target, :width] = scalars[source]
            self._waiting[target, width:] = sketches[source].to(scalars.device)
            self._waiting_groups[target].copy_(groups[source], non_blocking=scalars.is_cuda)
            done, self._count = done + count, self._count + count
            if self._count == GRAM_ROWS:
                self._flush()

    def _flush(self) -> None:
        rows, groups, self._count = self._waiting[: self._count], self._waiting_groups[: self._count], 0
        for selection, (gram, chosen) in enumerate(zip(self._grams, self._chosen, strict=True)):
            members = rows if chosen.all() else rows[chosen[groups.cpu()].to(rows.device)]
            add_upper_gram(gram, members)
            if self._kept:
                self._kept[selection].append(members.to("cpu", copy=True))

    def result(self) -> list[Tensor]:
        self._flush()
        residuals = self._residuals.result() if self._residuals else []
        return [*(symmetric(gram.cpu()) for gram in self._grams), *residuals]

    def kept_rows(self) -> list[Tensor]:
        """This process's rows (samples, columns + sketch size) in each selection."""
        empty = torch.empty(0, self._width, dtype=torch.float64)
        return [torch.cat([empty, *parts]) for parts in self._kept]
