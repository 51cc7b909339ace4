"""Find the sail lines under scattered shots, whose nearest neighbours tell them only roughly."""

from dataclasses import replace

import numpy as np

from mdd_dask.conditioning.spread import Spread

# The shots that are searched, and how far the first guess may be off: in rate, and in radians.
_SEARCHED, _RATE, _TURN = 800, 0.3, 0.04
# Shots that are in step to less than this lie on no lines.
_IN_STEP = 0.6


def along_lines(shots: Spread) -> Spread:
    """Return the `shots` with the axis and the step across their lines, if they have any."""
    if shots.line:
        return shots
    across, middle = int(shots.steps.argmax()), np.median(shots.points, axis=0)
    points = (shots.points - middle)[:, [across, 1 - across]]
    some, rate = points[shots.central(_SEARCHED)], 1 / shots.steps[across]
    waves, tried = [], []
    for values, start, reach in zip(some.T, (rate, 0), (_RATE, _TURN), strict=True):
        count = int(6 * reach * rate * np.ptp(values)) + 1
        tried.append(start + reach * rate * np.arange(-count, count + 1) / count)
        waves.append(np.exp(2j * np.pi * np.outer(tried[-1], values)))
    means = waves[0] @ waves[1].T / len(some)
    i, j = np.unravel_index(abs(means).argmax(), means.shape)
    if abs(means[i, j]) < _IN_STEP:
        return shots
    # The number of each shot's line is linear in its place. It is fitted from the middle outward.
    terms = np.array([tried[0][i], tried[1][j], -np.angle(means[i, j]) / (2 * np.pi)])
    design, away = np.column_stack([points, np.ones(len(points))]), np.hypot(*points.T)
    for radius in np.geomspace(np.hypot(*some.T).max(), away.max(), 4):
        near = design[away <= radius * (1 + 1e-9)]
        terms = np.linalg.lstsq(near, np.round(near @ terms))[0]
    step = 1 / np.hypot(*terms[:2])
    cos, sin = terms[:2] * step
    if abs(step / shots.steps[across] - 1) + abs(sin) < 1 / len(shots):
        return shots
    turn = np.array([[cos, sin], [-sin, cos]])
    steps = np.array([step, min(shots.steps.prod() / step, step)])
    points, axes = points @ turn.T, turn @ shots.axes[[across, 1 - across]]
    origin = np.array([-terms[2] * step, points[:, 1].min()])
    return replace(shots, points=points, axes=axes, steps=steps, origin=origin)
