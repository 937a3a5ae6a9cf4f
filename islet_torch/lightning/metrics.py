"""R² that holds for responses in any units."""

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat


class R2(Metric):
    """The mean R² of the responses.

    ``torchmetrics.R2Score`` sums raw squares in float32 and treats sums below 1e-4 as zero, so it is
    wrong for responses with a large offset or small units.
    """

    errors: list[Tensor]
    targets: list[Tensor]
    higher_is_better = True

    def __init__(self) -> None:
        super().__init__()
        self.add_state("errors", [], dist_reduce_fx="cat")
        self.add_state("targets", [], dist_reduce_fx="cat")

    def update(self, predictions: Tensor, targets: Tensor) -> None:
        self.errors.append(predictions - targets)
        self.targets.append(targets)

    def compute(self) -> Tensor:
        errors, targets = (dim_zero_cat(each).cpu().to(torch.float64) for each in (self.errors, self.targets))
        return (1 - errors.square().mean(0) / targets.var(0, correction=0)).mean().float().to(self.device)
