"""Fill the records of sensors that stopped, from the P and Vz that each shot left on the others.

No neighbouring shot can help there. The water layer knows each shot's direct wave, and ties a
geophone to the hydrophone beside it.
"""

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.calibration.by_shot import separation
from mdd_dask.calibration.by_shot.patch import RECEIVERS
from mdd_dask.calibration.model.water import FLOOR
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.corrections import positions
from mdd_dask.preprocessing.editing.gaps import HALO, Gaps
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.survey.clusters import runs
from mdd_dask.survey.spread import halo, tiles


def find(stacks: list[Array], acquisition: Acquisition, found: Estimates) -> np.ndarray | None:
    """Return the (field, receiver, shot) absent traces whose nearest shots are absent too."""
    gaps, shots = found[Gaps], acquisition.shots
    # Beyond an offset limit nothing was recorded, and the fields fade instead.
    able = acquisition.pz and "gaps" in acquisition.steps and not gaps.limit > 0
    if not (able and shots and gaps.counts.any()):
        return None
    from scipy.spatial import KDTree

    absent = ~np.array([linalg.live(stack) for stack in stacks])
    beside = KDTree(shots.points).query(shots.points, min(1 + 2 * len(shots.steps), len(shots)))[1]
    stopped = np.logical_and.reduce([absent[..., each] for each in beside.T])
    return stopped if stopped.any() else None


def likeliest(
    rows: np.ndarray, gaps: np.ndarray, inverse: np.ndarray, finders: np.ndarray
) -> np.ndarray:
    """Return (shot, sensor) `rows` with the values in their `gaps` that minimise `r K^-1 r^H`.

    `r` is a row less its direct wave, whose amplitudes the (term, shot, sensor) `finders` give.
    """
    places = np.argsort(~gaps, axis=1, kind="stable")[:, : gaps.sum(axis=1).max()]
    used = np.take_along_axis(gaps, places, 1)
    own = np.take_along_axis(finders, places[None], 2).swapaxes(0, 1)
    matrix = inverse[places[..., None], places[:, None]] - own.swapaxes(1, 2) @ own.conj()
    matrix = matrix * used[..., None] * used[:, None] + FLOOR * np.eye(places.shape[1])
    slope = rows @ inverse - ((finders * rows).sum(axis=2)[..., None] * finders.conj()).sum(axis=0)
    slope = np.take_along_axis(slope, places, 1) * used
    steps = np.zeros_like(rows)
    np.put_along_axis(steps, places, np.linalg.solve(matrix.conj(), slope[..., None])[..., 0], 1)
    return rows - steps


def refill(
    stacks: list[Array],
    stopped: np.ndarray,
    frequencies: np.ndarray,
    columns: np.ndarray,
    acquisition: Acquisition,
    found: Estimates,
) -> None:
    """Fill the `stopped` traces of P and `rho c Vz` on the receivers `columns`, in place."""
    spread = positions.spread_of(acquisition, found)
    assert spread is not None
    water, points = (
        separation.model(acquisition, found, columns, columns[:0]),
        spread.points[columns],
    )
    both = np.array([linalg.to_host(stack) for stack in stacks])
    for group in tiles(points, RECEIVERS):
        near = halo(points[group], points, spread.steps, HALO[len(spread.steps)])
        absent, own = np.vstack(list(stopped[:, near])).T, np.searchsorted(near, group)
        # A shot that lacks most of its traces cannot tell the rest.
        wanted = stopped[:, group].any(axis=(0, 1)) & (absent.mean(axis=1) <= 0.5)
        shots = np.flatnonzero(wanted)
        for f, frequency in enumerate(frequencies.tolist() if len(shots) else []):
            inverse, finders = water.precision(frequency, near, shots)
            for block in runs(len(shots), RECEIVERS):
                some = shots[block]
                rows = np.vstack(list(both[:, f, near[:, None], some])).T
                filled = likeliest(rows, absent[some], inverse, finders[:, block])
                both[:, f, group[:, None], some] = filled.T.reshape(2, len(near), -1)[:, own]
    for stack, filled in zip(stacks, both, strict=True):
        stack[...] = linalg.to_device(stack, filled)
