"""The size of an image as one number, and images with their size taken out."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from islet_torch.sketching.layout import in_memory_order

Measure = Literal["cube root", "total"]
# This many images decide whether a data set consists of masks.
GLANCE = 8


def measure_for(images: Tensor) -> Measure:
    """Masks are never negative and mostly zero. Outcomes follow their diameter more closely than their volume."""
    values = images.cpu().float()
    return "cube root" if (values >= 0).all() and (values == 0).float().mean() > 0.5 else "total"


def volumes(x: Tensor, measure: Measure) -> Tensor:
    """The total of each image in ``x`` (samples, *shape), or its cube root: (samples,) in float64."""
    rows = in_memory_order(x.cpu())[0].flatten(1)
    if rows.is_floating_point():
        rows = rows.float() if rows.element_size() < 4 else rows
        totals = rows.sum(1).double()
    else:
        totals = torch.tensor([_integer_total(row) for row in rows.numpy()], dtype=torch.float64)
    return totals.sign() * totals.abs() ** (1 / 3) if measure == "cube root" else totals


def _integer_total(row: "np.ndarray[Any, Any]") -> float:
    """Widening every value takes far longer than finding the stretches that are not zero."""
    whole = len(row) // 1024 * 1024
    stretches = row[:whole].reshape(-1, 1024)
    used = np.bitwise_or.reduce(stretches.view(np.uint64), axis=1) != 0
    return float(stretches[used].sum(dtype=np.float64) + row[whole:].sum(dtype=np.float64))


@dataclass(frozen=True)
class Scaling:
    """Whether each image is scaled to unit norm, and which measure of it, taken before that, joins the covariates."""

    normalize: bool = False
    measure: Measure | None = None

    @classmethod
    def of(cls, normalize: Any, control_volume: Any, glance: Any) -> "Scaling":
        """From a user's arguments. ``glance`` gives the first images, if they are needed."""
        if normalize not in (False, True) or control_volume not in (False, True, "cube root", "total"):
            raise ValueError(
                "normalize must be True or False, and control_volume that, 'cube root' or 'total'; "
                f"got {normalize!r} and {control_volume!r}"
            )
        if isinstance(control_volume, str) or not control_volume:
            return cls(bool(normalize), control_volume or None)  # type: ignore[arg-type]
        return cls(bool(normalize), measure_for(glance()))

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that give this scaling again, whatever the images."""
        return {"normalize": self.normalize, "control_volume": self.measure or False}

    def __call__(self, x: Tensor, covariates: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """``x`` (samples, *shape) and ``covariates`` (samples, covariates) as a model takes them."""
        if self.measure is not None:
            before = [] if covariates is None else [covariates.reshape(len(x), -1).double()]
            covariates = torch.cat([*before, volumes(x, self.measure)[:, None].to(x.device)], dim=1)
        if self.normalize:
            x = x.to(torch.float64 if x.dtype == torch.float64 else torch.float32, copy=True)
            rows = in_memory_order(x)[0].flatten(1)
            # Dividing by the largest value first keeps the squares within range.
            largest = rows.amax(1).maximum(-rows.amin(1)).clamp(min=torch.finfo(x.dtype).tiny)
            x /= largest.reshape(-1, *[1] * (x.ndim - 1))
            norms = in_memory_order(x)[0].flatten(1).square().sum(1).sqrt()
            x /= torch.where(norms > 0, norms, 1).reshape(-1, *[1] * (x.ndim - 1))
        return x, covariates
