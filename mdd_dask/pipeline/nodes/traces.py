"""Read some shots of one node, and take them to the band."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from mdd_dask import linalg
from mdd_dask.calibration.acceptance import acts
from mdd_dask.calibration.model import Nodes
from mdd_dask.conditioning.traces import edits, horizontals
from mdd_dask.errors import InputError
from mdd_dask.pipeline.nodes.job import Setup
from mdd_dask.pipeline.transform import selection
from mdd_dask.runtime.builder import Graph, inline, refs
from mdd_dask.survey.clusters import runs, spread
from mdd_dask.survey.recording import Recording
from mdd_dask.survey.wavefield import ALL, Index, Samples

# The samples that are transformed at a time, so that they stay in the cache.
BLOCK = 2**19
# The filters of X and Y are fitted on so many of the nearest thousand shots.
_FILTERED = 256


class Spectra(NamedTuple):
    """The (shot, field, frequency) `values` of the `live` shots, each field in its own unit.

    The shots are in the order `rows` of their positions, at `offsets` from the node. X and Y have
    removed the share `horizontal` of what P does not predict of Vz.
    """

    values: np.ndarray
    units: np.ndarray
    rows: np.ndarray
    live: np.ndarray
    offsets: np.ndarray
    horizontal: float


@dataclass(frozen=True, eq=False)
class Traces:
    """The unread `fields` of one node, which begin at `starts` seconds, or are spectra at `hertz`.

    Its `shots` lie at `offsets` from its stated position, with these `shares` in its clock's terms.
    """

    fields: list[Samples]
    starts: list[float]
    hertz: np.ndarray | None
    offsets: np.ndarray
    shares: np.ndarray
    shots: np.ndarray

    def _band(self, field: int, shots: Index, setup: Setup) -> np.ndarray:
        """Return (shot, frequency) `dt rfft`, referred to t = 0."""
        sampling, samples = setup.sampling, self.fields[field].select(shots)
        if self.hertz is not None:
            first = int(abs(self.hertz - sampling.frequencies[0]).argmin())
            values = samples.select(samples=slice(first, first + len(sampling.bins))).read()[:, 0]
        else:
            assert sampling.dt is not None
            traces, start = edits.edited(samples.read(), sampling)[:, 0], self.starts[field]
            gain = sampling.gain(start + sampling.dt * np.arange(traces.shape[1])) * np.float32(
                sampling.dt
            )
            with np.errstate(invalid="ignore", over="ignore"):
                values = scipy.fft.rfft(traces * gain, sampling.nfft)
                values = values[:, sampling.bins.start : sampling.bins.stop]
                values = values * sampling.delay(start) if start else values
        if not (sound := np.isfinite(values[:, -1 if self.hertz is None else ALL])).all():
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
        return (filters[..., 0], 1 - left) if acts(1, left) else (filters[:0, :, 0], 0.0)

    def read(self, setup: Setup, node: Nodes | None = None, picks: Index = ALL) -> Spectra:
        """Return the frequencies `picks`, on time and in place by the calibration of the `node`."""
        omega, rows = setup.omega[picks], np.lexsort(self.offsets.round(3).T)
        values, places = np.empty((len(rows), 2, len(omega)), np.complex64), np.argsort(rows)
        filters, share = self._filters(setup)
        tops = np.zeros((len(rows), 2), np.float32)
        length = max(setup.sampling.nfft, len(setup.sampling.bins))
        for run in runs(len(rows), max(BLOCK // length, 1)):
            shots = slice(run[0], run[-1] + 1)
            fields = [self._band(n, shots, setup) for n in (0, 1)]
            for n, each in enumerate(filters, 2):
                fields[1] = fields[1] - each * self._band(n, shots, setup) * fields[1].any(
                    1, keepdims=True
                )
            if node is not None and node.late.any():
                seconds = self.shares[shots] @ node.late
                fields = [
                    each * linalg.phasor(1j * np.outer(seconds, setup.omega)) for each in fields
                ]
            for n, each in enumerate(fields):
                values[places[shots], n] = kept = np.ascontiguousarray(each[:, picks])
                tops[places[shots], n] = abs(kept.view(np.float32)).max(axis=1)
        live = np.asarray(tops.all(axis=1))
        # Values near 1 keep their squares within single precision, whatever the unit.
        units = np.exp2(np.log2(np.median(tops[live], axis=0) if live.any() else [1, 1]).round())
        values *= (1 / units).astype(np.float32)[:, None]
        offsets = self.offsets[rows] - (0 if node is None else node.shifts)
        return Spectra(values, units.astype(float), rows, live, offsets, share)


class Reader:
    """Makes the task arguments that arrive as the `Traces` of a `recording`."""

    def __init__(self, recording: Recording) -> None:
        self.recording, self.layout = recording, recording.layout
        places = self.layout.along(self.layout.shots)
        self.middle = (places.min(axis=0) + places.max(axis=0)) / 2
        self.widths = np.maximum(np.ptp(places, axis=0), 1)

    def by_nearness(self, node: int) -> np.ndarray:
        """Return the shots of a node, the nearest first, whatever their order in the input."""
        shots = self.layout.members[node].values
        offsets = (self.layout.shots[shots] - self.layout.nodes[node]).round(3)
        return shots[np.lexsort((*offsets.T, np.hypot(*offsets.T).round(2)))]

    def traces(self, graph: Graph, node: int, shots: np.ndarray | None = None) -> Any:
        layout = self.layout
        shots = layout.members[node].values if shots is None else np.sort(shots)
        fields, places = self.recording.select(shots, np.array([node])), layout.shots[shots]
        # A boat works its way across a survey, so drift is taken as linear in its position.
        shares = np.column_stack(
            [np.ones(len(shots)), (layout.along(places) - self.middle) / self.widths]
        )
        known = [each.t0 for each in fields], fields[0].frequencies
        unread = refs(selection(graph, each) for each in fields)
        return inline(
            Traces, unread, *known, layout.along(places - layout.nodes[node]), shares, shots
        )
