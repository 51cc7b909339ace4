"""Tell the sail line of each shot: by the headers, by the boat's track, or else by the map."""

import numpy as np

from mdd_dask.survey.recording import Layout

# So many shots on, the same one of two or of three arrays fires again.
_CYCLE = 6
# In seconds: after a pause this long, the tide is no longer the same.
_PAUSE = 900.0


def course(steps: np.ndarray) -> np.ndarray:
    """Return the direction along which (count, 2) `steps` run, whichever way each does."""
    turns = np.exp(2j * np.arctan2(steps[:, 1], steps[:, 0]).round(3))
    # On a square grid both axes are as good, and rounding must not choose.
    angle = np.angle(turns.sum() + 1e-6 * len(turns)) / 2
    return np.array([np.cos(angle), np.sin(angle)])


def _by_track(places: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Count the lines of shots in the order of firing. One ends where the boat turns or pauses."""
    ahead = course(places[_CYCLE:] - places[:-_CYCLE])
    along, aside = (np.diff(places @ each) for each in (ahead, ahead[::-1] * [-1, 1]))
    step = np.median(abs(along))
    # Arrays that fire in turn lie side by side.
    ends = (abs(aside) > step / 2 + 2 * np.quantile(abs(aside), 0.75)) | (np.diff(times) > _PAUSE)
    moving = np.flatnonzero(abs(along) > step / 2)
    ends[moving[1:][np.diff(np.sign(along[moving])) != 0]] = True
    # The steps into a turn and out of it end one line.
    ends[1:] &= ~ends[:-1].copy()
    return np.append(0, ends.cumsum())


def _by_map(places: np.ndarray) -> np.ndarray:
    """Count the lines by the gaps between them. Shots lie closest along a line."""
    from scipy.spatial import KDTree

    apart, others = KDTree(places).query(places, [2])
    aside = places @ (course(places[others[:, 0]] - places)[::-1] * [-1, 1])
    order = aside.argsort()
    return np.append(0, (np.diff(aside[order]) > np.median(apart) / 4).cumsum())[order.argsort()]


def quantiles(values: np.ndarray, lines: np.ndarray, share: float, count: int = 0) -> np.ndarray:
    """Return the value that this `share` of each line's shots lie below, for at least `count`."""
    sizes = np.bincount(lines, minlength=count)
    places = sizes.cumsum() - sizes + (share * sizes).astype(int)
    return np.asarray(values[np.lexsort((values, lines))[places.clip(max=len(values) - 1)]])


def courses(places: np.ndarray, lines: np.ndarray, count: int) -> np.ndarray:
    """Return the (line, 2) direction in which the shots of each of so many `lines` spread."""
    points = places @ [1, 1j]

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(lines, values.real, count) + 1j * np.bincount(lines, values.imag, count)

    middles = summed(points) / np.maximum(np.bincount(lines, minlength=count), 1)
    angles = np.angle(summed((points - middles[lines]) ** 2)) / 2
    return np.column_stack([np.cos(angles), np.sin(angles)])


def numbers(layout: Layout) -> np.ndarray:
    """Return each shot's line. One that the headers do not number has its least record's number."""
    log, places = layout.log, layout.shots - layout.shots.min(axis=0)
    if log.lines.any():
        return log.lines
    labels = np.zeros(len(places), int)
    if len(layout.axes) == 2 and len(places) > _CYCLE**2:
        if (when := log.progress) is not None:
            order = np.lexsort((log.records, when))
            labels[order] = _by_track(places[order], log.times[order])
        # Records that were numbered anew follow no track.
        if when is None or np.median(np.bincount(labels)) < _CYCLE:
            labels = _by_map(places)
    least = np.full(labels.max() + 1, log.records.max())
    np.minimum.at(least, labels, log.records)
    return np.asarray(least[labels] if len(np.unique(least)) == len(least) else labels + 1)
