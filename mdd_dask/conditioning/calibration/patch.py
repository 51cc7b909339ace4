"""The samples of P and Vz on which the water layer is fitted: some receivers, and shots above."""

from dataclasses import dataclass

import numpy as np

from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.editing import edit
from mdd_dask.conditioning.editing.outliers import Outliers
from mdd_dask.conditioning.examination import Spectrum
from mdd_dask.conditioning.findings import Findings
from mdd_dask.conditioning.model.direct_wave import powers
from mdd_dask.conditioning.model.likelihood import Gathers
from mdd_dask.conditioning.model.plain import distances
from mdd_dask.conditioning.model.water import FLOOR, heading
from mdd_dask.conditioning.spread import evenly
from mdd_dask.conditioning.tile import Source, Tile

# The most receivers and shots of a patch, and the sparse nodes that stand for all of theirs.
RECEIVERS, _SHOTS, _NODES = 100, 24, 6


def _dithered(values: np.ndarray) -> np.ndarray:
    """Add the noise that the covariance has at the least, to (..., receiver, shot) `values`.

    Where the data have less, a larger gain would fill that room at no cost, and seem likelier.
    """
    level = np.sqrt(FLOOR / 3 * np.square(abs(values)).mean(axis=-2, keepdims=True))
    turns = np.random.default_rng(0).random(values.shape, np.float32)
    return values + level * np.exp(2j * np.pi * turns)


@dataclass(frozen=True, eq=False)
class Patch:
    """The `receivers` at `positions`, in their order on the map, and shots `across` all of them.

    Where they are too sparse to tell angles apart, the gathers of some nodes `alone` do that.
    """

    receivers: np.ndarray
    positions: np.ndarray
    across: Gathers
    alone: list[Gathers]

    @classmethod
    def of(
        cls, source: Source, tile: Tile, own: np.ndarray, acquisition: Acquisition, found: Findings
    ) -> "Patch":
        """Read the receivers `own` of a tile."""
        receivers = own[np.argsort(acquisition.ranks[1][own])]
        positions, guns = acquisition.geometry.receivers[receivers], acquisition.geometry.sources
        spectrum, rank = found[Spectrum], acquisition.ranks[0]
        live = np.argsort(rank)
        live = live[~np.isin(live, found[Outliers].shots)]
        over, around = live, {}
        if guns is not None:
            away = distances(positions, guns[live]).round(2)
            step = acquisition.spreads[0].steps.max() if acquisition.spreads[0] else 0
            nearest = away.min(axis=0)
            over = live[nearest <= max(step, np.sort(nearest)[:_SHOTS][-1])]
            if acquisition.divisions(spectrum.centroid, 1 / acquisition.water.speed).max() > 1:
                some = evenly(np.arange(len(receivers)), _NODES)
                count = RECEIVERS // (3 - len(acquisition.axes))
                around = {n: live[np.argsort(away[n], kind="stable")[:count]] for n in some}
        over = over[evenly(rank[over], _SHOTS)]
        shots = np.unique(np.concatenate([over, *around.values()]))
        stacks = edit.read(source, spectrum.examined, tile, acquisition, found, shots)
        both = np.array([each[:, np.searchsorted(tile.columns[0], receivers)] for each in stacks])
        # Dividing by the largest first keeps any unit within single precision.
        both /= np.maximum(np.abs(both[0]).max(axis=(1, 2), keepdims=True), 1e-37)
        both = _dithered(both)
        axes, everyone = heading(positions, acquisition.axes), np.arange(len(receivers))
        rows = np.concatenate(both[..., np.searchsorted(shots, over)], axis=1).swapaxes(1, 2)
        above, still = None if guns is None else guns[over], np.zeros((len(receivers), 3))
        across, alone = Gathers(rows, spectrum.examined, above, everyone, still, axes), []
        for n, near in around.items():
            assert guns is not None
            row = np.concatenate(both[:, :, n][..., np.searchsorted(shots, near)], axis=1)[:, None]
            shifts = np.column_stack([positions[n] - guns[near], np.zeros(len(near))])
            alone.append(
                Gathers(row, spectrum.examined, positions[[n]], 0 * near + n, shifts, axes)
            )
        return cls(receivers, positions, across, alone)

    @property
    def gathers(self) -> list[Gathers]:
        """Those that show the ghost."""
        return self.alone or [self.across]

    def exchanged(self) -> "Patch":
        alone = [each.exchanged() for each in self.alone]
        return Patch(self.receivers, self.positions, self.across.exchanged(), alone)

    def surfaces(self, degree: int) -> np.ndarray:
        """Return (receiver, term) powers of the position, which is scaled to about 1."""
        along = (self.positions - self.positions.mean(axis=0)) @ self.across.axes.T
        return powers((along / np.abs(along).max()).T, degree).T
