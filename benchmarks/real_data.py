"""Scores on real data, and the cost of a fit from NIfTI files. The MRI sets need ``--data``."""

import contextlib
import logging
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from tensorly.datasets import load_indian_pines
from threadpoolctl import threadpool_limits
from torch.utils.data import DataLoader

from benchmarks.harness import Run, isolated, peak_bytes, time_ratio, timed
from islet_torch import ISLETLayer
from islet_torch.lightning import TableDataModule
from islet_torch.sklearn import ISLETClassifier
from islet_torch.study import cross_validate

IMAGES = "masks/bwsr{participant_id}_lesion.nii.gz"
RANKIN: dict[str, Any] = {"target": "gs_rankin_6isdeath", "positive": [3, 4, 5, 6], "covariates": ["age", "sex"]}
VARIANTS: list[dict[str, Any]] = [
    {},
    {"passes": "auto"},
    {"whiten": True},
    {"sparse_modes": (0, 1, 2)},
    {"rank": "auto"},
]


def five_fold(x: Any, y: Any, covariates: Any = None, **options: Any) -> float:
    """The pooled score with sample i held out in fold i mod 5."""
    result = cross_validate(x, y, covariates, folds=np.arange(len(y)) % 5, **options)
    metrics = result.scores[result.best].metrics
    return metrics.get("auc", metrics.get("r2", 0.0))


def pine_patches(count: int = 2500) -> tuple[Any, Any]:
    """Labelled 5 × 5 patches of the Indian Pines scene (Baumgardner et al. 2015), every fourth band."""
    data = load_indian_pines()
    scene, labels = np.asarray(data.tensor, np.float32)[..., ::4], np.asarray(data.ticks[0])[2:-2, 2:-2]
    patches = np.lib.stride_tricks.sliding_window_view((scene - scene.mean((0, 1))) / scene.std((0, 1)), (5, 5), (0, 1))
    usable = (labels > 0) & (np.bincount(labels.ravel())[labels] >= 400)
    chosen = np.random.default_rng(0).permutation(usable.sum())[:count]
    return patches[usable][chosen], labels[usable][chosen]


def multi_class() -> Iterator[Sequence[Any]]:
    digits = load_digits()
    for name, (x, y), rank in (
        ("digits", (digits.images, digits.target), 6),
        ("Indian Pines", pine_patches(), (20, 2, 2)),
    ):
        folds = PredefinedSplit(np.arange(len(y)) % 5)
        search = GridSearchCV(LogisticRegression(max_iter=2000), {"C": [0.01, 0.1, 1]}, cv=3)
        baseline = make_pipeline(FunctionTransformer(lambda each: each.reshape(len(each), -1)), search)
        ours = cross_val_score(ISLETClassifier(rank), x, y, cv=folds)
        # NumPy's and SciPy's thread pools would fight over the cores.
        with threadpool_limits(1, "blas"):
            theirs = cross_val_score(baseline, x, y, cv=folds)
        yield name, rank, float(ours.mean()), float(theirs.mean())


def coarse_soop(folder: Path, **task: Any) -> tuple[Any, Any, Any]:
    """The lesion voxels in each whole block of 6³, with the targets and covariates."""
    data = TableDataModule(str(folder / "soop/participants.tsv"), IMAGES, downsample=6, **task)
    means = torch.cat([batch[0] for batch in data.dataset.loader()])
    return (216 * means[:, :-1, :-1, :-1]).round().byte(), data.participants.y, data.participants.covariates


def arrays(folder: Path) -> Iterator[Sequence[Any]]:
    adrenal = np.load(folder / "adrenal/adrenalmnist3d_64.npz")
    glands, labels = adrenal["train_images"], adrenal["train_labels"][:, 0]
    tasks = {
        "SOOP 6 mm, NIHSS, R²": partial(five_fold, *coarse_soop(folder, target="nihss")),
        "SOOP 6 mm, Rankin ≥ 3, AUC": partial(five_fold, *coarse_soop(folder, **RANKIN), family="binomial"),
        "Adrenal 64³, training set, AUC": partial(five_fold, glands, labels, family="binomial"),
    }
    for name, task in tasks.items():
        yield name, *(task(**options) for options in VARIANTS)


def official_adrenal(folder: Path) -> float:
    adrenal, layer = (
        np.load(folder / "adrenal/adrenalmnist3d_64.npz"),
        ISLETLayer((64, 64, 64), 4).requires_grad_(False),
    )
    layer.fit(adrenal["train_images"], adrenal["train_labels"], family="binomial")
    return float(roc_auc_score(adrenal["test_labels"], layer(torch.tensor(adrenal["test_images"]))))


def command(*words: str) -> float:
    return timed(subprocess.run, [sys.executable, "-m", "islet_torch", *words], check=True, capture_output=True)[0]


def _study_peak(words: list[str]) -> int:
    from islet_torch.cli import main

    with contextlib.redirect_stdout(None):
        main(words)
    return peak_bytes()


def full_size(folder: Path) -> Iterator[Sequence[Any]]:
    table = str(folder.resolve() / "soop/participants.tsv")
    nihss, rankin = TableDataModule(table, IMAGES, "nihss"), TableDataModule(table, IMAGES, **RANKIN)
    subjects, images = rankin.participants, rankin.dataset
    yield "NIHSS, R²", five_fold(nihss.dataset, nihss.participants.y)
    yield "Rankin ≥ 3, AUC", five_fold(images, subjects.y, subjects.covariates, family="binomial")

    def plain_loop() -> None:
        for path in nihss.participants.paths:
            nibabel.load(path).get_fdata()

    layer = ISLETLayer(images.shape, 3)
    for name, loader in (
        ("its own loader", nihss.dataset.loader()),
        ("a plain DataLoader", DataLoader(nihss.dataset, 4)),
    ):
        yield f"a fit through {name}, over a loop of get_fdata", time_ratio(partial(layer.fit, loader), plain_loop, 1)

    fit = partial(ISLETLayer(images.shape, 3, n_covariates=2).fit, images.loader(), family="binomial")
    study = partial(cross_validate, images, subjects.y, subjects.covariates, family="binomial")
    yield "cross_validate over layer.fit", time_ratio(study, fit, 2)
    with tempfile.TemporaryDirectory() as scratch:
        cv = ["cv", "--table", table, "--images", IMAGES, "--out", scratch, "--overwrite", "--target", RANKIN["target"]]
        cv += ["--positive", "3", "4", "5", "6", "--covariates", "age", "sex"]
        config = str(Path(__file__).parent.parent / "configs/mri_classification.yaml")
        once = ["fit", "--config", config, "--data.table", table, "--trainer.default_root_dir", scratch]
        yield "islet cv over islet fit", time_ratio(partial(command, *cv), partial(command, *once), 1)
        yield "islet cv, peak GB", isolated(_study_peak, cv) / 1e9


def main(run: Run) -> None:
    run.table("Five-fold accuracy", ["data", "rank", "ISLET", "L2 logistic on every entry"], multi_class())
    if run.data is None:
        run.say("\nThe MRI sets were skipped: give --data.")
        return
    # Each table's account of its dropped rows would interrupt the results.
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    names = [", ".join(f"{key}={value}" for key, value in options.items()) or "default" for options in VARIANTS]
    run.table("Five-fold scores at rank 3", ["data", *names], arrays(run.data))
    run.table("AdrenalMNIST3D at rank 4", ["official test AUC"], [[official_adrenal(run.data)]])
    run.table("The full-size SOOP files at rank 3", ["measure", "value"], full_size(run.data))
