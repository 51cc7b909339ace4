"""Move traces in time by any number of samples, and take them to another sample interval."""

from fractions import Fraction

import numpy as np

# The anti-alias filter reaches so many coarse samples each way, under a Kaiser window of this
# shape. It is then flat up to 0.9 of the Nyquist frequency, and 80 dB down from there on.
_REACH, _KAISER, _CUTOFF = 50, 8.0, 0.95


def resampled(traces: np.ndarray, step: Fraction) -> np.ndarray:
    """Return (trace, sample) `traces` at `step` times their interval, from the same first time."""
    import scipy.signal

    down, up = step.numerator, step.denominator
    most = max(down, up)
    taps = scipy.signal.firwin(2 * _REACH * most + 1, _CUTOFF / most, window=("kaiser", _KAISER))
    with np.errstate(invalid="ignore", over="ignore"):
        found = scipy.signal.resample_poly(traces, up, down, 1, taps.astype("f4"), "line")
    return np.asarray(found, np.float32)


def shifted(traces: np.ndarray, shifts: np.ndarray, length: int) -> np.ndarray:
    """Return `length` samples of the (trace, sample) `traces`, each delayed by its `shifts`.

    Whole shifts copy the samples. The others interpolate exactly for band-limited traces.
    """
    count, whole = traces.shape[1], np.round(shifts).astype(np.intp)
    if len(between := np.flatnonzero(shifts != whole)):
        import scipy.fft

        size = scipy.fft.next_fast_len(2 * count, real=True)
        turns = np.outer((shifts - whole)[between], np.fft.rfftfreq(size)).astype(np.float32)
        with np.errstate(invalid="ignore", over="ignore"):
            spectra = scipy.fft.rfft(traces[between], size) * np.exp(-2j * np.pi * turns)
        traces = traces.copy()
        traces[between] = scipy.fft.irfft(spectra, size)[:, :count]
    out = np.zeros((len(traces), length), np.float32)
    for lead in np.unique(whole).tolist():
        if (low := max(lead, 0)) < (high := min(lead + count, length)):
            rows = whole == lead
            out[rows, low:high] = traces[rows, low - lead : high - lead]
    return out
