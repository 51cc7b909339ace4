"""Time each trace of a receiver gather: one that was cut from a node's continuous record at the
nearest sample is off by a time that no other trace shares.
"""

import numpy as np

from mdd_dask.calibration.by_node import shot_misfit
from mdd_dask.preprocessing.kriging.circles import Covariance, Gather

# In seconds: the longest interval at which nodes record.
_SPREAD = 4e-3


def delays(gather: Gather, covariance: Covariance, velocity: float) -> tuple[np.ndarray, float]:
    """Return the seconds by which each trace is late, and the share of the misfit that they leave.

    That is of the lower frequencies with delays from the higher ones, and the other way round.
    """
    late, omega = np.zeros(len(gather.values)), (gather.wavenumbers * velocity).astype("f4")
    before, gain, middle = 0.0, 0.0, len(omega) // 2
    for shots, inverse, values in shot_misfit.tiles(gather, covariance, late == 0):
        low, high = (
            shot_misfit.of_delays(inverse, values[:, half], omega[half])
            for half in (slice(middle), slice(middle, None))
        )
        # A trace errs alike at all its frequencies, so it counts as one sample.
        spreads = np.full(len(shots), _SPREAD / np.sqrt(len(omega)))
        late[shots] = low.plus(high).step(spreads)
        gain -= low.change(high.step(spreads)) + high.change(low.step(spreads))
        before += np.vdot(values, inverse @ values).real
        before += shot_misfit.GROUND * inverse.trace() * len(omega)
    return late, 1 - gain / before
