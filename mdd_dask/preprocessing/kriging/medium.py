"""Find the velocity at which neighbours predict each other best, and how well they then do."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.preprocessing.acquisition import Acquisition, Columns, Stack
from mdd_dask.preprocessing.corrections.positions import spread_of
from mdd_dask.preprocessing.estimates import Entry, Estimates, Values, empty
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.preprocessing.kriging.plain import SpatialCovariance, modes
from mdd_dask.preprocessing.traces.timing import Timing
from mdd_dask.survey.spread import Spread, evenly

# Neighbours may fail to predict this share of a smooth field.
SMOOTH = 0.3
# Fewer points than this cannot be judged by their neighbours.
FEWEST = 8
# The points of a line or an area, and the gathers, that stand for all.
PATCH, GATHERS = {1: 64, 2: 144}, 64
# The ratios between the slownesses that are tried.
_COARSE, _FINE = 1.4, 1.06
# The share of the energy that is evanescent, and that a slower medium would cover.
_NEAR_FIELD = 3e-3
# Too fast a medium smooths signal away, so it must first remove a quarter of the error.
_SAFER = 0.75

Grams = dict[float, np.ndarray]


@dataclass(frozen=True)
class Medium:
    """Along the shots and along each field's receivers: the `slowness`, or 0 if that is unknown,
    and the share of the energy that is `unpredicted` by the neighbours.
    """

    key: ClassVar[str] = "Medium"
    slowness: np.ndarray = empty(3)
    unpredicted: np.ndarray = empty(3)

    def up_to(self, share: float) -> "Medium":
        """Forget the sides of which more than `share` is not predicted."""
        return replace(self, slowness=self.slowness * (self.unpredicted < share))


def sides(
    acquisition: Acquisition, found: Estimates, which: int
) -> tuple[SpatialCovariance | None, SpatialCovariance | None]:
    """Return the shots and the receivers of a field, or None for a side that is not smooth."""
    spreads = acquisition.shots, spread_of(acquisition, found, which)
    shots, receivers = (
        SpatialCovariance(spread.points, spread.steps.min(), slowness, found[Timing].decay)
        if spread and slowness
        else None
        for spread, slowness in zip(spreads, found[Medium].slowness[[0, 1 + which]], strict=True)
    )
    return shots, receivers


def find(
    stacks: list[Stack],
    recorded: list[np.ndarray],
    columns: Columns,
    acquisition: Acquisition,
    found: Estimates,
) -> Medium:
    slowness, unpredicted = np.zeros(3), np.ones(3)
    examined, water = found[Spectrum].examined.tolist(), acquisition.water
    indices = np.arange(acquisition.sources), *columns
    spreads = acquisition.shots, *(spread_of(acquisition, found, which) for which in (0, 1))
    for number, spread in enumerate(spreads):
        among, across = indices[number], 0 if number else 1
        if number == 2 and acquisition.colocated:
            slowness[2], unpredicted[2] = slowness[1], unpredicted[1]
        elif spread and len(among) >= FEWEST:
            which = (0, 1) if acquisition.colocated else (max(number - 1, 0),)
            whole = np.logical_and.reduce([recorded[w] if number else recorded[w].T for w in which])
            rows, patch = _patch(whole, acquisition.ranks[across][indices[across]], spread, among)
            fields = [[z.T if number else z for z in stacks[w]] for w in which]
            each = [
                {f: _gram(field[i][np.ix_(rows, patch)]) for i, f in enumerate(examined)}
                for field in fields
            ]
            where = spread.points[among[patch]], spread.steps.min()
            side = SpatialCovariance(*where, 1 / water.speed, found[Timing].decay)
            if water.velocity is None:
                grams = {f: np.sum([grams[f] for grams in each], axis=0) for f in examined}
                side = replace(side, slowness=_best_slowness(side, grams))
            # Each field must be smooth: a rough response makes up rough, however smooth down is.
            unpredicted[number] = max(_errors(side, grams).min() for grams in each)
            slowness[number] = side.slowness
    # The central shots see the central receivers at small angles only.
    slowness[0] = max(slowness[0], slowness[1] * (slowness[0] > 0) * (unpredicted[1] < SMOOTH))
    return Medium(slowness, unpredicted)


def _patch(
    recorded: np.ndarray, rank: np.ndarray, spread: Spread, among: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Choose rows and central columns of `recorded`: without gaps, if enough of them are."""
    size = PATCH[len(spread.steps)]
    for count in (size, size // 2, size // 3):
        patch = spread.central(count, among)
        rows = np.flatnonzero(recorded[:, patch].all(axis=1))
        if len(rows) >= min(FEWEST, len(recorded)):
            return rows[evenly(rank[rows], GATHERS)], patch
    return evenly(rank, GATHERS), spread.central(size, among)


def _gram(field: np.ndarray) -> np.ndarray:
    """Return `Re(Z^H Z)` of rows that are scaled alike, so that no loud one decides."""
    rows = field.astype(complex)
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    rows /= np.maximum(norms, 0.1 * np.median(norms) + 1e-300)
    return (rows.conj().T @ rows).real.astype(np.float32)


def _errors(side: SpatialCovariance, grams: Grams) -> np.ndarray:
    """Return the share of the energy that neighbours do not predict, at each frequency."""
    shares = []
    for frequency, matrix in grams.items():
        found = modes(side.points, side.wavenumber(frequency))
        power = (found.vectors * linalg.product(matrix, found.vectors)).sum(axis=0)
        nu = max(found.likeliest_nu(np.maximum(power, 0)), 1e-4)
        inverse = found.filter(1 / (found.values + nu))
        inverse /= inverse.diagonal().copy()
        left = (inverse * linalg.product(matrix, inverse)).sum()
        shares.append(left / matrix.trace() if matrix.trace() else 1.0)
    return np.clip(shares, 1e-6, 1)


def _best_slowness(side: SpatialCovariance, grams: Grams) -> float:
    """Search from the slowness of `side`, over all that its step can resolve.

    The lowest frequency has the widest near field, so it counts only where the others alias.
    """
    if len(grams) > 2:
        upper = dict(list(grams.items())[1:3])
        slowness = _search(side, upper)
        if _errors(replace(side, slowness=slowness), upper).max() < SMOOTH:
            return slowness
    return _search(side, dict(list(grams.items())[:2]))


def _search(side: SpatialCovariance, grams: Grams) -> float:
    errors = cache(lambda slowness: _errors(replace(side, slowness=slowness), grams))

    def better(new: float, old: float) -> bool:
        if new < old:
            return improves_fit(_SAFER * errors(old), errors(new))
        return improves_fit(errors(old) + _NEAR_FIELD, errors(new) + _NEAR_FIELD)

    lowest = min(f for f in grams if f) if any(grams) else math.inf
    slowest = 0.5 / (side.step * lowest)
    count = math.ceil(math.log(10 * max(max(grams) / lowest, 1), _COARSE))
    best = side.slowness
    for slowness in slowest / _COARSE ** np.arange(1, count) if slowest else ():
        best = slowness if better(slowness, best) else best
    for factor in (_FINE, 1 / _FINE):
        while better(best * factor, best):
            best *= factor
    return float(best)


def variables(acquisition: Acquisition, found: Estimates) -> dict[str, Entry]:
    speeds = [1 / each if each else np.nan for each in found[Medium].slowness[:2]]
    meaning = "m/s along shots and receivers; NaN if not smooth"
    return {"wave_velocity": Entry(speeds, meaning, ("side",))}


def hindrance(values: Values) -> str:
    """Return why nothing can be predicted, if that is so."""
    smooth = np.isfinite(values["wave_velocity"]).any()
    return "" if smooth else "neighbouring traces do not predict each other"


def remarks(values: Values) -> dict[str, str]:
    each = zip(values["wave_velocity"], ("shots", "receivers"), strict=True)
    speeds = [f"{speed:.0f} m/s along the {side}" for speed, side in each if speed > 0]
    return {"medium": " and ".join(speeds)} if speeds else {}
