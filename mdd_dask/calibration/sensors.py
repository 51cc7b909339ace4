"""The gain of each node's vertical geophone, and the horizontal motion that leaks into it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from mdd_dask.calibration.acceptance import acts, chosen
from mdd_dask.calibration.ghost import GEOLOGY, Terms, power

# Each kind of flaw, and the step that may correct it.
_STEPS = {"gain": "geophone", "tilt": "leakage", "shear": "leakage"}
# The ground under one node mimics a flaw this many times more than that under several does.
_ALONE = 5


class Sensor(NamedTuple):
    """What multiplies Vz, the tangents of its `tilt` along x and y, and the variance of `shear`.

    That is the multiple of the horizontal motion that differs from one frequency to the next.
    """

    gain: float = 1.0
    tilt: tuple[float, float] = (0.0, 0.0)
    shear: float = 0.0


def _fitted(terms: Terms, kinds: list[str], some: slice) -> tuple[Sensor, np.ndarray]:
    """Fit a gain or a tilt on `some` frequencies. Return what is left at all of them."""
    rest, columns, probes = terms.rest(np.ones(len(terms.p))), [], []
    if "gain" in kinds:
        columns, probes = [terms.vz], [terms.echo]
    if "tilt" in kinds:
        columns, probes = [*columns, *-terms.leaks], [*probes, *-terms.leaks]
    if not columns:
        return Sensor(), rest
    design, adjoint = np.stack(columns, axis=2), np.stack(probes, axis=1)[some].conj()
    normal, slope = ((adjoint @ a[some]).sum(axis=0).real for a in (design, rest[..., None]))
    values = -(np.linalg.pinv(normal.astype(float)) @ slope)[:, 0]
    gain, x, y = np.pad(values, (int("gain" not in kinds), 2))[:3].tolist()
    return Sensor(float(np.clip(1 + gain, 0.2, 5)), (x, y)), rest + design @ values


def _shear(terms: Terms, left: np.ndarray) -> tuple[float, float, float]:
    """Return its variance, and the power that is `left` with it and without it."""
    leaks = np.moveaxis(terms.leaks, 0, 2).astype(complex)
    multiples = np.linalg.pinv(leaks) @ left[..., None]
    before, after = (power(each).mean() for each in (left, left - (leaks @ multiples)[..., 0]))
    return float(np.square(abs(multiples)).mean()), before, after


def flaws(
    nodes: list[Terms], steps: Collection[str], known: Collection[str] = (), floor: float = GEOLOGY
) -> tuple[str, ...]:
    """Return the `known` kinds of flaw, and those whose fit to half the frequencies suits the rest.

    What the ground leaves unexplained, the `floor`, is no evidence of any.
    """

    def missed(kinds: list[str]) -> float:
        halves = [(slice(half, None, 2), slice(1 - half, None, 2)) for half in (0, 1)]
        rests = (_fitted(each, kinds, own)[1][other] for each in nodes for own, other in halves)
        return float(np.mean([power(each).mean() for each in rests])) + floor

    able = [kind for kind in ("gain", "tilt") if _STEPS[kind] in steps]
    kinds = chosen(able, missed, [kind for kind in able if kind in known])
    _, before, after = np.mean(
        [_shear(e, _fitted(e, kinds, slice(None))[1]) for e in nodes], axis=0
    )
    sheared = "shear" in known or (_STEPS["shear"] in steps and acts(before + floor, after + floor))
    return (*kinds, *["shear"] * sheared)


def fit(terms: Terms, steps: Collection[str], common: Collection[str]) -> Sensor:
    """Fit to one node the flaws that are `common` in its survey, and any that it clearly has."""
    kinds = list(flaws([terms], steps, common, _ALONE * GEOLOGY))
    sensor, left = _fitted(terms, kinds, slice(None))
    return sensor._replace(shear=_shear(terms, left)[0]) if "shear" in kinds else sensor
