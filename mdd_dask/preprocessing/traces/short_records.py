"""Records that end while still strong break the convolution.

Multiplying both fields by `exp(-decay t)` and the result by `exp(decay t)` is exact, and makes
the cut harmless. It raises late noise, so the decay is no stronger than the cut and the noise ask.
For that reason too, the result is restored only as far as the records bear on it.
"""

import math

import numpy as np

from mdd_dask.preprocessing.estimates import Outcomes, Values
from mdd_dask.preprocessing.traces.timing import IN_FREQUENCY

# The windows in which the decay of a record is measured.
_WINDOWS = 12
# P and Vz are damped by this many nepers at the least, which fills the notches of the ghost.
_FOR_THE_GHOST = 0.9
# The power at the end of the record, over its mean, from which it is cut short, and what it is
# brought down to.
_CUT_SHORT, _QUIET = 0.05, 2e-3


def choose(up: np.ndarray, dt: float) -> float:
    """Return the decay per second for the (trace, time) traces `up`, which may be 0."""
    length = up.shape[1] // _WINDOWS
    if length < 4:
        return 0.0
    power = np.square(up[:, -length * _WINDOWS :], dtype=float).reshape(len(up), _WINDOWS, -1)
    power = power.mean(axis=2)
    # What is there before the first arrival is noise, or has wrapped around from the end.
    quiet = np.sort(power, axis=1)[:, :2].mean(axis=1)
    noise = np.minimum(power[:, 0], 4 * np.maximum(power[:, -1], quiet))
    floor = np.maximum(noise, quiet).sum()
    signal = power.mean(axis=1).sum() - floor
    end = power[:, -1].sum() - 1.5 * floor
    if signal <= floor or end < _CUT_SHORT * signal:
        return 0.0
    exponent = math.log(end / max(_QUIET * signal, floor)) / 2
    return float(f"{max(exponent, 0) / (up.shape[1] * dt):.2g}")


def for_the_ghost(seconds: float) -> float:
    """Return the least decay of P and Vz whose records last this long."""
    return float(f"{_FOR_THE_GHOST / seconds:.2g}")


def outcomes(values: Values) -> Outcomes:
    done = values["decay"] and f"damped by exp(-{values['decay']:g} t) for the solve, and restored"
    if np.isfinite(until := values.get("restored_until", np.nan)):
        done += f" up to {until:.2f} s; later samples stay too weak"
    why = "" if values.get("in_time", True) else IN_FREQUENCY
    return {"records": (done, why)}
