"""PyLops on field data, with what help a careful user would give it.

It is imported late, because `make gpu` must run without it.
"""

import warnings
from itertools import product

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from benchmarks.modelled import DENSITY, DT, SPACE, VELOCITY
from mdd_dask.survey.weights import integration_weights

_ITERATIONS, _FMAX, _LEAD = 10, 45.0, 25


def mdd(survey: xr.Dataset) -> xr.DataArray:
    """Run `MDD` on the live receivers, with their integration weights."""
    import pylops
    from pylops.optimization.basic import lsqr

    axis = survey["up"].dims[-1]
    live = survey[["down", "up"]].isel(receiver=survey["up"].values.any(axis=(0, 2)))
    where = {name: live[name].variable for name in ("receiver_x", "receiver_y") if name in live}
    x = live["receiver_x"].values
    weights = integration_weights(np.column_stack([x, where.get("receiver_y", 0 * x)]))
    down, up = live["down"].values * weights.astype(np.float32)[:, None], live["up"].values
    if axis == "frequency":
        # MDD takes no spectra. This is the operator within it, and its solver.
        kernel = np.ascontiguousarray(down.transpose(2, 0, 1))
        operator = pylops.signalprocessing.Fredholm1(kernel, len(x), dtype="complex64")
        start = np.zeros(operator.shape[1], np.complex64)
        found = lsqr(
            operator, up.transpose(2, 0, 1).ravel(), start, niter=_ITERATIONS, calc_var=False
        )[0]
        values = found.reshape(-1, len(x), len(x)).transpose(1, 2, 0)
        return xr.DataArray(values, where | {axis: live[axis].values}, (*SPACE, axis))
    samples = down.shape[2]
    band = int(_FMAX * samples * DT) + 1
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = pylops.waveeqprocessing.MDD(
            down, up, DT, 1.0, band, twosided=False, iter_lim=_ITERATIONS
        )
    # Its result is too small by the root of the FFT length, and its negative lags wrap around.
    values = np.roll(found * np.sqrt(samples), _LEAD, axis=2)
    return xr.DataArray(values, where | {axis: DT * (np.arange(samples) - _LEAD)}, (*SPACE, axis))


def decompose(survey: xr.Dataset) -> xr.Dataset:
    """Run `WavefieldDecomposition` on an even grid, at the setting nearest to the true `up`."""
    import pylops

    x, samples = survey["receiver_x"].values, survey.sizes["time"]
    grid = np.linspace(x[0], x[-1], 2 * len(x) - 1)
    p, vz = (CubicSpline(x, survey[name].values, axis=1)(grid) for name in ("p", "vz"))
    sizes = samples, len(grid), DT, grid[1] - grid[0], DENSITY, VELOCITY
    padded = 2 * len(grid), samples

    def split(shot: int, setting: tuple[float, int]) -> np.ndarray:
        how = {"nffts": padded, "critical": setting[0], "ntaper": setting[1], "kind": "analytical"}
        with np.errstate(divide="ignore", invalid="ignore"):
            up, down = pylops.waveeqprocessing.WavefieldDecomposition(
                p[shot], vz[shot], *sizes, **how
            )
        return CubicSpline(grid, np.real([down, up]), axis=1)(x).astype(np.float32)

    def error(setting: tuple[float, int]) -> float:
        shots = np.linspace(0, len(p) - 1, 5).astype(int)
        return sum(np.sum((split(s, setting)[1] - survey["up"].values[s]) ** 2) for s in shots)

    best = min(product((90.0, 100.0, 110.0, 140.0), (3, 10)), key=error)
    down, up = np.stack([split(shot, best) for shot in range(len(p))], axis=1)
    return survey.assign(down=survey["down"].copy(data=down), up=survey["up"].copy(data=up))
