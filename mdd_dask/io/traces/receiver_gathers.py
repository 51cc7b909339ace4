"""Index the traces of SEG-Y or SU files by node, a few files at a time.

Only the positions of shots and nodes stay whole in memory. Which traces each node has is kept
packed, so the index of a rolling spread takes less than a byte for each.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mdd_dask.io.common.records import file_size, stamp
from mdd_dask.io.common.selection import digest
from mdd_dask.io.location import Location
from mdd_dask.io.traces import gains
from mdd_dask.io.traces.components import Components, with_code
from mdd_dask.io.traces.headers import Headers
from mdd_dask.io.traces.lags import Lags
from mdd_dask.io.traces.layout import TraceFile
from mdd_dask.io.traces.logbook import Logbook
from mdd_dask.io.traces.samples import MISSING, Part, TraceSamples
from mdd_dask.io.traces.scan import scan_files
from mdd_dask.io.traces.timing import interval, step, timing
from mdd_dask.options.reading import Reading
from mdd_dask.survey.recording import Packed
from mdd_dask.survey.stations import distinct, stations
from mdd_dask.survey.units import Lengths

# Files are scanned together up to so many bytes, so that small ones can be judged by each other.
_BATCH_BYTES = 2**27
# In metres: headers that place a shot, or a node, within this of another mean the same one.
_SAME_SHOT, _SAME_NODE = 1.0, 3.0


class NoNodeSurveyError(Exception):
    """The headers show no nodes under an area of shots, each pair of them once."""


class Stations:
    """The positions that were met so far, each with the first `values` that were seen there."""

    def __init__(self, tolerance: float, values: int) -> None:
        self.tolerance, self.points, self.values = (
            tolerance,
            np.zeros((0, 2)),
            np.zeros((0, values)),
        )

    def number(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the station of each of the `points`, which may be a new one."""
        from scipy.spatial import KDTree

        places, labels = distinct(points)
        places, labels = stations(places, labels, labels, self.tolerance, scattered=False)
        low, high = places.min(axis=0) - self.tolerance, places.max(axis=0) + self.tolerance
        near = np.flatnonzero(((self.points >= low) & (self.points <= high)).all(axis=1))
        # Of two firings at one position, the first stands for it.
        near = (
            near[np.unique(distinct(self.points[near])[1], return_index=True)[1]]
            if len(near)
            else near
        )
        found = KDTree(self.points[near]).query(places, distance_upper_bound=self.tolerance + 1e-9)
        ids, new = np.append(near, -1)[found[1]], np.isinf(found[0])
        ids[new] = self.add(places[new], values[np.unique(labels, return_index=True)[1][new]])
        return ids[labels]

    def add(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        first = len(self.points)
        self.points, self.values = (
            np.vstack([self.points, points]),
            np.vstack([self.values, values]),
        )
        return np.arange(first, len(self.points))


class Acquired:
    """The `shots`, with a `logbook` entry and depth, and the `nodes`, with number and depths."""

    def __init__(self, tolerance: float | None) -> None:
        self.shots = Stations(_SAME_SHOT if tolerance is None else tolerance, 6)
        self.logbook = Logbook()
        self.nodes = Stations(_SAME_NODE if tolerance is None else tolerance, 3)
        self._refired: dict[tuple[int, int], int] = {}

    def locate(self, scans: list[Headers]) -> tuple[np.ndarray, np.ndarray]:
        """Return the shot and the node of each trace of one component."""

        def joined(take: Callable[[Headers], list[np.ndarray]]) -> np.ndarray:
            return np.concatenate([np.column_stack(take(each)) for each in scans])

        fired = joined(lambda s: [*s.of_shots, s.depths.source])
        laid = joined(lambda s: [s.channels, s.depths.of_receivers, s.depths.water_at_receiver])
        shots = self.shots.number(joined(lambda s: [s.sources]), fired)
        nodes = self.nodes.number(joined(lambda s: [s.receivers]), laid)
        pairs = nodes * len(self.shots.points) + shots
        order = np.lexsort((fired[:, 0], pairs))
        again = np.flatnonzero(np.diff(pairs[order]) == 0)
        if 2 * len(again) >= len(pairs) or (np.diff(fired[order, 0])[again] == 0).any():
            raise NoNodeSurveyError
        for trace in order[again + 1].tolist():
            key = int(shots[trace]), int(fired[trace, 0])
            if key not in self._refired:
                self._refired[key] = self.shots.add(self.shots.points[[key[0]]], fired[[trace]])[0]
            shots[trace] = self._refired[key]
        live = np.concatenate([each.live for each in scans])
        self.logbook.check(list(fired[live, :-1].T), shots[live], self.shots.values[:, :-1])
        return shots, nodes


class _Piece(NamedTuple):
    """Some live `traces` of one node, by their `shots`. They start at `starts` seconds."""

    shots: Packed
    traces: Packed
    starts: np.ndarray | float
    gains: np.ndarray | float | None


@dataclass
class Component:
    """The traces of one component, by node. They last from `start` to `end` seconds.

    `files` hold them, each at its own sample interval.
    """

    pieces: dict[int, list[_Piece]] = field(default_factory=lambda: defaultdict(list))
    start: float = np.inf
    end: float = -np.inf
    level: float | None = None
    notes: list[str] = field(default_factory=list)
    files: list[tuple[TraceFile, float]] = field(default_factory=list)
    lags: Lags = field(default_factory=Lags)

    def shots(self, node: int) -> np.ndarray:
        return np.concatenate(
            [np.zeros(0, int), *(each.shots.values for each in self.pieces[node])]
        )


class ReceiverGathers:
    """The traces of `files`, by the code of their component and by node."""

    def __init__(self, label: str, reading: Reading, lengths: Lengths, acquired: Acquired) -> None:
        self.label, self.reading, self.lengths, self.acquired = label, reading, lengths, acquired
        self.components: dict[float, Component] = defaultdict(Component)
        self.counts: Counter[float] = Counter()
        self.parts: list[Part] = []
        self.notes: list[str] = []
        self.marked = 0
        self._intervals: list[float] = []
        self._stepped: dict[float, tuple[Part, ...]] = {}

    def add(self, files: list[Location]) -> None:
        """Scan some more files."""
        scans, notes = scan_files(self.label, files, self.reading, self.lengths)
        self.notes += [note for note in notes if note not in self.notes]
        self.marked += sum(each.file.traces - len(each.numbers) for each in scans)
        if not (scans := [each for each in scans if len(each.numbers)]):
            return
        if any(each.angular for each in scans):
            raise NoNodeSurveyError
        self._intervals += [interval(each, self.reading.dt) for each in scans]
        firsts = {}
        for each in scans:
            firsts[each.file.location.url] = (
                self.parts[-1].first + self.parts[-1].file.traces if self.parts else 0
            )
            self.parts.append(Part(each.file, firsts[each.file.location.url], 0))
        counts = Components.of(scans, self.reading).counts
        self.counts.update(counts)
        for code in counts:
            own = with_code(scans, code)
            self._add(
                self.components[code], code, own, [firsts[each.file.location.url] for each in own]
            )

    def _add(self, to: Component, code: float, scans: list[Headers], firsts: list[int]) -> None:
        shots, nodes = self.acquired.locate(scans)
        to.files += (files := [(each.file, interval(each, self.reading.dt)) for each in scans])
        to.lags.add(scans, self.reading)
        dt = max(own for _, own in files)
        t0, length, parts, _, notes = timing(self.label, scans, dt, self.reading.dt)
        numbers = np.concatenate([s.numbers + p.first for s, p in zip(scans, parts, strict=True)])
        listed = TraceSamples(parts, numbers[None], range(length))
        level, scales, gained = gains.find(
            f"code {code:g}", self.label, scans, listed, self.reading
        )
        to.start, to.end = min(to.start, t0), max(to.end, t0 + length * dt)
        to.level = level if to.level is None else to.level
        to.notes += [note for note in (*notes, *gained) if note not in to.notes][
            : 2 - len(to.notes)
        ]
        decibels = None if level is None else np.full(len(shots), level)
        decibels = decibels if scales is None else (level or 0) - 20 * np.log10(scales)
        numbers = np.concatenate(
            [s.numbers + first for s, first in zip(scans, firsts, strict=True)]
        )
        starts = np.concatenate([each.delays for each in scans])
        live = np.flatnonzero(np.concatenate([each.live for each in scans]))
        live = live[np.argsort(nodes[live], kind="stable")]
        for rows in np.split(live, np.flatnonzero(np.diff(nodes[live])) + 1) if len(live) else ():
            packed = Packed.of(shots[rows]), Packed.of(numbers[rows])
            gain = None if decibels is None else _uniform(decibels[rows])
            to.pieces[int(nodes[rows[0]])].append(_Piece(*packed, _uniform(starts[rows]), gain))

    def samples(
        self,
        code: float,
        shots: np.ndarray,
        nodes: np.ndarray,
        window: tuple[float, float],
        dt: float,
        level: float | None,
    ) -> TraceSamples:
        """Return some traces of a component, every `dt` s of a `window`, at a gain `level`."""
        if dt not in self._stepped:
            pairs = zip(self.parts, self._intervals, strict=True)
            self._stepped[dt] = tuple(part._replace(step=step(own, dt)) for part, own in pairs)
        index, order = np.full((len(shots), len(nodes)), MISSING), np.argsort(shots)
        shifts, scales = np.zeros(index.shape, np.float32), np.ones(index.shape, np.float32)
        for column, node in enumerate(nodes.tolist()):
            for piece in self.components[code].pieces[node]:
                own = piece.shots.values
                rows = order[np.searchsorted(shots[order], own).clip(max=len(shots) - 1)]
                wanted = shots[rows] == own
                late = np.round((piece.starts - window[0]) / dt, 3)
                gain = 0 if level is None or piece.gains is None else level - piece.gains
                values = piece.traces.values, late, 10 ** (gain / 20)
                for table, each in zip((index, shifts, scales), values, strict=True):
                    table[rows[wanted], column] = np.broadcast_to(each, own.shape)[wanted]
        band = range(round((window[1] - window[0]) / dt))
        amended = (scales if (scales != 1).any() else None), (shifts if shifts.any() else None)
        return TraceSamples(self._stepped[dt], index, band, 1.0, *amended)

    def fingerprint(self) -> str:
        files = [(stamp(part.file.location), *part.file.amendments) for part in self.parts]
        pieces = (p for c in self.components.values() for own in c.pieces.values() for p in own)
        return digest(files, *(digest(p.traces.data, p.starts, p.gains) for p in pieces))


def _uniform(values: np.ndarray) -> np.ndarray | float:
    return values if np.ptp(values) else float(values[0])


def batches(files: list[Location]) -> Iterator[list[Location]]:
    batch, size = [], 0
    for file in files:
        batch.append(file)
        if (size := size + file_size(file)) >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    yield from [batch] * bool(batch)
