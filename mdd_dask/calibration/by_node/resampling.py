"""The Numba loop that moves each sample of a trace by its own delay."""

import numpy as np

from mdd_dask.backend.compiling import compiled


@compiled
def advanced(traces: np.ndarray, late: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return (trace, time) values `late` samples on, by a (fraction, tap) `table`."""
    (fractions, taps), count = table.shape, traces.shape[1]
    out, padded = np.empty_like(traces), np.zeros(count + 2 * taps, np.float32)
    for trace in range(len(traces)):
        padded[taps : taps + count] = traces[trace]
        for sample in range(count):
            place = int((sample + taps // 2 + 1 + late[trace, sample]) * fractions + 0.5)
            place = min(max(place, 0), (count + taps) * fractions)
            first, weights, total = place // fractions, table[place % fractions], np.float32(0)
            for tap in range(taps):
                total += weights[tap] * padded[np.uint64(first + tap)]
            out[trace, sample] = total
    return out
