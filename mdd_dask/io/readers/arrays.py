"""`Samples` of the arrays that a caller passes: in memory, in Dask, or lazily indexed."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from mdd_dask.clusters import spread
from mdd_dask.io.readers.selection import (
    Picks,
    Selection,
    as_array,
    as_index,
    compact,
    content_digest,
    digest,
    narrow,
    outer,
    shot_blocks,
    working_type,
)
from mdd_dask.wavefield import ALL, Index

# Lazy input may be far too large to read for a fingerprint.
_SHOTS = 8


@dataclass(frozen=True, eq=False)
class MemorySamples(Selection):
    """The part `held` of `values`. It differs from `picks` once pickling has cut `values` down."""

    values: np.ndarray
    held: tuple[Picks, ...]

    @classmethod
    def of(cls, label: str, values: np.ndarray) -> Self:
        whole = tuple(map(range, values.shape))
        return cls(label, whole, values, whole)

    def select(self, sources: Index = ALL, receivers: Index = ALL, samples: slice = ALL) -> Self:
        held = tuple(map(narrow, self.held, (sources, receivers, samples)))
        return replace(super().select(sources, receivers, samples), held=held)

    def read(self) -> np.ndarray:
        kind = working_type(self.values.dtype)
        if self.values.dtype == kind:
            return outer(self.values, self.held)
        out = np.empty(self.shape, kind)
        with np.errstate(over="ignore"):
            for shots in shot_blocks(self.shape):
                out[shots] = outer(self.values, (self.held[0][shots], *self.held[1:]))
        return out

    def fingerprint(self) -> str:
        return content_digest(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return MemorySamples, (self.label, self.picks, self.read(), tuple(map(range, self.shape)))


@dataclass(frozen=True, eq=False)
class DaskSamples(Selection):
    """A (source, receiver, sample) Dask array."""

    array: Any
    deferred: ClassVar[bool] = True

    def as_dask(self) -> Any:
        array = self.array
        for axis, picks in enumerate(self.picks):
            if not (isinstance(picks, range) and picks == range(array.shape[axis])):
                array = array[(*[ALL] * axis, as_index(picks))]
        return array.astype(working_type(array.dtype))

    def read(self) -> np.ndarray:
        return np.asarray(self.as_dask().compute())

    def fingerprint(self) -> str:
        # The name of an array that is read from a store stays the same when the store changes.
        start = self.shape[2] // 4
        glimpse = self.select(spread(self.shape[0], 1), ALL, slice(start, start + 1)).read()
        return digest(self.array.name, glimpse, *map(as_array, self.picks))


@dataclass(frozen=True, eq=False)
class LazySamples(Selection):
    """An xarray Variable that loads what is indexed. `dims` are its source, receiver and sample."""

    variable: Any
    dims: tuple[str, ...]
    deferred: ClassVar[bool] = True

    def read(self) -> np.ndarray:
        # Backends differ in what they make of unsorted indices, and all are faster on sorted ones.
        pairs = [np.unique(as_array(picks), return_inverse=True) for picks in self.picks]
        rising = {dim: as_index(compact(p[0])) for dim, p in zip(self.dims, pairs, strict=True)}
        values = self.variable.isel(rising).values.transpose(self.variable.get_axis_num(self.dims))
        return MemorySamples(
            self.label, self.picks, values, tuple(compact(p[1]) for p in pairs)
        ).read()

    def fingerprint(self) -> str:
        source = Path(self.variable.encoding.get("source", ""))
        written = source.stat().st_mtime_ns if source.is_file() else None
        return digest(written, content_digest(self.select(spread(self.shape[0], _SHOTS))))
