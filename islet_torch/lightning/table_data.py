"""A data module for a participants table and a folder of images."""

import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch.utils.data import DataLoader

from islet_torch.data.images import Grid
from islet_torch.data.nifti import NiftiDataset
from islet_torch.data.participants import Participants, TableRules, read_participants
from islet_torch.data.regridding import packed, read_mask, unpacked
from islet_torch.data.splits import strata_of
from islet_torch.data.volume import GLANCE
from islet_torch.lightning.data_module import SCALING, BaseDataModule, Form, Split, digest, followed

Value = str | int | float
# What a fitted model decides for later tables, each with the value that means "not given".
FOLLOWED: dict[str, Any] = {"target": [], "positive": [], "covariates": [], "downsample": 1, **SCALING}


def _text(value: Value | None) -> str | None:
    """A config's reader takes a name such as 1e3 for a number, and refuses it unless numbers are allowed."""
    return None if value is None else str(value)


def _texts(values: Value | Sequence[Value] | None) -> list[str]:
    return [] if values is None else [str(values)] if isinstance(values, Value) else [str(value) for value in values]


class TableDataModule(BaseDataModule):
    """One image for each row of a table. With a fitted model, it reads new tables as the first was read."""

    # Set by the command line if the image pattern comes from a checkpoint, and the table does not.
    inherited = False
    _inherited_also = False
    _also: Sequence[str] = ()

    def __init__(
        self,
        table: str,
        images: str,
        target: list[Value] | Value | None = None,
        *,
        positive: list[Value] | Value | None = None,
        covariates: list[Value] | Value | None = None,
        group: Value | None = None,
        mask: str | None = None,
        downsample: int = 1,
        categorical: list[Value] | Value | None = None,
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
        sheet: Value | None = None,
        weight: Value | None = None,
        normalize: bool = False,
        control_volume: bool | Literal["cube root", "total"] = False,
        also_images: list[str] | str | None = None,
    ) -> None:
        """Name the table, the images and the columns.

        Args:
            table: a text table or a workbook.
            images: each row's image, with column names in braces: masks/{participant_id}.nii.gz. Or one
                4-D image or .npy stack, with a volume for each row.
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
            sheet: the workbook's sheet; by default the first visible one that has the columns.
            weight: a column of sample weights.
            normalize: scale each image to unit norm.
            control_volume: add each image's total (for masks, its cube root) as the last covariate.
            also_images: the patterns of further contrasts on the same grid. They become one more mode, the last.
        """
        super().__init__(batch_size, num_workers)
        self._files = {"table": os.fspath(table), "images": os.fspath(images)}
        self._also = [
            os.fspath(each)
            for each in ([also_images] if isinstance(also_images, str | os.PathLike) else also_images or ())
        ]
        self._voxels: dict[str, Any] = {"mask": mask and os.fspath(mask), "downsample": downsample}
        self._voxels |= {"normalize": normalize, "control_volume": control_volume}
        swaps = {str(old): str(new) for old, new in (replace or {}).items()}
        self._rules = TableRules(
            _texts(target),
            _texts(positive),
            _texts(covariates),
            _text(group),
            _texts(categorical),
            _texts(missing),
            swaps,
            duplicates,
            decimal,
            encoding,
            _text(sheet),
            _text(weight),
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
            len(subjects.covariate_names) + bool(self.dataset.scaling.measure),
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
        settings, levels, grid = followed(asdict(self._rules) | self._voxels, known, FOLLOWED), None, None
        if known:
            source, levels = "the images that the model was fitted on", known["levels"]
            codes = (2 * known.get("oriented", True), 0)
            grid = Grid(
                tuple(known["shape"]), np.array(known["affine"]), source, codes, spatial=known.get("spatial", True)
            )
            fitted = known["arguments"].get("also_images") or []
            self._also, self._inherited_also = self._also or fitted, bool(fitted) and self._also in ([], fitted)
            if len(self._also) != len(fitted):
                raise ValueError(
                    f"the model was fitted on {1 + len(fitted)} contrasts: give {len(fitted)} with --also-images"
                )
            settings["mask"] = settings["mask"] or known["arguments"]["mask"]
        self._voxels = {name: settings.pop(name) for name in self._voxels}
        self._rules = TableRules(**settings)
        if labelled and not self._rules.target:
            raise ValueError("target is missing: name the column to predict")
        # A model that knows no "content" was split by the given groups alone, and its test must stay the same.
        by_person = known is None or "content" in known
        subjects = read_participants(
            self._files["table"], self._files["images"], self._rules, levels, labelled, by_person, self._also
        )
        if known:
            self._check_cohort(subjects, known)
        rank_zero_info("\n".join(subjects.summary()))
        images = NiftiDataset(
            subjects.paths if subjects.volumes is None else subjects.paths[0],
            torch.zeros(len(subjects.paths)) if subjects.y is None else subjects.y,
            subjects.covariates,
            grid=grid,
            volumes=subjects.volumes,
            sample_weight=subjects.weights,
            also=[each if subjects.volumes is None else each[0] for each in subjects.also],
            **self._voxels | {"mask": self._mask(known, grid)},
        )
        images.groups = subjects.groups
        return subjects, images

    def _mask(self, known: dict[str, Any] | None, grid: Grid | None) -> Any:
        """A model brings its own mask, unless another file is named. A mask is known by its content."""
        path = self._voxels["mask"]
        if not known or grid is None or not path:
            return path
        fitted, same_path = known.get("mask"), path == known["arguments"]["mask"]
        if not fitted and not same_path and not known["arguments"]["mask"]:
            rank_zero_warn(f"the model was fitted without a mask, so the mask {path} changes what it predicts")
        if not fitted:
            return path
        if not same_path and packed(read_mask(path, grid)[0]) != fitted:
            rank_zero_warn(f"the mask {path} differs from the one that the model was fitted with: leave --mask out")
        with suppress(ValueError, OSError):
            if same_path and packed(read_mask(path, grid)[0]) != fitted:
                rank_zero_warn(
                    f"{path} is no longer the mask that the model was fitted with, so the model's own is used"
                )
        return unpacked(fitted) if same_path else path

    def _check_cohort(self, subjects: Participants, known: dict[str, Any]) -> None:
        """Another cohort often has the same ids, and the saved pattern would then find the training images."""
        table, files = self._files["table"], set(known.get("files", ()))
        place = known.get("table_digest") or digest(os.path.realpath(known.get("table", known["arguments"]["table"])))
        if digest(os.path.realpath(table)) == place:
            return
        seen = sum(_stamp(path) in files for path in subjects.paths)
        seen = seen if files else len(subjects.paths) * (known["samples"] == _identity(subjects)["samples"])
        home = os.path.dirname(os.path.realpath(table))
        beside = os.path.realpath(subjects.folder) == home and not os.path.isabs(self._files["images"])
        if self.inherited and seen and (subjects.volumes is not None or not beside):
            raise ValueError(
                f"the checkpoint's pattern {self._files['images']} leads from {table} to images that the model was "
                f"fitted on, such as {os.path.abspath(subjects.paths[0])}: name this table's own with --images"
            )
        for pattern, paths in zip(self._also, subjects.also, strict=True):
            if self._inherited_also and sum(_stamp(path) in files for path in paths) > seen:
                raise ValueError(
                    f"the checkpoint's pattern {pattern} leads from {table} to images that the model was fitted on: "
                    "name "
                    "this table's own with --also-images"
                )
        if seen and files:
            rank_zero_warn(f"{seen} of the {len(subjects.paths)} images of {table} were among those of the fit")

    def _loader(self, part: str, **options: Any) -> DataLoader[Any]:
        subjects, images = self._load(labelled=part != "predict")
        indices = None
        if part != "predict":
            strata = strata_of(subjects.y, subjects.classes is not None)
            indices = self._indices(part, self._split, _identity(subjects), strata, subjects.groups)
        return images.loader(self.batch_size, indices=indices, **options)

    def _settings(self) -> dict[str, Any]:
        return self._describe(*self._load())

    def _describe(self, subjects: Participants, images: NiftiDataset) -> dict[str, Any]:
        voxels = self._voxels | images.scaling.arguments | ({"also_images": list(self._also)} if self._also else {})
        return {
            "arguments": self._files | asdict(self._rules) | voxels | asdict(self._split),
            **_identity(subjects),
            "table_digest": digest(os.path.realpath(self._files["table"])),
            "mask": None if images.mask is None else packed(images.mask),
            "oriented": images.grid.oriented,
            "files": sorted({_stamp(path) for paths in (subjects.paths, *subjects.also) for path in paths}),
            "levels": subjects.levels,
            "classes": subjects.classes,
            "shape": list(images.grid.shape),
            "affine": images.grid.affine.tolist(),
            "spatial": images.grid.spatial,
        }


def _identity(subjects: Participants) -> dict[str, str]:
    """The ids, and the beginnings of the first files: a copy of a cohort is the same cohort."""
    sums = []
    for path in list(dict.fromkeys(subjects.paths))[:GLANCE]:
        with open(path, "rb") as file:
            sums.append(zlib.crc32(file.read(2**24)))
    return {"samples": digest(list(subjects.ids.values())), "content": digest(sums)}


def _stamp(path: str) -> str:
    status = os.stat(path)
    return digest((os.path.realpath(path), status.st_size, status.st_mtime_ns))[:12]
