"""The calibration of a survey: the water, the sensors, and tables of nodes, sail lines and shots.

As a `prior`, which users give, it holds NaN for whatever is still to be fitted.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from mdd_dask.calibration.model.geophone import OWN, Geophone


@dataclass(frozen=True)
class Water:
    """The `velocity` in m/s that is used, and that which the data have `shown`, or NaN.

    The records hold a sea `surface`, and are long enough for its `echoes`.
    """

    velocity: float
    shown: float = np.nan
    surface: bool = False
    echoes: bool = False


def held(values: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """Return the `values`, but those that a prior has `stated` where it is not NaN."""
    return np.where(np.isnan(stated), values, stated)


@dataclass(frozen=True)
class Table:
    """Columns of equal length."""

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(each[rows] for each in vars(self).values()))

    def unknown(self) -> Self:
        """Return a prior of this shape that says nothing."""
        return type(self)(*(np.full(each.shape, np.nan) for each in vars(self).values()))

    def overruled(self, prior: Self | None) -> Self:
        """Return it with all that a `prior` states in place of its own values."""
        if prior is None:
            return self
        pairs = zip(vars(self).values(), vars(prior).values(), strict=True)
        return type(self)(*(held(a, b).astype(a.dtype) for a, b in pairs))


@dataclass(frozen=True)
class Nodes(Table):
    """A row for each node, along the survey's axes.

    It lay `shifts` metres from its stated position and `depths` deep, on a seabed with the gradient
    `dips`. Its clock was `late` by seconds for each of the `clock_terms`. Both its sensors are
    multiplied by `gains`, and its Vz by `geophones`. That has `tilts` and `shear` as a `Sensor`
    has, and `responses` of its own as `geophone.OWN` names them. A node that is not `live` is left
    out.
    """

    shifts: np.ndarray
    depths: np.ndarray
    dips: np.ndarray
    late: np.ndarray
    gains: np.ndarray
    geophones: np.ndarray
    responses: np.ndarray
    tilts: np.ndarray
    shear: np.ndarray
    live: np.ndarray

    @classmethod
    def perfect(cls, depths: np.ndarray) -> "Nodes":
        zeros, ones = np.zeros((len(depths), len(OWN))), np.ones(len(depths))
        pairs, sensors = zeros[:, :2], (ones, ones, zeros)
        return cls(pairs, depths, pairs, zeros[:, :3], *sensors, pairs, zeros[:, 0], ones > 0)


@dataclass(frozen=True)
class Lines(Table):
    """A row for each sail line, of these `numbers`.

    The sea stood `tides` metres above its mean, and its water was `faster` by so many m/s. The guns
    lay (line, 2) `shifts` metres from their stated positions, along the survey's axes.
    """

    numbers: np.ndarray
    tides: np.ndarray
    faster: np.ndarray
    shifts: np.ndarray

    @classmethod
    def perfect(cls, numbers: np.ndarray) -> "Lines":
        zeros = np.zeros((len(numbers), 2))
        return cls(numbers, zeros[:, 0], zeros[:, 0], zeros)


@dataclass(frozen=True)
class Shots(Table):
    """A row for each shot, on one of the `lines` and from one of the `guns`, counted from 0.

    It is multiplied by `gains`, fired `late` by seconds, and lay (shot, 2) `shifts` metres further
    from its stated position than its line did. One that is not `live` is left out.
    """

    lines: np.ndarray
    guns: np.ndarray
    gains: np.ndarray
    late: np.ndarray
    shifts: np.ndarray
    live: np.ndarray

    @classmethod
    def perfect(cls, lines: np.ndarray) -> "Shots":
        zeros, ones = np.zeros((len(lines), 2)), np.ones(len(lines))
        return cls(lines, np.zeros(len(lines), int), ones, zeros[:, 0], zeros, ones > 0)


@dataclass(frozen=True)
class Guns:
    """The (gun, lag) `filters` that give each array the signature of all, at `lags` seconds."""

    lags: np.ndarray = field(default_factory=lambda: np.zeros(1))
    filters: np.ndarray = field(default_factory=lambda: np.ones((1, 1)))

    def factors(self, omega: np.ndarray) -> np.ndarray:
        """Return (gun, frequency) what multiplies spectra at the complex frequencies `omega`."""
        return np.asarray(self.filters @ np.exp(-1j * np.outer(self.lags, omega)))


@dataclass(frozen=True)
class Firing:
    """The source's side of a calibration. A task is sent only the rows of its own `shots`.

    The signature peaks `onset` seconds into the records.
    """

    shots: Shots
    lines: Lines
    guns: Guns = field(default_factory=Guns)
    onset: float = 0.0

    @classmethod
    def perfect(cls, numbers: np.ndarray) -> "Firing":
        """Return that of faultless shots, on the sail lines of these `numbers`."""
        lines, labels = np.unique(numbers, return_inverse=True)
        return cls(Shots.perfect(labels), Lines.perfect(lines))

    def of(self, shots: Any) -> "Firing":
        return replace(self, shots=self.shots[shots])

    @property
    def shifts(self) -> np.ndarray:
        """The (shot, 2) metres by which each shot lay off its stated position."""
        return np.asarray(self.lines.shifts[self.shots.lines] + self.shots.shifts)

    @property
    def seas(self) -> np.ndarray:
        """The (2, shot) tide and further velocity."""
        return np.array([self.lines.tides, self.lines.faster])[:, self.shots.lines]


@dataclass(frozen=True)
class Calibration:
    """The `water`, the `response` that turns every Vz into `rho c Vz`, the `nodes` and the shots.

    The `firing` of a large survey travels and is stored apart from the rest.
    """

    water: Water
    response: Geophone
    nodes: Nodes
    firing: Firing | None = None

    def of(self, nodes: Any) -> "Calibration":
        return replace(self, nodes=self.nodes[nodes])

    def to_json(self) -> dict[str, Any]:
        """Return plain values, without the firing. What is not known is None."""
        parts = asdict(replace(self, firing=None))
        return {name: plain(part) for name, part in parts.items() if part}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Calibration":
        water: Any = {
            name: np.nan if value is None else value for name, value in saved["water"].items()
        }
        response = saved["response"] | {"terms": np.array(saved["response"]["terms"])}
        return cls(Water(**water), Geophone(**response), nodes_of(saved["nodes"]))


def plain(columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return `columns` as JSON can hold them."""
    return {n: np.where(np.isnan(v), np.array(None), v).tolist() for n, v in columns.items()}


def nodes_of(saved: Mapping[str, Any]) -> Nodes:
    """Return the nodes whose columns were `saved`. One that a store lacks has no flaw."""
    perfect = Nodes.perfect(np.array(saved["depths"], float))
    own = {name: np.array(saved[name], float) for name in vars(perfect) if name in saved}
    return replace(perfect, **own | {"live": own["live"] > 0})
