"""Apply to traces in time what their preview has settled."""

import numpy as np

from mdd_dask.preprocessing.traces import clipping, drift, hum
from mdd_dask.survey.fourier import Sampling


def edited(traces: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Return (..., time) `traces` without clipping, drift and hum."""
    assert sampling.dt is not None
    traces = clipping.restore(traces, sampling) if sampling.clipped else traces
    traces = drift.remove(traces, sampling.drift) if sampling.drift else traces
    return hum.remove(traces, sampling.hum, sampling.dt) if sampling.hum else traces


def steps(sampling: Sampling) -> list[str]:
    """Return the steps that acted, which no later stage can undo."""
    names = "drift", "records", "clipping", "hum", "leakage"
    done = sampling.drift, sampling.decay, sampling.clipped, sampling.hum, sampling.horizontal
    return [name for name, each in zip(names, done, strict=True) if each]
