"""A few common-receiver gathers of a line, balanced and as functions of offset alone."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from mdd_dask.preprocessing import scholte
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.kriging.plain import distances
from mdd_dask.preprocessing.scholte import Near
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.positions import as_complex, match
from mdd_dask.survey.spread import evenly

# The most shots of a gather, and the most gathers: a few thousand traces, whatever the survey.
SHOTS, RECEIVERS = 128, 24
# The most stretches of a long line that are sampled.
_STRETCHES = 3
# A trace or a shot whose amplitude is this many times off the usual one holds no usable signal.
_WILD = 2.5
# Shots are balanced against so many neighbours: slower changes are those of the earth.
_NEIGHBOURS = 9
# The variance of what no wave explains, against that of the field. It steadies a fit across gaps.
_RIDGE = 1e-3
# The gathers in which Scholte waves are sought.
_PILOTS = 4


@dataclass(frozen=True, eq=False)
class Stretch:
    """Rising `shots`, and the `columns` of both fields that share a place.

    The `guns` and those `places` lie at along + i across the line, in metres.
    """

    shots: np.ndarray
    columns: tuple[np.ndarray, np.ndarray]
    guns: np.ndarray
    places: np.ndarray


def stretches(acquisition: Acquisition) -> list[Stretch]:
    """Return the traces to read: none without shot positions, or places that have both fields."""
    geometry, (shot_ranks, _, ranks) = acquisition.geometry, acquisition.ranks
    if (sources := geometry.sources) is None:
        return []
    partners = match(geometry.virtual_sources, geometry.receivers, None)
    shared = np.flatnonzero(partners >= 0)
    shared = shared[np.argsort(ranks[shared])]
    count = min(-(-len(sources) // SHOTS), _STRETCHES, len(shared))
    found = []
    for part in np.array_split(shared, count) if count else ():
        places = geometry.virtual_sources[part]
        away = distances(sources, places[len(part) // 2, None])[:, 0].round(2)
        shots = np.sort(np.lexsort((shot_ranks, away))[:SHOTS])
        if len(shots) < len(sources):
            # The gathers need shots on both sides.
            apart = distances(places, places[len(part) // 2, None])[:, 0]
            part = part[apart <= away[shots].max() / 2]
        up = np.sort(part[evenly(ranks[part], RECEIVERS // count)])
        points = sources[shots], geometry.virtual_sources[up]
        turned = (as_complex(each @ acquisition.frame.T) for each in points)
        found.append(Stretch(shots, (partners[up], up), *turned))
    return found


@dataclass(frozen=True, eq=False)
class Gather:
    """The (field, trace, time) `traces` of a receiver at a `place` along the line, in metres.

    The `legs` lead from it to the shots, as along + i across.
    """

    traces: np.ndarray
    legs: np.ndarray
    place: float

    @property
    def offsets(self) -> np.ndarray:
        return abs(self.legs)

    @property
    def stations(self) -> int:
        """The number of places along the line at which shots were fired."""
        return len(np.unique(self.legs.real.round()))

    @classmethod
    def joined(cls, some: list["Gather"]) -> "Gather":
        traces = np.concatenate([each.traces for each in some], axis=1)
        place = float(np.mean([each.place for each in some]))
        return cls(traces, np.concatenate([each.legs for each in some]), place)


def gathers(fields: list[np.ndarray], stretch: Stretch, pz: bool) -> list[Gather]:
    """Return the sound traces of two (shot, place, time) `fields`, with all shots equally strong.

    The logarithm of a trace's amplitude is taken as a sum of terms for its offset, its receiver
    and its shot. Each is found as a median, and what departs from the sum is left out.
    """
    picks = np.ix_(np.argsort(stretch.guns), order := np.argsort(stretch.places))
    legs = (stretch.guns[:, None] - stretch.places)[picks]
    offsets, both = abs(legs), np.array([each[picks] for each in fields], np.float32)
    both /= np.abs(both).max(axis=(1, 2, 3) if pz else None, keepdims=True) + np.finfo("f4").tiny
    energy = np.einsum("fsrt,fsrt->fsr", both, both)
    left = np.log(np.where(energy > 0, energy, np.nan)) / 2
    step = max(np.ptp(offsets) / len(offsets), 1e-3)
    members = np.unique((offsets / step).round(), return_inverse=True)[1].reshape(offsets.shape)
    receivers = np.zeros_like(left[:, :1])
    with warnings.catch_warnings():
        # A dead shot or receiver has no median, and stays out.
        warnings.simplefilter("ignore", RuntimeWarning)
        for _ in range(2):
            for each in left:
                each -= _medians(each.ravel(), members.ravel())[members]
            receivers = receivers + (more := np.nanmedian(left, axis=1, keepdims=True))
            left -= more
        shots = np.nanmedian(left, axis=(0, 2)) if offsets.shape[1] > 2 else np.zeros(len(offsets))
        padded = np.pad(shots, _NEIGHBOURS // 2, "reflect")
        windows = np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS)
        left -= shots[:, None]
        shots -= np.nanmedian(windows, axis=1)
    # A geophone has a gain of its own, but separated fields must keep their ratio.
    receivers = receivers if pz else receivers.mean(axis=0, keepdims=True)
    limit = np.log(_WILD)
    sound = (abs(left) < limit).all(axis=0) & (abs(shots) < 2 * limit)[:, None]
    both *= np.exp(-np.nan_to_num(shots[:, None] + receivers))[..., None].astype("f4")
    return [
        Gather(both[:, kept, n], legs[kept, n], stretch.places[order[n]].real)
        for n, kept in enumerate(sound.T)
        if kept.any()
    ]


def without_scholte(some: list[Gather], dt: float) -> list[Gather]:
    """Take the Scholte waves from gathers of P and Vz. They alias, and mimic a point source."""
    samples = some[0].traces.shape[2]
    hertz, spectra = (
        scipy.fft.rfftfreq(samples, dt),
        [scipy.fft.rfft(each.traces).swapaxes(1, 2) for each in some],
    )
    pilots = [
        Near.of(spectra[n][0], spectra[n][1], some[n].offsets) for n in spread(len(some), _PILOTS)
    ]
    if not (mode := scholte.find([each for each in pilots if each], hertz)).share:
        return some
    for (p, vz), gather in zip(spectra, some, strict=True):
        mode.subtract(p, vz, gather.offsets, hertz)
    traces = (scipy.fft.irfft(each.swapaxes(1, 2), samples) for each in spectra)
    return [replace(each, traces=own) for each, own in zip(some, traces, strict=True)]


def _medians(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the median of the `values` of each group that are not NaN."""
    ordered = values[np.lexsort((values, groups))]
    sizes, counts = np.bincount(groups), np.bincount(groups, ~np.isnan(values)).astype(int)
    return ordered[np.cumsum(sizes) - sizes + counts // 2]


def interpolator(offsets: np.ndarray, wanted: np.ndarray, wavenumber: float) -> np.ndarray:
    """Return the (wanted, offset) matrix that fits an even function of offset to samples of it.

    The function is a sum of `cos(k x)`, with `k` in rad/m up to `wavenumber`.
    """
    count = int(1.5 * wavenumber * offsets.max() / np.pi) + 8
    k = (np.arange(count) + 0.5) * wavenumber / count
    known, there = (np.cos(np.outer(each, k)) for each in (offsets, wanted))
    # The prior fades over the top fifth, which keeps the interpolator short.
    normal = known.T @ known + np.diag(_RIDGE * count / fading(k / wavenumber, 0.8, 1.0))
    return (np.linalg.solve(normal, there.T).T @ known.T).astype(np.float32)


def fading(values: np.ndarray, full: float, none: float) -> np.ndarray:
    """Return a cosine-squared taper that is 1 up to `full` and 0 from `none`."""
    return np.cos(np.pi / 2 * np.clip((values - full) / (none - full), 0, 1)) ** 2
