"""What a pass can be asked to gather, and the sums that answer each request."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from islet_torch.fitting.folds import Partition
from islet_torch.fitting.sources import COPY_BYTES
from islet_torch.fitting.stream import Batch, Origin, Stream
from islet_torch.sketching.directions import Directions
from islet_torch.sketching.probe import WeightedSums, add_mode_grams
from islet_torch.sketching.sketcher import Sketcher

# Sketches wait until there are enough for an efficient update of the Gram matrix.
GRAM_ROWS = 1024


@dataclass(frozen=True)
class ProbeRequest:
    """The first pass's sums, for each group of a partition."""

    partition: Partition
    whiten: bool


@dataclass(frozen=True)
class SketchRequest:
    """The moments of the sketches, for each selection of groups. A logistic fit also keeps the rows."""

    partition: Partition
    selections: Sequence[tuple[int, ...]]
    directions: Directions
    keep_rows: bool


class ProbeAccumulator:
    def __init__(self, request: ProbeRequest, stream: Stream, origin: Origin) -> None:
        model, count, width = stream.model, request.partition.count, stream.model.columns.width
        precise = torch.empty(0, dtype=torch.float64, device=stream.precise_device)
        self._like = torch.empty(0, dtype=model.dtype, device=stream.device)
        self._units = origin.units.to(precise)
        self._sums = WeightedSums(model.shape, count, width, self._like)
        self._grams = precise.new_zeros(count, width, width)
        self._mode_grams = [precise.new_zeros(count, size, size) for size in model.shape if request.whiten]

    def add(self, batch: Batch, groups: Tensor) -> Tensor:
        """Take in a batch, and return whether its x was finite."""
        scalars = batch.scalars
        membership = groups.to(scalars.device, non_blocking=scalars.is_cuda)[:, None] == torch.arange(len(self._grams), device=scalars.device)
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
    def __init__(self, request: SketchRequest, stream: Stream) -> None:
        self._sketcher = Sketcher(request.directions, stream.model.dtype, stream.device)
        self._width = stream.model.columns.width + sum(request.directions.blocks)
        count, device = request.partition.count, stream.precise_device
        self._chosen = torch.tensor([[group in each for group in range(count)] for each in request.selections])
        self._needed = None if self._chosen.any(0).all() else self._chosen.any(0)
        self._grams = [torch.zeros(self._width, self._width, dtype=torch.float64, device=device) for _ in request.selections]
        self._waiting: list[tuple[Tensor, Tensor, Tensor]] = []
        self._count = 0
        self._kept: list[list[Tensor]] = [[] for _ in request.selections if request.keep_rows]

    def add(self, batch: Batch, groups: Tensor) -> Tensor:
        """Take in a batch, and return whether its x was finite."""
        scalars, rows = batch.scalars, None
        if self._needed is not None and batch.x.is_cpu:
            rows = self._needed[groups].nonzero()[:, 0]
            scalars, groups = scalars[rows], groups[rows]
            if not len(rows):
                return torch.tensor(True)
        sketches = self._sketcher(batch.x, batch.fused, rows)
        self._waiting.append((scalars, sketches, groups))
        self._count += len(scalars)
        if self._count >= GRAM_ROWS:
            self._flush()
        return sketches[:, 0].isfinite().all()

    def _flush(self) -> None:
        if not self._waiting:
            return
        scalars, sketches, groups = (torch.cat(parts) for parts in zip(*self._waiting, strict=True))
        rows = torch.cat([scalars, sketches.to(scalars.device)], dim=1)
        self._waiting, self._count = [], 0
        for selection, (gram, chosen) in enumerate(zip(self._grams, self._chosen, strict=True)):
            members = rows if chosen.all() else rows[chosen[groups.cpu()].to(rows.device)]
            gram.addmm_(members.T, members)
            if self._kept:
                self._kept[selection].append(members.cpu())

    def result(self) -> list[Tensor]:
        self._flush()
        return [gram.cpu() for gram in self._grams]

    def kept_rows(self) -> list[Tensor]:
        """This process's rows (samples, columns + sketch size) in each selection."""
        empty = torch.empty(0, self._width, dtype=torch.float64)
        return [torch.cat([empty, *parts]) for parts in self._kept]
