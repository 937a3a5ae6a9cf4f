"""Small batches gathered into large ones, because every batch costs a fixed time beside its values."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from islet_torch.sketching.layout import memory_order

# Batches of up to SMALL_BYTES are copied together, into a buffer that stays in the cache.
SMALL_BYTES, BUFFER_BYTES = 2**21, 2**24
MOST_SAMPLES = 1024

# For each batch of the loader, the number of its first sample in the pass, and its own number.
Numbers = Sequence[tuple[int, int]]


class Part(NamedTuple):
    """Samples ``x``, and their ``columns`` (samples, ...) that are not yet checked.

    Those are the covariates, y, the weights, the groups and the inputs' identity. Any that are absent have width 0.
    """

    x: Tensor
    columns: Sequence[Tensor]
    numbers: Numbers


def gathered(parts: Iterable[Part], lasting: bool) -> Iterator[Part]:
    """The same samples in the same order. A result is valid until the next is asked for.

    If the batches are ``lasting``, as in a list, neighbours in memory are joined without a copy.
    """
    return _copied(_joined(parts) if lasting else parts)


def _together(x: Tensor, held: Sequence[Part]) -> Part:
    columns = [torch.cat(each) for each in zip(*(part.columns for part in held), strict=True)]
    return Part(x, columns, [number for part in held for number in part.numbers])


def _kind(part: Part) -> tuple[object, ...]:
    return part.x.dtype, part.x.stride()[1:], *((each.dtype, each.device, each.shape[1:]) for each in part.columns)


def _joined(parts: Iterable[Part]) -> Iterator[Part]:
    held: list[Part] = []
    count, expected = 0, None

    def whole() -> Part:
        x = held[0].x
        return held[0] if len(held) == 1 else _together(x.as_strided((count, *x.shape[1:]), x.stride()), held)

    for part in parts:
        x = part.x
        place = x.untyped_storage().data_ptr(), x.stride(0), _kind(part)
        if held and (expected != (place, x.storage_offset()) or count >= MOST_SAMPLES):
            yield whole()
            held, count = [], 0
        held.append(part)
        count, expected = count + len(x), (place, x.storage_offset() + len(x) * x.stride(0))
    if held:
        yield whole()


def _copied(parts: Iterable[Part]) -> Iterator[Part]:
    held: list[Part] = []
    buffer, count, kind = torch.empty(0), 0, None
    for part in parts:
        x = part.x
        small = x.is_cpu and x.nbytes <= SMALL_BYTES and 4 * len(x) <= MOST_SAMPLES
        if held and (not small or kind != _kind(part) or count + len(x) > len(buffer)):
            yield _together(buffer[:count], held)
            held, count = [], 0
        if not small:
            yield part
            continue
        if kind != _kind(part):
            kind, rows = _kind(part), min(MOST_SAMPLES, BUFFER_BYTES // x[0].nbytes)
            order = memory_order(x) or range(x.ndim - 1)
            buffer = torch.empty_permuted((rows, *x.shape[1:]), (0, *(mode + 1 for mode in order)), dtype=x.dtype)
        buffer[count : count + len(x)] = x
        held.append(Part(buffer, [each.clone() for each in part.columns], part.numbers))
        count += len(x)
    if held:
        yield _together(buffer[:count], held)
