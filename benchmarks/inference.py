"""Whether p-values, thresholds, intervals and standard errors mean what they say, in simulation."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from sklearn.metrics import r2_score, roc_auc_score

from benchmarks.harness import Run
from islet_torch import ISLETLayer
from islet_torch.data import SimulatedDataset
from islet_torch.study import cross_validate

STUDIES, SUBJECTS, SHAPE = 200, 120, (7, 7, 6)
QUICK: dict[str, Any] = {"rank": 2, "folds": 2, "repeats": 1, "permutations": 199, "maps": True}


def lesions(count: int, random: np.random.Generator) -> Any:
    """Balls of skewed sizes, at random places."""
    grid = np.indices(SHAPE).transpose(1, 2, 3, 0)
    centres, radii = random.uniform(0, 1, (count, 1, 1, 1, 3)) * SHAPE, 1 + random.gamma(2, 0.5, (count, 1, 1, 1))
    return (np.linalg.norm(grid + 0.5 - centres, axis=-1) < radii).astype(np.float32)


def region(x: Any, random: np.random.Generator, noise: float) -> Any:
    signal = x[:, 1:4, 1:4, 1:4].sum((1, 2, 3)) / 6
    return signal + noise * random.standard_normal(len(x))


def null_study(kind: str, random: np.random.Generator) -> tuple[Any, Any, Any, Any]:
    x, noise = lesions(SUBJECTS, random), random.standard_normal(SUBJECTS)
    size, groups = x.sum((1, 2, 3)), np.arange(SUBJECTS) // 3
    if kind == "images that echo a covariate":
        age = np.cbrt(size) + 0.3 * random.standard_normal(SUBJECTS)
        return x, age + noise, age[:, None], None
    if kind == "repeated scans, grouped":
        return x[groups] + 0.1 * random.standard_normal(x.shape), noise[groups] + 0.2 * noise[::-1], None, groups
    return x, noise * (size if kind == "noise that grows with lesion size" else 1), None, None


def nulls() -> Iterator[Sequence[Any]]:
    kinds = (
        "plain noise",
        "images that echo a covariate",
        "noise that grows with lesion size",
        "repeated scans, grouped",
    )
    for number, kind in enumerate(kinds):
        found = []
        for seed in range(STUDIES):
            x, y, covariates, groups = null_study(kind, np.random.default_rng([number, seed]))
            result = cross_validate(x, y, covariates, groups=groups, seed=seed, **QUICK)
            found.append((result.p_value <= 0.05, bool(result.maps.thresholded.any())))
        yield kind, *np.mean(found, 0).tolist()


def planted() -> Iterator[Sequence[Any]]:
    found = []
    for seed in range(STUDIES // 4):
        x = lesions(SUBJECTS, random := np.random.default_rng([7, seed]))
        result = cross_validate(x, region(x, random, 1), **QUICK)
        peak = np.unravel_index(result.maps.z[0].argmax(), SHAPE)
        found.append((result.p_value <= 0.05, all(1 <= index < 4 for index in peak)))
    yield np.mean(found, 0).tolist()


def coverage() -> Iterator[Sequence[Any]]:
    """The truth is the score of the study's own final model on new subjects."""
    for family, noise in (("gaussian", 1), ("gaussian", 4), ("binomial", 1), ("binomial", 4)):
        covered = []
        for seed in range(STUDIES // 2):
            x = lesions(SUBJECTS + 3000, random := np.random.default_rng([8, seed]))
            y = region(x, random, noise)
            y, name, score = (y, "r2", r2_score) if family == "gaussian" else (y > 0.6, "auc", roc_auc_score)
            result = cross_validate(x[:SUBJECTS], y[:SUBJECTS], rank=2, family=family, seed=seed)
            low, high = result.interval[name]
            covered.append(low <= score(y[SUBJECTS:], result.predict(x[SUBJECTS:])) <= high)
        yield name, noise, float(np.mean(covered))


def nested() -> Iterator[Sequence[Any]]:
    found, settings = [], {"rank": [1, 2, 3, 4], "ridge": [0.1, 1.0, 10.0, 100.0, 1000.0]}
    for seed in range(40):
        x = lesions(SUBJECTS, random := np.random.default_rng([9, seed]))[:, 1:6, 1:6, 1:5]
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


def main(run: Run) -> None:
    # These problems are too small to share among threads.
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"):
        run.table(
            "95% intervals from standard errors, n = 2000, rank 3", ["shape", "entries covered"], standard_errors()
        )
        run.table(
            f"{STUDIES} null studies of each kind", ["kind", "p ≤ 0.05", "anything in the thresholded map"], nulls()
        )
        run.table("A planted region", ["p ≤ 0.05", "peak inside it"], planted())
        run.table("95% intervals of a study", ["score", "noise", "coverage"], coverage())
        run.table("AUC on pure noise, 20 settings", ["nested", "best setting", "standard error"], nested())
    torch.set_num_threads(before)
