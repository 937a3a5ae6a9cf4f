"""The cost of many classes, beside scikit-learn."""

import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from sklearn.linear_model import LogisticRegression

from benchmarks import datasets
from benchmarks.harness import Run, isolated, peak_bytes, timed
from islet_torch import ISLETLayer
from islet_torch.sklearn import ISLETClassifier


def _growth(folder: str) -> int:
    x, y = torch.load(f"{folder}/fashion.pt")
    before = peak_bytes()
    ISLETClassifier("auto").fit(x.numpy(), y.numpy())
    return peak_bytes() - before


def fashion(folder: str) -> Iterator[Sequence[Any]]:
    (x, y), (tested, labels) = datasets.fashion("train"), datasets.fashion("t10k")
    ISLETClassifier("auto").fit(x[:6000], y[:6000])
    few, _ = timed(ISLETClassifier("auto").fit, x[:6000], y[:6000])
    seconds, ours = timed(ISLETClassifier("auto").fit, x, y)
    with warnings.catch_warnings(action="ignore"):
        unit, theirs = timed(LogisticRegression().fit, x.reshape(len(x), -1), y)
    yield "time over that of LogisticRegression", seconds / unit
    yield "test accuracy", float(ours.score(tested, labels))
    yield "that of LogisticRegression", float(theirs.score(tested.reshape(len(tested), -1), labels))
    yield "time over that for 6,000 images", seconds / few
    torch.save((torch.from_numpy(x), torch.from_numpy(y)), path := f"{folder}/fashion.pt")
    yield "peak GB beyond the data", isolated(_growth, folder) / 1e9
    os.remove(path)


def options() -> Iterator[Sequence[Any]]:
    torch.manual_seed(0)
    x, truth = torch.randn(3000, 8, 8, 8, 8), ISLETLayer((8,) * 4, 2, out_features=4).requires_grad_(False)
    y = (8 * truth(x)).softmax(1).multinomial(1)[:, 0]
    for each in ({}, {"lasso": "auto"}, {"sparse_modes": (0, 1)}):
        layer = ISLETLayer((8,) * 4, "auto", out_features=4)
        seconds, _ = timed(layer.fit, x[:1500], y[:1500], family="multinomial", **each)
        yield each or "default", seconds, float((layer(x[1500:]).argmax(1) == y[1500:]).float().mean())


def main(run: Run) -> None:
    run.table("Four classes, 8⁴, n = 1500, rank auto", ["options", "seconds", "held-out accuracy"], options())
    if datasets.FASHION.is_dir():
        run.table("Fashion-MNIST, 60,000 images, rank auto", ["measure", "value"], fashion(str(run.out)))
    else:
        run.say("\nFashion-MNIST was skipped: install Debian's dataset-fashion-mnist.")
