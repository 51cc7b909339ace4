"""The trace headers of an input: in its files, or in the folder `headers/` of a store.

That folder holds the `Roster`, and a file for each station whose traces may become a gather at the
shots. So a later stage needs no input.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mdd_dask.io.location import Location
from mdd_dask.io.stores.chunks import METADATA, read_checked, write_checked
from mdd_dask.io.stores.solution_store import load_arrays, save_arrays
from mdd_dask.io.stores.store import HEADERS, Store, is_intact, write_group
from mdd_dask.io.traces import carried
from mdd_dask.io.traces.carried import Gather, Roster
from mdd_dask.io.traces.samples import MISSING, TraceSamples
from mdd_dask.options.reading import Reading
from mdd_dask.survey.recording import Recording
from mdd_dask.survey.wavefield import ALL, Survey, Wavefield

# The traces that tell which words a station has in all. A word that alternates with the guns is the
# same in so many only once in 30,000 stations.
_SAMPLED = 16
# The headers that a task reads together, which take 16 MB.
_TOGETHER = 2**16
# What a task calls to get the gathers of some stations.
Unread = Callable[[], Sequence[Gather]]


def _traces(field: Wavefield) -> TraceSamples | None:
    samples = getattr(field.samples, "recorded", field.samples)
    return samples if isinstance(samples, TraceSamples) else None


@dataclass(frozen=True, eq=False)
class InputHeaders:
    """Those of the first field of an `opened` input, whose words begin at `starts`."""

    opened: Survey | Recording
    starts: np.ndarray

    @classmethod
    def of(cls, opened: Survey | Recording, reading: Reading) -> "InputHeaders | None":
        """Return None unless the input is SEG-Y or SU."""
        none = np.zeros(1, int)
        first = opened.down if isinstance(opened, Survey) else opened.select(none, none)[0]
        if (samples := _traces(first)) is None:
            return None
        placed = filter(None, reading.header_places().values())
        return cls(opened, carried.word_starts(samples.parts[0].file.kind, placed))

    @property
    def together(self) -> int:
        """How many stations are read at once. Those of a fixed spread may share their files."""
        if isinstance(self.opened, Recording):
            return 1
        return max(_TOGETHER // self.opened.down.samples.shape[0], 1)

    @property
    def stations(self) -> np.ndarray:
        """Those whose gathers are at hand."""
        opened = self.opened
        return np.arange(
            len(opened.geometry.receivers if isinstance(opened, Survey) else opened.node_ids)
        )

    def _of_node(self, node: int, pick: Callable[[np.ndarray], np.ndarray] = np.asarray) -> Any:
        assert isinstance(self.opened, Recording)
        shots = pick(self.opened.layout.members[node].values)
        return _traces(self.opened.select(shots, np.array([node]))[0])

    @cached_property
    def roster(self) -> Roster:
        rng, opened = np.random.default_rng(0), self.opened

        def some(values: np.ndarray) -> np.ndarray:
            ends = rng.permutation(values[1:-1])[: _SAMPLED - 2]
            return np.unique(np.concatenate([values[[0, -1]], ends]))

        def sampled(samples: TraceSamples, columns: Any) -> np.ndarray:
            index = np.column_stack([np.resize(some(c[c != MISSING]), _SAMPLED) for c in columns])
            return carried.read(replace(samples, index=index), self.starts)

        if isinstance(opened, Recording):
            columns = (self._of_node(node, some).index[:, 0] for node in self.stations.tolist())
            gathers, layout = sampled(self._of_node(0, some), columns), opened.layout
            return Roster.of(layout.nodes, layout.node_numbers, gathers, self.starts)
        geometry = opened.geometry
        both = {"receivers": _traces(opened.down)}
        both |= {} if geometry.colocated else {"virtual_sources": _traces(opened.up)}
        both = {name: samples for name, samples in both.items() if samples}
        gathers = np.concatenate([sampled(each, each.index.T) for each in both.values() if each])
        points = np.concatenate([getattr(geometry, name) for name in both])
        return Roster.of(points, geometry.numbers if len(both) == 1 else None, gathers, self.starts)

    def unread(self, stations: np.ndarray) -> Unread:
        if isinstance(self.opened, Recording):
            (node,) = stations.tolist()
            return partial(carried.read, self._of_node(node), self.starts)  # type: ignore[return-value]
        samples: Any = _traces(self.opened.down.select(ALL, stations))
        return partial(carried.read, samples, self.starts)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class StoredHeaders:
    """Those in a `store`."""

    store: Store
    together = 8

    @classmethod
    def of(cls, store: Store) -> "StoredHeaders | None":
        """Return None if the store has none: its input was no trace file, or it is an old one."""
        return cls(store) if (store.location / HEADERS / METADATA).exists() else None

    def _file(self, name: str) -> Location:
        return self.store.location / HEADERS / name

    @cached_property
    def _saved(self) -> dict[str, np.ndarray]:
        return load_arrays(self._file("stations.npz"))

    @property
    def stations(self) -> np.ndarray:
        return self._saved["stations"]

    @cached_property
    def roster(self) -> Roster:
        return Roster(**{name: v for name, v in self._saved.items() if name != "stations"})

    def unread(self, stations: np.ndarray) -> Unread:
        return partial(_load, [self._file(f"{station}.bin") for station in stations.tolist()])

    def begin(self, source: "Headers", stations: np.ndarray) -> None:
        """Keep the roster of `source`, and say that the gathers of some `stations` follow."""
        if not StoredHeaders.of(self.store):
            write_group(self.store.location / HEADERS, {})
        if not is_intact(lambda: self._saved):
            arrays = vars(source.roster) | {"stations": stations}
            save_arrays(self._file("stations.npz"), arrays | {"entries": len(arrays)})

    def keep(self, job: str, stations: np.ndarray, unread: Unread) -> None:
        """Write the gathers of some `stations`, unless all are there and sound."""
        files, each = [self._file(f"{n}.bin") for n in stations.tolist()], self.store.location.each
        if not is_intact(lambda: each(read_checked, files)):
            self.store.require_visible(job)
            each(lambda pair: write_checked(*pair), zip(files, map(_packed, unread()), strict=True))


Headers = InputHeaders | StoredHeaders


def _packed(gather: Gather) -> np.ndarray:
    """Most bytes change little from trace to trace, so their differences compress well."""
    steps = np.diff(gather, axis=0, prepend=np.uint8(0))
    return np.frombuffer(zlib.compress(steps.T.tobytes(), 1), np.uint8)


def _load(files: list[Location]) -> list[Gather]:
    def unpacked(file: Location) -> Gather:
        steps = np.frombuffer(zlib.decompress(read_checked(file).data), np.uint8)
        return steps.reshape(carried.WIDTH, -1).cumsum(axis=1, dtype=np.uint8).T

    return files[0].each(unpacked, files)
