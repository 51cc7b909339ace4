"""Read some shots of one node, and take them to the band."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from mdd_dask.backend import linalg
from mdd_dask.backend.runtime.builder import Graph, inline, refs
from mdd_dask.calibration.by_node import water_column
from mdd_dask.calibration.by_node.first_breaks import gated
from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.calibration.model.parameters import Firing, Nodes
from mdd_dask.errors import InputError
from mdd_dask.pipeline.nodes.job import Setup
from mdd_dask.pipeline.transform import selection
from mdd_dask.preprocessing.kriging.circles import Gather
from mdd_dask.preprocessing.traces import edits, horizontals
from mdd_dask.survey.clusters import runs, spread
from mdd_dask.survey.recording import Recording
from mdd_dask.survey.shot_log import clock_terms
from mdd_dask.survey.wavefield import ALL, Index, Samples

# The samples that are transformed at a time, so that they stay in the cache.
BLOCK = 2**19
# The filters of X and Y are fitted on so many of the nearest thousand shots.
_FILTERED = 256


class Spectra(NamedTuple):
    """The (shot, field, frequency) `values` of the `live` shots, each field in its own unit.

    The shots are in the order `rows` of their positions, at `offsets` from the node. X and Y have
    removed the share `horizontal` of what P does not predict of Vz. `seas` are as in a
    `Gather`.
    """

    values: np.ndarray
    units: np.ndarray
    rows: np.ndarray
    live: np.ndarray
    offsets: np.ndarray
    horizontal: float
    seas: np.ndarray

    def gather(self, shots: np.ndarray, values: np.ndarray, depth: float, k: np.ndarray) -> Gather:
        """Return that of some `shots`, which have these `values` at the wavenumbers `k`."""
        return Gather(values, self.offsets[shots], depth, k, self.seas[shots])


@dataclass(frozen=True, eq=False)
class Traces:
    """The unread `fields` of one node, which begin at `starts` seconds, or are spectra at `hertz`.

    Its `shots` lie at `offsets` from its stated position, with these `shares` in its clock's terms.
    They were fired in this `order`, and are read as their rows of the `firing` correct them.
    """

    fields: list[Samples]
    starts: list[float]
    hertz: np.ndarray | None
    offsets: np.ndarray
    shares: np.ndarray
    shots: np.ndarray
    firing: Firing
    order: np.ndarray

    def _band(self, field: int, shots: Index, setup: Setup, depth: float = 0.0) -> np.ndarray:
        """Return (shot, frequency) `dt rfft`, referred to t = 0.

        Through a `depth` of water below the guns, it is that of the mean sea.
        """
        sampling, samples = setup.sampling, self.fields[field].select(shots)
        seas = self.firing.of(shots).seas * (depth > 0)
        sea = np.hypot(*self.offsets[shots].T), seas, depth, setup.stated.speed
        if self.hertz is not None:
            first = int(abs(self.hertz - sampling.frequencies[0]).argmin())
            values = samples.select(samples=slice(first, first + len(sampling.bins))).read()[:, 0]
            if seas.any():
                values = values * np.exp(1j * np.outer(water_column.of_direct(*sea), setup.omega))
        else:
            assert sampling.dt is not None
            traces, start = edits.edited(samples.read(), sampling)[:, 0], self.starts[field]
            times = start + sampling.dt * np.arange(traces.shape[1])
            gain = sampling.gain(times) * np.float32(sampling.dt)
            if seas.any():
                traces = water_column.at_mean_sea(traces, times - self.firing.onset, *sea)
            with np.errstate(invalid="ignore", over="ignore"):
                values = scipy.fft.rfft(traces * gain, sampling.nfft)
                values = values[:, sampling.bins.start : sampling.bins.stop]
                values = values * sampling.delay(start) if start else values
        sound = np.isfinite(values[:, -1 if self.hertz is None else ALL])
        # A survey can do without a horizontal trace.
        if field < 2 and not sound.all():
            raise InputError(
                f"A trace holds NaN or infinite samples: "
                f"{samples.describe(int(np.argwhere(~sound)[0, 0]), 0)}. Mend the trace or set it "
                "to zero."
            )
        return values

    def _filters(self, setup: Setup) -> tuple[np.ndarray, float]:
        """Return the (component, frequency) filters of X and Y, if they serve, and their share."""
        if len(self.fields) == 2 or "leakage" not in setup.steps:
            return np.zeros((0, 1)), 0.0
        near = np.argsort(np.hypot(*self.offsets.T), kind="stable")[: 4 * _FILTERED]
        shots = np.sort(near[spread(len(near), _FILTERED)])
        spectra = np.array([self._band(n, shots, setup).T for n in range(len(self.fields))])
        # Waves in the water move the node as P does, times some slow function of their angle.
        x, y = self.offsets[shots].T / np.hypot(np.hypot(*self.offsets[shots].T), setup.radius / 5)
        spectra = spectra[:, :, None].repeat(6, axis=2)
        spectra[0] *= np.array([x**0, x, y, x * x, y * y, x * y], np.float32)
        filters, errors = horizontals.fit(spectra, np.zeros((6, 2)))
        left = float(errors[0, 1] / errors[0, 0])
        return (filters[..., 0], 1 - left) if improves_fit(1, left) else (filters[:0, :, 0], 0.0)

    def _corrections(self, shots: slice, node: Nodes, omega: np.ndarray) -> np.ndarray | None:
        """Return (shot, frequency) what multiplies both fields, if anything does."""
        own, guns = self.firing.shots[shots], self.firing.guns
        seconds, gains = self.shares[shots] @ node.late + own.late, own.gains * node.gains
        if not seconds.any() and (gains == 1).all() and len(guns.filters) == 1:
            return None
        filters = guns.factors(omega).astype(np.complex64)[own.guns] * gains[:, None].astype("f4")
        return np.asarray(linalg.phasor(1j * np.outer(seconds, omega)) * filters)

    def read(
        self, setup: Setup, node: Nodes, picks: Index = ALL, vz: bool = True, gate: float = 0.0
    ) -> Spectra:
        """Return the frequencies `picks`, on time and in place by the calibration of the `node`.

        A `gate` keeps only the direct wave, and fades out so many seconds before and after it.
        """
        omega, rows = setup.omega[picks], np.lexsort(self.offsets.round(3).T)
        values, places = np.empty((len(rows), 1 + vz, len(omega)), np.complex64), np.argsort(rows)
        filters, share = self._filters(setup) if vz else ((), 0.0)
        tops, depth = np.zeros(values.shape[:2], np.float32), float(node.depths) - setup.gun_depth
        offsets = self.offsets + self.firing.shifts - node.shifts
        arrivals = self.firing.onset + np.hypot(np.hypot(*offsets.T), depth) / setup.stated.speed
        early, late = (ALL, picks) if gate else (picks, ALL)
        length = max(setup.sampling.nfft, len(setup.sampling.bins))
        for run in runs(len(rows), max(BLOCK // length, 1)):
            shots = slice(run[0], run[-1] + 1)
            fields = [self._band(n, shots, setup, depth) for n in range(1 + vz)]
            if len(filters):
                with np.errstate(invalid="ignore", over="ignore"):
                    parts = [
                        f * self._band(n, shots, setup, depth) for n, f in enumerate(filters, 2)
                    ]
                    horizontals.subtract(fields[1], np.sum(parts, axis=0), axis=1)
            factors = self._corrections(shots, node, setup.omega[early])
            for n, each in enumerate(fields):
                kept = each[:, early] if factors is None else each[:, early] * factors
                kept = gated(kept, setup.sampling, arrivals[shots], gate)[:, late] if gate else kept
                values[places[shots], n] = kept = np.ascontiguousarray(kept, np.complex64)
                tops[places[shots], n] = abs(kept.view(np.float32)).max(axis=1)
        live = np.asarray(tops.all(axis=1))
        # Values near 1 keep their squares within single precision, whatever the unit.
        units = np.exp2(
            np.log2(np.median(tops[live], axis=0) if live.any() else tops[0] + 1).round()
        )
        values *= (1 / units).astype(np.float32)[:, None]
        seas = self.firing.seas.T[rows] / [1, setup.stated.speed]
        return Spectra(values, units.astype(float), rows, live, offsets[rows], share, seas)


class Reader:
    """Makes the task arguments that arrive as the `Traces` of a `recording`."""

    def __init__(self, recording: Recording) -> None:
        self.recording, self.layout = recording, recording.layout
        self.shares = clock_terms(self.layout.log, self.layout.along(self.layout.shots))

    def by_nearness(self, node: int) -> np.ndarray:
        """Return the shots of a node, the nearest first, whatever their order in the input."""
        shots = self.layout.members[node].values
        offsets = (self.layout.shots[shots] - self.layout.nodes[node]).round(3)
        return shots[np.lexsort((*offsets.T, np.hypot(*offsets.T).round(2)))]

    def traces(self, graph: Graph, node: int, shots: np.ndarray, firing: Any) -> Any:
        """Return the rising `shots` of a node, which have these rows of the `firing`."""
        layout = self.layout
        fields, places = self.recording.select(shots, np.array([node])), layout.shots[shots]
        known = [each.t0 for each in fields], fields[0].frequencies
        unread = refs(selection(graph, each) for each in fields)
        offsets = layout.along(places - layout.nodes[node])
        own = offsets, self.shares[shots], shots, firing, layout.log.records[shots]
        return inline(Traces, unread, *known, *own)
