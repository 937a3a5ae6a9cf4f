"""Seeded folds and splits that keep the classes balanced and each group together."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
# A numeric target is stratified by this many quantiles.
QUANTILES = 5


def strata_of(y: Any, classes: bool) -> Indices:
    """Each sample's class, or the quantile of its first response."""
    first = np.asarray(y).reshape(len(y), -1)[:, 0]
    if not classes:
        first = np.searchsorted(np.quantile(first, np.arange(1, QUANTILES) / QUANTILES), first)
    return np.unique(first, return_inverse=True)[1].astype(np.int64)


def assign(strata: Indices, shares: Any, groups: Any, random: np.random.Generator) -> Indices:
    """Give each sample a part, so that the parts have these ``shares`` of every stratum.

    Groups go in random order, large ones first, each to the part that most lacks its strata.
    """
    shares = np.asarray(shares, float) / np.sum(shares)
    member = np.arange(len(strata)) if groups is None else np.unique(np.asarray(groups), return_inverse=True)[1]
    counts = np.zeros((member.max() + 1, strata.max() + 1))
    np.add.at(counts, (member, strata), 1)
    order = random.permutation(len(counts))
    order = order[np.lexsort((counts[order].argmax(1), -counts[order].sum(1)))]
    filled, parts = np.zeros((len(shares), counts.shape[1])), np.empty(len(counts), np.int64)
    open_parts = np.flatnonzero(shares)
    for group in order:
        taken, own = filled[open_parts], counts[group]
        fullness = (taken + own / 2) @ own / own.sum() / shares[open_parts]
        parts[group] = part = open_parts[np.lexsort((taken.sum(1) / shares[open_parts], fullness.round(9)))[0]]
        filled[part] += own
    return parts[member]
