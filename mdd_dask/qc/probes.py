"""The errors of a solve over the receivers, seen between a few beams of steep waves.

A probe is one row of the filter `P` that keeps the waves which migration uses, so `P X P^T` samples
the filtered response all over the spread.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse
import scipy.special
from scipy.spatial.distance import cdist

from mdd_dask.backend import linalg
from mdd_dask.qc.beams import STEEP, Aperture
from mdd_dask.qc.window import SEDIMENT, Window
from mdd_dask.survey.clusters import runs
from mdd_dask.survey.positions import ranks
from mdd_dask.survey.taps import Taps
from mdd_dask.survey.wavefield import Geometry

# The probes along a line, and along each side of an area.
_ALONG = 12, 4
# The shots that stand for all, and the frequencies at which the twin is tried.
_SHOTS, _TRIED = 48, 14
# In degrees: waves fade out over this much beyond the steep ones.
_FADE = 15.0
# The twin's reflectors lie at these shares of the record's length.
DEPTHS = np.array([0.1, 0.25, 0.5])
# In radians: the step of tables over distance. A block of distances has so many entries.
_STEP, _BLOCK = 0.1, 2**19
# Of a wave that a solve returns by the share w, the result shows the loss w (1 - w) of 1 - w. Over
# eigenvalues that lie evenly in their logarithm, that is a twelfth of what two e-folds lose.
_UNSEEN = 12
# Steep reflections reach this share of the water's velocity times their time, and there have lost
# at most this factor of their power at zero offset.
_CONE, _FALLS = 0.45, 1.3
_GOLDEN = (np.sqrt(5) - 1) / 2


def halves(sources: np.ndarray | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return shots from all over a survey of `count`, and the signs that split them in two.

    The signs are scaled so that those shots stand for all.
    """
    scattered = (np.arange(_SHOTS) * _GOLDEN + 0.5) % 1 * count
    places = np.unique(scattered.astype(int)) if count > _SHOTS else np.arange(count)
    signs = np.random.default_rng(0).choice([-1, 1], len(places)) * np.sqrt(count / len(places))
    return np.argsort(ranks(sources, count))[places], signs.astype(np.float32)


@lru_cache(8)
def _kernel(angle: float, axes: int, count: int) -> np.ndarray:
    """Return the filter at `count` steps of `k r`, for a wavenumber of 1."""
    top = np.sin(np.radians(angle + _FADE))
    sines, step = np.linspace(0, top, max(64, int(count * _STEP / 2)), False, retstep=True)
    sines += step / 2
    fade = np.cos(np.interp(np.degrees(np.arcsin(sines)), (angle, angle + _FADE), (0, np.pi / 2)))
    phases = np.outer(_STEP * np.arange(count), sines)
    waves = np.cos(phases) if axes == 1 else scipy.special.j0(phases) * sines / 2
    return np.asarray(waves @ fade**2 * step / np.pi, np.float32)


@dataclass(frozen=True, eq=False)
class Probes:
    """Beams over the receivers of the `output`, which `taps` take from the `points` of a solve."""

    output: Geometry
    points: np.ndarray
    taps: Taps | None
    aperture: Aperture

    @cached_property
    def places(self) -> np.ndarray:
        """The receivers that lie nearest to the middles of even cells."""
        axes, middle, spread = self.aperture.axes, self.aperture.middle, self.output.receivers
        along, count = (spread - middle) @ axes.T, _ALONG[len(axes) - 1]
        cells = (np.indices((count,) * len(axes)).reshape(len(axes), -1).T + 0.5) / count
        wanted = middle + (along.min(axis=0) + cells * np.ptp(along, axis=0)) @ axes
        ordered = spread[np.lexsort(spread.T)]
        return np.unique(ordered[cdist(wanted, ordered).round(2).argmin(axis=1)], axis=0)

    @cached_property
    def _distances(self) -> np.ndarray:
        return np.asarray(cdist(self.places, self.output.receivers), np.float32)

    @cached_property
    def _weighing(self) -> scipy.sparse.csr_array:
        """The (point, receiver) transpose of the taps, with the receivers' weights."""
        taps = self.taps or Taps.picking(np.arange(len(self.points)))
        values = (taps.weights * self.output.weights[:, None]).astype(np.float32).ravel()
        where = taps.index.ravel(), np.arange(len(taps)).repeat(taps.index.shape[1])
        return scipy.sparse.csr_array((values, where), (len(self.points), len(taps)))

    @cached_property
    def offsets(self) -> np.ndarray:
        return np.asarray(cdist(self.places, self.places)).ravel()

    def _wavenumber(self, hertz: float) -> float:
        return 2 * np.pi * hertz / self.aperture.velocity

    def steep(self, hertz: float, angle: float | None) -> np.ndarray:
        """Return `P` as (probe, point), for the waves up to a supported `angle`."""
        k, axes = self._wavenumber(hertz), len(self.aperture.axes)
        steps = (self._distances * np.float32(k / _STEP) + 0.5).astype(np.intp)
        count = 2 ** int(steps.max()).bit_length()
        table = _kernel(STEEP if angle is None else min(angle, STEEP), axes, count)
        return np.asarray(
            (self._weighing @ table[steps.T]).T * np.float32(k**axes), np.complex64, "C"
        )

    def twin(self, hertz: float, steep: np.ndarray, dark: np.ndarray, lags: float) -> np.ndarray:
        """Return the (2, reflector, pair) energies of a known earth, and of what is lost of it.

        `dark` is the part of the `steep` beams that no shot lights. By reciprocity, a path is lost
        if both its ends are dark. The records are `lags` seconds long.
        """
        k, axes = self._wavenumber(hertz) / SEDIMENT, len(self.aperture.axes)
        depths = (DEPTHS * lags * SEDIMENT * self.aperture.velocity)[:, None]
        width = np.hypot(*np.ptp(self.points, axis=0))
        step = min(_STEP / max(k, 1e-12), width / 64 or 1)
        paths = np.hypot(step * np.arange(int(width / step) + 2), depths)
        # Rayleigh's integral, far from the reflector's image of a source.
        tables = linalg.polar(((depths / paths) ** (1 + axes / 2)).astype("f4"), -k * paths)
        beams, found = np.vstack([steep, dark]), 0
        for rows in runs(len(self.points), max(_BLOCK // len(self.points), 1)):
            steps = (cdist(self.points[rows], self.points) / step + 0.5).astype(np.intp)
            found += np.array([beams[:, rows] @ (each[steps] @ beams.T) for each in tables])
        whole, lost = np.split(np.asarray(found), 2, axis=1)
        both = np.array([whole[..., : len(steep)], lost[..., len(steep) :]])
        return np.square(abs(both), dtype=float).reshape(2, len(depths), -1)


def tried(count: int) -> np.ndarray:
    """Return those of `count` frequencies at which the twin is tried: as many in each octave."""
    return np.unique(np.geomspace(min(3, count), count, _TRIED).round().astype(int) - 1)


def _leaked(window: Window, response: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return each band's energy that lies at zero offset and not at the next.

    What `down` leaks into `up`, or a multiple that is left, is a spike there. A reflection is about
    as strong at the next probe, once that lies within its cone of steep waves.
    """
    if not (window.sampling.dt and offsets.any()):
        return np.zeros(len(window.peaks))
    time, step = window.sampling.time, offsets[offsets > 0].min()
    zero, beside = offsets == 0, (offsets > 0) & (offsets < np.sqrt(2) * step)
    first = np.maximum(window.onsets + step / window.velocity, step / (_CONE * window.velocity))
    counted = (time > first[:, None]) & (time <= window.time)
    here, there = (window.squares(response[:, each]).mean(axis=1) for each in (zero, beside))
    return np.asarray(((here - _FALLS * there) * counted).sum(axis=1).clip(0) * zero.sum())


def errors(
    window: Window, seen: np.ndarray, twins: np.ndarray, offsets: np.ndarray, lags: float
) -> dict[str, np.ndarray]:
    """Return each band's errors, as shares of the later arrivals that were delivered.

    `seen` is the (frequency, 4, pair) response, the half difference of halves, and what damping and
    compression took. `twins` are `Probes.twin` at each frequency, or zero.
    """
    signal, *others = (window.powers(each, offsets) for each in seen.swapaxes(0, 1))
    noise, damping, cut = (each.sum(axis=1) / (signal.sum(axis=1) + 1e-300) for each in others)
    counted, weights = window.counted(offsets), np.ones((len(signal), len(DEPTHS)))
    if window.sampling.dt:
        # Each of the twin's reflectors counts as much as the survey's own near its time.
        time, taus = window.sampling.time, DEPTHS * lags
        arrivals = np.hypot(taus[:, None], offsets / (SEDIMENT * window.velocity))
        samples = np.searchsorted(time, arrivals).clip(max=len(time) - 1)
        counted = counted[:, np.arange(len(offsets)), samples]
        weights = signal @ (abs(time[:, None] - taus).argmin(axis=1)[:, None] == range(len(taus)))
    else:
        counted = np.broadcast_to(counted[:, None, :, 0], (*weights.shape, len(offsets)))
    some = np.flatnonzero(twins.any(axis=(1, 2, 3)))
    widths = np.gradient(some) if len(some) > 1 else 1
    shares = np.square(window.wavelets[:, some]) * widths
    whole, lost = np.einsum("bf,fkrp,brp->kbr", shares, twins[some].astype(float), counted)
    weights = weights * (whole > 0)
    dark = (weights * lost / (whole + 1e-300)).sum(axis=1) / (weights.sum(axis=1) + 1e-300)
    lost = _UNSEEN * damping / (1 + _UNSEEN * damping) + ~signal.any(axis=1)
    leaked = _leaked(window, seen[:, 0], offsets) / (signal.sum(axis=1) + 1e-300)
    return {"noise": noise, "aperture": dark, "damping": lost + cut, "separation": leaked}


def from_residual(
    window: Window, gathers: tuple[np.ndarray, ...], example: tuple[np.ndarray, ...], both: bool
) -> np.ndarray:
    """Return each band's share of errors for a method that keeps no factorisation to probe.

    The (frequency, trace) `gathers` are taken to err as the later arrivals of the `example` do: its
    `up`, and what is not predicted of that. Both come with their offsets. Paths that are solved
    `both` ways err by half as much.
    """
    missed = window.powers(*example[1:]).sum(axis=1) / (1 + both)
    whole, up = (window.squares(each[0]).sum(axis=(1, 2)) for each in (gathers, example))
    return np.asarray(missed * whole / (up * window.powers(*gathers).sum(axis=1) + 1e-300))
