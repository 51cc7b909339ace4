"""Wavefields as lazy DataArrays, for the checks and the plots."""

import math
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from mdd_dask.io.stores.variables import positions
from mdd_dask.survey.wavefield import Wavefield

_BLOCK_SAMPLES = 2**23


def coordinates(dim: str, points: np.ndarray | None) -> dict[str, Any]:
    """Return `dim_x`, and `dim_y` unless the points lie along x."""
    if points is None:
        return {}
    named = positions(dim, points, bool(points[:, 1].any()))
    return {name: (v.dims, v.values, v.attrs) for name, v in named.items()}


def points_of(array: xr.DataArray | xr.Dataset, dim: str) -> np.ndarray:
    """Return the (count, 2) positions along `dim`."""
    x = array[f"{dim}_x"].values
    return np.column_stack([x, array.coords.get(f"{dim}_y", np.zeros_like(x))])


def labelled(field: Wavefield, sources: np.ndarray | None, receivers: np.ndarray) -> xr.DataArray:
    """Return `field` as (source, receiver, time or frequency), chunked by source."""
    shots, *gather = field.samples.shape
    data = field.samples.as_dask()
    dtype = np.float32 if field.dt else np.complex64
    if data is None:
        step = max(1, _BLOCK_SAMPLES // math.prod(gather))
        parts = [field.samples.select(slice(i, i + step)) for i in range(0, shots, step)]
        data = da.concatenate(
            [da.from_delayed(dask.delayed(p.read)(), p.shape, dtype) for p in parts]
        )
    axis = "time" if field.dt else "frequency"
    values = field.t0 + field.dt * np.arange(gather[1]) if field.dt else field.frequencies
    where = coordinates("source", sources) | coordinates("receiver", receivers) | {axis: values}
    return xr.DataArray(data.astype(dtype), where, ("source", "receiver", axis))
