"""A data module for a participants table and a folder of images."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch.utils.data import DataLoader

from islet_torch.data.images import Grid
from islet_torch.data.nifti import NiftiDataset
from islet_torch.data.participants import Participants, TableRules, read_participants
from islet_torch.data.splits import strata_of
from islet_torch.lightning.data_module import BaseDataModule, Form, Split, digest

Value = str | int | float


def _texts(values: Value | Sequence[Value] | None) -> list[str]:
    return [] if values is None else [str(values)] if isinstance(values, Value) else [str(value) for value in values]


class TableDataModule(BaseDataModule):
    """One image for each row of a table. With a fitted model, it reads new tables as the first was read."""

    def __init__(
        self,
        table: str,
        images: str,
        target: list[str] | str | None = None,
        *,
        positive: list[Value] | Value | None = None,
        covariates: list[str] | str | None = None,
        group: str | None = None,
        mask: str | None = None,
        downsample: int = 1,
        categorical: list[str] | str | None = None,
        missing: list[Value] | Value | None = None,
        replace: dict[Any, Value] | None = None,
        duplicates: Literal["error", "first", "drop"] = "error",
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
        validation_fraction: float = 0.1,
        test_fraction: float = 0.1,
        seed: int = 0,
        batch_size: int | None = None,
        num_workers: int = 0,
    ) -> None:
        """Name the table, the images and the columns.

        Args:
            table: a CSV, TSV or xlsx file.
            images: each row's image, with column names in braces: masks/{participant_id}.nii.gz.
            target: the column to predict, or several numeric ones. Text means classes.
            positive: the target's values that form the positive class.
            covariates: columns to use beside the image. Text is encoded as indicators.
            group: a column whose rows must not be split between training and evaluation.
            mask: an image outside which voxels are set to zero.
            downsample: average blocks of this many voxels along each axis.
            categorical: columns that hold categories although they look like numbers.
            missing: further values that mean "no value", such as -999.
            replace: cells to read as something else, such as {"89+": 92}.
            duplicates: for a repeated id, stop, keep its first row, or drop all its rows.
            decimal: the decimal mark, where the table does not show it.
            encoding: the table's text encoding, where it is not UTF-8, UTF-16 or Windows-1252.
            validation_fraction: the share of subjects for validation.
            test_fraction: the share of subjects for the test.
            seed: decides the split.
            batch_size: images in a batch; by default what fits in 32 MB.
            num_workers: DataLoader processes. With none, threads decode the images.
        """
        super().__init__(batch_size, num_workers)
        self._files = {"table": os.fspath(table), "images": os.fspath(images)}
        self._voxels: dict[str, Any] = {"mask": mask and os.path.abspath(mask), "downsample": downsample}
        swaps = {str(old): str(new) for old, new in (replace or {}).items()}
        self._rules = TableRules(
            _texts(target),
            _texts(positive),
            _texts(covariates),
            group,
            _texts(categorical),
            _texts(missing),
            swaps,
            duplicates,
            decimal,
            encoding,
        )
        self._split = Split(validation_fraction, test_fraction, seed)
        self._loaded: dict[tuple[bool, str], tuple[Participants, NiftiDataset]] = {}

    @property
    def participants(self) -> Participants:
        """The subjects with an image and every value, and the rows that were dropped."""
        return self._load()[0]

    @property
    def dataset(self) -> NiftiDataset:
        """The images of ``participants``."""
        return self._load()[1]

    @property
    def form(self) -> Form:
        subjects, y = self.participants, self.participants.y
        outputs = y.shape[1] if y is not None and y.ndim > 1 else None
        return Form(
            self.dataset.shape,
            len(subjects.covariate_names),
            outputs,
            len(subjects.classes) if subjects.classes else None,
        )

    def prediction_ids(self) -> dict[str, list[str]]:
        return self._load(labelled=False)[0].ids

    def _load(self, labelled: bool = True) -> tuple[Participants, NiftiDataset]:
        known = self._model_encoding
        key = labelled, digest(known)
        if key not in self._loaded:
            # A model that has just been fitted here brings back this module's own encoding.
            own = self._loaded.get((labelled, digest(None)))
            same = own is not None and labelled and (known or {}).items() >= self._describe(*own).items()
            self._loaded[key] = own if own and same else self._read(labelled, known)
        return self._loaded[key]

    def _read(self, labelled: bool, known: dict[str, Any] | None) -> tuple[Participants, NiftiDataset]:
        levels = grid = None
        if known:
            self._follow(known["arguments"])
            levels = known["levels"]
            grid = Grid(tuple(known["shape"]), np.array(known["affine"]), "the images that the model was fitted on")
        if labelled and not self._rules.target:
            raise ValueError("target is missing: name the column to predict")
        subjects = read_participants(self._files["table"], self._files["images"], self._rules, levels, labelled)
        rank_zero_info("\n".join(subjects.summary()))
        y = torch.zeros(len(subjects.paths)) if subjects.y is None else subjects.y
        return subjects, NiftiDataset(subjects.paths, y, subjects.covariates, grid=grid, **self._voxels)

    def _follow(self, fitted: dict[str, Any]) -> None:
        """Take from the model whatever gives its parameters their meaning, and refuse a contradiction."""
        own = asdict(self._rules) | self._voxels
        for name, unset in (("target", []), ("positive", []), ("covariates", []), ("downsample", 1)):
            if own[name] not in (unset, fitted[name]):
                raise ValueError(
                    f"the model was fitted with {name}={fitted[name]}, but the data has {own[name]}: leave {name} out"
                )
        self._rules = replace(self._rules, **{name: fitted[name] for name in ("target", "positive", "covariates")})
        self._voxels = {"mask": own["mask"] or fitted["mask"], "downsample": fitted["downsample"]}

    def _loader(self, part: str, **options: Any) -> DataLoader[Any]:
        subjects, images = self._load(labelled=part != "predict")
        indices = None
        if part != "predict":
            strata = strata_of(subjects.y, subjects.classes is not None)
            indices = self._indices(part, self._split, digest(list(subjects.ids.values())), strata, subjects.groups)
        return images.loader(self.batch_size, indices=indices, **options)

    def _settings(self) -> dict[str, Any]:
        return self._describe(*self._load())

    def _describe(self, subjects: Participants, images: NiftiDataset) -> dict[str, Any]:
        return {
            "arguments": self._files | asdict(self._rules) | self._voxels | asdict(self._split),
            "samples": digest(list(subjects.ids.values())),
            "levels": subjects.levels,
            "classes": subjects.classes,
            "shape": list(images.grid.shape),
            "affine": images.grid.affine.tolist(),
        }
