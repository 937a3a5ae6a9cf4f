"""Reading a batch in the order in which it lies in memory."""

from torch import Tensor

Order = tuple[int, ...]


def memory_order(x: Tensor) -> Order | None:
    """The modes of ``x`` (samples, *shape) from slowest to fastest, if each sample is one block."""
    modes = range(x.ndim - 1)
    for order in (modes, sorted(modes, key=lambda mode: -x.stride(mode + 1))):
        if x[0].permute(*order).is_contiguous():
            return tuple(order)
    return None


def in_memory_order(x: Tensor) -> tuple[Tensor, Order]:
    """A view of ``x`` whose samples are contiguous (a copy if there is none), and its modes."""
    order = memory_order(x)
    if order is None:
        return x.contiguous(), tuple(range(x.ndim - 1))
    return permute_modes(x, order), order


def permute_modes(tensor: Tensor, order: Order) -> Tensor:
    return tensor.permute(0, *(mode + 1 for mode in order))


def restore_modes(tensor: Tensor, order: Order) -> Tensor:
    """Undo ``permute_modes``."""
    return permute_modes(tensor, tuple(order.index(mode) for mode in range(len(order))))
