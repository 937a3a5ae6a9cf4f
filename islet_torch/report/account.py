"""Everything that is told of one study."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from islet_torch.data.images import Array
from islet_torch.data.nifti import NiftiDataset
from islet_torch.data.participants import Participants
from islet_torch.study.design import Design
from islet_torch.study.result import CrossValidation

MAPS = ("coefficient", "pattern", "zmap", "zmap_thresholded")
MOST_PICTURED = 12


@dataclass(frozen=True)
class Account:
    """``anatomy`` is the user's background, on the images' grid."""

    result: CrossValidation
    subjects: Participants
    images: NiftiDataset
    targets: Sequence[str]
    anatomy: Array | None
    notes: Sequence[str]
    command: str

    @property
    def design(self) -> Design:
        assert self.result.design is not None
        return self.result.design

    @property
    def outputs(self) -> list[str]:
        """The name of each output."""
        classes, target = self.subjects.classes, self.targets[0]
        if classes is None or classes == ["negative", "positive"]:
            return list(self.targets)
        return [f"{target} = {name}" for name in classes[len(classes) == 2 :]]

    @cached_property
    def maps(self) -> dict[str, Array]:
        """Those of ``MAPS`` that there are, on the files' own grid. Several outputs are the last axis."""
        images, coefficient, maps = self.images, self.result.layer.coefficient(), self.result.maps
        others = () if maps is None else (maps.pattern, maps.z, maps.thresholded)
        arrays = [
            images.weights_on_grid(coefficient),
            *(images.on_grid(each.reshape_as(coefficient)) for each in others),
        ]
        return dict(zip(MAPS, arrays, strict=False))

    def map_of(self, name: str, output: int) -> Array:
        return self.maps[name] if self.result.layer.out_features is None else self.maps[name][..., output]

    @cached_property
    def background(self) -> Array | None:
        """The anatomy, or else the mean image. A matrix has neither."""
        images, maps = self.images, self.result.maps
        if not images.grid.spatial or len(images.shape) < 3:
            return None
        if self.anatomy is not None:
            return self.anatomy
        mean = maps.mean if maps else images.glance().to(torch.float32).mean(0)
        return np.asarray(images.on_grid(mean))
