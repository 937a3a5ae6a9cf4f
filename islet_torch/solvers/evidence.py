"""The wide sketch's prior, chosen by marginal likelihood from the Gram matrix alone."""

from collections.abc import Callable
from functools import cache, partial
from math import inf, log

import torch
from torch import Tensor

from islet_torch.solvers.ridge import RESOLUTION, Quadratic

# Each prior's variance is the variance of the sketched numbers to one of these powers.
POWERS = (-0.25, 0.0, 0.25, 0.5, 1.0)
# No prior is the true one, so evidence is divided by this before it weights the average.
TEMPERATURE = 8
# Penalties are tried on a ladder: at this ratio between rungs, from rung 0 at one sample's share of the trace.
RATIO, LOWEST, HIGHEST = 4.0, -16, 8
# A climb ends where a rung gains less log-likelihood than this.
LEVEL = 0.02


def prior_variance(quadratic: Quadratic, spectrum: Tensor) -> tuple[Tensor, float]:
    """The prior variance (size,) of each coefficient over the noise's, and its log Bayes factor against no signal.

    ``spectrum`` (size,) is the variance of each sketched number, in any unit.
    """
    matrix, rung, peaks, variances = quadratic.gram.clone().T, 0, [], []
    for power in POWERS:
        shape = spectrum**power
        shape = shape * quadratic.count / quadratic.blocks / (quadratic.gram.diagonal() @ shape)
        rung, place, peak = _climb(cache(partial(_evidence, quadratic, matrix, shape)), rung)
        peaks.append(peak)
        variances.append(shape / RATIO**place)
    weights = (spectrum.new_tensor(peaks) / TEMPERATURE).softmax(0)
    return weights @ torch.stack(variances), max(peaks)


def _evidence(quadratic: Quadratic, matrix: Tensor, shape: Tensor, rung: int) -> float:
    """The log marginal likelihood, with the noise level profiled out. ``matrix`` is scratch space."""
    precision = RATIO**rung / shape
    matrix.diagonal().copy_(quadratic.gram.diagonal() + precision)
    factor, failed = torch.linalg.cholesky_ex(matrix, upper=True)
    if failed:
        return -inf
    explained = torch.linalg.solve_triangular(factor.T, torch.atleast_2d(quadratic.products).T, upper=False)
    left = max(RESOLUTION, 1 - float(explained.square().sum()) / quadratic.total) if quadratic.total else 1.0
    volume = float((factor.diagonal().square() / precision).log().sum())
    return -(quadratic.count * log(left) + quadratic.blocks * volume) / 2


def _climb(height: Callable[[int], float], rung: int) -> tuple[int, float, float]:
    """The highest rung near this one; and the place and height of the top of a parabola through its neighbours."""
    for way in (1, -1):
        while LOWEST <= rung + way <= HIGHEST and height(rung + way) > height(rung) + LEVEL:
            rung += way
    below, here, above = map(height, (rung - 1, rung, rung + 1))
    slope, bend = (above - below) / 2, 2 * here - above - below
    if not 0 < bend < inf:
        return rung, rung, here
    shift = max(-1.0, min(1.0, slope / bend))
    return rung, rung + shift, here + slope * shift - bend * shift**2 / 2
