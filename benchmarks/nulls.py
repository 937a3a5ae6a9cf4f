"""Studies in which the images say nothing about the outcome, and one in which a region does."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

SHAPE = (7, 7, 6)


class Study(NamedTuple):
    x: Any
    y: Any
    options: dict[str, Any]


# From a number of images and a generator, those images.
Draw = Callable[[int, np.random.Generator], Any]


def balls(count: int, random: np.random.Generator) -> Any:
    """Lesions of skewed sizes, at random places."""
    grid = np.indices(SHAPE).transpose(1, 2, 3, 0)
    centres, radii = random.uniform(0, 1, (count, 1, 1, 1, 3)) * SHAPE, 1 + random.gamma(2, 0.5, (count, 1, 1, 1))
    return (np.linalg.norm(grid + 0.5 - centres, axis=-1) < radii).astype(np.float32)


def independent(draw: Draw, random: np.random.Generator, count: int = 200) -> dict[str, Study]:
    x, noise = draw(count, random), random.standard_normal(count)
    volume = x.sum((1, 2, 3)).astype(float)
    size, controlled = (np.cbrt(volume) - np.cbrt(volume).mean()) / np.cbrt(volume).std(), {"control_volume": True}
    age, years = size + 0.3 * random.standard_normal(count), random.uniform(-1.7, 1.7, count)
    bend = years + 0.8 * years**2
    aged = x + 0.1 * bend[:, None, None, None] * random.standard_normal(x.shape[1:])
    many, skewed = draw(4 * count, random), random.exponential(size=4 * count)
    chance = np.where((skewed > 1) & (many.sum((1, 2, 3)) > np.median(volume)), 1, 0.2)
    enrolled = random.random(4 * count) < chance
    return {
        "plain noise": Study(x, noise, {}),
        "skewed noise": Study(x, np.exp(noise), {}),
        "images that echo a covariate": Study(x, age + noise, {"covariates": age}),
        "noise that grows with lesion size": Study(x, noise * volume, {}),
        "outcome in proportion to volume": Study(x, volume / volume.std() + noise, controlled),
        "outcome along the logarithm of volume": Study(x, np.log(volume) / np.log(volume).std() + noise, controlled),
        "quadratic age": Study(aged, bend + noise, {"covariates": years}),
        "logistic link": Study(x, 1.0 * (random.logistic(size=count) < 2 * size), controlled | {"family": "binomial"}),
        "Poisson link": Study(x, 1.0 * random.poisson(np.exp(1.5 + size / 2)), controlled | {"family": "poisson"}),
        "weights": Study(many[enrolled], skewed[enrolled], {"sample_weight": 1 / chance[enrolled]}),
    }


def grouped(draw: Draw, random: np.random.Generator, count: int, each: int) -> dict[str, Study]:
    """``count`` groups of ``each`` samples."""
    groups, time = np.repeat(np.arange(count), each), np.tile(np.linspace(-2, 2, each), count)
    start, trend = draw(count, random)[groups], draw(count, random)[groups] - draw(count, random)[groups]
    (level, slope, age), noise = random.standard_normal((3, count))[:, groups], random.standard_normal(len(groups))
    jitter, blocks = 0.1 * random.standard_normal(start.shape), np.arange(len(groups)) * 4 // each
    labels = np.concatenate([random.permutation(4) % 2 for _ in range(count)])[blocks]
    in_blocks, options = start + draw(4 * count, random)[blocks] + jitter, {"groups": groups}
    return {
        "repeated scans": Study(start + jitter, level + 0.2 * noise, options),
        "repeated scans and each subject's age": Study(
            start + jitter, level + age + 0.2 * noise, options | {"covariates": age}
        ),
        "blocks within runs": Study(in_blocks, 1.0 * labels, options),
        "a trend in each subject": Study(
            start + 0.3 * time[:, None, None, None] * trend + jitter,
            level + 0.5 * (time * slope + noise),
            options | {"covariates": time},
        ),
    }


def planted(masks: Any, random: np.random.Generator, count: int = 200) -> tuple[Study, Any]:
    """A study in which the damage to one small region explains half of the outcome, and that region."""
    places, flat = np.indices(masks.shape[1:]).reshape(3, -1).T, masks.reshape(len(masks), -1)
    region = np.abs(places - places[random.choice(np.flatnonzero((flat > 0.25).mean(0) > 0.04))]).sum(1) <= 1
    rows = random.choice(len(masks), count, replace=False)
    load = flat[rows][:, region].mean(1)
    return Study(masks[rows], load / load.std() + random.standard_normal(count), {}), region
