"""Shots or receivers in their own frame: along a line, or along the two axes of an area."""

from dataclasses import dataclass, replace

import numpy as np

from mdd_dask.survey import clusters
from mdd_dask.survey.positions import as_complex, nearest, sort_order
from mdd_dask.survey.weights import distance_along, integration_weights

# Positions within this share of a step from a lattice lie on it: headers round coordinates.
ON_LATTICE = 0.05
# The most points to which a lattice is fitted, which bounds the cost.
_FITTED = 1000


def plane(points: np.ndarray) -> np.ndarray:
    """Return (count, 1 or 2) points as (count, 2)."""
    return points if points.shape[1] == 2 else np.column_stack([points, np.zeros(len(points))])


@dataclass(frozen=True, eq=False)
class Spread:
    """`points` (count, 1 or 2) in metres along `axes`, which are directions on the `map`.

    They lie about `steps` apart, near the lattice through `origin`. Each has a `rank` that
    follows from its position alone.
    """

    map: np.ndarray
    points: np.ndarray
    axes: np.ndarray
    steps: np.ndarray
    origin: np.ndarray
    rank: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray | None) -> "Spread | None":
        if positions is None or len(positions) < 3:
            return None
        order = sort_order(positions)
        places = as_complex(positions[order])
        # A shot that was fired again at its position says nothing more of the steps.
        _, first, which = np.unique(places, return_index=True, return_inverse=True)
        if len(first) < 3:
            return None
        rank, distinct = np.argsort(order), np.sort(first)
        found = cls._of_sorted(positions[order][distinct])
        points = found.points[np.searchsorted(distinct, first[which])]
        return replace(found, map=positions, points=points[rank], rank=rank)

    @classmethod
    def _of_sorted(cls, positions: np.ndarray) -> "Spread":
        rank = np.arange(len(positions))
        if (along := distance_along(positions)) is not None:
            course = positions[along.argmax()] - positions[along.argmin()]
            gaps = np.diff(np.sort(along))
            step, origin = _lattice(along, np.quantile(gaps, 0.3)) or _even(along, gaps)
            axis = course[None] / np.hypot(*course)
            return cls(positions, along[:, None], axis, np.array([step]), np.array([origin]), rank)
        places, (apart, other) = as_complex(positions), nearest(positions)
        turn = np.angle(np.sum(((places[other] - places) / apart) ** 4)) / 4
        axes = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
        points = (positions - positions[0]) @ axes.T
        middle = np.argsort(np.abs(places - places.mean()))[:_FITTED]
        cell = float(np.median(integration_weights(positions[middle])))
        # Cables have their nearest neighbours along one axis only.
        links = np.abs(points[other] - points)
        first = int(np.mean(links[:, 1] > links[:, 0]) > 0.5)
        cabled = np.mean(links[:, first] > links[:, 1 - first]) > 0.9
        guesses = np.full(2, np.sqrt(cell))
        if cabled:
            guesses[[first, 1 - first]] = np.median(apart), cell / np.median(apart)
        fits = [_lattice(u, h) or (h, u.min()) for u, h in zip(points.T, guesses, strict=True)]
        steps, origins = np.array(fits).T
        return cls(positions, points, axes, steps, origins, rank)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def line(self) -> bool:
        return len(self.steps) == 1

    def moved(self, shifts: np.ndarray) -> "Spread":
        """Return it with each point moved by its `shifts` on the map."""
        if not shifts.any():
            return self
        return replace(self, map=self.map + shifts, points=self.points + shifts @ self.axes.T)

    def on_map(self, points: np.ndarray) -> np.ndarray:
        """Return the map positions of `points`. A line goes straight on beyond its ends."""
        if not self.line:
            return self.map[self.rank.argmin()] + points @ self.axes
        order = np.argsort(self.points[:, 0])
        along = self.points[order, 0]
        within = points.clip(along[0], along[-1])
        inside = [np.interp(within[:, 0], along, values) for values in self.map[order].T]
        return np.column_stack(inside) + (points - within) @ self.axes

    def central(self, count: int, among: np.ndarray | None = None) -> np.ndarray:
        """Return the rising places, within `among`, of the `count` points nearest its middle."""
        among = np.arange(len(self)) if among is None else among
        scaled = self.points[among] / self.steps
        away = np.square(scaled - np.median(scaled, axis=0)).sum(axis=1)
        return np.sort(np.lexsort((self.rank[among], away.round(6)))[:count])


def _lattice(values: np.ndarray, guess: float) -> tuple[float, float] | None:
    """Return the step, near `guess`, and an origin of the lattice that `values` follow, if any."""
    origin = values.min()
    offsets = values - origin
    if offsets.max() < guess / 2:
        return None
    rate = np.round(offsets.max() / guess) / offsets.max()
    if abs(np.exp(2j * np.pi * rate * offsets).mean()) < 0.95:
        some = offsets[clusters.spread(len(offsets), _FITTED)]
        rates = np.arange(0.75 / guess, 1.25 / guess, 0.125 / offsets.max())
        waves = np.array([np.exp(2j * np.pi * each * some).mean() for each in rates])
        best = np.abs(waves).argmax()
        if abs(waves[best]) < 0.8:
            return None
        rate = rates[best]
        origin += np.angle(waves[best]) / (2 * np.pi * rate)
    step, origin = np.polyfit(np.round((values - origin) * rate), values, 1)
    return float(step), float(origin)


def _even(along: np.ndarray, gaps: np.ndarray) -> tuple[float, float]:
    """Return the usual step of an uneven line, made to fit between its ends, and its start."""
    usual = gaps[gaps < 1.6 * np.median(gaps)].mean()
    return float(np.ptp(along) / np.round(np.ptp(along) / usual)), float(along.min())


def evenly(rank: np.ndarray, most: int) -> np.ndarray:
    """Return the rising places of at most `most` entries, evenly spread over their `rank`."""
    return np.sort(np.argsort(rank, kind="stable")[clusters.spread(len(rank), most)])


def halo(wanted: np.ndarray, known: np.ndarray, steps: np.ndarray, reach: float) -> np.ndarray:
    """Return the `known` points within `reach` steps of the one nearest to any of `wanted`."""
    wanted, known = plane(wanted / steps), plane(known / steps)
    anchors = known[np.unique(nearest(wanted, known)[1])]
    return np.flatnonzero(nearest(known, anchors)[0] <= reach + 1e-6)


def reach_of(steps: np.ndarray) -> float:
    """Return the width of a halo, in steps. Points farther off add little to a prediction."""
    return 40.0 if len(steps) == 1 else 5.0


def tiles(points: np.ndarray, size: int) -> clusters.Clusters:
    """Return compact groups of at most `size` points."""
    return clusters.split(plane(points), size) if len(points) else []
