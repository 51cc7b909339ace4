"""Find stacking velocities by semblance: one function of time for the whole survey."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter, uniform_filter1d

from mdd_dask.qc.stacking import Prestack, Velocities

# In m/s: the RMS velocities that are tried, from below that of water to that of hard rock. So many
# lie evenly in `1 / V^2`, as moveout does: a step moves 1 km of offset by 3 ms at 1 s.
_RANGE, _TRIED = (1380.0, 5000.0), 80
# In m/s: the velocity between two picks lies within these, or one of them is a multiple.
_INTERVAL = 1300.0, 7000.0
# Neighbouring bins are joined until they have so many traces, and at most so many such groups are
# scanned: more would only repeat them.
_TRACES, _GROUPS = 12, 24
# A reflection has at least this semblance, and this share of the energy of the strongest one
# within `_APART` periods. That keeps the side lobes and the ridges of strong ones from counting.
_COHERENT, _FAINT, _APART = 0.5, 0.03, 8
# A pick has this multiple of the energy at one end of the range, or the offsets are too short
# to tell its velocity. It lies so many periods below the seabed, where the mute leaves no offsets.
_SHARP, _CLEAR = 1.25, 2.0
# Where faster velocities do about as well, the pick is the slowest with this share of the energy.
_NEARLY = 0.95
# The times that are scanned in one period. Energy is summed over a period, which needs no more.
_STEPS = 5


class Scan(NamedTuple):
    """The (speed, time) `semblance`, and the `picks` on it: none, if no reflection shows."""

    time: np.ndarray
    speeds: np.ndarray
    semblance: np.ndarray
    picks: Velocities | None


def _groups(bins: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(bins, kind="stable")
    found, begun = [], 0
    for end in [*np.flatnonzero(np.diff(bins[order])) + 1, len(bins)]:
        if end - begun >= _TRACES:
            found.append(order[begun:end])
            begun = end
    return found[:: -(-len(found) // _GROUPS)] if found else [order]


def scan(traces: Prestack, bins: np.ndarray, span: tuple[float, float], hertz: float) -> Scan:
    """Scan `prepared` traces, which lie in `bins`, over a `span` of times. They peak at `hertz`.

    With `w` the weights of a group's traces `a`, semblance here leaves out each trace's own square:

        ((sum w a)^2 - sum (w a)^2) / ((sum w - sum w^2 / sum w) sum w a^2)

    So noise gives 0 and a flat event 1, however few traces the mute has left.
    """
    groups, time = _groups(bins), np.arange(*span, 1 / (_STEPS * hertz))
    traces, starts = traces.some(np.concatenate(groups)), np.cumsum([0, *map(len, groups[:-1])])
    speeds = np.linspace(_RANGE[0] ** -2, _RANGE[1] ** -2, _TRIED) ** -0.5
    # One mute and one gain for all velocities, or those that mute least would win.
    level = traces.moveout(time, np.full(len(time), traces.water))
    w = traces.flattened(time, np.full(len(time), traces.water), hertz)[1]
    gain = traces.gain(level)
    gain /= abs(traces.at(level.t)[0] * gain * w).max(initial=0) or 1
    fold = np.add.reduceat(w, starts)
    others = fold - np.add.reduceat(w * w, starts) / np.maximum(fold, 1e-6)
    sums = np.zeros((2, len(speeds), len(time)))
    for n, speed in enumerate(speeds):
        a = traces.at(traces.moveout(time, np.full(len(time), speed)).t)[0] * gain
        wa = w * a
        sums[0, n] = np.square(np.add.reduceat(wa, starts)).sum(axis=0) - (wa * wa).sum(axis=0)
        sums[1, n] = (others * np.add.reduceat(wa * a, starts)).sum(axis=0)
    energy, whole = uniform_filter1d(uniform_filter1d(sums, _STEPS), 3)
    around = maximum_filter(whole.max(axis=0), 2 * _APART * _STEPS + 1)
    semblance = np.clip(energy / (whole + _FAINT * around + 1e-30), 0, 1)
    peaks = (energy == maximum_filter(energy, (_TRIED // 4, 2 * _STEPS))) & (semblance > _COHERENT)
    peaks &= (energy > _SHARP * energy[[0, -1]].min(axis=0)) & (time > span[0] + _CLEAR / hertz)
    peaks[[0, -1]] = False
    columns, rows = np.nonzero(peaks.T)
    before, at, after = (energy[rows + n, columns] for n in (-1, 0, 1))
    exact = rows + (after - before) / (2 * (2 * at - before - after) + 1e-30)
    slowest = (energy[:, columns] > _NEARLY * at).argmax(axis=0)
    exact = np.where(at > _SHARP * energy[-1, columns], exact, slowest)
    found = time[columns], np.interp(exact, range(_TRIED), speeds)
    # Under water, the first layer begins at the seabed.
    top = span[0], traces.water**2 * span[0]
    chosen = _layered(*found, semblance[rows, columns], top)
    picks = Velocities(found[0][chosen].round(3), found[1][chosen].round()) if chosen else None
    return Scan(time, speeds, semblance, picks)


def _layered(
    times: np.ndarray, speeds: np.ndarray, merits: np.ndarray, top: tuple[float, float]
) -> list[int]:
    """Return the picks of the greatest sum of `merits` that layers of rock could give.

    By Dix, a layer has `v^2 = d(V^2 T) / dT`. The first begins at the `T` and `V^2 T` of `top`.
    """
    times, moments = np.append(top[0], times), np.append(top[1], speeds**2 * times)
    best, above = np.append(0, np.full(len(merits), -np.inf)), np.zeros(len(times), int)
    for n in range(1, len(times)):
        lasting, added = times[n] - times[:n], moments[n] - moments[:n]
        possible = (added > _INTERVAL[0] ** 2 * lasting) & (added < _INTERVAL[1] ** 2 * lasting)
        sums = np.where(possible, best[:n], -np.inf)
        above[n], best[n] = sums.argmax(), sums.max() + merits[n - 1] ** 2
    chosen = [int(best.argmax())]
    while chosen[-1]:
        chosen.append(int(above[chosen[-1]]))
    return [n - 1 for n in chosen[-2::-1]]
