"""Saved state: its format version, and parameters whose shape depends on a chosen rank."""

import torch
from torch import Tensor

FORMAT_VERSION = 1


def check_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"this state was saved in format {version}, but this release reads up to {FORMAT_VERSION}: "
            "upgrade islet-torch"
        )


def resize(target: Tensor, shape: torch.Size) -> Tensor:
    """Give a tensor another shape in place, so that optimisers keep their reference to it."""
    if target.shape != shape:
        resized, target.grad = target.new_zeros(shape), None
        # Autograd remembers a parameter's shape while any old graph lives, unless its dtype changes.
        target.data = target.new_empty(0, dtype=torch.float16 if target.dtype == torch.float32 else torch.float32)
        target.data = resized
    return target


def write(pairs: list[tuple[Tensor, Tensor]]) -> None:
    """Set each target to its value in place: all of them, or none."""
    with torch.inference_mode(False), torch.no_grad():
        values = [value.to(target.dtype).to(target.device) for target, value in pairs]
        if not all(value.isfinite().all() for value in values):
            raise ValueError(
                f"the parameters are not finite in {pairs[0][0].dtype}: rescale the data, or use a wider dtype"
            )
        for (target, _), value in zip(pairs, values, strict=True):
            resize(target, value.shape).copy_(value)
            target.grad = None
