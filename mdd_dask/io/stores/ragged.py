"""Gathers that each have their own receivers, in an array over all the receivers.

A chunk holds some receivers of one gather. Only those with a trace are written, and what they lack
is NaN, which is compressed away.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mdd_dask.io.stores.chunks import ChunkedArray
from mdd_dask.io.stores.store import Variable
from mdd_dask.survey.recording import Packed

NAMES = "members", "member_bytes", "member_count"


def variables(members: Sequence[Packed], dim: str) -> dict[str, Variable]:
    """Return what says which receivers, or shots, each entry along `dim` has."""
    data = np.frombuffer(b"".join(each.data for each in members), np.int8)
    return {
        NAMES[0]: Variable(("member_byte",), data, {"long_name": "their indices, packed"}),
        NAMES[1]: Variable((dim,), np.array([len(each.data) for each in members])),
        NAMES[2]: Variable((dim,), np.array([len(each) for each in members])),
    }


def members(get: Callable[[str], np.ndarray]) -> list[Packed]:
    """Undo `variables`."""
    data, sizes, counts = map(get, NAMES)
    parts = np.split(data, np.cumsum(sizes)[:-1])
    return [Packed(part.tobytes(), int(count)) for part, count in zip(parts, counts, strict=True)]


def _blocks(array: ChunkedArray, rows: np.ndarray) -> Iterator[tuple[int, slice, np.ndarray]]:
    """Yield each chunk's number, its run of the rising `rows`, and their places within it."""
    numbers, within = np.divmod(rows, array.chunks[0])
    blocks, starts = np.unique(numbers, return_index=True)
    for block, run in zip(blocks, map(slice, starts, [*starts[1:], None]), strict=False):
        yield int(block), run, within[run]


def write(array: ChunkedArray, gather: int, rows: np.ndarray, traces: np.ndarray) -> None:
    """Write the (row, sample) `traces` of a gather."""
    for block, run, within in _blocks(array, rows):
        values = np.full(array.chunks, np.nan, array.dtype)
        values[within, 0] = traces[run]
        array.write((block, gather, 0), values)


def read(array: ChunkedArray, gather: int, rows: np.ndarray) -> np.ndarray:
    """Return (row, sample) for some of the rows that were written."""
    out = np.empty((len(rows), array.shape[2]), array.dtype)
    for block, run, within in _blocks(array, rows):
        out[run] = array.read((block, gather, 0))[within, 0]
    return out
