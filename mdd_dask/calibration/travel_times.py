"""Explain the delays of the direct wave by as few kinds of error as held-out shots bear out.

A node has six errors: the three terms of its clock, its two moves, and its depth.
"""

from dataclasses import dataclass

import numpy as np

from mdd_dask.calibration.model.acceptance import chosen, improves_fit, independent
from mdd_dask.calibration.model.direct_wave import powers
from mdd_dask.calibration.model.optimiser import likeliest

# The place of the depth among the errors.
DEPTH = 5
# The usual reach of an error, in metres, and the largest that is put right, in seconds.
FARTHEST, LATEST = 20.0, 0.1
_SPREADS = np.array([LATEST / 4] * 3 + [FARTHEST] * 3)
# In square radians. The seabed and what lies just below it turn the direct wave by this much.
_GEOLOGY = 1e-2


def groups(steps: frozenset[str], count: int) -> list[tuple[int, ...]]:
    """Return the errors that may be put right along `count` axes. Those of a group go together."""
    axes = range(count)
    found: list[tuple[int, ...]] = []
    if "clocks" in steps:
        # A clock that drifts is not right at the middle of the survey either.
        found += [(0,), (0, 1), (0, 2)]
    if "positions" in steps:
        found += [tuple(3 + axis for axis in axes), (DEPTH,)]
    if {"clocks", "positions"} <= steps:
        # Taken one by one, a wrong clock beside a wrong position would pass for a drift.
        found.append((0, *(3 + axis for axis in axes)))
    return found


@dataclass(frozen=True, eq=False)
class Delays:
    """The (node, shot) seconds by which the wave is `late`, whose `weights` make square radians.

    `slopes` say how they follow each error, and `common` spans what all nodes may share.
    """

    late: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray
    common: np.ndarray

    def _fitter(self, errors: list[int], weights: np.ndarray) -> np.ndarray:
        """Return (node, error, shot), which takes delays to some `errors`."""
        slopes = self.slopes[..., errors]
        weighed = (slopes * weights[..., None]).swapaxes(1, 2)
        # Geology counts as noise on about ten independent traces of a gather.
        spreads = _SPREADS[errors] / np.sqrt(_GEOLOGY / 10 / len(weights))
        return likeliest(weighed @ slopes, weighed, spreads)

    def step(self) -> np.ndarray:
        """Return the (node, 6) errors that explain most."""
        return (self._fitter([*range(6)], self.weights) @ self.late[..., None])[..., 0]

    def _fit(
        self, errors: list[int], shared: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fit each node's `errors` beside the `shared` terms. Return them and what is left."""
        both = np.concatenate([shared, self.late[..., None]], axis=2)
        own = self._fitter(errors, weights) @ both
        rest = both - self.slopes[..., errors] @ own
        normal = np.tensordot(shared * weights[..., None], rest, ([0, 1], [0, 1]))
        mix = np.append(-np.linalg.lstsq(normal[:, :-1], normal[:, -1], 1e-10)[0], 1)
        return own @ mix, rest @ mix

    def explained(self, groups: list[tuple[int, ...]], places: np.ndarray) -> np.ndarray:
        """Return the (node, 6) errors that matter, for nodes at (node, axis) `places`.

        What all share belongs to the source or the water, and a smooth seabed is no error.
        """
        places = places - places.mean(axis=0)
        seabed = powers(places.T / np.abs(places).max(), 1 + (len(places) > 8 * places.shape[1])).T
        slopes = self.slopes * _SPREADS
        smooth = slopes[..., DEPTH:] * seabed[:, None]
        shared = np.concatenate([slopes[..., :DEPTH], smooth, self.common * _SPREADS[0]], axis=2)
        # A bow that all clocks shared would pass for drifts that change from node to node.
        beside_drift = shared if self.slopes[..., 2].max() > 0 else np.delete(shared, 2, axis=2)
        # Shots come in pairs at equal distance, one on each side.
        half = np.arange(self.late.shape[1]) // 2 % 2

        def missed(some: list[tuple[int, ...]]) -> float:
            errors = sorted({error for group in some for error in group})
            rests = (self._fit(errors, beside_drift, self.weights * (half == h))[1] for h in (0, 1))
            held = sum(np.square(rest) * (half != h) for h, rest in enumerate(rests))
            return float((held * self.weights).sum()) + _GEOLOGY

        errors = sorted({error for group in chosen(groups, missed) for error in group})
        # What came in beside another error must earn its own place.
        for error in (1, 2, 0):
            others = [each for each in errors if each != error]
            alone = error in errors and (error or not {1, 2} & {*errors})
            if alone and not improves_fit(missed([(*others,)]), missed([(*errors,)])):
                errors = others
        found = np.zeros((len(places), 6))
        found[:, errors] = self._fit(errors, beside_drift if 1 in errors else shared, self.weights)[
            0
        ]
        if not independent(found[:, 1], places):
            return self.explained([group for group in groups if 1 not in group], places)
        found[:, :3] -= np.median(found[:, :3], axis=0)
        if DEPTH in errors:
            plane = powers(places.T, 1).T
            found[:, DEPTH] -= plane @ np.linalg.lstsq(plane, found[:, DEPTH], 1e-6)[0]
        return found
