"""Training on from a fit without wrecking it."""

from collections.abc import Sequence
from math import isfinite
from typing import Any

import torch
from lightning.pytorch.strategies import Strategy
from torch import Tensor
from torch.func import functional_call

from islet_torch.layer import ISLETLayer


def padded_state(fitted: ISLETLayer, template: ISLETLayer) -> dict[str, Tensor]:
    """The fitted state in the template's shapes. Its zero padding gets no gradient, so it stays zero."""
    state = {name: torch.zeros_like(value) for name, value in template.state_dict().items()}
    for name, value in fitted.state_dict().items():
        state[name][tuple(slice(size) for size in value.shape)] = value
    return state


@torch.no_grad()
def calibrate(
    layer: ISLETLayer, groups: Sequence[dict[str, Any]], x: Tensor, covariates: Tensor | None, strategy: Strategy
) -> None:
    """Give each parameter's group a ``unit``: the size of an Adam step that moves the predictions by one.

    No fixed learning rate could suit data in any units and at any noise level. Adam moves each
    entry by about its rate, in the direction of the gradient's sign, and the output is linear in
    each parameter, so one batch shows the effect.
    """
    finite = all(each.grad is None or bool(each.grad.isfinite().all()) for each in layer.parameters())
    for group, (name, parameter) in zip(groups, layer.named_parameters(), strict=True):
        signs = torch.ones_like(parameter) if parameter.grad is None else parameter.grad.sign()
        others = {
            key: torch.zeros_like(value) for key, value in layer.named_parameters() if _additive(key) or _additive(name)
        }
        with torch.autocast(x.device.type, enabled=False):
            effect = functional_call(layer, others | {name: signs}, (x, covariates))
        size = float(strategy.reduce(effect.float().abs().mean(), reduce_op="mean"))
        # A loss scaler's first steps may overflow. The next batch is then asked.
        group["unit"] = (1 / size if size > 0 else 0.0) if isfinite(size) and finite else None


def _additive(name: str) -> bool:
    return name in ("bias", "covariate_weight")
