"""What MDD results are checked with. Each function returns a lazy DataArray.

They share nothing with the solver but the reading of the input, so they test it too.
"""

from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import scipy.fft
import scipy.spatial
import xarray as xr

from mdd_dask.api.keywords import takes
from mdd_dask.api.labelled import coordinates, labelled, points_of
from mdd_dask.backend import linalg
from mdd_dask.errors import InputError
from mdd_dask.io.inputs import opening
from mdd_dask.options.group import flag
from mdd_dask.options.reading import Reading
from mdd_dask.options.requests import Down, Fields
from mdd_dask.options.shaping import Pulse
from mdd_dask.pipeline.receivers.assemble import pulse_attributes
from mdd_dask.survey.wavefield import Survey
from mdd_dask.survey.wavelet import Wavelet

_RESPONSE = "receiver", "virtual_source"
_ELSEWHERE = "The reflectivity lies on other receivers than the wavefield. Pass the same survey."
RESULT = {"help": "a result, or a DataArray (receiver, virtual_source, time or frequency)"}


@dataclass(frozen=True)
class Convolve(Down):
    reflectivity: Any = field(metadata=RESULT)


@dataclass(frozen=True, kw_only=True)
class SingularValues(Down):
    fmax: float | None = flag(None, "highest frequency in hertz (default: all)")


@dataclass(frozen=True)
class Shape(Pulse):
    result: Any = field(metadata=RESULT)


def _fields(survey: Survey) -> tuple[xr.DataArray, xr.DataArray, float | None]:
    where = survey.geometry
    down = labelled(survey.down, where.sources, where.receivers)
    up = labelled(survey.up, where.sources, where.virtual_sources)
    return down.assign_coords(weights=("receiver", where.weights)), up, survey.down.dt


def open_fields(
    request: Fields, raw: bool = False
) -> tuple[xr.DataArray, xr.DataArray, float | None]:
    """Return both fields as the solver sees them, with the `weights` on down, and their `dt`.

    Only with `raw` may they be pressure and vertical velocity.
    """
    if not raw:
        request.refuse_pz("this needs down and up, which `separate` gives")
    return _fields(opening.open_survey(request.down, request.up, request.part(Reading)))


def open_down(request: Down) -> tuple[xr.DataArray, float | None]:
    """Return down alone, as `open_fields` does, and its `dt`."""
    field, _, dt = _fields(opening.open_down(request.down, request.part(Reading)))
    return field, dt


def _spectra(array: xr.DataArray, dt: float | None, nfft: int) -> da.Array:
    """Return (frequency, row, column) with whole slices, timed from the first sample."""
    data = da.asarray(array.data)
    if dt:
        data = da.fft.fft_wrap(scipy.fft.rfft)(data.rechunk({2: -1}), nfft) * np.float32(dt)
    return data.transpose(2, 0, 1).rechunk(("auto", -1, -1))


def _signals(spectra: da.Array, dt: float, nfft: int) -> da.Array:
    traces = spectra.transpose(1, 2, 0).rechunk(("auto", -1, -1))
    return da.fft.fft_wrap(scipy.fft.irfft)(traces, nfft) / np.float32(dt)


def _multiply(left: da.Array, right: da.Array) -> da.Array:
    return da.blockwise(np.matmul, "fik", left, "fij", right, "fjk", concatenate=True, dtype="c8")


def _weighted(down: xr.DataArray) -> xr.DataArray:
    return down * down["weights"].astype(np.float32)


def _interval(array: xr.DataArray) -> float | None:
    time = array.coords.get("time")
    return None if time is None or time.size < 2 else float(time[-1] - time[0]) / (time.size - 1)


def _response_of(result: Any) -> xr.DataArray:
    response = result["reflectivity"] if isinstance(result, xr.Dataset) else result
    if not (isinstance(response, xr.DataArray) and {"time", "frequency"} & set(response.coords)):
        raise InputError("Pass a result, or a DataArray with a time or frequency coordinate.")
    return response


def at_positions(field: xr.DataArray, points: np.ndarray) -> xr.DataArray:
    """Return the receivers of `field` that lie at the (count, 2) positions `points`."""
    tree = scipy.spatial.KDTree(points_of(field, "receiver"))
    distance, nearest = tree.query(points)
    if distance.max() > 0.25 * np.median(tree.query(tree.data, 2)[0][:, 1]):
        raise InputError(_ELSEWHERE)
    return field.isel(receiver=nearest)


def _on_receivers(down: xr.DataArray, response: xr.DataArray) -> xr.DataArray:
    """Return `down` on the response's receivers, with the weights that it was solved with."""
    if "receiver_x" in response.coords:
        down = at_positions(down, points_of(response, "receiver"))
    if response.sizes["receiver"] != down.sizes["receiver"]:
        raise InputError(_ELSEWHERE)
    return down.assign_coords(weights=response.coords.get("weights", down["weights"]).variable)


@takes(Convolve)
def convolve(request: Convolve) -> xr.DataArray:
    """Predict `up[s, j] = dt * sum_i weight[i] * down[s, i] (*) R[i, j]`, at the times of `down`.

    The prediction is (source, receiver, time or frequency), on the virtual sources.
    """
    return predict(*open_down(request), request.reflectivity)


def predict(down: xr.DataArray, dt: float | None, reflectivity: Any) -> xr.DataArray:
    """Do `convolve` for a field from `open_fields`."""
    response, axis = _response_of(reflectivity), down.dims[2]
    if reflectivity.attrs.get("shaped") or "bandpass" in reflectivity.attrs:
        raise InputError(
            "This result is shaped by a wavelet, so it cannot predict up. Use one that was made "
            "without ricker, wavelet or bandpass."
        )
    if set(response.dims) != {*_RESPONSE, axis} or (
        dt and not np.isclose(_interval(response) or dt, dt)
    ):
        raise InputError(
            f"The reflectivity must be (receiver, virtual_source, {axis}), sampled like down."
        )
    response = response.transpose(*_RESPONSE, axis)
    down = _weighted(_on_receivers(down, response))
    if dt is None:
        if not np.isin(response["frequency"], down["frequency"]).all():
            raise InputError("The reflectivity has frequencies that down lacks.")
        down = down.sel(frequency=response["frequency"].values)
        data = _multiply(_spectra(down, dt, 0), _spectra(response, dt, 0)).transpose(1, 2, 0)
    else:
        start = float(response["time"][0])
        nfft = scipy.fft.next_fast_len(down.shape[2] + response.shape[2] + round(abs(start) / dt))
        delay = np.exp(-2j * np.pi * np.fft.rfftfreq(nfft, dt) * start).astype(np.complex64)
        spectra = _multiply(_spectra(down, dt, nfft), _spectra(response, dt, nfft))
        data = _signals(spectra * delay[:, None, None], dt, nfft)[..., : down.shape[2]]
    kept = {str(name): c.variable for name, c in down.coords.items() if "receiver" not in c.dims}
    if "virtual_source_x" in response.coords:
        kept |= coordinates("receiver", points_of(response, "virtual_source"))
    return xr.DataArray(data, kept, ("source", "receiver", axis), name="up")


def _correlation(down: xr.DataArray, other: xr.DataArray, dt: float | None) -> xr.DataArray:
    lead, lags = down.shape[2] - 1, down.shape[2] + other.shape[2] - 1
    nfft = scipy.fft.next_fast_len(lags, real=True)
    adjoint = _spectra(_weighted(down), dt, nfft).conj().transpose(0, 2, 1)
    image, axis = _multiply(adjoint, _spectra(other, dt, nfft)), down.dims[2]
    if dt is None:
        data, values = image.transpose(1, 2, 0), down[axis].values
    else:
        data = da.roll(_signals(image, dt, nfft), lead, axis=2)[..., :lags]
        values = float(other[axis][0] - down[axis][0]) + dt * (np.arange(lags) - lead)
    where = coordinates("receiver", points_of(down, "receiver"))
    where |= coordinates("virtual_source", points_of(other, "receiver"))
    return xr.DataArray(data, {**where, axis: values}, (*_RESPONSE, axis))


@takes(Fields)
def correlate(request: Fields) -> xr.DataArray:
    """Return the cross-correlation image `W^H B`, (receiver, virtual_source, time), at all lags."""
    return _correlation(*open_fields(request)).rename("correlation")


@takes(Down)
def point_spread(request: Down) -> xr.DataArray:
    """Return `W^H down`, which blurs R into the cross-correlation image as down turns R into up.

    Both serve as fields, so `deconvolve(point_spread(down), correlate(down, up))` gives R.
    """
    field, dt = open_down(request)
    return _correlation(field, field, dt).rename("point_spread")


def _singular(slices: np.ndarray) -> np.ndarray:
    return np.array([linalg.svd(each)[1] for each in slices])


@takes(SingularValues)
def singular_values(request: SingularValues) -> xr.DataArray:
    """Return the singular values of `W`, (frequency, index)."""
    field, dt = open_down(request)
    frequencies = np.fft.rfftfreq(field.shape[2], dt) if dt else field["frequency"].values
    kept = np.flatnonzero(frequencies <= (np.inf if request.fmax is None else request.fmax))
    spectra = _spectra(_weighted(field), dt, field.shape[2])[kept]
    chunks = spectra.chunks[0], (min(field.shape[:2]),)
    values = spectra.map_blocks(_singular, drop_axis=2, chunks=chunks, dtype=np.float32)
    where = {"frequency": frequencies[kept]}
    return xr.DataArray(values, where, ("frequency", "index"), name="singular_values")


@takes(Shape)
def shape(request: Shape) -> xr.DataArray:
    """Convolve a result with a zero-phase Ricker that peaks at `ricker` hertz, or with `wavelet`.

    `wavelet` is a DataArray over time, two columns of time and amplitude, or an odd number of
    samples with t = 0 in the middle. The convolution carries a factor `dt`. `bandpass` filters it,
    with or without a wavelet.
    """
    response = _response_of(request.result)
    sampled = _interval(response), response.sizes.get("time", 0)
    chosen = Wavelet.asked(request, *sampled)
    if chosen is None:
        raise InputError("Give ricker (a peak frequency in Hz), wavelet or bandpass.")
    shaped = xr.apply_ufunc(
        chosen.apply,
        response,
        input_core_dims=[["time"]],
        output_core_dims=[["time"]],
        dask="parallelized",
        output_dtypes=[response.dtype],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    said = pulse_attributes(request.result.attrs, request, chosen)
    return shaped.transpose(*response.dims).assign_attrs(said)
