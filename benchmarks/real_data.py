"""Scores on real data, beside baselines that are run on the same folds. The MRI sets need ``--data``."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression, RidgeClassifierCV, RidgeCV
from sklearn.metrics import accuracy_score, r2_score, roc_auc_score
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_val_predict
from threadpoolctl import threadpool_limits

from benchmarks import datasets
from benchmarks.harness import Run
from islet_torch.sklearn import ISLETClassifier
from islet_torch.study import cross_validate

VARIANTS: list[dict[str, Any]] = [{"sketch": "importance"}, {"passes": "auto"}, {"whiten": True}, {"normalize": True}]
SCORES = {"r2": r2_score, "auc": roc_auc_score, "accuracy": accuracy_score}


def components(x: Any) -> Any:
    """Every voxel, rotated into as many columns as there are samples and scaled. No L2 penalty can tell."""
    if sparse.issparse(x):
        gram = (x @ x.T).toarray().astype(float)
    else:
        flat = torch.as_tensor(x).flatten(1).double()
        gram = (flat @ flat.T if len(flat) < flat.shape[1] else flat.T @ flat).numpy()
    values, vectors = np.linalg.eigh(gram)
    rotated = vectors * values.clip(0) ** 0.5 if len(gram) == x.shape[0] else flat.numpy() @ vectors
    return rotated / rotated.var(0).sum() ** 0.5


def peer(family: str, metric: str) -> Any:
    """Ridge with its penalty by leave-one-out, or L2 logistic regression with its penalty by cross-validation."""
    if family == "gaussian":
        return (RidgeClassifierCV if metric == "accuracy" else RidgeCV)(np.logspace(-4, 3, 29))
    return GridSearchCV(LogisticRegression(max_iter=1000), {"C": np.logspace(-1, 3, 5)}, scoring="neg_log_loss", cv=3)


def peer_score(x: Any, y: Any, covariates: Any, folds: Any, family: str, metric: str) -> float:
    features, y = components(x), np.asarray(y)
    if covariates is not None:
        features = np.hstack([features, (covariates - covariates.mean(0)) / covariates.std(0)])
    method = "decision_function" if family == "binomial" else "predict"
    # NumPy's and SciPy's thread pools would fight over the cores.
    with threadpool_limits(1, "blas"):
        predicted = cross_val_predict(peer(family, metric), features, y, cv=PredefinedSplit(folds), method=method)
    return float(SCORES[metric](y, predicted))


def scores(x: Any, y: Any, covariates: Any, folds: Any, metric: str, **options: Any) -> list[float]:
    """Ours, and that of the volume baseline."""
    result = cross_validate(x, y, covariates, folds=folds, **options)
    if metric == "auc":
        return [roc_auc_score(y, each.predictions[0]) for each in (result.headline, result.volume_baseline)]
    return [each.metrics[metric] for each in (result.headline, result.volume_baseline)]


def row(name: str, x: Any, y: Any, covariates: Any, family: str, metric: str, **options: Any) -> Sequence[Any]:
    """Unless folds are given, sample i is held out in fold i mod 5."""
    folds, rank, voxels = options.pop("folds", np.arange(len(y)) % 5), options.pop("rank", 3), options.pop("voxels", x)
    (fixed, volume), (auto, _) = (
        scores(x, y, covariates, folds, metric, family=family, rank=each, **options) for each in (rank, "auto")
    )
    ridge = peer_score(voxels, y, covariates, folds, "gaussian", metric)
    logistic = "" if family == "gaussian" else peer_score(voxels, y, covariates, folds, family, metric)
    return name, metric, rank, fixed, auto, ridge, logistic, volume


def mri(folder: Path) -> Iterator[Sequence[Any]]:
    for name, task, family, metric in (
        ("NIHSS", {"target": "nihss"}, "gaussian", "r2"),
        ("Rankin ≥ 3", datasets.RANKIN, "binomial", "auc"),
    ):
        yield row(f"SOOP {name}, 6 mm", *datasets.coarse_soop(folder, **task), family, metric)
        data = datasets.soop(folder, **task)
        images, subjects = data.dataset, data.participants
        rows = (batch[0].permute(0, 3, 2, 1).flatten(1).numpy() for batch in images.loader())
        voxels = sparse.vstack([sparse.csr_matrix(each != 0, dtype=np.float32) for each in rows])
        yield row(f"SOOP {name}, full size", images, subjects.y, subjects.covariates, family, metric, voxels=voxels)
        unit = sparse.diags(1 / np.sqrt(np.asarray(voxels.sum(1)).ravel().clip(1))) @ voxels
        options = {"voxels": unit, "normalize": True, "control_volume": True}
        yield row("… normalised, with volume", images, subjects.y, subjects.covariates, family, metric, **options)
    yield row("Adrenal 32³, least squares", *datasets.adrenal(folder, "train"), None, "gaussian", "auc")
    x, y, runs = datasets.haxby(folder)
    yield row("Haxby, eight classes", x, y, None, "multinomial", "accuracy", folds=runs % 4, rank=(6, 6, 1))


def rows(folder: Path | None) -> Iterator[Sequence[Any]]:
    digits = load_digits()
    yield row("Digits", digits.images, digits.target, None, "multinomial", "accuracy", rank=6)
    yield row("Indian Pines", *datasets.pine_patches(), None, "multinomial", "accuracy", rank=(20, 2, 2))
    yield from mri(folder) if folder else ()


def official_adrenal(folder: Path) -> Iterator[Sequence[Any]]:
    for block in (2, 1):
        (x, y), (tested, labels) = (datasets.adrenal(folder, part, block) for part in ("train", "test"))
        ours = [ISLETClassifier(rank).fit(x, y).decision_function(tested) for rank in (3, 4, "auto")]
        features = components(torch.cat([x, tested]))
        theirs = peer("binomial", "auc").fit(features[: len(x)], y).decision_function(features[len(x) :])
        yield f"{64 // block}³", *(float(roc_auc_score(labels, each)) for each in (*ours, theirs))


def options(folder: Path) -> Iterator[Sequence[Any]]:
    for name, (x, y, covariates), family, metric in (
        ("SOOP NIHSS, 6 mm", datasets.coarse_soop(folder, target="nihss"), "gaussian", "r2"),
        ("SOOP Rankin ≥ 3, 6 mm", datasets.coarse_soop(folder, **datasets.RANKIN), "binomial", "auc"),
        ("Adrenal 32³", (*datasets.adrenal(folder, "train"), None), "gaussian", "auc"),
    ):
        folds = np.arange(len(y)) % 5
        yield name, *(scores(x, y, covariates, folds, metric, family=family, **each)[0] for each in VARIANTS)


def main(run: Run) -> None:
    header = ["data", "score", "rank", "ISLET", "rank auto", "ridge", "L2 logistic", "volume"]
    run.table("Pooled out-of-fold scores", header, rows(run.data))
    if run.data is None:
        run.say("\nThe MRI sets were skipped: give --data.")
        return
    header = ["size", "rank 3", "rank 4", "rank auto", "L2 logistic"]
    run.table("AdrenalMNIST3D, AUC on the official test set", header, official_adrenal(run.data))
    names = [", ".join(f"{key}={value}" for key, value in each.items()) for each in VARIANTS]
    run.table("Options at rank 3", ["data", *names], options(run.data))
