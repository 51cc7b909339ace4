"""How well neighbouring nodes agree on the response between them. Each was solved alone."""

import numpy as np

from mdd_dask.qc.later import peak_frequency
from mdd_dask.qc.window import Window
from mdd_dask.survey import fourier
from mdd_dask.survey.fourier import Sampling

# Later arrivals come this many periods after the seabed's reflection.
_PERIODS = 2.0


def _decibels(first: np.ndarray, second: np.ndarray) -> float:
    """Return the signal to error of either, if their errors are unrelated."""
    signal, error = (
        np.square(abs(each), dtype=float).sum() for each in (first + second, first - second)
    )
    return float(10 * np.log10(np.clip((signal + error) / (2 * error + 1e-300), 1e-3, 1e6)))


def disagreement(
    window: Window, pairs: np.ndarray, offsets: np.ndarray, averaged: bool | None
) -> np.ndarray:
    """Return each band's share of error in (pair, 2, frequency) responses, or in their means."""
    total, error = (
        window.powers((pairs[:, 0] + sign * pairs[:, 1]).T, offsets).sum(axis=1) for sign in (1, -1)
    )
    return np.asarray(error / ((total if averaged else (total + error) / 2) + 1e-300))


def agreement(
    pairs: np.ndarray, travel: np.ndarray, energy: np.ndarray, sampling: Sampling
) -> tuple[float, float]:
    """Return the dB of (pair, 2, frequency) responses, and of their later arrivals, or NaN.

    The water takes `travel` seconds between each pair. `energy` is that of up at each frequency.
    """
    if not len(pairs):
        return np.nan, np.nan
    # A Ricker wavelet of this peak has about the spectrum of the data.
    peak = min(peak_frequency(sampling.frequencies, energy), sampling.frequencies[-1] / 2.5)
    squares = np.square(sampling.frequencies / peak)
    shaped = (pairs * squares * np.exp(-squares)).astype(np.complex64)
    whole = _decibels(shaped[:, 0], shaped[:, 1])
    if not sampling.dt:
        return whole, np.nan
    traces = np.concatenate(
        [part for _, part in fourier.to_time([shaped.transpose(2, 0, 1)], sampling)]
    )
    time = sampling.time
    later = (time > travel[:, None] + _PERIODS / peak) & (time < fourier.RESTORED * time[-1])
    return whole, _decibels(traces[:, 0][later], traces[:, 1][later]) if later.any() else np.nan
