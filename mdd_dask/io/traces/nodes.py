"""Where the nodes of a result were found, as against where its input stated them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdd_dask.survey.positions import nearest

# In metres: the finest step of a coordinate in a trace header.
_SAME = 1e-3


@dataclass(frozen=True, eq=False)
class Moves:
    """The (count, 2) metres from each stated receiver and virtual source to its found position."""

    receivers: np.ndarray
    sources: np.ndarray


def moves(
    attributes: Mapping[str, Any],
    values: Mapping[str, np.ndarray],
    receivers: np.ndarray,
    sources: np.ndarray,
) -> Moves | None:
    """Return the moves of a result with these `attributes` and small `values`, if there are any.

    The points of a grid, and those below the shots, are no nodes even where they meet one.
    """
    if "node_x" not in values or attributes.get("grid"):
        return None
    stated, found = (
        np.column_stack([values[f"{name}_x"], values[f"{name}_y"]]) for name in ("station", "node")
    )

    def of(points: np.ndarray) -> np.ndarray:
        apart, station = nearest(points, stated)
        return np.nan_to_num(found - stated)[station] * (apart < _SAME)[:, None]

    at_shots = attributes.get("gathers_at", "nodes") != "nodes"
    both = np.zeros_like(receivers) if at_shots else of(receivers), of(sources)
    return Moves(*both) if max(np.abs(each).max() for each in both) >= _SAME else None
