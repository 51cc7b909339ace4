"""The calibration of a node survey: the water, the sensors, and a table of the nodes."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from mdd_dask.conditioning.calibration.geophone import Geophone


@dataclass(frozen=True)
class Water:
    """The `velocity` in m/s that is used, and that which the data have `shown`, or NaN.

    The records hold a sea `surface`, and are long enough for its `echoes`.
    """

    velocity: float
    shown: float = np.nan
    surface: bool = False
    echoes: bool = False


@dataclass(frozen=True)
class Nodes:
    """A row for each node, along the survey's axes.

    It lay `shifts` metres from its stated position and `depths` deep, on a seabed with the gradient
    `dips`. Its clock was `late` by seconds at the middle of the shots, and by so many more across
    them along each axis. Its Vz is multiplied by `geophones`, and has `tilts` and `shear` as a
    `Sensor` has. A node that is not `live` is left out.
    """

    shifts: np.ndarray
    depths: np.ndarray
    dips: np.ndarray
    late: np.ndarray
    geophones: np.ndarray
    tilts: np.ndarray
    shear: np.ndarray
    live: np.ndarray

    @classmethod
    def perfect(cls, depths: np.ndarray) -> "Nodes":
        zeros, ones = np.zeros((len(depths), 3)), np.ones(len(depths))
        pairs = zeros[:, :2]
        return cls(pairs, depths, pairs, zeros, ones, pairs, zeros[:, 0], ones.astype(bool))

    @classmethod
    def joined(cls, parts: Sequence["Nodes"]) -> "Nodes":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __getitem__(self, rows: Any) -> "Nodes":
        return Nodes(*(each[rows] for each in vars(self).values()))


@dataclass(frozen=True)
class Calibration:
    """The `water`, the `response` that turns every Vz into `rho c Vz`, and the `nodes`."""

    water: Water
    response: Geophone
    nodes: Nodes

    def of(self, nodes: Any) -> "Calibration":
        return replace(self, nodes=self.nodes[nodes])

    def to_json(self) -> dict[str, Any]:
        """Return plain values. What is not known is None."""
        return {
            name: {k: np.where(np.isnan(v), np.array(None), v).tolist() for k, v in part.items()}
            for name, part in asdict(self).items()
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Calibration":
        water: Any = {
            name: np.nan if value is None else value for name, value in saved["water"].items()
        }
        response = saved["response"] | {"terms": np.array(saved["response"]["terms"])}
        nodes = {name: np.array(values, float) for name, values in saved["nodes"].items()}
        nodes["live"] = nodes["live"] > 0
        return cls(Water(**water), Geophone(**response), Nodes(**nodes))
