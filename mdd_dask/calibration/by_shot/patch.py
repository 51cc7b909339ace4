"""The samples of P and Vz on which the water layer is fitted: some receivers, and shots above."""

from dataclasses import dataclass, replace

import numpy as np

from mdd_dask.calibration.by_shot.likelihood import Gathers
from mdd_dask.calibration.model.direct_wave import powers
from mdd_dask.calibration.model.parameters import Nodes
from mdd_dask.calibration.model.water import FLOOR, heading
from mdd_dask.preprocessing.acquisition import Acquisition, Source, Tile
from mdd_dask.preprocessing.corrections import clocks, positions
from mdd_dask.preprocessing.corrections.clocks import Clocks
from mdd_dask.preprocessing.corrections.positions import MOVES, Positions
from mdd_dask.preprocessing.corrections.responses import Responses
from mdd_dask.preprocessing.editing import edit
from mdd_dask.preprocessing.editing.outliers import Outliers
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.preprocessing.kriging.plain import distances
from mdd_dask.survey.spread import evenly

# The most receivers and shots of a patch, and the sparse nodes that stand for all of theirs.
RECEIVERS, SHOTS, NODES = 100, 24, 6


def dithered(values: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Add the noise that the covariance has at the least, to (..., receiver, shot) `values`.

    Where the data have less, a larger gain would fill that room at no cost, and seem likelier.
    """
    level = np.sqrt(FLOOR / 3 * np.square(abs(values)).mean(axis=-2, keepdims=True))
    turns = np.random.default_rng(0).random(values.shape, np.float32)[..., rank.argsort().argsort()]
    return values + level * np.exp(2j * np.pi * turns)


def nearest_shots(places: np.ndarray, among: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    """Return the (node, shot) shots that make the gather of each lone node."""
    assert acquisition.guns is not None
    away = distances(places, acquisition.guns[among]).round(2)
    count = RECEIVERS // (3 - len(acquisition.axes))
    return among[np.argsort(away, axis=1, kind="stable")[:, :count]]


@dataclass(frozen=True, eq=False)
class Patch:
    """The `receivers` at `positions`, in their order on the map, and shots `across` all of them.

    Where they are too sparse to tell angles apart, the gathers of some nodes `alone` do that, out
    of those of `every_node`. The first arrivals have given the `relief` of the seabed, and have
    corrected the nodes, which the values that are `stated` would undo. The `responses` are undone
    already. The `prior` has the user's rows, and holds the `velocity` if it gives depths too.
    """

    receivers: np.ndarray
    positions: np.ndarray
    relief: np.ndarray
    stated: dict[str, np.ndarray]
    across: Gathers
    alone: list[Gathers]
    every_node: list[Gathers]
    responses: Responses
    prior: Nodes
    velocity: float | None

    @classmethod
    def of(
        cls, source: Source, tile: Tile, own: np.ndarray, acquisition: Acquisition, found: Estimates
    ) -> "Patch":
        """Read the receivers `own` of a tile."""
        receivers = own[np.argsort(acquisition.ranks[1][own])]
        places, guns = positions.on_map(acquisition, found)[receivers], acquisition.guns
        examined, rank = found[Spectrum].examined, acquisition.ranks[0]
        live = np.argsort(rank)
        live = live[~np.isin(live, found[Outliers].shots)]
        over, around = live, np.zeros((0, 0), int)
        if guns is not None:
            step = acquisition.spreads[0].steps.max() if acquisition.spreads[0] else 0
            nearest = distances(places, guns[live]).round(2).min(axis=0)
            over = live[nearest <= max(step, np.sort(nearest)[:SHOTS][-1])]
            slowness = 1 / acquisition.water.speed
            if acquisition.divisions(found[Spectrum].centroid, slowness).max() > 1:
                around = nearest_shots(places, live, acquisition)
        over = over[evenly(rank[over], SHOTS)]
        shots = np.union1d(over, around)
        stacks = edit.read(source, examined, tile, acquisition, found, shots)
        both = np.array([each[:, np.searchsorted(tile.columns[0], receivers)] for each in stacks])
        # Dividing by the largest first keeps any unit within single precision.
        both /= np.maximum(np.abs(both[0]).max(axis=(1, 2), keepdims=True), 1e-37)
        both = dithered(both, rank[shots])
        axes, every_node = heading(places, acquisition.axes), []
        rows = np.concatenate(both[..., np.searchsorted(shots, over)], axis=1).swapaxes(1, 2)
        across = Gathers.across(rows, examined, None if guns is None else guns[over], axes)
        across = replace(across, shares=clocks.shares(acquisition)[:, over, None])
        for n, near in enumerate(around):
            assert guns is not None
            values = both[:, :, n][..., np.searchsorted(shots, near)]
            every_node.append(Gathers.alone(values, examined, guns[near], places[n], n, axes))
        alone = (
            [every_node[n] for n in evenly(np.arange(len(every_node)), NODES)] if every_node else []
        )
        prior = acquisition.stated_nodes[receivers]
        late = found[Clocks].of_all(acquisition)[receivers] * np.isnan(prior.late)
        moves = axes @ (acquisition.geometry.receivers[receivers] - places).T
        moves = moves * np.isnan(prior.shifts.T[: len(axes)])
        stated = dict(zip((*clocks.TERMS, *MOVES), (*-late.T, *moves), strict=False))
        velocity = acquisition.stated_velocity if np.isfinite(prior.depths).any() else None
        relief = found[Positions].relief
        relief = relief[receivers] if len(relief) else np.zeros(len(receivers))
        responses = found[Responses].of_all(acquisition)[receivers]
        return cls(
            receivers, places, relief, stated, across, alone, every_node, responses, prior, velocity
        )

    @property
    def held(self) -> dict[str, np.ndarray]:
        """The entries of an `Estimate` that the prior states."""
        prior = self.prior
        columns = *prior.late.T, *prior.shifts.T, prior.depths, prior.gains, prior.geophones
        named = zip((*clocks.TERMS, *MOVES, "depth", "gain", "geophone"), columns, strict=True)
        held = {name: np.isfinite(each) for name, each in named}
        held["velocity"] = np.array([bool(self.velocity)])
        return {name: each for name, each in held.items() if each.any()}

    @property
    def gathers(self) -> list[Gathers]:
        """Those that show the ghost."""
        return self.alone or [self.across]

    def exchanged(self) -> "Patch":
        alone = [each.exchanged() for each in self.alone]
        return replace(self, across=self.across.exchanged(), alone=alone)

    @property
    def along(self) -> np.ndarray:
        """The (receiver, axis) metres from the middle."""
        return np.asarray((self.positions - self.positions.mean(axis=0)) @ self.across.axes.T)

    def surfaces(self, degree: int) -> np.ndarray:
        """Return (receiver, term) powers of the position, which is scaled to about 1."""
        along = self.along
        return powers((along / np.abs(along).max()).T, degree).T
