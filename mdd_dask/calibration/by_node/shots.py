"""Fit what each shot has of its own: its array, its strength and its time. Leave out noisy ones."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.calibration.by_node import guns
from mdd_dask.calibration.by_node.sail_lines import quantiles
from mdd_dask.calibration.by_node.shot_misfit import GROUND, ByShot, Misfit
from mdd_dask.calibration.model.acceptance import chosen, improves_fit
from mdd_dask.calibration.model.parameters import Firing, Guns
from mdd_dask.survey.clusters import runs

# A shot is bad if both halves of its nodes miss it by this many times what is usual. With 16
# frequencies, chance gives under 3.
_UNUSUAL = 6.0
# In seconds: how far off its record a shot is sought.
_LATEST = 1.0
# The share of a late shot's energy that its prediction must explain once it is on time.
_ALIKE = 0.75


class Change(NamedTuple):
    """The `firing` after a step, and the share of the held-out misfit that is `left`."""

    firing: Firing
    left: float


class _Fit(NamedTuple):
    """Each shot's array, the logarithms of the arrays' signatures, its nepers and its seconds."""

    labels: np.ndarray
    signatures: np.ndarray
    nepers: np.ndarray
    late: np.ndarray


@dataclass(frozen=True, eq=False)
class Errors:
    """The `misfit` of a `firing` at the complex frequencies `omega`, of records `dt` apart.

    A misfit as low as the `floor` does no harm. The user's tables may hold the filters of the
    `arrays`.
    """

    misfit: Misfit
    firing: Firing
    omega: np.ndarray
    dt: float
    floor: float
    arrays: Guns | None = None

    @property
    def sums(self) -> ByShot:
        return self.misfit.by_shot

    @cached_property
    def _live(self) -> np.ndarray:
        return np.asarray(self.firing.shots.live[self.sums.shots])

    @cached_property
    def _total(self) -> float:
        return float(self.sums.missed[:, self._live].sum()) + self.floor

    @cached_property
    def _now(self) -> _Fit:
        zeros, signatures = np.zeros(len(self._live)), -np.log(self.firing.guns.factors(self.omega))
        return _Fit(self.firing.shots.guns[self.sums.shots], signatures, zeros, zeros)

    def _ratios(self, halves: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the (shot, frequency) logarithms of record over prediction, and their weights.

        All shots move at once, so each takes only the share that its neighbours cannot.
        """
        return self._by_halves[2 if len(halves) > 1 else halves[0]]

    @cached_property
    def _by_halves(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [self._measured(halves) for halves in ([0], [1], [0, 1])]

    def _measured(self, halves: list[int]) -> tuple[np.ndarray, np.ndarray]:
        cross, power, _, weights, bounds = (each[halves].sum(axis=0) for each in self.sums[1:-1])
        ratios = cross / (power + 1)
        sizes = np.log(np.maximum(abs(1 + ratios), 0.1)) + 1j * np.angle(1 + ratios)
        return sizes * (weights / (bounds + 1e-30) * self._live)[:, None], power + 1e-3

    def _own(self, ratios: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nepers and the seconds that are nearest to `ratios`."""
        omega = self.omega.real
        late = -(ratios.imag * power) @ omega / (power @ omega**2)
        return (ratios.real * power).sum(axis=1) / power.sum(axis=1), late

    def _shapes(self, halves: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the logarithm of each shot's signature, and its weight."""
        (ratios, power), now = self._ratios(halves), self._now
        weights = power.mean(axis=1) * self._live + 1e-9
        if len(now.signatures) > 1:
            # The misfit of whole arrays is known exactly.
            exact = -np.log(guns.likeliest(self.misfit.guns, self.misfit.traces))
            exact -= np.average(exact, axis=0, weights=self.misfit.traces)
            ratios = (
                ratios - guns.means(ratios, now.labels, weights)[now.labels] + exact[now.labels]
            )
        return ratios + now.signatures[now.labels], weights

    def _groupings(self, halves: list[int], stated: np.ndarray | None) -> list[np.ndarray]:
        if stated is not None:
            return [stated[self.sums.shots]]
        shapes, weights = self._shapes(halves)
        nepers, late = self._own(shapes, np.ones(shapes.shape))
        shapes = shapes - nepers[:, None] + 1j * np.outer(late, self.omega.real)
        lines = self.firing.shots.lines[self.sums.shots]
        return [0 * lines, *guns.groupings(shapes, weights, lines)]

    def _fit(self, halves: list[int], labels: np.ndarray | None, kinds: list[str]) -> _Fit:
        fit, (ratios, power) = self._now, self._ratios(halves)
        if labels is not None:
            shapes, weights = self._shapes(halves)
            fit = fit._replace(labels=labels, signatures=guns.means(shapes, labels, weights))
            ratios = (shapes - fit.signatures[labels]) * self._live[:, None]
        nepers, late = self._own(ratios, power)
        return fit._replace(nepers=nepers * ("gains" in kinds), late=late * ("clocks" in kinds))

    def _left(self, fit: _Fit, half: int) -> np.ndarray:
        """Return what one `half` of the nodes would miss of each shot."""
        now = self._now
        logs = fit.signatures[fit.labels] - now.signatures[now.labels]
        logs = logs + fit.nepers[:, None] - 1j * np.outer(fit.late, self.omega.real)
        change = linalg.phasor(logs) - 1
        cross, power = self.sums.cross[half], self.sums.power[half]
        more = np.square(abs(change)) * power - 2 * (change.conj() * cross).real
        return np.asarray(self.sums.missed[half] + more.sum(axis=1))

    def _missed(self, labels: list[np.ndarray] | None, kinds: list[str]) -> float:
        fits = (self._fit([h], labels[h] if labels else None, kinds) for h in (0, 1))
        left = sum(self._left(fit, 1 - h)[self._live].sum() for h, fit in enumerate(fits))
        return float(left) + self.floor

    def step(self, steps: Collection[str], stated: np.ndarray | None) -> Change:
        """Fit the arrays, unless the headers have `stated` them, and what the `steps` allow."""
        able, grouping = [name for name in ("gains", "clocks") if name in steps], None
        halves, least = None, self._missed(None, ["gains", "clocks"])
        if "guns" in steps:
            # An array has a signature of its own. Strength and time alone are those of the shot.
            for n, both in enumerate(
                zip(*(self._groupings([h], stated) for h in (0, 1)), strict=True)
            ):
                if improves_fit(least, found := self._missed(list(both), ["gains", "clocks"])):
                    halves, least, grouping = list(both), found, n
        # Gains that have passed the test once go on for as long as they help at all.
        begun = "gains" in able and (self.firing.shots.gains != 1).any()
        begun = begun and self._missed(halves, ["gains"]) < self._missed(halves, [])
        kinds = chosen(able, lambda some: self._missed(halves, some), ["gains"] * bool(begun))
        labels = None if grouping is None else self._groupings([0, 1], stated)[grouping]
        fit, shots, rows = self._fit([0, 1], labels, kinds), self.firing.shots, self.sums.shots
        own = {name: getattr(shots, name).copy() for name in ("guns", "gains", "late")}
        own["gains"][rows] *= np.exp(-fit.nepers)
        own["late"][rows] += fit.late
        filters = self.firing.guns
        if labels is not None and self.arrays:
            given = -np.log(self.arrays.factors(self.omega))
            apart = (fit.signatures - fit.signatures.mean(axis=0))[:, None] - given + given.mean(0)
            own["guns"][rows] = np.linalg.norm(apart, axis=2).argmin(axis=1)[labels]
        elif labels is not None:
            # Arrays are counted from the one that fired most, unless the headers count them.
            order = np.argsort(-np.bincount(labels) * (stated is None), kind="stable")
            own["guns"][:] = 0 if stated is None else stated
            own["guns"][rows], signatures = order.argsort()[labels], fit.signatures[order]
            signatures = np.pad(
                signatures, ((0, max(own["guns"].max() + 1 - len(order), 0)), (0, 0))
            )
            filters = guns.filters_for(self.omega, np.exp(signatures[0] - signatures), self.dt)
        firing = replace(self.firing, shots=replace(shots, **own), guns=filters)
        return Change(firing, self._missed(halves, kinds) / self._total)

    def _lags(self, rows: np.ndarray) -> np.ndarray:
        """Return the seconds by which some shots are late, if that is all that ails them, or 0."""
        cross, power, missed = (each[:, rows] for each in self.sums[1:4])
        matches, omega, found = cross + power, self.omega.real, np.zeros(len(rows))
        lags = np.arange(-_LATEST, _LATEST, 0.1 / omega[-1])
        for run in runs(len(rows), 256) if len(rows) else ():
            stacked = matches[:, run].sum(axis=0) @ np.exp(1j * np.outer(omega, lags))
            found[run] = lags[stacked.real.argmax(axis=1)]
        shared = (matches * np.exp(1j * np.outer(found, omega))).real.sum(axis=2)
        energies = (missed + (2 * cross.real + power).sum(axis=2)) * power.sum(axis=2)
        # Within half a period a shot is no more than untimely, which `step` sees to.
        return (
            found * (shared**2 >= _ALIKE * energies).all(axis=0) * (abs(found) > np.pi / omega[-1])
        )

    def edit(self, steps: Collection[str]) -> Change:
        """Leave out the shots that their neighbours do not predict, unless they were only late."""
        shots, sums = self.firing.shots, self.sums
        # The half of the nodes that misses a shot less speaks for it.
        sides = np.where(
            sums.samples > 0, [sums.missed, sums.weights] / (sums.samples + 1e-9), np.nan
        )
        missed, weights = np.fmin(*sides[0]), np.fmin(*sides[1])
        harmful = missed > _UNUSUAL * (np.nanmedian(missed[self._live]) + GROUND * weights)
        lags = np.zeros(len(missed))
        if "clocks" in steps:
            lags[harmful] = self._lags(np.flatnonzero(harmful))
        # What a whole sail line has is the sea's, and to leave it out would leave a hole.
        usual = quantiles(missed, shots.lines[sums.shots], 0.25)[shots.lines[sums.shots]]
        bad = harmful & (missed > _UNUSUAL * usual) & (lags == 0) & ("outliers" in steps)
        late, live = shots.late.copy(), shots.live.copy()
        late[sums.shots] += lags
        live[sums.shots] = ~bad
        # Any misfit would fall without its worst shots, so only what is unusual in them counts.
        excess = (missed - _UNUSUAL * usual * (lags == 0)) * sums.samples.sum(axis=0)
        left = 1 - float(excess[self._live & (bad | (lags != 0))].sum()) / self._total
        return Change(replace(self.firing, shots=replace(shots, late=late, live=live)), left)
