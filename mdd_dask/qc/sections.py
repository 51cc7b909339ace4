"""Choose the few traces that make an inline and a crossline stack through the middle of a survey.

Each trace joins an anchor, such as a node, to one of its partners, such as a shot. Their number is
bounded, whatever the size of the survey.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mdd_dask.survey.positions import from_middle, line_order, nearest, spacing
from mdd_dask.survey.strips import strip

# The bins of all lines together, and the traces in one. Fewer would not fill a figure, or hide
# noise as a stack does, and each trace is kept three times in every result.
_BINS, _FOLD = 144, 8
# The traces of the central anchor's own gather.
_GATHER = 120
# In metres: wider bins would alias dipping beds, so a longer line is cut.
_WIDEST = 60.0
# In metres: a partner may lie this far from its ideal place, as between sail lines 120 m apart.
_ASTRAY = 60.0
# The bin of a trace that belongs to the gather.
IN_GATHER = -1


@dataclass(frozen=True, eq=False)
class Sections:
    """Traces from `anchors` to `partners`, which lie in `bins`, or are `IN_GATHER`.

    Their `offsets` in metres have a sign only in the gather. Each bin has its (bin, 2) place among
    `centres`, and is on one of the `lines`: 0 for the inline, and 1 for the crossline.
    """

    anchors: np.ndarray
    partners: np.ndarray
    offsets: np.ndarray
    bins: np.ndarray
    centres: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(
        cls,
        anchors: np.ndarray,
        partners: Callable[[int], np.ndarray],
        reach: float,
        among: np.ndarray | None = None,
    ) -> "Sections":
        """Plan for the places `anchors`, or those `among` them, out to offsets of `reach` metres.

        `partners(n)` are the places of anchor `n`'s partners, among which a trace's is counted.
        """
        among = np.arange(len(anchors)) if among is None else among
        central = int(among[from_middle(anchors[among], anchors[among])[0]])
        around = partners(central)
        gather, signed = strip(around, _GATHER, anchors[central])
        step = spacing(around[from_middle(around, anchors[[central]])[: 4 * _GATHER]])
        step = step if 0 < step < np.inf else _ASTRAY
        centres, lines = _bins(anchors[among] - anchors[central], around, gather, step, reach)
        centres += anchors[central]
        apart = np.hypot(*(around[gather] - anchors[central]).T)
        found = [(0 * gather + central, gather, np.copysign(apart, signed), 0 * gather + IN_GATHER)]
        bins, chosen = _chosen(centres, anchors[among], reach)
        for anchor in np.unique(among[chosen]).tolist():
            own, places = bins[among[chosen] == anchor], partners(anchor)
            if len(places):
                astray, which = nearest(2 * centres[own] - anchors[anchor], places)
                near = astray <= max(_ASTRAY, step / 2)
                offsets = np.hypot(*(places[which[near]] - anchors[anchor]).T)
                found.append((0 * own[near] + anchor, which[near], offsets, own[near]))
        return cls(*map(np.concatenate, zip(*found, strict=True)), centres, lines)  # type: ignore[call-arg]

    def of_anchor(self, anchor: int) -> np.ndarray:
        """Return the partners of one anchor, in the order of its traces."""
        return self.partners[self.anchors == anchor]


def _bins(
    anchors: np.ndarray, partners: np.ndarray, row: np.ndarray, step: float, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres of bins along and across a `row` of partners, through the origin."""
    course = partners[row[-1]] - partners[row[0]]
    course = course / np.hypot(*course) if course.any() else np.array([1.0, 0.0])
    on_line = len(partners) < 3 or line_order(partners) is not None
    found = []
    for axis in [course] if on_line else [course, np.array([-course[1], course[0]])]:
        along, most = anchors @ axis, _BINS // (2 - on_line)
        half = most * max(_WIDEST, step / 2) / 2
        # Beyond the last anchor, midpoints have only long offsets, which are muted.
        low, high = max(along.min() - reach / 4, -half), min(along.max() + reach / 4, half)
        size = max((high - low) / (most - 1), step / 2)
        found.append(
            np.arange(np.ceil(low / size), np.floor(high / size) + 1)[:, None] * size * axis
        )
    return np.concatenate(found), np.repeat(range(len(found)), list(map(len, found)))


def _chosen(
    centres: np.ndarray, anchors: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bin and the anchor of each trace, so that a bin's offsets are evenly spread."""
    pairs = []
    for number, centre in enumerate(centres):
        offsets = 2 * np.hypot(*(anchors - centre).T).round(2)
        near = np.flatnonzero(offsets <= reach)
        within = near[np.lexsort((*anchors[near].T, offsets[near]))].tolist()
        if len(within) > _FOLD:
            wanted = np.linspace(offsets[within[0]], offsets[within[-1]], _FOLD)
            within = [within.pop(int(abs(offsets[within] - each).argmin())) for each in wanted]
        pairs += [(number, anchor) for anchor in within]
    bins, chosen = np.array(pairs, int).reshape(-1, 2).T
    return bins, chosen
