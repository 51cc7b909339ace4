"""Find traces that neither neighbouring receivers nor neighbouring shots can explain.

A wrong gain shows along one side only, and so does the echo of a bad trace in its neighbours.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.calibration.model.parameters import held
from mdd_dask.preprocessing.acquisition import Acquisition, Stack
from mdd_dask.preprocessing.editing.gaps import shot_tiles
from mdd_dask.preprocessing.estimates import empty
from mdd_dask.preprocessing.kriging.medium import GATHERS, SMOOTH
from mdd_dask.preprocessing.kriging.plain import SpatialCovariance, distances
from mdd_dask.survey.spread import evenly

# A trace is bad when its error has this share of the energy that was predicted for it.
HARMFUL = 0.25
# Below this share it is harmless, unless most of a gather has it and this many times the usual.
_HARMLESS, _UNUSUAL = 0.05, 8.0
# Errors this far below the worst may be its echoes, and wait until it is killed.
_ECHO = 0.05
# As a share of a typical trace's energy: killing for less would cost as much as it gains.
_NEGLIGIBLE = 1e-2
# The near field of a shot is sought within this many steps.
_RINGS = 6
# The rows that are checked at a time, and the gathers that are summed.
_ROWS, _TOGETHER = 1024, 4
# Many shots are first checked in sums of neighbours, with phases that cancel nothing.
_PHASES = np.exp(1j * np.arange(8) ** 2).astype(np.complex64)

Slices = dict[float, np.ndarray]


@dataclass(frozen=True)
class Outliers:
    """The `traces` that are killed, as (field, source, receiver), and the `shots` left out."""

    key: ClassVar[str] = "Outliers"
    traces: np.ndarray = empty(0, 3, dtype=np.int32)
    shots: np.ndarray = empty(dtype=np.int32)

    @classmethod
    def of(cls, traces: np.ndarray, acquisition: Acquisition) -> "Outliers":
        """Leave out the shots that have too many bad `traces` to be predicted."""
        spoilt = np.zeros(acquisition.sources, bool)
        for which, columns in enumerate(acquisition.everything):
            counts = np.bincount(traces[traces[:, 0] == which, 1], minlength=len(spoilt))
            spoilt |= counts > max(SMOOTH * len(columns), 2)
        spoilt = held(~spoilt, acquisition.stated_shots.live) == 0
        return cls(traces[~spoilt[traces[:, 1]]].astype(np.int32), np.flatnonzero(spoilt))

    def of_field(self, which: int) -> tuple[np.ndarray, np.ndarray]:
        _, shots, receivers = self.traces[self.traces[:, 0] == which].T
        return shots, receivers

    def of_shots(self, shots: np.ndarray) -> "Outliers":
        """Return the traces of some rising `shots`, numbered among those."""
        traces = self.traces[np.isin(self.traces[:, 1], shots)]
        traces[:, 1] = np.searchsorted(shots, traces[:, 1])
        return Outliers(traces)


def _power(values: np.ndarray) -> np.ndarray:
    size = np.abs(values)
    return np.square(size, out=size)


def _check(
    slices: Slices, side: SpatialCovariance, groups: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the energy of each trace's error, and of what the other columns predict for it."""
    shape = next(iter(slices.values())).shape
    error, predicted = (np.zeros(shape, np.float32, order="F") for _ in range(2))
    for group in groups:
        place, own = (slice(None), side) if len(groups) == 1 else (group, side[group])
        for frequency, field in slices.items():
            rough = own.roughness(frequency)
            part, certainty = linalg.take(field, group, axis=1), rough.diagonal()
            # The ends are predicted less well, and must not stand out for that.
            trust, rough = np.minimum(certainty / np.median(certainty), 1), rough / certainty
            for start in range(0, len(part), _ROWS):
                rows = slice(start, start + _ROWS)
                left = linalg.product(part[rows], rough)
                error[rows, place] += _power(left) * trust
                predicted[rows, place] += _power(np.subtract(part[rows], left, out=left))
    return error, predicted


def _sums(gathers: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """Sum runs of `shots` in (receiver, shot) `gathers`, a few at a time to stay in the cache."""
    sums = np.empty((len(gathers), len(shots) // len(_PHASES)), np.complex64)
    for start in range(0, len(gathers), _TOGETHER):
        rows = slice(start, start + _TOGETHER)
        some = gathers[rows].take(shots, axis=1)
        np.matmul(some.reshape(len(some), -1, len(_PHASES)), _PHASES, out=sums[rows])
    return sums


def _worth_checking(slices: Slices, receivers: SpatialCovariance, rank: np.ndarray) -> np.ndarray:
    """Return the shots that may have a bad trace, and enough others to show what is usual.

    A sum of shots is as smooth as they are, and holds the whole error of each of their traces.
    """
    order, size = np.argsort(rank), len(_PHASES)
    summed, rest = np.split(order, [len(order) - len(order) % size])
    sums = {f: _sums(z.T, summed).T for f, z in slices.items()}
    error, predicted = _check(sums, receivers, [np.arange(len(receivers.points))])
    usual = np.median(error[evenly(np.arange(len(error)), GATHERS)])
    # What chance seldom reaches, unless that could hide an error which would harm a typical trace.
    floor = np.clip(usual * (3 + 12 / len(slices)) / len(slices), _NEGLIGIBLE / 2, HARMFUL / 2)
    floor *= len(slices)
    stands_out = ((error > floor) & (error > _HARMLESS / size * predicted)).any(axis=1)
    doubted = summed[stands_out.repeat(size)]
    return np.unique(np.concatenate([doubted, rest, evenly(rank, 4 * GATHERS + len(doubted))]))


def find(
    slices: Slices,
    recorded: np.ndarray,
    shots: SpatialCovariance | None,
    receivers: SpatialCovariance | None,
    ranks: tuple[np.ndarray, np.ndarray],
    apexes: np.ndarray | None = None,
) -> np.ndarray:
    """Return the worst of the `recorded` traces. `slices` have typical traces of unit size.

    `apexes` are the shots nearest to each receiver.
    """
    bad = np.zeros_like(recorded)
    rows, columns = map(np.arange, recorded.shape)
    errors: list[tuple[np.ndarray, np.ndarray]] = []
    many, some = len(recorded) > _ROWS, evenly(ranks[0], GATHERS)
    for axis, side in ((1, receivers), (0, shots)):
        usable = {f: z for f, z in slices.items() if side and side.resolves(f)}
        if side is None or not usable:
            continue
        if axis and many:
            rows = np.union1d(_worth_checking(usable, side, ranks[0]), some)
        elif errors and many:
            # Only the receivers with a suspect need the second opinion.
            columns = np.flatnonzero(errors[0][0].any(axis=0))
            columns = np.union1d(columns, evenly(ranks[1], GATHERS // 2))
            errors = [(errors[0][0][:, columns], errors[0][1][:, columns])]
        if axis:
            usable = {f: linalg.take(z, rows, axis=0) for f, z in usable.items()}
            error, predicted = _check(usable, side, [columns])
            own = rows
        else:
            usable = {f: np.asfortranarray(linalg.take(z, columns, 1).T) for f, z in usable.items()}
            error, predicted = (a.T for a in _check(usable, side, shot_tiles(side)))
            own = np.arange(len(recorded))
        live, sample = (
            linalg.take(linalg.take(recorded, columns, 1), own, 0),
            own.searchsorted(some),
        )
        usual = np.median(error[sample][live[sample]]) if live[sample].any() else 0
        floor = max((6 + 24 / len(usable)) * usual, _NEGLIGIBLE * len(usable))
        if not (axis or errors or apexes is None):
            # In shallow water every gather is sharp at its apex, and that echoes far along it.
            floor = max(floor, _UNUSUAL * np.median(error[apexes, columns]))
        if error.max() < min(floor, max(_UNUSUAL * usual, _NEGLIGIBLE)):
            if axis:
                return bad
        elif axis or not errors:
            rough = _gathers(error, predicted, live, axis, across := evenly(ranks[axis], GATHERS))
            if axis and shots and rough.any():
                rough &= _unlike_other_shots(slices, shots, across)[own, None]
            bad[own] |= rough
        suspect = live & (error > floor)
        if axis and many and shots:
            suspect &= error >= _HARMLESS * predicted
        if not (suspect.any() or bad.any()):
            return bad
        error = np.where(suspect, error, 0)
        errors.append((error, predicted) if axis else (error[rows], predicted[rows]))
    if not errors:
        return bad
    error, predicted = np.min(errors, axis=0)
    error[error < HARMFUL * predicted] = 0
    if len(errors) == 1:
        # With one side only, a bad trace is told from its echoes by being the worst.
        worst = (error > 0) & (error == error.max(axis=int(receivers is not None), keepdims=True))
    else:
        worst = error > _ECHO * error.max()
    i, j = np.nonzero(worst)
    bad[rows[i], columns[j]] = True
    return bad


def _unlike_other_shots(
    slices: Slices, shots: SpatialCovariance, receivers: np.ndarray
) -> np.ndarray:
    """Return the shots that their neighbours do not predict, at most of some `receivers`.

    Those above shallow or sparse receivers are rough along them, but no flaw made them so.
    """
    usable = {
        f: np.asfortranarray(z[:, receivers].T) for f, z in slices.items() if shots.resolves(f)
    }
    if not usable:
        return np.ones(len(shots.points), bool)
    error, predicted = np.median(_check(usable, shots, shot_tiles(shots)), axis=1)
    return np.asarray(error > _HARMLESS * predicted)


def near_field(
    suspect: np.ndarray, stack: Stack, guns: np.ndarray, places: np.ndarray, step: float
) -> np.ndarray:
    """Return the traces so close to their shots that many are `suspect`, as in shallow water.

    Their neighbours cannot predict them. But one that is far louder than the rest is not spared.
    """
    spared, (shots, receivers) = np.zeros_like(suspect), np.nonzero(suspect)
    rings = (np.linalg.norm(guns[shots] - places[receivers], axis=1) / step + 0.5).astype(int)
    counts = np.bincount(rings[rings < _RINGS], minlength=_RINGS)
    if counts.max() < _RINGS:
        return spared
    rings = (distances(guns, places) / step + 0.5).astype(int)
    common = counts > SMOOTH * np.bincount(rings[rings < _RINGS], minlength=_RINGS)
    if (near := rings <= np.flatnonzero(common).max(initial=-1)).any():
        power = np.sum([np.square(abs(each.T[near]), dtype=float) for each in stack], axis=0)
        spared[near] = power < _UNUSUAL * np.quantile(power, 0.9)
    return spared


def _gathers(
    error: np.ndarray, predicted: np.ndarray, recorded: np.ndarray, axis: int, some: np.ndarray
) -> np.ndarray:
    """Return the gathers that are rough all along `axis`, judged on `some` traces."""
    mean = error.mean(axis=axis, keepdims=True)
    # A median is at most twice the mean, and takes far longer to find.
    if 2 * mean.max() <= _NEGLIGIBLE:
        return np.zeros_like(recorded)
    typical, signal = (
        np.median(linalg.take(a, some, axis), axis, keepdims=True) for a in (error, predicted)
    )
    noisy = (typical > _UNUSUAL * np.median(typical)) & (typical > _HARMLESS * signal)
    steady = typical > 0.2 * mean
    return noisy & steady & (typical > _NEGLIGIBLE) & recorded
