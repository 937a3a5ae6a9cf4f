"""The sketches that a process keeps after a pass, and selections from them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from islet_torch.passes.requests import Cells, Partition
from islet_torch.sketching.moments import Rows

# A selection of up to this many numbers is held in float64, which makes the search for a minimum exact.
EXACT_VALUES = 2**22


class KeptRows:
    """Rows on the CPU, from parts that each have their positions in the pass and their fingerprints."""

    def __init__(self, parts: Sequence[tuple[Rows, Tensor, Tensor]]) -> None:
        rows, positions, keys = zip(*parts, strict=True)
        self.rows = Rows(*(torch.cat([getattr(each, name) for each in rows]) for name in vars(rows[0])))
        self._positions, self._keys = torch.cat(positions), torch.cat(keys)
        self._recent: dict[tuple[Partition, Cells], Rows] = {}

    def of(self, partition: Partition, cells: Cells) -> Rows:
        """A solver asks for the same rows many times, and at most for one held-out fold in between."""
        if (partition, cells) not in self._recent:
            chosen = torch.isin(partition.cells(self._positions, self._keys), torch.tensor(cells))
            rows = self.rows if chosen.all() else self.rows[chosen.nonzero()[:, 0]]
            if rows.sketches.numel() <= EXACT_VALUES:
                rows = Rows(rows.scalars, rows.sketches.double(), rows.weights)
            self._recent = dict(list(self._recent.items())[-1:]) | {(partition, cells): rows}
        return self._recent[partition, cells]
