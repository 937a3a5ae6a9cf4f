"""Ridge regression from a Gram matrix, for every penalty at the cost of one decomposition."""

import torch
from torch import Tensor

# Relative eigenvalues below this are taken as zero.
SINGULAR = 1e-12
# Relative sums of squares below this are lost to cancellation.
RESOLUTION = 1e-13


class RidgePath:
    """Minimises ``‖y - Xw‖² + penalty ‖w‖²``, given X'X (size, size), X'y (size,) and y'y."""

    def __init__(self, gram: Tensor, products: Tensor, total: float) -> None:
        values, vectors = torch.linalg.eigh(gram)
        keep = values > SINGULAR * values[-1].clamp(min=0)
        self.singular = not bool(keep.all())
        self.values: Tensor = values[keep]
        self.vectors: Tensor = vectors[:, keep]
        self._products: Tensor = self.vectors.T @ products
        self._explained = self._products.square() / self.values
        self._least = max(total - float(self._explained.sum()), RESOLUTION * total)

    def solve(self, penalty: float) -> Tensor:
        return self.vectors @ (self._products / (self.values + penalty))

    def degrees_of_freedom(self, penalty: float) -> float:
        return float((self.values / (self.values + penalty)).sum())

    def generalised_cross_validation(self, count: int, cost: float = 1.0) -> float:
        """The penalty with the least estimated prediction error, for ``count`` observations.

        Each degree of freedom is counted ``cost`` times.
        """
        if not len(self.values):
            return 1.0
        penalties = self.values[-1] * torch.logspace(3, -15, 145, dtype=self.values.dtype)
        shrink = penalties[:, None] / (self.values + penalties[:, None])
        spare = count - cost * (1 - shrink).sum(1)
        errors = (self._least + shrink.square() @ self._explained) / spare.square()
        # Near interpolation the criterion is 0 / 0, and its minimum there means nothing.
        errors[spare < 0.1 * count] = torch.inf
        return float(penalties[errors.argmin()])
