"""Find the nodes whose geophone is of another make, by their own ratio of P to Vz.

That needs no neighbour, and so comes before any step that compares traces. It is rough, since the
ground bears on the ratio too: the water layer has the last word, in `coupling`.
"""

import numpy as np

from mdd_dask.calibration import first_arrivals
from mdd_dask.calibration.model import geophone
from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.preprocessing.acquisition import Acquisition, Source, Tile
from mdd_dask.preprocessing.corrections.responses import Responses, usual
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.preprocessing.kriging.medium import FEWEST
from mdd_dask.preprocessing.kriging.plain import distances
from mdd_dask.preprocessing.traces.timing import Timing

# In square nepers. The ratio is (1 + R) / (1 - R), so a seabed whose reflection goes from 0.2 to
# 0.43, from mud to coarse sand, changes it by this much.
_GROUND = 0.25


def _frequencies(found: Estimates) -> np.ndarray:
    return found[Spectrum].frequencies[first_arrivals.strong(found[Spectrum])]


def in_tile(source: Source, tile: Tile, acquisition: Acquisition, found: Estimates) -> np.ndarray:
    """Return (node, frequency) P over Vz under the nearest shots, or 0 where one is absent."""
    own, guns, frequencies = tile.own[0], acquisition.guns, _frequencies(found)
    ratios = np.zeros((len(own), len(frequencies)), complex)
    if guns is None or "geophone" not in acquisition.steps:
        return ratios
    order = np.argsort(acquisition.ranks[0])
    away = distances(acquisition.geometry.receivers[own], guns[order]).round(2)
    near = order[np.argsort(away, axis=1, kind="stable")[:, :FEWEST]]
    shots = np.unique(near)
    for f, frequency in enumerate(frequencies[:, None]):
        both = (source(frequency, which, shots)[0] for which in (0, 1))
        p, vz = (np.take_along_axis(z, shots.searchsorted(near), 1).astype(complex) for z in both)
        each = np.ma.masked_equal(vz, 0) / np.ma.masked_equal(p, 0)
        # A median is not moved by a noisy shot.
        middle = np.ma.median(each.real, axis=1) + 1j * np.ma.median(each.imag, axis=1)
        ratios[:, f] = (1 / middle).filled(0)
    return ratios


def _apart(factors: np.ndarray) -> np.ndarray:
    """Return how far (..., frequency) `factors` lie from 1 or -1. Polarity has its own step."""
    both = (np.square(abs(np.log(sign * factors + 1e-300))).mean(axis=-1) for sign in (1, -1))
    return np.asarray(np.minimum(*both))


def _simplest(s: np.ndarray, factors: np.ndarray) -> tuple[float, np.ndarray] | None:
    """Fit every other frequency. Return the simplest response that suits the rest, if any does."""
    best, least = None, np.inf
    for gain, own in geophone.own_responses(s[::2], factors[::2], np.ones(len(s[::2]))):
        missed = float(_apart(gain * geophone.own_factors(own, s[1::2]) / factors[1::2]))
        if missed < _GROUND and improves_fit(least + _GROUND / 2, missed + _GROUND / 2):
            best, least = (abs(gain), own), missed
        if not improves_fit(least + _GROUND / 2, _GROUND / 2):
            break
    return best


def join(seen: list[np.ndarray], acquisition: Acquisition, found: Estimates) -> Estimates:
    order = np.argsort(np.concatenate([tile.own[0] for tile in acquisition.bare_tiles]))
    ratios, stated = np.concatenate(seen)[order], acquisition.stated_nodes
    heard = np.flatnonzero(ratios.all(axis=1))
    if min(len(heard), ratios.shape[1]) < 3:
        return found
    heard = heard[np.argsort(acquisition.ranks[1][heard])]
    # Squares have no polarity.
    squared = usual(np.square(ratios[heard]))
    factors = ratios[heard] / (np.sqrt(abs(squared)) * np.exp(0.5j * np.unwrap(np.angle(squared))))
    s = 2j * np.pi * _frequencies(found) + found[Timing].decay
    responses = found[Responses].of_all(acquisition)
    gains, own = responses.gains.copy(), responses.own.copy()
    free = np.isnan(stated.geophones) & np.isnan(stated.responses).all(axis=1)
    unlike = (_apart(factors) > _GROUND) & free[heard]
    for node, each in zip(heard[unlike], factors[unlike], strict=True):
        gains[node], own[node] = _simplest(s, each) or (1.0, 0.0)
    return found.plus(Responses(gains, own)) if unlike.any() else found
