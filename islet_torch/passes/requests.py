"""What the method can ask of the data. This is all that it knows of the machinery."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from islet_torch.sketching.directions import Directions
from islet_torch.solvers.logistic_problem import RowRequest

INNER_FOLDS = 4

Groups = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Partition:
    """Numbers the samples by group: an outer fold, given by position, times an inner one, by content.

    Attributes:
        inner: the number of folds that a fit holds out to judge its own steps.
        outer: (samples,), each sample's fold in a cross-validation. Its loader must keep its order.
    """

    inner: int = 1
    outer: Tensor | None = None

    @property
    def count(self) -> int:
        return self.inner * (1 if self.outer is None else int(self.outer.max()) + 1)

    def groups(self, positions: Tensor, keys: Tensor | None) -> Tensor:
        """The group of the samples at these ``positions`` of a pass. Without keys, its first inner one."""
        outer = torch.zeros_like(positions) if self.outer is None else self.outer[positions]
        if self.inner == 1 or keys is None:
            return outer * self.inner
        return outer.to(keys.device) * self.inner + keys % self.inner

    def without(self, held_out: int | None) -> Groups:
        """The groups outside one outer fold."""
        return tuple(group for group in range(self.count) if group // self.inner != held_out)

    def inner_splits(self, groups: Groups) -> list[tuple[Groups, Groups]]:
        """For each inner fold, the training and held-out groups among these."""
        return [
            (tuple(g for g in groups if g % self.inner != fold), tuple(g for g in groups if g % self.inner == fold))
            for fold in range(self.inner if self.inner > 1 else 0)
        ]


@dataclass(frozen=True)
class Origin:
    """What is subtracted from every sample, so that sums do not cancel.

    Attributes:
        x: (*shape) if the inputs have a large offset.
        scalars: (columns,), subtracted from the scalar columns.
        units: (columns,), the size of each scalar column.
        signature: identifies the samples that it was taken from.
    """

    x: Tensor | None
    scalars: Tensor
    units: Tensor
    signature: tuple[int, ...]


@dataclass(frozen=True)
class ProbeRequest:
    """The first pass's sums, for each group of a partition."""

    partition: Partition
    whiten: bool

    @property
    def needs_keys(self) -> bool:
        return self.partition.inner > 1


@dataclass(frozen=True, eq=False)
class SketchRequest:
    """The moments of the sketches, for each selection of groups.

    Attributes:
        keep_rows: whether each process also keeps its rows, as a logistic fit needs.
        residual_core: (outputs, *rank). If given, the first selection is also probed, with the
            residuals of this core in place of the responses.
    """

    partition: Partition
    selections: Sequence[Groups]
    directions: Directions
    keep_rows: bool
    residual_core: Tensor | None

    @property
    def needs_keys(self) -> bool:
        """Only a shadow fit, with its training and held-out selections, tells the inner folds apart."""
        return len(self.selections) > 1


Request = ProbeRequest | SketchRequest


class Data(Protocol):
    """The samples of all processes, as the method sees them."""

    origin: Origin

    def read(self, requests: Sequence[Request], probe_data: bool = False) -> dict[Request, list[Tensor]]:
        """One pass, and each request's sums."""

    def ask(self, request: SketchRequest, selection: int, question: RowRequest) -> list[Tensor]:
        """Sums over the rows that the last pass kept for one selection."""
