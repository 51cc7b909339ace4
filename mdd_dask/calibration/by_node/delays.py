"""Fit what delays whole sail lines and single nodes: tides, water, navigation and clock drift."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mdd_dask.calibration.by_node.sail_lines import quantiles
from mdd_dask.calibration.by_node.shot_misfit import AHEAD, OF_LINES, OF_NODES, Misfit
from mdd_dask.calibration.model.acceptance import chosen, improves_fit
from mdd_dask.calibration.model.parameters import Firing, Nodes

# How far each unknown usually lies from its first guess: metres of tide, m/s, seconds by which a
# line's guns fire late, metres of navigation, and the seconds that first breaks leave of a clock.
_SPREADS = {"tide": 1.0, "faster": 5.0, "late": 2e-3, "x": 10.0, "y": 10.0}
_SPREADS |= {"drift": 2e-3, "bow": 2e-3}
_LATE = ("late",)
# The unknowns that go together, and the step that may correct them.
_KINDS = {
    ("tide", "faster"): "tides",
    _LATE: "clocks",
    ("x", "y"): "positions",
    ("drift",): "clocks",
    ("bow",): "clocks",
}
# The share of the misfit that is no error of any shot.
_EARTH = 0.9


def values_of(firing: Firing, nodes: Nodes) -> np.ndarray:
    """Return the unknowns, in the order of the misfit. A line is as late as its usual shot."""
    lines = firing.lines
    late = quantiles(firing.shots.late, firing.shots.lines, 0.5, len(lines.numbers))
    return np.concatenate([lines.tides, lines.faster, late, *lines.shifts.T, *nodes.late[:, 1:]])


def moved(firing: Firing, nodes: Nodes, step: np.ndarray) -> tuple[Firing, Nodes]:
    lines, shots = firing.lines, firing.shots
    of_lines, of_nodes = np.split(step, [len(OF_LINES) * len(lines.numbers)])
    tides, faster, late, *shifts = of_lines.reshape(len(OF_LINES), -1)
    own = lines.tides + tides, lines.faster + faster, lines.shifts + np.column_stack(shifts)
    lines = replace(lines, tides=own[0], faster=own[1], shifts=own[2])
    firing = replace(firing, lines=lines, shots=replace(shots, late=shots.late + late[shots.lines]))
    clocks = np.pad(of_nodes.reshape(-1, len(OF_NODES)), ((0, 0), (1, 0)))
    return firing, replace(nodes, late=nodes.late + clocks)


def step(
    misfit: Misfit,
    taken: np.ndarray,
    free: np.ndarray,
    lines: int,
    steps: Collection[str],
    floor: float,
) -> tuple[np.ndarray, float]:
    """Return the step of the `free` unknowns, and the share of the misfit that it leaves.

    They have `taken` some from their first guess, to which each kind returns that does not help
    the other half of the frequencies. A misfit as low as the `floor` does no harm.
    """
    nodes = (len(taken) - len(OF_LINES) * lines) // len(OF_NODES)
    names = np.append(np.repeat(OF_LINES, lines), np.tile(OF_NODES, nodes))
    # A trace errs alike at all its frequencies, so it counts as one sample and not as so many.
    spreads = np.vectorize(_SPREADS.get)(names) * free / np.sqrt(len(misfit.guns))
    (even, odd), taken = misfit.delays, np.where(free, taken, 0)

    def of(kinds: list[tuple[str, ...]]) -> np.ndarray:
        return np.asarray(spreads * np.isin(names, [name for kind in kinds for name in kind]))

    def missed(kinds: list[tuple[str, ...]]) -> float:
        pairs = (even, odd), (odd, even)
        change = sum(test.change(fit.step(of(kinds), taken)) for fit, test in pairs)
        return max(misfit.total + change, 0) + floor

    able, kinds = [kind for kind, name in _KINDS.items() if name in steps], []
    if improves_fit(missed([]), least := missed(able)):
        # Most of what all of them leave is the earth, and has no say in which of them are needed.
        def beyond(some: list[tuple[str, ...]]) -> float:
            return max(missed(some) - _EARTH * least, 0)

        # Any delay of a line passes for late guns, so these need evidence of their own.
        usual = [kind for kind in able if kind != _LATE]
        late = improves_fit(missed(usual), least)
        kinds = chosen(usual, beyond, [_LATE] * late)
    found = even.plus(odd).step(of(kinds), taken)
    # Dips move the rings of all lines alike, and would pass for a move of all.
    for own in (names == name for name in "xy" if ("x", "y") in kinds):
        if free[own].all():
            found[own] -= np.average((found + taken)[own], weights=even.matrix.diagonal()[own])
    return found, missed(kinds) / (misfit.total + floor)


def ahead(focus: np.ndarray) -> np.ndarray:
    """Return the metres along its course by which each line lay off its stated positions.

    They are zero unless those from half of the nodes make the others stack clearly better.
    """
    stacked, energy, lines = focus[..., :-1], focus[..., -1].sum(), np.arange(focus.shape[1])
    held_out = sum(stacked[1 - h, lines, stacked[h].argmax(axis=1)].sum() for h in (0, 1))
    if not improves_fit(energy - stacked[..., len(AHEAD) // 2].sum(), energy - held_out):
        return np.zeros(len(lines))
    both = stacked.sum(axis=0)
    best = both.argmax(axis=1).clip(1, len(AHEAD) - 2)
    before, peak, after = (both[lines, best + each] for each in (-1, 0, 1))
    between = ((after - before) / (2 * (2 * peak - before - after) + 1e-30)).clip(-1, 1)
    return np.asarray((AHEAD[best] + between * (AHEAD[1] - AHEAD[0])) * both.any(axis=1))
