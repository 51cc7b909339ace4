"""The one test of a correction: data that it was not fitted on must get clearly better.

Doing nothing is always the first candidate.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

# In nats for each sample: a tenth of the error's variance, far above what chance gives.
_GAIN = 0.1
# Independent errors fail their test this seldom.
_CHANCE = 1e-3

Kind = TypeVar("Kind")


def improves_fit(before: ArrayLike, after: ArrayLike) -> bool:
    """Return whether a step makes data that it was not fitted on clearly more likely.

    It is given the variances of their errors of prediction, without the step and with it. The
    logarithm of their ratio is the gain in the likelihood of a Gaussian sample.
    """
    before, after = (np.log(np.maximum(each, 1e-300)) for each in (before, after))
    return bool(np.mean(before - after) > _GAIN)


def independent(errors: np.ndarray, places: np.ndarray) -> bool:
    """Return whether the `errors` of nodes at (node, axis) `places` have no trend beyond chance.

    Instruments err one by one. What grows across the spread is the water's, or the model's.
    """
    places, errors = places - places.mean(axis=0), errors - errors.mean()
    slopes, _, axes, _ = np.linalg.lstsq(places, errors, 1e-3)
    trend, spare = places @ slopes, len(errors) - 1 - axes
    if not (axes and spare > 0 and trend.any()):
        return True
    ratio = trend.var() * spare / (axes * np.var(errors - trend) + 1e-300)
    return bool(scipy.special.fdtrc(axes, spare, ratio) > _CHANCE)


def chosen(
    kinds: Sequence[Kind], missed: Callable[[list[Kind]], float], taken: Sequence[Kind] = ()
) -> list[Kind]:
    """Add the most useful of `kinds` to those `taken`, one by one, while that `improves_fit`.

    `missed` gives the variance of the errors on held-out data, once some kinds are fitted.
    """
    found, least = list(taken), missed(list(taken))
    while errors := {kind: missed([*found, kind]) for kind in kinds if kind not in found}:
        best = min(errors, key=errors.__getitem__)
        if not improves_fit(least, errors[best]):
            break
        found, least = [*found, best], errors[best]
    # An early choice may have stood in for later ones.
    for kind in found[len(taken) : -1]:
        if not improves_fit(error := missed(others := [k for k in found if k != kind]), least):
            found, least = others, error
    return found
