"""The benchmarks' own peers must be competent, or the comparison says nothing."""

from functools import partial

import pytest

from benchmarks import baselines
from tests.helpers import distance, fitted, problem


@pytest.mark.parametrize(
    ("shape", "peer", "slack"),
    [
        ((7, 6, 5), partial(baselines.projected_gradient, rank=2), 1.1),
        ((7, 6, 5), partial(baselines.tensor_nuclear_norm, noise_std=1), 2.5),
        ((15, 12), partial(baselines.matrix_nuclear_norm, noise_std=1), 2.0),
    ],
)
def test_a_peer_comes_near_the_least_squares_error(shape, peer, slack):
    x, y, truth = problem(shape=shape)
    assert distance(peer(x, y), truth) < slack * distance(fitted(x, y, passes="auto")[0], truth)
