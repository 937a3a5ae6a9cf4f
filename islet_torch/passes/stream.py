"""Checked batches, on the device and near the origin, ready for the sums."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from math import prod
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from islet_torch.passes.alarms import Alarms, not_finite
from islet_torch.passes.fingerprints import fingerprints
from islet_torch.passes.requests import Origin
from islet_torch.passes.sources import COPY_BYTES, Raw, Source, as_tensor, backbone_input
from islet_torch.sketching.layout import memory_order
from islet_torch.sketching.model import Model

# An offset this many times the difference between two samples would cost float32 sums their accuracy.
LARGE_OFFSET = 16
# Below this many values in a pass, loading the kernels takes longer than they would save.
FUSED_VALUES = 2**26
KERNEL_DTYPES = (torch.float32, torch.float64, torch.uint8, torch.int8, torch.int16, torch.uint16, torch.int32)


@dataclass(frozen=True)
class Batch:
    """``x`` (samples, *shape), and ``scalars`` (samples, columns) in float64: one, covariates, responses.

    Attributes:
        first: how many samples this process has read before these.
        keys: (samples,), a number for each that does not depend on order or process, if asked for.
    """

    x: Tensor
    scalars: Tensor
    number: int
    first: int
    fused: bool = False
    keys: Tensor | None = None


class Stream:
    """One process's data. Every pass reads the source exactly once."""

    def __init__(
        self, source: Source, model: Model, family: str, device: torch.device, backend: str, backbone: Module | None
    ) -> None:
        self.source, self.model, self.family, self.device = source, model, family, device
        self.backend, self.backbone = backend, backbone
        # MPS has no float64.
        self.precise_device = torch.device("cpu") if device.type == "mps" else device
        self.alarms = Alarms()
        self._opened: Iterator[tuple[Batch, Tensor]] | None = None

    def peek(self) -> Origin | None:
        """Propose an origin from the first two samples, which the next pass still receives."""
        rest, head = self._checked(), list[tuple[Batch, Tensor]]()
        for item in rest:
            if head or len(item[0].x) >= 2:
                head.append(item)
                break
            # A loader may reuse its buffer for the next batch.
            head.append((replace(item[0], x=item[0].x.clone()), item[1].clone()))
        self._opened = chain(_drain(head), rest)
        if not head:
            return None
        columns, scalars = self.model.columns, head[0][0].scalars.cpu().nan_to_num(0, 0, 0)
        shift, units = scalars[0] * columns.bias, scalars.abs().amax(0)
        shift[0] = 0
        if self.family != "gaussian":
            shift[columns.targets] = 0
        samples = [x.cpu() for batch, _ in head for x in batch.x[:2]][:2]
        offset = _large_offset(samples, self.model.dtype) if columns.bias else None
        signature = fingerprints(head[0][1][:2], head[0][0].scalars[:2])
        return Origin(offset, shift, torch.where(units > 0, units, 1), tuple(signature.tolist()))

    def batches(self, origin: Origin, with_keys: bool) -> Iterator[Batch]:
        opened, self._opened = self._opened or self._checked(), None
        shift = origin.scalars.to(self.precise_device)
        offset = None if origin.x is None else origin.x.to(self.device)
        entries = prod(self.model.shape)
        for whole, inputs in opened:
            values = entries * max(self.source.count or 0, whole.first + len(whole.x))
            wanted = self.backend == "fused" or (self.backend == "auto" and values >= FUSED_VALUES)
            fused = wanted and self.device.type == "cpu"
            direct = fused and offset is None and whole.x.dtype in KERNEL_DTYPES and memory_order(whole.x) is not None
            # Whatever needs a copy is cut into pieces, so that memory does not depend on the batch size.
            step = len(whole.x) if direct else max(1, COPY_BYTES // (4 * entries))
            keys = fingerprints(inputs, whole.scalars) if with_keys else None
            for start in range(0, len(whole.x), step):
                piece = slice(start, start + step)
                x = whole.x[piece] if direct else self._converted(whole.x[piece], offset)
                yield Batch(
                    x,
                    whole.scalars[piece] - shift,
                    whole.number,
                    whole.first + start,
                    fused,
                    None if keys is None else keys[piece],
                )
        self.alarms.raise_any()

    def _converted(self, x: Tensor, offset: Tensor | None) -> Tensor:
        if x.dtype == torch.float64 and self.device.type == "mps":
            x = x.float()
        x = x.to(self.device, non_blocking=self.device.type == "cuda")
        if offset is not None:
            x = x.to(offset.dtype) - offset
        return x.to(self.model.dtype) if memory_order(x) is not None else x.contiguous().to(self.model.dtype)

    def _checked(self) -> Iterator[tuple[Batch, Tensor]]:
        """Each batch as it comes, with the inputs that its features were computed from."""
        first, limit = 0, self.source.limit
        for number, raw in enumerate(self.source):
            inputs = as_tensor(raw.x, f"x in batch {number}")
            if inputs.ndim and not len(inputs):
                continue
            x = inputs if self.backbone is None else self._features(self.backbone, inputs)
            if x.ndim == 0 or tuple(x.shape[1:]) != self.model.shape:
                name = "x" if self.backbone is None else "the backbone's output"
                raise ValueError(
                    f"{name} has shape {tuple(x.shape)} in batch {number}, but the layer expects "
                    f"(samples, {', '.join(map(str, self.model.shape))}): reshape it, or build the layer with its shape"
                )
            x = x.view(torch.uint8) if x.dtype == torch.bool else x
            keep = len(x) if limit is None else min(len(x), limit - first)
            scalars = self._scalars(raw, len(x), number, first)
            if keep:
                yield Batch(x[:keep], scalars[:keep], number, first), inputs[:keep]
            first += keep

    def _features(self, backbone: Module, inputs: Tensor) -> Tensor:
        features = backbone(
            backbone_input(backbone, inputs, torch.empty(0, dtype=self.model.dtype, device=self.device))
        )
        if not isinstance(features, Tensor):
            raise TypeError(f"the backbone must return one tensor, but it returns a {type(features).__name__}: wrap it")
        return as_tensor(features, "the backbone's output")

    def _scalars(self, raw: Raw, count: int, number: int, first: int) -> Tensor:
        columns = self.model.columns
        if (raw.covariates is None) != (columns.covariates == 0) and (
            raw.covariates is None or as_tensor(raw.covariates, "covariates").numel()
        ):
            found = "no covariates" if raw.covariates is None else "covariates"
            raise ValueError(
                f"batch {number} has {found}, but the layer has n_covariates={columns.covariates}: make them agree"
            )
        width = 1 if self.family == "multinomial" else columns.outputs
        parts = {"y": self._matrix(raw.y, "y", count, width, number)}
        if columns.covariates:
            parts["covariates"] = self._matrix(raw.covariates, "covariates", count, columns.covariates, number)
        for name, values in parts.items():
            self.alarms.require(values.isfinite().all(), not_finite(name, values, number, first))
        y = parts.pop("y")
        if self.family == "multinomial":
            y = (y == torch.arange(columns.outputs, device=y.device)).double()
            labels = f"class numbers from 0 to {columns.outputs - 1} (out_features is {columns.outputs})"
            valid = y.any(1).all()
        else:
            labels, valid = "0 or 1", ((y == 0) | (y == 1)).all()
        if self.family != "gaussian":
            self.alarms.require(
                valid,
                lambda: (
                    f"family={self.family!r} needs labels that are {labels}, but batch {number} has others: encode y"
                ),
            )
        return torch.cat([y.new_ones(count, 1), *parts.values(), y], dim=1)

    def _matrix(self, value: Any, name: str, count: int, width: int, number: int) -> Tensor:
        values = as_tensor(value, f"{name} in batch {number}")
        if values.shape != (count, width) and (width > 1 or values.shape != (count,)):
            expected = f"({count},)" if width == 1 else f"({count}, {width})"
            setting = "out_features and family" if name == "y" else "n_covariates"
            raise ValueError(
                f"{name} has shape {tuple(values.shape)} in batch {number}, but its {count} samples "
                f"need {expected}: check the data, and the layer's {setting}"
            )
        moved = values.to(self.precise_device, non_blocking=self.precise_device.type == "cuda")
        return moved.reshape(count, width).double()


def _drain(items: list[Any]) -> Iterator[Any]:
    """Yield the items while letting go of them."""
    while items:
        yield items.pop(0)


def _large_offset(samples: list[Tensor], dtype: torch.dtype) -> Tensor | None:
    wide = samples[0].dtype in (torch.float64, torch.int64, torch.int32)
    first, last = (
        x.to(torch.float64 if wide else dtype, copy=True).nan_to_num_(0, 0, 0) for x in (samples[0], samples[-1])
    )
    unit = float(first.abs().max())
    if unit and (first / unit).norm() > LARGE_OFFSET * last.sub_(first).div_(unit).norm():
        return first
    return None
