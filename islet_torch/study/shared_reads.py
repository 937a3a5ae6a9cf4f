"""Fitting the models of many folds on the same reads, and predicting their held-out samples."""

from collections.abc import Iterator, Sequence
from functools import partial
from math import prod
from typing import Any

import torch
from torch import Tensor

from islet_torch.data.nifti import NiftiDataset
from islet_torch.fitting import method
from islet_torch.fitting.lift import Fit
from islet_torch.fitting.options import Options
from islet_torch.fitting.progress import Task
from islet_torch.passes.requests import INNER_FOLDS, Origin, Partition
from islet_torch.passes.session import Job, run
from islet_torch.passes.sources import Slices, Source
from islet_torch.passes.stream import Stream
from islet_torch.passes.team import Team
from islet_torch.sketching.directions import Directions, sketch_size
from islet_torch.sketching.geometry import Geometry
from islet_torch.sketching.model import Model
from islet_torch.sketching.sketcher import Sketcher

CPU = torch.device("cpu")
# Repeats share their reads as far as their sums fit in this many bytes.
SUMS_BUDGET = 1.2e9

Candidate = tuple[Model, Options]


class LabelledImages:
    """A data set's images in order, with other responses and covariates beside them."""

    def __init__(self, images: NiftiDataset, scalars: Sequence[Tensor]) -> None:
        self._images, self._scalars = images, scalars
        self.sampler = range(len(images))

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        first = 0
        for x, *_ in self._images.loader():
            yield x, *(values[first : first + len(x)] for values in self._scalars)
            first += len(x)


def ordered_source(x: Any, y: Tensor, covariates: Tensor | None) -> Source:
    if isinstance(x, NiftiDataset):
        return Source(LabelledImages(x, [y] if covariates is None else [y, covariates]))
    return Source(Slices(x, y, covariates))


def fit_folds(
    source: Source, candidates: Sequence[Candidate], folds: Tensor, progress: bool
) -> tuple[Tensor, list[Fit]]:
    """Every candidate's out-of-fold outputs (candidates, repeats, samples, outputs), and its fit on all samples."""
    for model, options in candidates:
        options.check(model)
    inner = max(options.inner_folds(model) for model, options in candidates)
    count, model = int(folds.max()) + 1, candidates[0][0]
    outputs = torch.empty(len(candidates), *folds.shape, model.columns.outputs, dtype=torch.float64)
    step, final = (max(1, int(SUMS_BUDGET / (count * _fold_bytes(candidates, inner, folds.shape[1])))), list[Fit]())
    for first in range(0, len(folds), step):
        partitions = {repeat: Partition(inner, folds[repeat]) for repeat in range(first, min(first + step, len(folds)))}
        slots = [
            (index, repeat, fold) for index in range(len(candidates)) for repeat in partitions for fold in range(count)
        ]
        tasks = [Task(*candidates[index], partitions[repeat], fold) for index, repeat, fold in slots]
        tasks += [Task(*candidate, partitions[0]) for candidate in candidates if first == 0]
        job = partial(
            Job, partial(method.fit, tasks), "", model, candidates[0][1].family, source, CPU, progress=progress
        )
        fits = run(Team(CPU, distributed=False), job)
        final += fits[len(slots) :]
        held_out = [
            (fit, folds[repeat] == fold, outputs[index, repeat])
            for fit, (index, repeat, fold) in zip(fits, slots, strict=False)
        ]
        _predict(Stream(source, model, candidates[0][1].family, CPU, "auto", None), held_out)
    return outputs, final


def _fold_bytes(candidates: Sequence[Candidate], inner: int, samples: int) -> int:
    """About what one fold's sums take: its share of the probe, and every candidate's Gram matrices and rows."""
    model = candidates[0][0]
    sizes = [sketch_size(each.shape, options.start_rank(each), each.columns.outputs) for each, options in candidates]
    selections = 1 if inner == 1 else 1 + 2 * INNER_FOLDS
    return 4 * inner * model.columns.width * prod(model.shape) + sum(
        8 * size * (2 * size + samples) * selections for size in sizes
    )


def _predict(stream: Stream, held_out: Sequence[tuple[Fit, Tensor, Tensor]]) -> None:
    """In one read, write each fit's outputs for its mask of samples into its array (samples, outputs)."""
    model = stream.model
    geometry = Geometry(torch.ones(model.columns.outputs, dtype=torch.float64))
    sketchers = [
        Sketcher(Directions.at(fit.tucker, geometry, with_arms=False), model.dtype, CPU) for fit, _, _ in held_out
    ]
    zeros = torch.zeros(model.columns.width, dtype=torch.float64)
    for batch in stream.batches(Origin(None, zeros, zeros + 1, ()), with_keys=False):
        covariates = batch.scalars[:, 1 : 1 + model.columns.covariates]
        for sketcher, (fit, mask, outputs) in zip(sketchers, held_out, strict=True):
            rows = mask[batch.first : batch.first + len(batch.x)].nonzero()[:, 0]
            if len(rows):
                body = sketcher(batch.x, batch.fused, rows).double()
                outputs[batch.first + rows] = (
                    body @ fit.tucker.core.flatten(1).T + covariates[rows] @ fit.covariate_weight.T + fit.bias
                )
