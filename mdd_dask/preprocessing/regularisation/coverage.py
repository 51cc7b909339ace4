"""How far a node's shots surround it. One that stopped early lacks all those on one side.

Kriging continues a gather around its node, but what it puts there is a guess.
"""

from dataclasses import dataclass

import numpy as np

from mdd_dask.survey.clusters import spread

# In radians: the directions in which the reach of the shots is measured.
_TURNS = 2 * np.pi * np.arange(16) / 16
# In depths of water: a wave at 45 degrees came from a shot so far beyond the place that it lights.
_BEYOND = 1.0
# The variance of a guess grows by so many nepers for each depth that the shots fall short.
_GROWTH = 2.0
# In metres: in shallower water, a Fresnel zone is the measure and not the depth.
_FRESNEL = 150.0
# A response of this weight errs by as much as it holds, and one of less fades out.
WORTHLESS = 0.007
# A node is named if it lacks this share more than most do, of so many shots from all over.
_UNUSUAL, _SAMPLED = 0.03, 20_000


@dataclass(frozen=True, eq=False)
class Coverage:
    """How many metres the shots of a node `depth` metres down `reach` in some even directions."""

    reach: np.ndarray
    depth: float

    @classmethod
    def of(cls, offsets: np.ndarray, depth: float, line: bool) -> "Coverage":
        turns = _TURNS[:: len(_TURNS) // 2 if line else 1]
        return cls((offsets @ np.array([np.cos(turns), np.sin(turns)])).max(axis=0), depth)

    def margins(self, offsets: np.ndarray) -> np.ndarray:
        """Return the depths by which the shots go on beyond the (..., 2) `offsets`."""
        turns = _TURNS[:: len(_TURNS) // len(self.reach)]
        metres = self.reach - offsets @ np.array([np.cos(turns), np.sin(turns)])
        return np.asarray(metres.min(axis=-1) / max(self.depth, _FRESNEL))

    @property
    def blind(self) -> bool:
        """Whether the node lacks the steep waves by which it is calibrated."""
        return bool(self.margins(np.zeros(2)) < -_BEYOND / 2)

    def weights(self, offsets: np.ndarray) -> np.ndarray:
        """Return how far the response at `offsets` is to be trusted, up to 1."""
        short = np.clip(_BEYOND - self.margins(offsets), 0, None)
        # The shots above the node light every offset, and count twice.
        short = short + 2 * max(-float(self.margins(np.zeros(2))), 0)
        return np.asarray(np.exp(-_GROWTH * np.minimum(short, 20)))

    def covers(self, offsets: np.ndarray) -> np.ndarray:
        """Return where the response is sound enough to test another node's."""
        return np.asarray(self.weights(offsets) > np.exp(-_GROWTH * _BEYOND / 2))


def lacking(reaches: list[np.ndarray | None], nodes: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """Return the share of the `shots` about each node that it lacks, where that is unusual."""
    radius = np.median([each.max() for each in reaches if each is not None] or [0])
    shots, shares = shots[spread(len(shots), _SAMPLED)], np.zeros(len(nodes))
    for n, reach in enumerate(reaches):
        near = (offsets := shots - nodes[n])[np.hypot(*offsets.T) < radius]
        if reach is not None and len(near):
            # The reach is widened to allow for misplaced nodes and shots.
            shares[n] = np.mean(Coverage(reach + _FRESNEL / 4, 0).margins(near) < 0)
    return shares * (shares > np.quantile(shares, 0.25) + _UNUSUAL)
