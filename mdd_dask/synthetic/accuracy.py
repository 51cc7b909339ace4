"""Score an estimated response against the true one."""

import math
from typing import Any

import numpy as np
import scipy.fft
import scipy.special
import xarray as xr

from mdd_dask.errors import InputError
from mdd_dask.options.values import check_number
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.wavelet import Wavelet
from mdd_dask.survey.weights import distance_along, integration_weights
from mdd_dask.synthetic.dataset import blocks, positions_of
from mdd_dask.synthetic.layered import WATER_VELOCITY

_SPACE = ("receiver", "virtual_source")
# In degrees from the vertical: waves count fully up to the first, and fade over the second.
_STEEP, _FADE = 35.0, 15.0
# In seconds after the seabed's reflection.
_LATER = 0.15
# In metres.
_NEAR = 600.0


def score(estimate: xr.DataArray, truth: xr.DataArray, *, peak: float | None = 15.0) -> float:
    """Return `20 log10(|truth| / |estimate - truth|)` in decibels, with no fitted scalar.

    Both have the dimensions receiver, virtual_source and either time or frequency, in any order,
    and are compared at the times or frequencies that they share. Traces are then shaped with a
    zero-phase Ricker wavelet of `peak` hertz, unless that is None. Spectra are not shaped.
    """
    check_number("peak", peak, strict=True)
    axis = _shared_axis(estimate, truth)
    ours, theirs = _shared_samples(estimate[axis].values, truth[axis].values, axis)
    wavelet = None
    if axis == "time" and len(theirs) > 1:
        dt = float(np.diff(truth[axis].values[theirs[:2]])[0])
        wavelet = Wavelet.of(peak, None, dt, len(theirs))
    # Cutting before shaping treats both alike: the truth has no side lobes before its first time.
    estimate = estimate.compute().isel({axis: ours})
    signal = error = 0.0
    for block in blocks(truth.sizes["receiver"], truth.size // truth.sizes["receiver"], 2**22):
        true = truth.isel(receiver=block).compute().transpose(*_SPACE, axis).values[..., theirs]
        misfit = estimate.isel(receiver=block).transpose(*_SPACE, axis).values - true
        if wavelet:
            true, misfit = wavelet.apply(true), wavelet.apply(misfit)
        signal += np.square(abs(true), dtype=float).sum()
        error += np.square(abs(misfit), dtype=float).sum()
    return _decibels(signal, error)


def scores(
    estimate: xr.DataArray,
    truth: xr.DataArray,
    *,
    peak: float | None = 15.0,
    within: xr.Dataset | None = None,
) -> dict[str, float]:
    """Return three scores in decibels, of traces that lie on the truth's `receiver_x` (and `_y`).

    `whole` is `score`. `angles` counts the waves that migration uses: within 35 degrees of the
    vertical, fading to none at 50. `later` counts those from 0.15 s after the seabed's reflection.
    With a result as `within`, those two count only the angles, offsets and times that it supports.
    """
    whole = score(estimate, truth, peak=peak)
    placed = "receiver_x" in truth.coords and truth.sizes["receiver"] == truth.sizes[_SPACE[1]]
    if not (placed and truth.sizes.get("time", 0) > 1):
        raise InputError("scores needs traces in time, receiver_x and all virtual sources.")
    ours, theirs = _shared_samples(estimate["time"].values, truth["time"].values, "time")
    true, found = (each.transpose(*_SPACE, "time").values for each in (truth, estimate))
    pair = np.array([true[..., theirs], found[..., ours] - true[..., theirs]], np.float32)
    time, places = truth["time"].values[theirs], positions_of(truth, "receiver")
    dt = float(time[1] - time[0])
    if wavelet := Wavelet.of(peak, None, dt, len(time)):
        pair = wavelet.apply(pair)
    offsets = np.linalg.norm(places[:, None] - places, axis=2)
    angle, offset, last = _supported(within)
    steep = np.square(_steep(pair, dt, places, offsets, min(angle, _STEEP)), dtype=float)
    steep *= (offsets[..., None] <= offset) & (time <= last)
    later = steep * (time > _LATER + offsets[..., None] / WATER_VELOCITY)
    angles, late = (_decibels(*each.sum(axis=(1, 2, 3))) for each in (steep, later))
    return {"whole": whole, "angles": angles, "later": late}


def _supported(result: Any) -> list[float]:
    names = "supported_angle", "supported_offset", "supported_time"
    return [float(np.fmin((result or {}).get(name, np.nan), np.inf)) for name in names]


def node_scores(
    estimate: xr.DataArray,
    survey: xr.Dataset,
    *,
    within: xr.Dataset | None = None,
    mirror: bool = False,
) -> dict[str, float]:
    """Return `whole` and `later`, in decibels, of a response to a `node_survey`.

    The estimate is unshaped. It lies at the nodes or at the shots, for any of the virtual sources.
    Offsets count up to 600 m, and times up to two thirds of the record, or as far as the result
    `within` supports them if that is less. Traces that a node did not record do not count.
    `mirror` gathers need a `rolling_spread`, which has their truth. They count for one crossing
    of the water longer.
    """
    if mirror and "mirror" not in survey:
        raise InputError("Only a rolling_spread has the truth of mirror gathers.")
    labelled = isinstance(estimate, xr.DataArray) and {*_SPACE, "time"} == set(estimate.dims)
    if not (labelled and "receiver_x" in estimate.coords and "gathers" in survey):
        raise InputError("Pass ['reflectivity'] of a result in time, and then its node_survey.")
    points, nodes = (positions_of(estimate, dim) for dim in _SPACE)
    # Nodes may be stated a few metres off, but a result at the shots lies on them.
    shots, stations = (nearest(points, positions_of(survey, d))[0] for d in ("source", "receiver"))
    at_shots = shots.mean() < stations.mean()
    sides = "source" if at_shots else "receiver", "virtual_source"
    rows, columns = (
        nearest(each, positions_of(survey, side))[1]
        for each, side in zip((points, nodes), sides, strict=True)
    )
    name = "mirror" if mirror else "gathers" if at_shots else "shaped"
    truth = survey[name].isel({sides[0]: rows, sides[1]: columns})
    lags, time = estimate["time"].values, survey["time"].values
    above = survey.attrs["receiver_depth"] * mirror
    time = time[time < time[2 * len(time) // 3] + above / WATER_VELOCITY]
    ours, theirs = _shared_samples(lags, time, "time")
    wavelet = Wavelet.of(survey.attrs["peak"], None, float(lags[1] - lags[0]), len(lags))
    assert wavelet is not None
    true = truth.transpose(*sides, "time").values[..., theirs]
    traces = estimate.transpose(*_SPACE, "time").values
    error = wavelet.apply(np.nan_to_num(traces))[..., ours] - true
    offsets = np.linalg.norm(points[:, None] - nodes, axis=2)[..., None]
    _, offset, last = _supported(within)
    near = (offsets <= min(offset, _NEAR)) & (time[theirs] <= last) & np.isfinite(traces[..., :1])
    paths = np.hypot(offsets, 3 * above)
    seabed = 1.5 / survey.attrs["peak"] + paths / WATER_VELOCITY
    masks = {"whole": near, "later": near & (time[theirs] > seabed)}
    return {
        name: _decibels(*(np.square(each * mask, dtype=float).sum() for each in (true, error)))
        for name, mask in masks.items()
    }


def _steep(
    pair: np.ndarray, dt: float, places: np.ndarray, offsets: np.ndarray, angle: float
) -> np.ndarray:
    """Keep the steep waves along both axes of (2, receiver, virtual source, time) traces."""
    angles = angle, angle + _FADE
    line, samples = distance_along(places) is not None, pair.shape[-1]
    sines, step = np.linspace(0, math.sin(math.radians(angles[1])), 64, False, retstep=True)
    sines += step / 2
    fade = np.cos(np.interp(np.degrees(np.arcsin(sines)), angles, (0, np.pi / 2))) ** 2 * step
    metres, weights = np.linspace(0, offsets.max(), 1024), integration_weights(places)
    spectra = np.ascontiguousarray(np.moveaxis(scipy.fft.rfft(pair, 2 * samples), -1, 0))
    for both, hertz in zip(spectra, scipy.fft.rfftfreq(2 * samples, dt), strict=True):
        k = 2 * np.pi * hertz / WATER_VELOCITY
        phases = np.outer(k * metres, sines)
        waves = np.cos(phases) if line else scipy.special.j0(phases) * (k * sines / 2)
        mixing = (np.interp(offsets, metres, waves @ fade) * weights * k / np.pi).astype("c8")
        both[:] = mixing @ both @ mixing.T
    return scipy.fft.irfft(np.moveaxis(spectra, 0, -1))[..., :samples]


def _decibels(signal: float, error: float) -> float:
    if not (signal > 0 and math.isfinite(signal + error)):
        raise InputError("The truth is all zero, or a value is not finite. Check both arrays.")
    return 10 * math.log10(signal / error) if error else math.inf


def _shared_axis(estimate: xr.DataArray, truth: xr.DataArray) -> str:
    """Refuse arrays that cannot be compared, and return "time" or "frequency"."""
    axis = "frequency" if "frequency" in getattr(truth, "dims", ()) else "time"
    for name, array in (("truth", truth), ("estimate", estimate)):
        labelled = isinstance(array, xr.DataArray) and axis in array.coords
        if not (labelled and set(array.dims) == {*_SPACE, axis} and array.size):
            raise InputError(
                f"The {name} must be a DataArray over receiver, virtual_source and {axis}, with a "
                f"{axis} coordinate. Pass ['reflectivity'], and select from it with lists."
            )
    for dim in _SPACE:
        if estimate.sizes[dim] != truth.sizes[dim]:
            raise InputError(
                f"The estimate has {estimate.sizes[dim]} along {dim} and the truth has "
                f"{truth.sizes[dim]}. Select the same ones from both."
            )
    return axis


def _shared_samples(ours: np.ndarray, theirs: np.ndarray, axis: str) -> tuple[np.ndarray, ...]:
    """Return the indices into both coordinates at which they agree."""
    slack = 1e-6 * abs(theirs).max()
    mine, other = np.nonzero(abs(ours[:, None] - theirs) <= slack)
    if not len(mine):
        raise InputError(f"The estimate and the truth share no {axis}. Sample both alike.")
    if axis == "time" and min(len(ours), len(theirs)) > 1:
        steps = np.concatenate([np.diff(ours), np.diff(theirs)])
        if not (steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)):
            raise InputError(
                "The times of the estimate and the truth do not rise by one dt. Sample both alike."
            )
    return mine, other
