"""What all `Samples` of arrays share: an outer selection that is kept as indices until read."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from mdd_dask.survey.wavefield import ALL, Index, Samples

Picks = range | np.ndarray
BLOCK_BYTES = 2**22
_CACHE_LINE = 64


def compact(indices: np.ndarray) -> Picks:
    """Return evenly rising indices as a range, which pickles small and indexes without a copy."""
    if len(indices) == 0:
        return range(0)
    step = int(indices[1] - indices[0]) if len(indices) > 1 else 1
    even = step > 0 and (np.diff(indices) == step).all()
    return range(int(indices[0]), int(indices[-1]) + 1, step) if even else indices


def as_array(picks: Picks) -> np.ndarray:
    return np.arange(picks.start, picks.stop, picks.step) if isinstance(picks, range) else picks


def as_index(picks: Picks) -> Index:
    if isinstance(picks, range) and picks.step > 0:
        return slice(picks.start, picks.stop, picks.step)
    return as_array(picks)


def narrow(picks: Picks, index: Index) -> Picks:
    return picks[index] if isinstance(index, slice) else compact(as_array(picks)[index])


def outer(values: np.ndarray, picks: tuple[Picks, ...]) -> np.ndarray:
    """Return the outer selection `picks` of `values`: a view if all are ranges."""
    indices = [as_index(each) for each in picks]
    if sum(isinstance(index, np.ndarray) for index in indices) > 1:
        if isinstance(indices[-1], slice):
            return values[..., indices[-1]][np.ix_(*map(as_array, picks[:-1]))]
        return values[np.ix_(*map(as_array, picks))]
    for axis, index in enumerate(indices):
        if isinstance(index, np.ndarray):
            view = values[tuple(slice(None) if each is index else each for each in indices)]
            # `take` is several times faster than an index, but first copies what is not contiguous.
            # It also waits for each cache line, which an index fetches from many shots at once.
            short = axis == 1 and view.ndim == 3 and view.strides[1] < _CACHE_LINE
            if type(view) is np.ndarray and view.flags.c_contiguous and not short:
                return view.take(index, axis)
    return values[tuple(indices)]


def working_type(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


def shot_blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Yield slices of the first axis that hold a few megabytes each."""
    step = max(1, BLOCK_BYTES // max(1, 8 * shape[1] * shape[2]))
    return (slice(start, start + step) for start in range(0, shape[0], step))


def digest(*parts: Any) -> str:
    """Hash arrays and bytes by content, and anything else by its `repr`."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(repr(part.shape).encode())
            total.update(np.ascontiguousarray(part).data)
        else:
            total.update(part if isinstance(part, bytes) else repr(part).encode())
    return total.hexdigest()[:32]


def content_digest(samples: Samples) -> str:
    return digest(*(digest(samples.select(shots).read()) for shots in shot_blocks(samples.shape)))


@dataclass(frozen=True, eq=False)
class Selection:
    """The sources, receivers and samples `picks` of the array that messages call `label`.

    `chunk_bytes` is the size of a stored chunk, which is decoded whole however little is read.
    """

    label: str
    picks: tuple[Picks, ...]
    chunk_bytes: int = field(default=0, kw_only=True)
    deferred: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.picks))

    def select(self, sources: Index = ALL, receivers: Index = ALL, samples: slice = ALL) -> Self:
        return replace(self, picks=tuple(map(narrow, self.picks, (sources, receivers, samples))))

    def describe(self, source: int, receiver: int) -> str:
        numbers = f"source {self.picks[0][source]}, receiver {self.picks[1][receiver]}"
        return f"{self.label}, {numbers} (counted from 0)"

    def as_dask(self) -> Any:
        return None
