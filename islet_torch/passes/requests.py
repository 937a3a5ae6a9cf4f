"""What the method can ask of the data. This is all that it knows of the machinery."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from islet_torch.sketching.covariances import Fibres, ModeCovariances
from islet_torch.sketching.directions import Directions
from islet_torch.sketching.moments import Rows

INNER_FOLDS = 4
# Groups are dealt to folds by their keys modulo this. Two that meet there merely share a fold.
BUCKETS = 2**14

Cells = tuple[int, ...]
# Sums over kept rows, each in proportion to the rows' weights.
Question = Callable[[Rows], list[Tensor]]


@dataclass(frozen=True)
class Partition:
    """Numbers the samples by cell: an outer fold, given by position, times an inner one, by key.

    A sample's key is that of its group, or else of its content.

    Attributes:
        inner: the number of folds that a fit holds out to judge its own steps.
        outer: (samples,), each sample's fold in a cross-validation. Its loader must keep its order.
        dealt: (BUCKETS,), the inner fold of each key, if they have been balanced.
    """

    inner: int = 1
    outer: Tensor | None = None
    dealt: Tensor | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Partition) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[int, int, int]:
        return self.inner, id(self.outer), id(self.dealt)

    @property
    def count(self) -> int:
        return self.inner * (1 if self.outer is None else int(self.outer.max()) + 1)

    def cells(self, positions: Tensor, keys: Tensor | None) -> Tensor:
        """The cell of the samples at these ``positions`` of a pass. Without keys, its first inner one."""
        outer = torch.zeros_like(positions) if self.outer is None else self.outer[positions]
        if self.inner == 1 or keys is None:
            return outer * self.inner
        # The table outlives the copy, which therefore needs no waiting for.
        dealt = None if self.dealt is None else self.dealt.to(keys.device, non_blocking=True)
        inner = keys % self.inner if dealt is None else dealt[keys % BUCKETS].long()
        return inner if self.outer is None else outer.to(keys.device) * self.inner + inner

    def without(self, held_out: frozenset[int]) -> Cells:
        """The cells outside some outer folds."""
        return tuple(cell for cell in range(self.count) if cell // self.inner not in held_out)

    def inner_splits(self, cells: Cells) -> list[tuple[Cells, Cells]]:
        """For each inner fold, the training and held-out cells among these."""
        return [
            (tuple(g for g in cells if g % self.inner != fold), tuple(g for g in cells if g % self.inner == fold))
            for fold in range(self.inner if self.inner > 1 else 0)
        ]


@dataclass(frozen=True)
class Origin:
    """What is subtracted from every sample, so that sums do not cancel.

    Attributes:
        x: (*shape) if the inputs have a large offset.
        scalars: (columns,), subtracted from the scalar columns.
        units: (columns,), the size of each scalar column.
    """

    x: Tensor | None
    scalars: Tensor
    units: Tensor


@dataclass(frozen=True)
class Census:
    """What a pass saw.

    Attributes:
        weight: the samples' total weight, as it was given.
        scale: what every weight is multiplied by in the sums, so that they count as that many samples.
        signature: identifies the samples in any order, if the pass took their fingerprints, and then their checksums.
    """

    samples: int
    weight: float
    scale: float
    signature: tuple[int, ...]


@dataclass(frozen=True)
class ProbeRequest:
    """The samples summed with each scalar column as weights, for each cell of a partition."""

    partition: Partition

    @property
    def needs_keys(self) -> bool:
        return self.partition.inner > 1


@dataclass(frozen=True)
class SurveyRequest:
    """The sums behind each mode's covariance, for each cell of a partition.

    A process stops gathering them if its first samples show that they are ``needless``.
    """

    partition: Partition
    layout: Fibres
    needless: Callable[[ModeCovariances], bool] | None = None

    @property
    def needs_keys(self) -> bool:
        return self.partition.inner > 1


@dataclass(frozen=True, eq=False)
class SketchRequest:
    """The moments of the sketches, for each selection of cells. With none, the rows are only kept.

    Attributes:
        keep_rows: whether each process also keeps its rows, for later questions.
        residual_core: (outputs, *rank). If given, the first selection is also probed, with the
            residuals of this core in place of the responses.
        white: whether the data is uncorrelated, so that the arms' own products need no float64.
    """

    partition: Partition
    selections: Sequence[Cells]
    directions: Directions
    keep_rows: bool
    residual_core: Tensor | None = None
    white: bool = False

    @property
    def needs_keys(self) -> bool:
        """One selection alone has no need to tell the inner folds apart."""
        return self.partition.inner > 1 and len(self.selections) != 1


Request = ProbeRequest | SurveyRequest | SketchRequest


class Data(Protocol):
    """The samples of all processes, as the method sees them.

    Attributes:
        census: that of the last pass.
        group_sizes: (BUCKETS,), the samples that it saw of each group; all zero if there are no groups.
    """

    origin: Origin
    census: Census
    group_sizes: Tensor

    def read(self, requests: Sequence[Request], probe_data: bool = False) -> dict[Request, list[Tensor]]:
        """One pass, and each request's sums."""

    def ask(self, directions: Directions, partition: Partition, cells: Cells, question: Question) -> list[Tensor]:
        """Sums over some of the rows that the last pass kept at these directions."""

    def collect(self, directions: Directions, partition: Partition, cells: Cells, question: Question) -> list[Tensor]:
        """The same for answers with a row for each sample, which are joined. Their weights are as they were given."""
