"""`mdd_dask.operator` against PyLops' `MDC`, on the line of `line.py`."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft

import mdd_dask
from benchmarks.line import DR, DT, FMAX, survey_of
from benchmarks.measure import decibels, row, timed


def against_mdc(folder: Path, quick: bool) -> None:
    """one forward and one adjoint product for all virtual sources, in single precision"""
    import pylops

    survey, repeats = survey_of(quick), 1 if quick else 3
    down, response = survey["down"].values, survey["reflectivity"].values
    _, receivers, samples = down.shape
    band = int(FMAX * samples * DT) + 1
    kernel = scipy.fft.rfft(down)[..., :band].transpose(2, 0, 1).copy() * (DR * DT)

    def mdc(**options: Any) -> Any:
        how = {"twosided": False, "prescaled": True}
        return pylops.waveeqprocessing.MDC(kernel, samples, receivers, **how, **options)

    def ours(**options: Any) -> Any:
        return mdd_dask.operator(down, dt=DT, dr=DR, fmax=FMAX, **options)

    makers = {
        "PyLops MDC": mdc,
        "PyLops MDC at its fastest": lambda: mdc(usematmul=True, fftengine="scipy", workers=-1),
        "mdd-dask, circular as MDC is": lambda: ours(nfft=samples),
        "mdd-dask, default: nothing wraps around": ours,
    }
    row("", "to build", "seconds", "vs MDC", "against MDC")
    first = None
    for name, make in makers.items():
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            building, operator = timed(make)
        order = (2, 0, 1) if "PyLops" in name else (0, 1, 2)
        model = np.ascontiguousarray(response.transpose(order)).ravel()
        forward, up = timed(lambda o=operator, x=model: o.matvec(x), repeats)
        seconds = forward + timed(lambda o=operator, y=up: o.rmatvec(y), repeats)[0]
        up = up.reshape(np.take(down.shape, order)).transpose(np.argsort(order))
        first = first or (seconds, up)
        agreement = "" if up is first[1] else f"{decibels(up, first[1]):.0f} dB"
        row(name, f"{building:.2f}", f"{seconds:.2f}", f"{first[0] / seconds:.1f}x", agreement)
