"""Checks on the values in a batch that do not make the host wait for a GPU."""

from collections.abc import Callable

from torch import Tensor


class Alarms:
    """Checks whose outcome lies on a device. A GPU is asked once for many batches, not for each."""

    def __init__(self) -> None:
        self._pending: list[tuple[Tensor, Callable[[], str]]] = []

    def require(self, holds: Tensor, message: Callable[[], str]) -> None:
        self._pending.append((holds, message))
        if holds.is_cpu or len(self._pending) >= 4096:
            self.raise_any()

    def raise_any(self) -> None:
        pending, self._pending = self._pending, []
        for holds, message in pending:
            if not holds:
                raise ValueError(message())


def not_finite(name: str, values: Tensor, number: int, first: int) -> Callable[[], str]:
    """The message for NaN or infinity. On a GPU it keeps no reference to the batch's memory."""
    kept = values if values.is_cpu else None

    def message() -> str:
        bad = [] if kept is None else (~kept.isfinite()).flatten(1).any(1).nonzero()[:, 0].tolist()
        if kept is not None and not bad:
            return f"{name} overflows the layer's precision in batch {number}: rescale it, or use dtype=torch.float64"
        sample = f" (sample {first + bad[0]} of the pass)" if bad else ""
        return f"{name} has NaN or infinity in batch {number}{sample}: remove or fill those values"

    return message
