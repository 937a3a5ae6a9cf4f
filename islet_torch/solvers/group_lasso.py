"""The group lasso from a Gram matrix."""

from math import sqrt

import torch
from torch import Tensor

MAX_STEPS = 5000
TOLERANCE = 1e-8


def group_norms(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """The norm of each of ``count`` groups, where ``groups`` (size,) numbers each value's group."""
    return values.new_zeros(count).index_add_(0, groups, values.square()).sqrt()


def group_lasso(
    gram: Tensor, products: Tensor, groups: Tensor, penalties: Tensor, start: Tensor | None = None
) -> Tensor:
    """Minimise ``w'Gw - 2 b'w + Σ penalties[g] ‖w[groups == g]‖``.

    Shapes: gram (size, size); products, groups and start (size,); penalties (groups,).
    The method is accelerated proximal gradient, restarted whenever momentum points uphill.
    """
    if not len(products) or not products.any():
        return torch.zeros_like(products)
    # One scale for each group evens out the curvature, and keeps the proximal step in closed form.
    count = len(penalties)
    scales = group_norms(gram.diagonal().clamp(min=0).sqrt(), groups, count)
    scales = scales.clamp(min=1e-9 * float(scales.max()))
    each = scales[groups]
    gram, products = gram / each / each[:, None], products / each
    step = 1 / float(torch.linalg.eigvalsh(gram)[-1])
    thresholds = step * penalties / scales / 2

    current = torch.zeros_like(products) if start is None else start * each
    ahead, momentum, enough = current, 1.0, TOLERANCE * step * float(products.norm())
    for _ in range(MAX_STEPS):
        target = ahead + step * (products - gram @ ahead)
        norms = group_norms(target, groups, count)
        new = target * torch.where(norms > thresholds, 1 - thresholds / norms, 0)[groups]
        if float((new - ahead).norm()) <= enough:
            break
        if float((ahead - new) @ (new - current)) > 0:
            momentum = 1.0
        following = (1 + sqrt(1 + 4 * momentum**2)) / 2
        ahead, current, momentum = new + (momentum - 1) / following * (new - current), new, following
    return new / each
