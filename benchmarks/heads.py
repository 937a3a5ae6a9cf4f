"""Heads on ResNet-50 and DINOv2 beside linear probes, on scenes made of Fashion-MNIST. It downloads both models."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset
from transformers import AutoModel

from benchmarks import datasets, tasks
from benchmarks.harness import Run, timed
from islet_torch.lightning import ISLETClassifier

MODELS = {"ResNet-50": "microsoft/resnet-50", "DINOv2": "facebook/dinov2-small"}
KINDS = {"class": "multiclass", "position": "regression", "left or right": "binary"}
MANY, FEW, TESTED = 1200, 200, 500
SCENE, ITEM, SHOES = 112, 48, (5, 7, 9)


def scenes(part: str, count: int) -> tuple[Tensor, dict[str, Any]]:
    """Pictures of a shoe and another item that do not touch. The tasks: that item's class, and where the shoe is."""
    (images, labels), random = datasets.fashion(part), np.random.default_rng(count)
    corners = random.integers(0, SCENE - ITEM + 1, (20 * count, 2, 2))
    apart = np.abs(corners[:, 0] - corners[:, 1])
    corners = corners[(apart.max(1) >= ITEM) & (apart[:, 1] >= 4)][:count]
    pictures = torch.zeros(count, 1, SCENE, SCENE)
    for which in (0, 1):
        chosen = random.permutation(np.flatnonzero(np.isin(labels, SHOES, invert=bool(which))))[:count]
        items = torch.nn.functional.interpolate(torch.from_numpy(images[chosen, None]), ITEM, mode="bilinear")
        for picture, item, (row, column) in zip(pictures, items, corners[:, which], strict=True):
            picture[:, row : row + ITEM, column : column + ITEM] = item
    classes, left = np.unique(labels[chosen], return_inverse=True)[1], corners[:, 0, 1] < corners[:, 1, 1]
    targets = dict(zip(KINDS, (classes, corners[:, 0].astype(np.float32), left.astype(int)), strict=True))
    # Both models expect ImageNet's scaling.
    mean, spread = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    return (pictures - mean) / spread, targets


def pooled(features: Any) -> Any:
    """A map's mean over places; or the first token beside the mean of the others."""
    return features.mean((2, 3)) if features.ndim == 4 else np.hstack([features[:, 0], features[:, 1:].mean(1)])


def compared(x: Any, y: Any, tested: Any, truth: Any, kind: str) -> list[float]:
    """The scores of ISLET, the pooled probe and the flat one; and ISLET's time over the flat probe's."""
    (seconds, ours), (unit, flat) = (timed(method, x, y, tested, kind) for method in (tasks.islet, tasks.ridge))
    probes = [tasks.ridge(pooled(x), y, pooled(tested), kind)]
    if kind != "regression":
        size = pooled(x).var(0).sum() ** 0.5
        probes.append(tasks.logistic(pooled(x) / size, y, pooled(tested) / size, kind))
    best = max(tasks.score(truth, each, kind) for each in probes)
    return [tasks.score(truth, ours, kind), best, tasks.score(truth, flat, kind), seconds / unit, seconds]


def heads() -> Iterator[Sequence[Any]]:
    (pictures, targets), (others, truths) = scenes("train", MANY), scenes("t10k", TESTED)
    for title, name in MODELS.items():
        network = AutoModel.from_pretrained(name).eval()

        def features(images: Tensor, network: Any = network) -> Any:
            with torch.inference_mode():
                return torch.cat([network(each).last_hidden_state for each in images.split(50)]).numpy()

        (unit, x), tested = timed(features, pictures), features(others)
        for task, kind in KINDS.items():
            for count in (MANY, FEW):
                *found, seconds = compared(x[:count], targets[task][:count], tested, truths[task], kind)
                yield f"{title}, {task}", count, *found, seconds / (unit * count / MANY)


def fine_tuning() -> Iterator[Sequence[Any]]:
    """The defaults with the backbone training too, for three epochs on 400 images and with no validation."""
    (x, y), (tested, truths) = scenes("train", 400), scenes("t10k", TESTED)
    loader = DataLoader(TensorDataset(x, torch.from_numpy(y["class"])), 32, shuffle=True)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    for title, name in MODELS.items():
        torch.manual_seed(0)
        network, accuracies = AutoModel.from_pretrained(name), []
        shape = network(x[:1]).last_hidden_state.shape[1:]
        module = ISLETClassifier(shape, "auto", n_classes=7, backbone=network, fine_tune=True, train_backbone=True)
        for epochs in (0, 3):
            Trainer(max_epochs=epochs, **quiet).fit(module, loader)
            with torch.no_grad():
                chosen = torch.cat([module.eval()(each).argmax(1) for each in tested.split(50)])
            accuracies.append(float(np.mean(chosen.numpy() == truths["class"])))
            module.train()
        yield title, *accuracies


def main(run: Run) -> None:
    if not datasets.FASHION.is_dir():
        run.say("\nThe heads were skipped: install Debian's dataset-fashion-mnist.")
        return
    header = [
        "task",
        "images",
        "ISLET",
        "pooled probe",
        "flat probe",
        "time over the flat probe's",
        "over the backbone's",
    ]
    with warnings.catch_warnings(action="ignore"):
        run.table(f"Accuracy, R² or AUC on {TESTED} test images", header, heads())
        run.table("Accuracy on the class", ["backbone", "closed form", "fine-tuned"], fine_tuning())
