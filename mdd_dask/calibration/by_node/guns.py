"""Tell the gun arrays that fire in turn, and find the filters that give all one signature."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mdd_dask.calibration.by_node import shot_misfit
from mdd_dask.calibration.model.parameters import Guns
from mdd_dask.preprocessing.kriging.circles import Gather

# No boat tows more arrays that the headers do not name.
_MOST = 3
# In seconds: a filter begins just before the shot, and lasts until a bubble has died down.
_LAGS = -0.1, 1.0
# The pull of a filter towards doing nothing, as a share of the data's.
_RIDGE = 1e-4
# Signatures that differ by this share match, which takes at most so many turns.
_MATCHED, _TURNS = 0.01, 4


def filters_for(omega: np.ndarray, factors: np.ndarray, dt: float) -> Guns:
    """Return the least filters that have the (gun, frequency) `factors` at complex `omega`."""
    lags = dt * np.arange(round(_LAGS[0] / dt), round(_LAGS[1] / dt))
    waves = np.exp(-1j * np.outer(omega, lags))
    design, wanted = np.vstack([waves.real, waves.imag]), factors - 1
    normal = design @ design.T
    normal += _RIDGE * normal.diagonal().mean() * np.eye(len(normal))
    weights = np.linalg.solve(normal, np.hstack([wanted.real, wanted.imag]).T)
    return Guns(lags, weights.T @ design + (lags == 0))


def likeliest(parts: np.ndarray, traces: np.ndarray) -> np.ndarray:
    """Return the (gun, frequency) further factors, from the `parts` of so many `traces` of each.

    The first gun keeps its signature. Noise would have the others shrink, so each is expected to
    hold its share of the misfit.
    """
    expected = parts.real.sum(axis=(1, 2))[:, None] * traces / max(traces.sum(), 1)
    slope, own = (parts.sum(axis=2) - expected)[:, 1:], parts[:, 1:, 1:]
    step = -np.linalg.solve(own + np.eye(own.shape[1]), slope[..., None])[..., 0]
    return np.vstack([np.ones(len(parts)), 1 + step.T])


def means(values: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean of the rows of each label."""
    sums = np.zeros((labels.max() + 1, values.shape[1]), values.dtype)
    np.add.at(sums, labels, values * weights[:, None])
    return np.asarray(sums / (np.bincount(labels, weights)[:, None] + 1e-30))


def groupings(shapes: np.ndarray, weights: np.ndarray, lines: np.ndarray) -> Iterator[np.ndarray]:
    """Yield ways to share the shots among arrays, by the (shot, frequency) `shapes` of each.

    The simplest come first: fewer arrays, and one for each of the `lines` before one for each shot.
    """
    points = np.hstack([shapes.real, shapes.imag])
    points = points - np.average(points, axis=0, weights=weights)
    axes = np.linalg.eigh((points.T * weights) @ points)[1][:, ::-1][:, : _MOST - 1]
    points = points @ axes
    for count in range(2, _MOST + 1):
        for own in (means(points, lines, weights)[lines], points):
            labels = np.argsort(own[:, 0], kind="stable").argsort() * count // len(own)
            for _ in range(8):
                apart = np.square(own[:, None] - means(own, labels, weights)).sum(axis=2)
                labels = apart.argmin(axis=1)
            yield labels


def matched(gathers: list[Gather], labels: list[np.ndarray], count: int) -> np.ndarray:
    """Return (gun, frequency) further factors for `gathers` of one band, with these guns."""
    factors: np.ndarray = np.ones(1)
    traces = np.bincount(np.concatenate(labels), minlength=count)
    # While the signatures differ, the covariance takes part of that for the earth.
    for _ in range(_TURNS):
        covariance = shot_misfit.covariance_of(gathers)
        parts = np.zeros((len(gathers[0].wavenumbers), count, count), complex)
        for gather, guns in zip(gathers, labels, strict=True):
            for shots, inverse, values in shot_misfit.tiles(gather, covariance, guns >= 0):
                parts += shot_misfit.by_gun(inverse, values, guns[shots], count)
        found = likeliest(parts, traces).astype(np.complex64)
        pairs, factors = zip(gathers, labels, strict=True), factors * found
        gathers = [replace(g, values=g.values * found[guns, None]) for g, guns in pairs]
        if abs(found - 1).mean() < _MATCHED:
            break
    return np.asarray(factors)
