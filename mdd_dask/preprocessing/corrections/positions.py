"""The step `positions`: where the nodes lay, as against where the input places them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.estimates import Entry, Estimates, Outcomes, Values, empty
from mdd_dask.survey.spread import Spread

# The moves of a node along the axes of a survey.
MOVES = "inline", "crossline"


@dataclass(frozen=True)
class Positions:
    """The (receiver, 2) `shifts` on the map, and each node's `relief` over a plane, in metres.

    The relief is a first guess, which the water layer improves on.
    """

    key: ClassVar[str] = "Positions"
    shifts: np.ndarray = empty(0, 2)
    relief: np.ndarray = empty()


def on_map(acquisition: Acquisition, found: Estimates) -> np.ndarray:
    shifts, stated = found[Positions].shifts, acquisition.geometry.receivers
    return stated + shifts if len(shifts) else stated


def spread_of(acquisition: Acquisition, found: Estimates, which: int = 0) -> Spread | None:
    """Return the receivers of a field where they lay."""
    spread, shifts = acquisition.spreads[which], found[Positions].shifts
    return spread and spread.moved(shifts)


def variables(acquisition: Acquisition, found: Estimates) -> dict[str, Entry]:
    if not acquisition.pz:
        return {}
    return {
        f"node_{axis}": Entry(values, "metres, where the node lay by the data", ("station",))
        for axis, values in zip("xy", on_map(acquisition, found).T, strict=True)
    }


def outcomes(values: Values) -> Outcomes:
    if "node_x" not in values:
        return {}
    off = np.hypot(*(values[f"node_{axis}"] - values[f"station_{axis}"] for axis in "xy"))
    done = (
        f"nodes lay {np.sqrt(np.mean(off**2)):.1f} m (RMS) and up to {off.max():.1f} m from their "
        "coordinates; node_x and node_y say where"
    )
    return {"positions": (done * bool(off.any()), "")}
