"""The families beside least squares. Each is a loss, its derivative, and a check of y."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Family:
    """A generalised linear model with its canonical link. Outputs and targets are (samples, outputs).

    Attributes:
        loss: each sample's negative log-likelihood above that of a perfect fit, (samples,).
        mean: the expected targets. The loss's derivative is these less the targets.
        link: the inverse of ``mean``.
        accepts: which targets are valid; ``needs`` says so in words.
        classes: whether the targets are labels.
    """

    loss: Callable[[Tensor, Tensor], Tensor]
    mean: Callable[[Tensor], Tensor]
    link: Callable[[Tensor], Tensor]
    accepts: Callable[[Tensor], Tensor]
    needs: str
    classes: bool


GENERALISED = {
    "binomial": Family(
        lambda outputs, targets: (outputs.logaddexp(outputs.new_zeros(())) - targets * outputs).sum(1),
        torch.sigmoid,
        torch.logit,
        lambda targets: (targets == 0) | (targets == 1),
        "labels that are 0 or 1",
        classes=True,
    ),
    "multinomial": Family(
        lambda outputs, targets: outputs.logsumexp(1) - (targets * outputs).sum(1),
        lambda outputs: (outputs - outputs.logsumexp(-1, keepdim=True)).exp(),
        lambda means: means.log() - means.log().mean(-1, keepdim=True),
        lambda targets: targets.any(1),
        "labels that are class numbers from 0 to {last} (out_features is {outputs})",
        classes=True,
    ),
    "poisson": Family(
        lambda outputs, targets: (outputs.exp() - targets * (outputs + 1) + targets.xlogy(targets)).sum(1),
        torch.exp,
        torch.log,
        lambda targets: targets >= 0,
        "counts, which are never negative",
        classes=False,
    ),
}
FAMILIES = ("gaussian", *GENERALISED)


def has_classes(family: str) -> bool:
    return family in GENERALISED and GENERALISED[family].classes


def check_regression(family: str) -> None:
    if family not in ("gaussian", "poisson"):
        raise ValueError(f"family must be 'gaussian' or 'poisson'; got {family!r}. ISLETClassifier fits labels")


def expected(outputs: Tensor, family: str) -> Tensor:
    """The responses, probabilities or counts that a model's ``outputs`` (..., outputs) predict."""
    return GENERALISED[family].mean(outputs) if family in GENERALISED else outputs


def encoded(y: Tensor, family: str, outputs: int) -> Tensor:
    """The targets (samples, outputs): ``y`` itself, or for class numbers their indicators."""
    if family == "multinomial":
        return (y.reshape(-1, 1) == torch.arange(outputs, device=y.device)).to(y.dtype)
    return y.reshape(-1, outputs)
