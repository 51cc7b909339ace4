"""The paper's 2D size: 201 sources, 201 receivers, 1150 samples at 4 ms, up to 43.3 Hz."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr
from threadpoolctl import threadpool_limits

import mdd_dask
from benchmarks import scipy_loop
from benchmarks.measure import product_rate, row, span, timed
from mdd_dask import synthetic

DT, DR, FMAX = 0.004, 20.0, 43.3
# For the solves without reciprocity, which are given one.
DAMPING = 1e-3
_LEAD = 25


def survey_of(quick: bool, uneven: bool = False, **options: Any) -> xr.Dataset:
    """Return the line, whose receivers lie up to 0.3 steps off their grid if it is `uneven`."""
    count, samples = (21, 200) if quick else (201, 1150)
    shots = DR * (np.arange(count) - (count - 1) / 2)
    receivers = shots + uneven * np.rint(np.random.default_rng(0).uniform(-0.3, 0.3, count) * DR)
    how = {"samples": samples, "dt": DT, "fmax": FMAX}
    return synthetic.ocean_bottom(shots, receivers, **how, **options).load()


def scored(response: Any, survey: xr.Dataset, lead: int | None = None) -> str:
    """Score a result, or a peer's (receiver, virtual source, time) with wrapped negative lags."""
    if not isinstance(response, xr.DataArray):
        if lead is None:
            response, lead = np.roll(response, _LEAD, axis=2), _LEAD
        time = DT * (np.arange(response.shape[2]) - lead)
        response = xr.DataArray(response, {"time": time}, ("receiver", "virtual_source", "time"))
    return f"{synthetic.score(response, survey['reflectivity']):.1f} dB"


def pylops_mdd(down: np.ndarray, up: np.ndarray) -> np.ndarray:
    import pylops

    samples = down.shape[2]
    band = int(FMAX * samples * DT) + 1
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        response = pylops.waveeqprocessing.MDD(down, up, DT, DR, band, twosided=False, iter_lim=10)
    # Its result is too small by the root of the FFT length.
    return response * np.sqrt(samples)


def pylops_tuned(down: np.ndarray, up: np.ndarray) -> np.ndarray:
    import pylops
    from pylops.optimization.basic import cgls

    _, receivers, samples = down.shape
    band = int(FMAX * samples * DT) + 1
    kernel = scipy.fft.rfft(down, workers=-1)[..., :band].transpose(2, 0, 1).copy() * (DR * DT)
    fast = {"prescaled": True, "usematmul": True, "fftengine": "scipy", "workers": -1}
    operator = pylops.waveeqprocessing.MDC(kernel, samples, receivers, twosided=False, **fast)
    start = np.zeros(operator.shape[1], np.float32)
    response = cgls(operator, up.transpose(2, 0, 1).ravel(), start, niter=10, tol=0)[0]
    return response.real.reshape(samples, receivers, receivers).transpose(1, 2, 0)


def arrays(folder: Path, quick: bool) -> None:
    """the paper's 2D size, arrays in and out, in a warm process"""
    survey, repeats = survey_of(quick), 1 if quick else 5
    down, up = survey["down"].values, survey["up"].values

    def ours(**options: Any) -> xr.DataArray:
        return mdd_dask.deconvolve(down, up, dt=DT, dr=DR, fmax=FMAX, **options).compute()[
            "reflectivity"
        ]

    def loop(threads: int | None) -> np.ndarray:
        with threadpool_limits(threads):
            return scipy_loop.deconvolve(down, up, DT, DR, FMAX, DAMPING).swapaxes(0, 1)

    plain = partial(ours, conditioning=False)
    slowest, response = timed(partial(pylops_mdd, down, up))
    row("", "seconds", "vs PyLops MDD", "score")
    row("PyLops MDD, 10 iterations", f"{slowest:.2f}", "1x", scored(response, survey))
    runs = {
        "PyLops MDC at its fastest, 10 iterations": (partial(pylops_tuned, down, up), 1),
        "SciPy loop, all BLAS threads": (partial(loop, None), repeats),
        "SciPy loop, one BLAS thread": (partial(loop, 1), repeats),
        "mdd-dask, defaults": (ours, repeats),
        "mdd-dask, no conditioning": (plain, repeats),
        "  and dense": (partial(plain, method="dense"), repeats),
        "  and no reciprocity, given damping": (
            partial(plain, method="dense", reciprocity=False, damping=DAMPING),
            repeats,
        ),
    }
    # Taking turns spreads any slow spell of the machine over all of them.
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    scores = {name: scored(work(), survey) for name, (work, turns) in runs.items() if turns > 1}
    for turn in range(repeats):
        for name, (work, turns) in runs.items():
            if turn < turns:
                taken, response = timed(work)
                seconds[name].append(taken)
                scores[name] = scores.get(name) or scored(response, survey)
    for name, each in seconds.items():
        row(name, span(each), f"{span(slowest / np.array(each), 1)}x", scores[name])
    row("A copy of the input", f"{timed(lambda: (down.copy(), up.copy()), repeats)[0]:.2f}")
    row("Complex64 matrix product, GFLOP/s", f"{product_rate(200 if quick else 3000) / 1e9:.0f}")
