"""What the other shots of a receiver gather cannot predict of one: that is the shot's own error.

The earth's response is smooth on rings about a node. A gun, a tide or a clock changes from one shot
or sail line to the next, and is not. With `Q` the inverse covariance of a tile of shots and `y`
their pressures at one frequency, the misfit is `y^H Q y`, and the others predict shot `i` as
`y_i - (Q y)_i / Q_ii`. All sums come in two halves, so that each can test the other.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse

from mdd_dask.backend import linalg
from mdd_dask.calibration.by_node import water_column
from mdd_dask.calibration.model.optimiser import Quadratic
from mdd_dask.calibration.model.parameters import Shots
from mdd_dask.preprocessing.kriging import circles
from mdd_dask.preprocessing.kriging.circles import Covariance, Gather
from mdd_dask.preprocessing.regularisation.rings import mixed, ramp

# What delays the shots of a sail line, and then those of a node, in the order of the unknowns.
OF_LINES, OF_NODES = ("tide", "faster", "late", "x", "y"), ("drift", "bow")
# In metres: the moves along a sail line that are searched, as from the guns to the ship's antenna.
AHEAD = np.arange(-300.0, 301, 10)
# Errors that hold less than this share of the energy lie 45 dB down, and do no harm.
HARMLESS = 3e-5
# The share of a shot's energy that the ground, close to a node, may keep its neighbours from
# predicting.
GROUND = 3e-4
# A shot that is left out has this much noise, in a tile of unit power: it then predicts no other.
_LEFT_OUT = 10.0
# So many rounds fit a covariance closely enough for it to weigh the shots.
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Heard:
    """The `gather` of the pressure at one `node`, `depth` metres below the guns.

    Its shots have the `numbers` and the rows `shots` of the survey's table, and (shot, 3) `clock`
    terms. The (shot, frequency) sums count for the (2, frequency) `halves`. With a `gate`, the
    records have faded so many seconds from the direct wave.
    """

    gather: Gather
    node: int
    depth: float
    numbers: np.ndarray
    shots: Shots
    clock: np.ndarray
    halves: np.ndarray
    gate: float


class ByShot(NamedTuple):
    """Sums over the nodes of each half, for some `shots`, weighed by `Q_ii`.

    `cross` is the (half, shot, frequency) conjugate of the prediction times what it misses, and
    `power` the prediction's. The rest are (half, shot): the energy that is `missed`, the `weights`
    of all its `samples`, and the `bounds` which these would reach if the others predicted exactly.
    """

    shots: np.ndarray
    cross: np.ndarray
    power: np.ndarray
    missed: np.ndarray
    weights: np.ndarray
    bounds: np.ndarray
    samples: np.ndarray

    @classmethod
    def summed(cls, parts: list["ByShot"]) -> "ByShot":
        shots = np.unique(np.concatenate([each.shots for each in parts]))
        sums = [np.zeros((2, len(shots), *each.shape[2:]), each.dtype) for each in parts[0][1:]]
        for part in parts:
            rows = np.searchsorted(shots, part.shots)
            for total, values in zip(sums, part[1:], strict=True):
                total[:, rows] += values
        return cls(shots, *sums)


class Misfit(NamedTuple):
    """The misfit `by_shot`, and for the even and the odd frequencies that of the `delays`.

    It is `total` for those now. `guns` are the (frequency, gun, gun) parts of it, of so many
    `traces` of each gun. `focus` is the (half, line, move) energy that stacks along the direct
    wave, for each move `AHEAD`, and last the energy that there is.
    """

    by_shot: ByShot
    delays: tuple[Quadratic, Quadratic]
    total: float
    guns: np.ndarray
    traces: np.ndarray
    focus: np.ndarray

    @classmethod
    def summed(cls, parts: list["Misfit"]) -> "Misfit":
        by_shot, delays, *rest = zip(*parts, strict=True)
        even, odd = (reduce(Quadratic.plus, each) for each in zip(*delays, strict=True))
        return cls(ByShot.summed(list(by_shot)), (even, odd), *map(sum, rest))  # type: ignore[arg-type]


def covariance_of(gathers: list[Gather]) -> Covariance:
    """Return one that takes the errors of sail lines for noise, and not for the earth.

    The likeliest would put them down to waves from all sides, or to widely shifted rings.
    """
    plain = Covariance(float(gathers[0].wavenumbers[-1]), outgoing=True)
    *rings, noise = circles.fitted(gathers, plain, plain, _ROUNDS).covariance.shares
    return replace(plain, shares=(*rings, noise + rings[-1]))


def tiles(
    gather: Gather, covariance: Covariance, live: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the shots of each tile, `Q`, and their (shot, frequency) values at unit power."""
    flat = (gather.values * gather.flattening(gather.known, covariance))[:, 0]
    for shots in gather.partition(covariance):
        if (kept := live[shots]).any():
            own = covariance.among(gather.known[:, shots])
            own[np.diag_indices(len(own))] += _LEFT_OUT * ~kept
            sizes = np.sqrt(np.square(abs(flat[shots[kept]])).mean(axis=0)) + np.float32(1e-30)
            yield shots, linalg.invert_positive(own)[0], flat[shots] / sizes


def by_gun(inverse: np.ndarray, values: np.ndarray, guns: np.ndarray, count: int) -> np.ndarray:
    """Return the (frequency, gun, gun) parts of a tile's misfit."""
    split = values[..., None] * (guns[:, None, None] == np.arange(count))
    weighed = mixed(inverse, split.reshape(len(split), -1)).reshape(split.shape)
    return np.asarray(split.conj().transpose(1, 2, 0) @ weighed.swapaxes(0, 1), complex)


def of_delays(inverse: np.ndarray, values: np.ndarray, omega: np.ndarray) -> Quadratic:
    """Return a tile's misfit in the seconds `t` by which each trace is advanced.

    That multiplies it by `exp(i omega t)`.
    """
    values = np.ascontiguousarray(values)
    turned, weighed = (1j * omega * values).view("f4"), mixed(inverse, values).view("f4")
    return Quadratic(inverse.T * (turned @ turned.T), (turned * weighed).sum(axis=1))


def _slopes(heard: Heard, velocity: float, lines: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (shot, kind) unknowns that delay each direct wave, and their seconds for one."""
    offsets, depth = heard.gather.offsets, max(heard.depth, 1)
    paths = np.hypot(np.hypot(*offsets.T), depth)
    of_lines = [*water_column.slopes(depth / paths, depth, velocity), paths**0]
    # A multiple follows the tide many times more than a flat direct wave does. Unless a gate keeps
    # it out, a trace says nothing of the tide.
    behind = (np.sqrt(paths**2 + 8 * depth**2) - paths) / velocity
    of_lines[0] = of_lines[0] * ramp(behind / (heard.gate or np.inf) - 1)
    slopes = np.column_stack([*of_lines, offsets / paths[:, None] / velocity, heard.clock[:, 1:]])
    own = len(OF_LINES) * lines + len(OF_NODES) * heard.node + np.arange(len(OF_NODES))
    shared = heard.shots.lines[:, None] + lines * np.arange(len(OF_LINES))
    return np.hstack([shared, np.broadcast_to(own, (len(paths), len(own)))]), slopes


def _focus(heard: Heard, courses: np.ndarray) -> np.ndarray:
    """Stack each sail line along the direct wave. That needs no signature, and no other line."""
    gather, lines = heard.gather, heard.shots.lines
    low = slice(len(gather.wavenumbers) // 2 + 1)
    moved = gather.offsets[:, None] + AHEAD[:, None] * courses[lines, None]
    paths = np.sqrt(np.square(moved).sum(axis=2) + max(heard.depth, 1) ** 2).astype("f4")
    # A gun and its image send out the cosine, which spreads from a point.
    sizes, values = (paths.min() / paths) ** 2, gather.values[:, 0, low]
    members = scipy.sparse.csr_array((np.ones(len(lines), "f4"), (lines, np.arange(len(lines)))))
    members.resize(len(courses), len(lines))
    stacked = np.zeros((len(courses), len(AHEAD)))
    for k, own in zip(gather.wavenumbers[low].astype("f4"), values.T, strict=True):
        stacked += np.square(abs(members @ (linalg.polar(sizes, k * paths) * own[:, None])))
    energy = members @ np.square(abs(values)).sum(axis=1)
    both = np.column_stack([stacked / (members @ sizes**2 + 1e-30), energy])
    return np.multiply.outer(heard.halves.mean(axis=1), both / energy.sum())


def misfit_of(
    heard: Heard,
    covariance: Covariance,
    velocity: float,
    sizes: tuple[int, int, int],
    courses: np.ndarray | None,
) -> Misfit:
    """Return that of one node, in a survey of so many lines, nodes and guns.

    The lines are stacked if their (line, 2) `courses` are given.
    """
    gather, live, (lines, nodes, guns) = heard.gather, heard.shots.live, sizes
    omega, count = (gather.wavenumbers * velocity).astype("f4"), len(gather.values)
    unknowns, slopes = _slopes(heard, velocity, lines)
    rows, size = (
        np.arange(count + 1) * slopes.shape[1],
        len(OF_LINES) * lines + len(OF_NODES) * nodes,
    )
    design = scipy.sparse.csr_array((slopes.ravel(), unknowns.ravel(), rows), (count, size))
    used = np.unique(unknowns)
    design, matrices, gradients = (
        design[:, used],
        np.zeros((2, len(used), len(used))),
        np.zeros((2, len(used))),
    )
    errors, predicted = np.zeros((2, count, len(omega)), np.complex64)
    (weights, bounds), parts = (
        np.zeros((2, count), "f4"),
        np.zeros((len(omega), guns, guns), complex),
    )
    for shots, inverse, values in tiles(gather, covariance, live):
        weighed, kept = mixed(inverse, values), live[shots]
        # Each tile counts by its own misfit, which grows with offset.
        level = np.vdot(values, weighed).real / values[kept].size
        level = np.float32(1 / (level + HARMLESS * inverse.diagonal()[kept].mean()))
        certainty = inverse.diagonal().copy()
        inverse *= level
        errors[shots] = weighed / certainty[:, None]
        predicted[shots] = values - errors[shots]
        variances = np.maximum(1 / certainty - _LEFT_OUT * ~kept, covariance.shares[-1])
        weights[shots], bounds[shots] = level / variances, level / covariance.shares[-1]
        parts += by_gun(inverse, values, heard.shots.guns[shots], guns)
        own = design[shots].T
        for half in (0, 1):
            matrix, gradient = of_delays(inverse, values[:, half::2], omega[half::2])
            matrices[half] += own @ (own @ matrix).T
            gradients[half] += own @ gradient
    spread = scipy.sparse.eye_array(size, format="csc")[:, used]
    even, odd = (
        Quadratic(spread @ scipy.sparse.csr_array(matrix) @ spread.T, spread @ gradient)
        for matrix, gradient in zip(matrices, gradients, strict=True)
    )
    shares = heard.halves[:, None].astype("f4") * weights[:, None]
    by_shot = ByShot(
        heard.numbers,
        shares * predicted.conj() * errors,
        shares * np.square(abs(predicted)),
        (shares * np.square(abs(errors))).sum(axis=2),
        shares.sum(axis=2),
        (shares > 0).sum(axis=2, dtype="f4") * bounds,
        (shares > 0).sum(axis=2, dtype="f4"),
    )
    focus = np.zeros(0) if courses is None else _focus(heard, courses)
    traces = np.bincount(heard.shots.guns[live], minlength=guns)
    return Misfit(by_shot, (even, odd), float(parts.real.sum()), parts, traces, focus)
