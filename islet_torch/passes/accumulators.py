"""The sums that answer each request."""

from dataclasses import replace
from math import ceil
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from islet_torch.passes.kept import KeptRows
from islet_torch.passes.repeats import Tally
from islet_torch.passes.requests import Origin, SketchRequest, SurveyRequest
from islet_torch.passes.stream import Batch, Stream
from islet_torch.sketching.covariances import ModeCovariances
from islet_torch.sketching.moments import GRAM_ROWS, Rows, symmetric
from islet_torch.sketching.probe import WeightedSums
from islet_torch.sketching.sketcher import Sketcher

if TYPE_CHECKING:
    from islet_torch.sketching.kernels.grams import FibreKernel, GramKernel

# Fibres are copied out this many values at a time, so that they stay in the cache.
FIBRE_VALUES = 2**19
# A first look at the covariances takes this many samples, and this many fibres along every mode.
LOOK_SAMPLES, LOOK_FIBRES = 4, 1000
# With fewer numbers in the arms than this, their products cost next to nothing in any precision.
LEAST_ROUGH = 256


def _membership(cells: Tensor, count: int, device: torch.device) -> Tensor:
    return cells.to(device, non_blocking=device.type == "cuda")[:, None] == torch.arange(count, device=device)


class ProbeAccumulator:
    def __init__(self, stream: Stream, origin: Origin, count: int) -> None:
        model, width = stream.model, stream.model.columns.width
        self._like = torch.empty(0, dtype=model.dtype, device=stream.device)
        self._grams = torch.zeros(count, width, width, dtype=torch.float64, device=stream.precise_device)
        self._units = origin.units.to(self._grams)
        self._sums = WeightedSums(model.shape, count, width, self._like)

    def add(self, batch: Batch, cells: Tensor) -> Tensor:
        """Take in a batch, and return whether its x was finite."""
        weighted = batch.scalars * batch.weights[:, None]
        membership = _membership(cells, len(self._grams), weighted.device)
        self._grams += (membership.T[:, None] * weighted.T) @ batch.scalars
        return self._sums.add(batch.x, weighted / self._units, membership, batch.fused)

    def result(self) -> list[Tensor]:
        return [self._grams.cpu(), self._sums.total().to(self._like.dtype)]


class SurveyAccumulator:
    """``done`` says that the first samples made the rest needless."""

    def __init__(self, request: SurveyRequest, stream: Stream) -> None:
        self._request, self._model, self.done = request, stream.model, False
        self._like = torch.empty(0, dtype=stream.model.dtype, device=stream.device)
        layout, count = request.layout, request.partition.count
        self._weight = torch.zeros(count, dtype=torch.float64, device=stream.precise_device)
        sizes = [layout.sizes(mode) for mode in range(len(layout.shape))]
        self._sums = [
            [self._weight.new_zeros(count, *shape) for shape in ((length, length), (fibres, size), ())]
            for (fibres, length), size in zip(sizes, layout.shape, strict=True)
        ]
        self._step = max(1, FIBRE_VALUES // max(sums[1][0].numel() for sums in self._sums))
        self._kernel: FibreKernel | None = None
        self._look, self._seen = max(LOOK_SAMPLES, ceil(LOOK_FIBRES / min(fibres for fibres, _ in sizes))), 0

    def add(self, batch: Batch, cells: Tensor) -> Tensor:
        weights = _membership(cells, len(self._weight), batch.weights.device) * batch.weights[:, None]
        first, needless, layout = 0, self._request.needless, self._request.layout
        # The kernel reads no 16-bit floats, and pools no runs.
        fused = batch.fused and max(layout.runs) == 1 and batch.x.dtype not in (torch.float16, torch.bfloat16)
        while first < len(weights) and not self.done:
            count = min(len(weights) - first, self._look - self._seen if self._seen < self._look else 2**62)
            own = slice(first, first + (count := count if fused else min(count, self._step)))
            self._weight += weights[own].sum(0)
            if fused:
                self._fused().add(batch.x[own], cells[own], batch.weights[own])
            else:
                self._add(batch.x[own], weights[own], batch.weighted)
            first, self._seen = first + count, self._seen + count
            if self._seen == self._look and needless is not None and self._finite():
                sums = [each.sum(0) * (self._seen / self._weight.sum().cpu()) for each in self.result()]
                self.done = needless(ModeCovariances.of(self._request.layout, sums, self._model.columns.bias))
        return self._finite()

    def _finite(self) -> Tensor:
        finite = torch.stack([sums[2].sum() for sums in self._sums]).isfinite().all()
        return finite if self._kernel is None else finite & self._kernel.is_finite()

    def _fused(self) -> "FibreKernel":
        from islet_torch.sketching.kernels.grams import FibreKernel

        self._kernel = self._kernel or FibreKernel(self._request.layout, len(self._weight))
        return self._kernel

    def _add(self, x: Tensor, weights: Tensor, weighted: bool) -> None:
        layout = self._request.layout
        for mode, (gram, total, squares) in enumerate(self._sums):
            fibres = layout.chosen(x, mode).to(self._like, copy=True)
            # Squares of very small or large units leave the range of float32.
            low, high = fibres.aminmax()
            unit = high.maximum(-low).clamp(min=torch.finfo(fibres.dtype).tiny)
            fibres = fibres.div_(unit).movedim(mode + 1, -1).reshape(len(x), *total.shape[1:])
            unit = unit.to(gram.device).double()
            for cell, roots in enumerate(weights.sqrt().T.to(self._like.dtype).to(x.device)):
                own = fibres
                # Selecting rows on a GPU would wait for it; zeroing the others does not.
                if len(gram) > 1 and x.is_cpu:
                    own, roots = fibres[roots > 0], roots[roots > 0]
                if weighted or (len(gram) > 1 and not x.is_cpu):
                    own = own * roots[:, None, None]
                pooled = layout.pooled(own, mode).flatten(0, 1)
                product = (pooled.T @ pooled).to(gram.device)
                gram[cell].addcmul_(product, unit.square())
                total[cell].addcmul_((roots @ own.flatten(1)).view(total.shape[1:]).to(gram.device), unit)
                summed = product.trace() if layout.runs[mode] == 1 else own.square().sum().to(gram.device)
                squares[cell].addcmul_(summed, unit.square())

    def result(self) -> list[Tensor]:
        for slot in self._kernel.take() if self._kernel else ():
            for (gram, total, squares), (upper, own) in zip(self._sums, slot, strict=True):
                gram += symmetric(upper)
                total += own
                squares += upper.diagonal(dim1=1, dim2=2).sum(1)
        return [self._weight.cpu(), *(each.cpu() for sums in self._sums for each in sums)]


class SketchAccumulator:
    """A ``tally`` is shown every row."""

    def __init__(self, request: SketchRequest, stream: Stream, origin: Origin, tally: Tally | None = None) -> None:
        model, (body, *arms) = stream.model, request.directions.blocks
        self._sketcher, self._tally = Sketcher(request.directions, model.dtype, stream.device), tally
        count, device, size = request.partition.count, stream.precise_device, model.columns.width + body + sum(arms)
        self._rough = sum(arms) if request.white and model.dtype == torch.float32 and sum(arms) > LEAST_ROUGH else 0
        self._chosen = torch.tensor([[cell in each for cell in range(count)] for each in request.selections])
        self._needed = None if self._chosen.any(0).all() else self._chosen.any(0)
        self._grams = [torch.zeros(size, size, dtype=torch.float64, device=device) for _ in request.selections]
        # Fixed buffers: small tensors kept between large batches would pin the heap, a gigabyte of it at 100³.
        self._waiting = Rows(
            torch.empty(GRAM_ROWS, model.columns.width, dtype=torch.float64, device=device),
            torch.empty(GRAM_ROWS, body + sum(arms), dtype=model.dtype, device=device),
            torch.empty(GRAM_ROWS, dtype=torch.float64, device=device),
        )
        self._cells, self._positions, self._keys = torch.zeros(3, GRAM_ROWS, dtype=torch.long, device=device)
        self._count = 0
        self._kernel: GramKernel | None = None
        self._kept: list[tuple[Rows, Tensor, Tensor]] | None = [] if request.keep_rows else None
        self._core = None if request.residual_core is None else request.residual_core.flatten(1).T.to(device)
        self._residuals = None if self._core is None else ProbeAccumulator(stream, origin, 1)
        self._first = torch.where(self._chosen[0], 0, -1).to(device)

    def add(self, batch: Batch, cells: Tensor) -> Tensor:
        """Take in a batch, and return whether its x was finite."""
        rows = self._needed[cells].nonzero()[:, 0] if self._needed is not None and batch.x.is_cpu else None
        if rows is not None and not len(rows):
            return torch.tensor(True)
        sketches, chosen = self._sketcher(batch.x, batch.fused, rows), slice(None) if rows is None else rows
        if self._residuals is not None and self._core is not None:
            scalars, (body, outputs) = batch.scalars.clone(), self._core.shape
            scalars[chosen, -outputs:] -= sketches[:, :body].to(scalars.device).double() @ self._core
            self._residuals.add(
                replace(batch, scalars=scalars), self._first[cells.to(scalars.device, non_blocking=scalars.is_cuda)]
            )
        if batch.fused and self._kernel is None:
            from islet_torch.sketching.kernels.grams import GramKernel

            self._kernel = GramKernel(len(self._grams[0]), self._rough)
        waiting = self._waiting
        pairs = [(waiting.scalars, batch.scalars), (waiting.weights, batch.weights), (self._cells, cells)]
        pairs += [(self._positions, batch.positions), *([] if batch.keys is None else [(self._keys, batch.keys)])]
        self._hold([(waiting.sketches, sketches), *((buffer, values[chosen]) for buffer, values in pairs)])
        return sketches[:, 0].isfinite().all()

    def _hold(self, pairs: list[tuple[Tensor, Tensor]]) -> None:
        """Copy values to their buffers, where they wait until there are enough for the Gram matrix."""
        done = 0
        while count := min(len(pairs[0][1]) - done, GRAM_ROWS - self._count):
            for buffer, values in pairs:
                target, source = buffer[self._count : self._count + count], values[done : done + count]
                if self._kernel is None:
                    target.copy_(source, buffer.is_cuda)
                else:
                    target.numpy()[:] = source.numpy()
            done, self._count = done + count, self._count + count
            if self._count == GRAM_ROWS:
                self._flush()

    def _flush(self) -> None:
        filled, self._count = slice(self._count), 0
        rows = self._waiting[filled]
        for gram, chosen in zip(self._grams, self._chosen, strict=True):
            members = rows if chosen.all() else rows[chosen[self._cells[filled].cpu()].nonzero()[:, 0]]
            if self._kernel is None:
                members.add_upper_gram(gram)
            else:
                self._kernel(members, gram)
        if self._tally is not None:
            self._tally.add(rows)
        if self._kept is not None:
            *parts, positions, keys = (
                torch.from_numpy(each.cpu().numpy().copy())
                for each in (*vars(rows).values(), self._positions[filled], self._keys[filled])
            )
            self._kept.append((Rows(*parts), positions, keys))

    def result(self) -> list[Tensor]:
        self._flush()
        residuals = self._residuals.result() if self._residuals else []
        return [*(symmetric(gram.cpu()) for gram in self._grams), *residuals]

    def kept_rows(self) -> KeptRows | None:
        kept, self._kept = self._kept, None
        return None if kept is None else KeptRows(kept)


Accumulator = ProbeAccumulator | SurveyAccumulator | SketchAccumulator
