"""The trace headers of an input, on their way to the output.

They are held big-endian, whatever their file's order. A node's `Gather` of them has a row for each
of its shots: 240 bytes, and then the number of that trace in the input.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mdd_dask.io.common.records import read_records
from mdd_dask.io.traces.layout import TRACE_HEADER
from mdd_dask.io.traces.samples import MISSING, TraceSamples
from mdd_dask.io.traces.signature import unsign
from mdd_dask.survey.positions import nearest

Gather = np.ndarray
WIDTH = TRACE_HEADER + 8
# The runs of four-byte words, by their first and last byte. All others have two bytes.
_LONG_WORDS = {
    "segy": ((1, 28), (37, 68), (73, 88), (181, 200), (205, 208), (225, 228), (233, 240)),
    "su": ((1, 28), (37, 68), (73, 88), (181, 208)),
}
# In metres: the finest step of a coordinate in a trace header.
_SAME = 1e-3


def word_starts(kind: str, placed: Iterable[tuple[int, str]]) -> np.ndarray:
    """Return the offsets at which words begin: those of the format, and those a user `placed`."""
    starts = np.arange(TRACE_HEADER + 1) % 2 == 0
    for first, last in _LONG_WORDS[kind]:
        starts[first + 1 : last : 4] = False
    for byte, type_ in placed:
        size = np.dtype(type_.replace("ibm", "f4")).itemsize
        starts[byte - 1 : byte + size] = [True, *[False] * (size - 1), True]
    return np.flatnonzero(starts)


def turning(starts: np.ndarray) -> np.ndarray:
    """Return the order of bytes that turns each word to the other byte order."""
    sizes = np.diff(starts)
    return np.asarray(np.repeat(2 * starts[:-1] + sizes - 1, sizes) - np.arange(TRACE_HEADER))


def read(samples: TraceSamples, starts: np.ndarray) -> np.ndarray:
    """Return the (receiver, source, byte) gathers of `samples`. A missing trace has only zeros."""
    numbers = samples.index.T.ravel()
    out, order = np.zeros((len(numbers), WIDTH), np.uint8), np.argsort(numbers, kind="stable")
    owners, firsts = np.unique(samples.owners(numbers[order]), return_index=True)

    def fill(own: tuple[int, np.ndarray]) -> None:
        (file, first, *_), rows = samples.parts[own[0]], own[1]
        place = file.location, file.start, file.stride, TRACE_HEADER
        for where, raw in read_records(*place, numbers[rows] - first):
            raw = np.array(raw)
            unsign(raw)
            out[rows[where], :TRACE_HEADER] = raw if file.order == ">" else raw[:, turning(starts)]

    files = zip(owners.tolist(), np.split(order, firsts[1:]), strict=True)
    if present := [each for each in files if each[0] != MISSING]:
        samples.parts[0].file.location.each(fill, present)
    out[:, TRACE_HEADER:] = numbers.astype(">i8")[:, None].view(np.uint8)
    return out.reshape(*samples.index.T.shape, WIDTH)


def numbers_of(gathers: np.ndarray) -> np.ndarray:
    """Return the number in the input of each trace, or `MISSING`."""
    return gathers[..., TRACE_HEADER:].copy().view(">i8")[..., 0].astype(np.int64)


@dataclass(frozen=True, eq=False)
class Roster:
    """The stations at `points`, with their `ranks` in the order of the input.

    `own` is each one's header with only the words that all its traces share. `used` says which
    bytes hold anything in any trace, and `starts` where the words begin.
    """

    points: np.ndarray
    ranks: np.ndarray
    own: np.ndarray
    used: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(
        cls, points: np.ndarray, numbers: np.ndarray | None, gathers: np.ndarray, starts: np.ndarray
    ) -> "Roster":
        """Judge by (station, trace, byte) `gathers` of a few traces, none of them missing.

        Where the input is not sorted by station, their `numbers` give the order, if they have any.
        """
        traces, headers = numbers_of(gathers), gathers[..., :TRACE_HEADER]
        order = np.argsort(traces.min(axis=1), kind="stable")
        mingled = traces.max(axis=1)[order[:-1]] > traces.min(axis=1)[order[1:]]
        if 2 * mingled.sum() > len(mingled):
            order = np.arange(len(points)) if numbers is None else np.argsort(numbers)
        same = np.logical_and.reduceat((headers == headers[:, :1]).all(axis=1), starts[:-1], axis=1)
        own = headers[:, 0] * np.repeat(same, np.diff(starts), axis=1)
        return cls(points, np.argsort(order), own, headers.max(axis=(0, 1)) > 0, starts)

    def find(self, points: np.ndarray) -> np.ndarray | None:
        """Return the station at each of the `points`, or None unless all are stations."""
        apart, stations = nearest(points, self.points)
        return stations if (apart < _SAME).all() else None
