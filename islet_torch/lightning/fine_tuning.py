"""Training on from a fit without wrecking it."""

from collections.abc import Callable, Sequence
from math import inf, isfinite
from typing import Any

import torch
from lightning.pytorch.strategies import Strategy
from torch import Tensor, nn
from torch.func import functional_call

from islet_torch.nn.layer import ISLETLayer

# A step of the backbone may move the predictions by this many noise levels, or logits, if every weight moves the way
# that the first batch asks. Later steps agree less, and move them less. Theory: a step of this size costs a fitted
# model about 1% of its loss at worst.
BACKBONE_STEP = 0.1
# Adam's usual rate for pretrained weights is the most; and the effect is measured at a hundredth of it.
MOST_RATE, TRIAL_RATE = 1e-4, 1e-6


def optimizer_for(layer: ISLETLayer, anchor: Tensor, backbone: nn.Module | None) -> torch.optim.Optimizer:
    # Frozen parameters are listed too, so that a fixed run's checkpoint can be resumed to fine-tune.
    rest = [anchor, *([] if backbone is None else backbone.parameters())]
    head: list[dict[str, Any]] = [
        {"params": [each], "lr": 0.0, "eps": 1e-18, "unit": None} for each in layer.parameters()
    ]
    # In float16 Adam's usual epsilon is zero, and the anchor would become NaN.
    return torch.optim.Adam([{"params": rest, "eps": max(1e-8, torch.finfo(anchor.dtype).tiny)}, *head])


def set_rates(groups: Sequence[dict[str, Any]], settings: Any, noise: float) -> None:
    rest, *head = groups
    rest["lr"] = settings["backbone_learning_rate"]
    if rest["lr"] == "auto":
        rest["lr"] = min(MOST_RATE, BACKBONE_STEP * noise * (rest.get("unit") or 0.0))
    for group in head if settings["fine_tune"] else ():
        group["lr"] = settings["learning_rate"] * noise * (group["unit"] or 0.0)


@torch.no_grad()
def backbone_unit(backbone: nn.Module, predict: Callable[[], Tensor], strategy: Strategy) -> float | None:
    """The size of an Adam step of all the backbone's weights that moves the predictions by one.

    A head that was fitted on the features makes some networks a hundred times more sensitive than others.
    """
    moving = [each for each in backbone.parameters() if each.grad is not None]
    if not all(each.grad is None or bool(each.grad.isfinite().all()) for each in moving):
        return None
    before, saved = predict(), [each.clone() for each in moving]
    try:
        for each in moving:
            each.sub_(torch.sign(each.grad if each.grad is not None else each), alpha=TRIAL_RATE)
        effect = _mean_size(predict() - before, strategy)
    finally:
        for each, value in zip(moving, saved, strict=True):
            each.copy_(value)
    return TRIAL_RATE / effect if effect > 0 else inf if effect == 0 else None


def _mean_size(effect: Tensor, strategy: Strategy) -> float:
    # Gloo has no mean, and Lightning knows that only if it is the one backend.
    return float(strategy.reduce(effect.float().abs().mean(), reduce_op="sum")) / int(
        getattr(strategy, "world_size", 1)
    )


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
        size = _mean_size(effect, strategy)
        # A loss scaler's first steps may overflow. The next batch is then asked.
        group["unit"] = (1 / size if size > 0 else 0.0) if isfinite(size) and finite else None


def _additive(name: str) -> bool:
    return name in ("bias", "covariate_weight")
