"""A fit that saves its progress after each pass, and carries on from there."""

import os
import zipfile
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from islet_torch.fitting import method
from islet_torch.fitting.importance.course import Course
from islet_torch.fitting.importance.panel import Verdict
from islet_torch.fitting.importance.rank_search import RankSearch
from islet_torch.fitting.importance.step import Step
from islet_torch.fitting.importance.uncertainty import Tangent
from islet_torch.fitting.learned.basis import WideBasis
from islet_torch.fitting.lift import Fit
from islet_torch.fitting.progress import Answer, Progress, Task
from islet_torch.fitting.report import PassRecord
from islet_torch.passes.requests import Census, Data, Origin
from islet_torch.sketching.directions import Directions
from islet_torch.sketching.geometry import Geometry
from islet_torch.sketching.moments import Columns, Moments
from islet_torch.sketching.probe import Probe
from islet_torch.sketching.subspace import Subspace
from islet_torch.solvers.problem import Solution
from islet_torch.state import FORMAT_VERSION, check_version
from islet_torch.tucker.algebra import Tucker

# The only classes that a file can name. Their names and fields are part of the saved format.
KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Progress, Course, WideBasis, Answer, Verdict, Step, Tangent, RankSearch, PassRecord, Census, Origin),
        *(Solution, Subspace, Directions, Geometry, Probe, Moments, Columns, Tucker),
    )
}
ADVICE = "give another path as resume, or delete the file to start again"


@dataclass(frozen=True)
class ProgressFile:
    """The file of the fit that has these ``settings``. Only the leading process reads or writes it."""

    path: Path
    settings: str

    def fit(self, task: Task, data: Data, init: Tensor | None, split: bool) -> list[Fit]:
        saved = self._load()
        self._partial.touch()
        self._partial.unlink()
        known = None

        def keep(progress: Progress) -> None:
            nonlocal known
            if known is not None and not _same_samples(known, data.census):
                raise ValueError(
                    f"{self.path} holds the progress of a fit on other data (of {known.samples:,} samples, where "
                    f"these are {data.census.samples:,}), or the samples change from pass to pass: {ADVICE}"
                )
            known = None
            # Before the data itself has been read, nothing could show that a later run has the same.
            if not progress.finished and data.census.samples:
                self._save((progress, data.origin, data.census))

        if saved is None:
            progress = method.begin([task], data, init, split)[task]
            keep(progress)
        else:
            progress, data.origin, known = saved
        return method.finish({task: progress}, data, keep)

    @property
    def _partial(self) -> Path:
        return self.path.with_name(f".{self.path.name}.partial")

    def _save(self, state: tuple[Progress, Origin, Census]) -> None:
        content = {"format_version": FORMAT_VERSION, "settings": self.settings, "progress": _plain(state)}
        try:
            with open(self._partial, "wb") as file:
                torch.save(content, file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(self._partial, self.path)
        finally:
            self._partial.unlink(missing_ok=True)

    def _load(self) -> tuple[Progress, Origin, Census] | None:
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ValueError(f"resume must name a file in a folder that exists; got {self.path}")
        if not self.path.exists():
            return None
        damaged = ValueError(f"{self.path} is damaged, or is not the progress of a fit: {ADVICE}")
        try:
            # Torch writes checksums, but does not compare them.
            with zipfile.ZipFile(self.path) as archive:
                if archive.testzip():
                    raise damaged
            content = torch.load(self.path, map_location="cpu", weights_only=True)
            version = int(content["format_version"])
        except Exception as error:
            raise damaged from error
        check_version(version)
        try:
            settings, (progress, origin, census) = content["settings"], _built(content["progress"])
        except (LookupError, TypeError, ValueError) as error:
            raise damaged from error
        if settings != self.settings:
            raise ValueError(
                f"{self.path} holds the progress of a fit with other options, or another layer or backbone: {ADVICE}. "
                f"It has {settings}, and this fit has {self.settings}"
            )
        return progress, origin, census


def _same_samples(before: Census, after: Census) -> bool:
    same_weight = abs(before.weight - after.weight) <= 1e-9 * before.weight
    return same_weight and (before.samples, before.signature) == (after.samples, after.signature)


def _plain(value: Any) -> Any:
    """A value in the types that load with ``weights_only=True``."""
    if (kind := type(value).__name__) in KINDS:
        return {"kind": kind, "fields": {each.name: _plain(getattr(value, each.name)) for each in fields(value)}}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    return float(value) if isinstance(value, float) else value


def _built(value: Any) -> Any:
    if isinstance(value, dict):
        return KINDS[value["kind"]](**{name: _built(each) for name, each in value["fields"].items()})
    return type(value)(map(_built, value)) if isinstance(value, list | tuple) else value
