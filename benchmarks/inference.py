"""Whether p-values, thresholds, intervals and standard errors mean what they say, in simulation."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from sklearn.metrics import r2_score, roc_auc_score

from benchmarks import datasets
from benchmarks.harness import Run
from benchmarks.nulls import Draw, Study, balls, grouped, independent, planted
from islet_torch import ISLETLayer
from islet_torch.data import SimulatedDataset
from islet_torch.study import cross_validate
from islet_torch.study.blocks import Blocks
from islet_torch.study.design import Design
from islet_torch.study.images import Images
from islet_torch.study.maps import make_maps
from islet_torch.study.permutations import WEAK_PENALTY, agreement_test
from islet_torch.study.resampling import Null

STUDIES, SUBJECTS = 200, 120


def region(x: Any, random: np.random.Generator, noise: float) -> Any:
    signal = x[:, 1:4, 1:4, 1:4].sum((1, 2, 3)) / 6
    return signal + noise * random.standard_normal(len(x))


def inferred(study: Study, seed: int) -> tuple[float, Any]:
    """The p-value and the thresholded map, as ``cross_validate`` makes them. Neither depends on its fits."""
    options = study.options
    images = Images(study.x.astype(np.float32), False, options.get("control_volume", False))
    given = (options.get(name) for name in ("covariates", "sample_weight", "groups"))
    design = Design.of(images.count, study.y, *given, options.get("family", "gaussian"), 2, 1, seed)
    null = Null.of(design.with_covariate(images.volumes) if images.scaling.measure else design)
    x = torch.from_numpy(study.x).float()
    blocks = Blocks(x.new_zeros(2, *x.shape[1:]), (x != 0).sum(0), x, x.new_zeros(len(x), 1), (1, 1, 1))
    p_value = np.nan if null.obstacle else agreement_test(x.flatten(1), null, 199).p_value
    return p_value, make_maps(blocks, null).thresholded.numpy().ravel()


def false_alarms(draw: Draw) -> Iterator[Sequence[Any]]:
    sets = {
        "": independent,
        ", 40 groups": partial(grouped, count=40, each=4),
        ", 10 groups": partial(grouped, count=10, each=12),
    }
    for number, (ending, make) in enumerate(sets.items()):
        found = defaultdict(list)
        for seed in range(STUDIES):
            for kind, study in make(draw, np.random.default_rng([number, seed])).items():
                p_value, thresholded = inferred(study, seed)
                found[kind + ending].append((p_value <= 0.05, thresholded.any()))
        yield from ((kind, *np.mean(each, 0).tolist()) for kind, each in found.items())


def max_t(study: Study, random: np.random.Generator) -> Any:
    """Where a plain voxelwise test, with 999 permutations of the outcome, passes its threshold."""
    flat, y = study.x.reshape(len(study.y), -1), study.y - study.y.mean()
    flat = np.nan_to_num((flat - flat.mean(0)) / flat.std(0)) * ((flat != 0).sum(0) >= 5)
    maxima = np.abs(np.stack([random.permutation(y) for _ in range(999)]) @ flat).max(1)
    return np.abs(y @ flat) > np.sort(maxima)[-50]


def power(masks: Any) -> Iterator[Sequence[Any]]:
    found = []
    for seed in range(STUDIES // 2):
        study, inside = planted(masks, random := np.random.default_rng([7, seed]))
        p_value, thresholded = inferred(study, seed)
        found.append((p_value <= 0.05, thresholded[inside].any(), max_t(study, random)[inside].any()))
    yield np.mean(found, 0).tolist()


def weak_penalties() -> Iterator[Sequence[Any]]:
    """The test's power against a weak region, at its own weaker penalty and on either side."""
    for penalty in (WEAK_PENALTY / 4, WEAK_PENALTY, WEAK_PENALTY * 4):
        rejected = []
        with patch("islet_torch.study.permutations.WEAK_PENALTY", penalty):
            for seed in range(STUDIES // 2):
                x = balls(SUBJECTS, random := np.random.default_rng([11, seed]))
                rejected.append(inferred(Study(x, region(x, random, 4), {}), seed)[0] <= 0.05)
        yield penalty, float(np.mean(rejected))


def other_coverage() -> Iterator[Sequence[Any]]:
    """On simulations that did not set the widening: smooth noise for images, with groups, or with a rare class."""
    for kind in ("smooth images", "12 groups that differ", "a rare class"):
        covered = []
        for seed in range(STUDIES // 2):
            random, count = np.random.default_rng([10, seed]), 96
            groups = np.arange(count + 3000) // 8
            own, shared = random.standard_normal((2, len(groups), 5, 6)).cumsum(2).cumsum(3) / 3
            x = own + ("groups" in kind) * shared[groups]
            y = (
                x[:, 2, 3]
                - x[:, 4, 1]
                + random.standard_normal(len(x))
                + ("groups" in kind) * random.standard_normal(len(x))[groups]
            )
            rare = "rare" in kind
            y, name, score = (y > np.quantile(y, 0.8), "auc", roc_auc_score) if rare else (y, "r2", r2_score)
            options = {"family": "binomial"} if rare else {"groups": groups[:count] if "groups" in kind else None}
            result = cross_validate(x[:count], y[:count], rank=2, repeats=1, seed=seed, **options)
            low, high = result.interval[name]
            covered.append(low <= score(y[count:], result.predict(x[count:])) <= high)
        yield kind, name, float(np.mean(covered))


def coverage() -> Iterator[Sequence[Any]]:
    """The truth is the score of the study's own final model on new subjects."""
    for family, noise in (("gaussian", 1), ("gaussian", 4), ("binomial", 1), ("binomial", 4)):
        covered = []
        for seed in range(STUDIES // 2):
            x = balls(SUBJECTS + 3000, random := np.random.default_rng([8, seed]))
            y = region(x, random, noise)
            y, name, score = (y, "r2", r2_score) if family == "gaussian" else (y > 0.6, "auc", roc_auc_score)
            result = cross_validate(x[:SUBJECTS], y[:SUBJECTS], rank=2, family=family, seed=seed)
            low, high = result.interval[name]
            covered.append(low <= score(y[SUBJECTS:], result.predict(x[SUBJECTS:])) <= high)
        yield name, noise, float(np.mean(covered))


def nested() -> Iterator[Sequence[Any]]:
    found, settings = [], {"rank": [1, 2, 3, 4], "ridge": [0.1, 1.0, 10.0, 100.0, 1000.0]}
    for seed in range(40):
        x = balls(SUBJECTS, random := np.random.default_rng([9, seed]))[:, 1:6, 1:6, 1:5]
        result = cross_validate(x, random.random(SUBJECTS) < 0.5, family="binomial", folds=3, repeats=1, **settings)
        found.append((result.nested.metrics["auc"], result.scores[result.best].metrics["auc"]))
    yield *np.mean(found, 0).tolist(), float(np.std(found, 0)[0] / len(found) ** 0.5)


def standard_errors() -> Iterator[Sequence[Any]]:
    for shape in ((50, 50), (20, 20, 20)):
        covered = []
        for seed in range(20):
            data, layer = SimulatedDataset(2000, shape, 3, seed=seed), ISLETLayer(shape, 3).requires_grad_(False)
            errors = layer.fit(*data.tensors(), passes="auto", standard_errors=True).standard_errors
            covered.append(((layer.coefficient() - data.coefficient).abs() < 1.96 * errors).float().mean())
        yield shape, float(np.mean(covered))


def real_masks(folder: Path) -> Any:
    """SOOP's lesions in blocks of 18 mm."""
    voxels = datasets.coarse_soop(folder, target="nihss")[0].numpy()
    masks = voxels[:, 1:25, 2:29, :21].reshape(-1, 8, 3, 9, 3, 7, 3).mean((2, 4, 6), dtype=np.float32) / 216
    return masks[masks.any((1, 2, 3))]


def main(run: Run) -> None:
    # These problems are too small to share among threads.
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"):
        run.table(
            "95% intervals from standard errors, n = 2000, rank 3", ["shape", "entries covered"], standard_errors()
        )
        header = ["kind", "p ≤ 0.05", "anything in the thresholded map"]
        run.table(f"{STUDIES} null studies of each kind, simulated lesions", header, false_alarms(balls))
        if run.data is not None:
            masks = real_masks(run.data)
            drawn = false_alarms(lambda count, random: masks[random.choice(len(masks), count, replace=False)])
            run.table("The same with real lesions", header, drawn)
            run.table(
                "A region planted in 200 real lesions", ["p ≤ 0.05", "the map reaches it", "max-T does"], power(masks)
            )
        run.table("The test's power against a weak region", ["weaker penalty", "p ≤ 0.05"], weak_penalties())
        run.table("95% intervals on other simulations", ["kind", "score", "coverage"], other_coverage())
        run.table("95% intervals of a study", ["score", "noise", "coverage"], coverage())
        run.table("AUC on pure noise, 20 settings", ["nested", "best setting", "standard error"], nested())
    torch.set_num_threads(before)
