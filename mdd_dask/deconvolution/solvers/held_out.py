"""How well a solution predicts shots that it was not fitted to, at any damping."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.deconvolution.solvers.direct import Spectral

# The dampings that are tried, over the largest eigenvalue of the frequency itself.
_TRIED = 10.0 ** np.arange(-5.5, 1.0)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Some `shots`, and which of their (shot, virtual source) traces were `recorded`."""

    shots: np.ndarray
    recorded: np.ndarray


@dataclass(frozen=True)
class Trial:
    """The `errors` at some `dampings`, and the `energy` that was to be predicted."""

    dampings: np.ndarray
    errors: np.ndarray
    energy: float


def try_out(
    system: Spectral,
    scales: tuple[float, float],
    down: Array,
    up: Array,
    expand: Callable[[Array], Array],
    recorded: np.ndarray,
) -> Trial:
    """Predict the rows `up` from `down`, which is in the system's bases. `expand` undoes those."""
    mask = linalg.to_device(up, recorded.astype(np.float32))
    down, up = linalg.product(down * (1 / scales[0]), system.vectors), up * (mask * (1 / scales[1]))
    dampings, rows, denominators = _TRIED * float(system.values[-1]), [], system.denominators()
    for damping in dampings.tolist():
        rows.append(linalg.product(down, system.rhs * (1 / (denominators + damping))).T)
    predicted = linalg.join_columns(rows).T
    if system.reciprocity:
        predicted = linalg.product(predicted, system.vectors.T)
    predicted = expand(predicted)
    errors = [
        linalg.energy(predicted[n * len(up) : (n + 1) * len(up)] * mask - up)
        for n in range(len(dampings))
    ]
    unit = scales[1] ** 2
    return Trial(dampings * scales[0] ** 2, unit * np.array(errors), unit * linalg.energy(up))


def least_missed(trials: list[Trial]) -> float | None:
    """Return the share of the energy that no damping predicts, at a typical frequency."""
    shares = [trial.errors.min() / trial.energy for trial in trials if trial.energy]
    return float(np.median(shares)) if shares else None


def missed(trials: list[Trial], damping: float) -> float | None:
    """Return the share of the energy that is not predicted at `damping`, if that is known.

    It is a mean in decibels: where the shots alias, one that is left out may be missed by far.
    """
    where = np.log(max(damping, 1e-300))
    logs = [
        np.interp(where, np.log(t.dampings), np.log(t.errors / t.energy + 1e-12))
        for t in trials
        if t.energy
    ]
    return float(np.exp(np.mean(logs))) if logs else None
