"""Move traces in time by any number of samples."""

import numpy as np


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
