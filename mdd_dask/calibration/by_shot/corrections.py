"""Put right what each trace has of its own, before its neighbours judge it."""

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array, phasor
from mdd_dask.calibration.by_shot.trace_delays import TraceDelays
from mdd_dask.preprocessing.acquisition import Acquisition, Source
from mdd_dask.preprocessing.corrections import clocks
from mdd_dask.preprocessing.corrections.clocks import Clocks
from mdd_dask.preprocessing.corrections.responses import Responses
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.preprocessing.traces.timing import Timing
from mdd_dask.survey.wavefield import ALL, Index


def correct(
    stack: Array,
    frequencies: np.ndarray,
    which: int,
    columns: np.ndarray,
    acquisition: Acquisition,
    found: Estimates,
    shots: Index = ALL,
) -> Array:
    """Give the receivers `columns` of P or Vz true time and the response of all, in place.

    Those that are left out become zero.
    """
    s = 2j * np.pi * frequencies + found[Timing].decay
    factors = np.outer(np.ones(len(s)), found[Clocks].live(columns))
    if which:
        factors = factors * found[Responses].of_all(acquisition).factors(s, columns)
    seconds = clocks.seconds(acquisition, found, columns, shots)
    if (single := found[TraceDelays].milliseconds).size:
        seconds = seconds + 1e-3 * single[columns][:, shots].astype(float)
    if seconds.any() or (factors != 1).any():
        for field, each, own in zip(stack, s.tolist(), factors.astype("c8"), strict=True):
            field *= linalg.to_device(stack, phasor(each * seconds) * own[:, None])
    return stack


def corrected(
    source: Source, columns: np.ndarray, acquisition: Acquisition, found: Estimates
) -> Source:
    """Return a source of the receivers `columns` that does `correct`."""

    def read(frequencies: np.ndarray, which: int, shots: Index = ALL) -> np.ndarray:
        stack = source(frequencies, which, shots)
        return correct(stack, frequencies, which, columns, acquisition, found, shots)

    return read if acquisition.pz else source
