"""Edit a receiver gather: hold each shot out, and see how well the others predict it.

With `Q` the inverse covariance of a tile and `y` its values, shot `i` is missed by `(Q y)_i/Q_ii`.
"""

from dataclasses import dataclass

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.preprocessing.kriging.circles import Covariance, Gather
from mdd_dask.preprocessing.regularisation.rings import mixed

# A trace is bad if it is missed by this many times what is usual around it, which chance never
# gives, and by this share of a usual trace's energy, which geology does not.
_UNUSUAL, _HARMFUL = 25.0, 0.25
# The most traces of a tile that may be bad, as a share.
_MOST_BAD = 0.2


@dataclass(frozen=True)
class Edits:
    """Which shots of a gather are `live`.

    Held-out shots are `missed` by that share of their energy, and a usual one by the variance
    `noise` at each frequency.
    """

    live: np.ndarray
    missed: float
    noise: float


def _held_out(inverse: np.ndarray, values: np.ndarray, kill: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the (shot, component) energies that are missed, and which shots are live."""
    weighed = mixed(inverse, values.reshape(len(values), -1)).reshape(values.shape)
    usual, live = np.median(np.square(abs(values)).sum(axis=2), axis=0), np.ones(len(values), bool)
    while True:
        certainty = np.where(live, inverse.diagonal(), np.inf)[:, None]
        surprise = np.square(abs(weighed)).sum(axis=2) / certainty
        odd = surprise / (np.median(surprise[live], axis=0) + 1e-30)
        odd *= surprise / certainty > _HARMFUL * usual
        worst = int(odd.max(axis=1).argmax())
        if not kill or odd.max() < _UNUSUAL or live.mean() < 1 - _MOST_BAD:
            return surprise / certainty, live
        # A bad trace spoils the prediction of its neighbours, so one goes at a time.
        live[worst], column = False, inverse[:, worst] / inverse[worst, worst]
        weighed -= column[:, None, None] * weighed[worst]
        inverse = inverse - np.outer(column, inverse[worst])


def edits_of(gather: Gather, covariance: Covariance, kill: bool) -> Edits:
    """Hold out every shot, and find the bad ones if it may `kill` them."""
    missed, live = np.zeros(gather.values.shape[:2], np.float32), np.ones(len(gather.values), bool)
    flattening = gather.flattening(gather.known, covariance)
    flat = gather.values * flattening
    for shots, own in gather.tiles(covariance, gather.known):
        among = covariance.among(gather.known[:, shots], gather.large)
        inverse = linalg.invert_positive(among)[0]
        (errors, sound), rows = _held_out(inverse, flat[shots], kill), np.isin(shots, own)
        missed[shots[rows]], live[shots[rows]] = errors[rows], sound[rows]
    share = np.median(missed / (np.square(abs(flat)).sum(axis=2) + 1e-30), axis=0).mean()
    noise = missed.mean(axis=1) / np.square(abs(flattening[:, 0, 0])) / flat.shape[2]
    return Edits(live, float(share), float(np.median(noise)))
