"""Where the sources and receivers of a synthetic survey stand."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from mdd_dask.errors import InputError


@dataclass(frozen=True)
class Spread:
    """A regular grid of `counts` points about `centre`, or the float64 positions `listed`.

    It holds the recipe in place of the positions, so that it hashes and pickles cheaply.
    """

    centre: tuple[float, ...]
    counts: tuple[int, ...] = ()
    spacing: float = 0.0
    listed: bytes = b""
    shuffle: tuple[int, int] | None = None

    @property
    def positions(self) -> np.ndarray:
        """Read-only coordinates (point, axis) in metres."""
        return _positions(self)

    def __len__(self) -> int:
        return len(self.positions)


@lru_cache(maxsize=16)
def _positions(spread: Spread) -> np.ndarray:
    if spread.listed:
        points = np.frombuffer(spread.listed).reshape(-1, len(spread.centre))
    else:
        axes = [(np.arange(n) - (n - 1) / 2) * spread.spacing for n in spread.counts]
        grid = np.meshgrid(*axes, indexing="ij")
        points = np.column_stack([axis.ravel() for axis in grid]) + spread.centre
    if spread.shuffle:
        points = np.random.default_rng(spread.shuffle).permutation(points)
    points.setflags(write=False)
    return points


def _parse(name: str, layout: Any, spacing: float) -> Spread:
    problem = InputError(
        f"{name} is no layout. Give a count, a pair of counts (nx, ny), each at least 1, or "
        "finite positions in metres as an array of shape (n,) or (n, 2)."
    )
    try:
        values = np.asarray(layout)
    except ValueError:
        raise problem from None
    if values.dtype.kind not in "iuf" or not values.size or not np.isfinite(values).all():
        raise problem
    pair = isinstance(layout, tuple | list) and values.shape == (2,)
    if values.dtype.kind != "f" and (pair or values.ndim == 0):
        if values.min() < 1:
            raise problem
        return Spread((0.0,) * values.size, tuple(values.ravel().tolist()), spacing)
    if values.ndim == 0 or values.shape[1:] not in ((), (2,)):
        raise problem
    points = values.astype(float).reshape(len(values), -1)
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    return Spread(tuple(centre.tolist()), listed=points.tobytes())


def spreads(
    sources: Any, receivers: Any, spacing: float, shuffle_seed: int | None = None
) -> tuple[Spread, Spread]:
    """Return the sources and the receivers. A regular spread is centred on the other one."""
    pair = [_parse("sources", sources, spacing), _parse("receivers", receivers, spacing)]
    if len(pair[0].centre) != len(pair[1].centre):
        raise InputError(
            "One of sources and receivers is a line and the other covers an area. Give two lines "
            "(counts, or positions (n,)) or two areas (pairs of counts, or positions (n, 2))."
        )
    for side in (0, 1):
        if not pair[side].listed:
            pair[side] = replace(pair[side], centre=pair[1 - side].centre)
        if shuffle_seed is not None:
            pair[side] = replace(pair[side], shuffle=(shuffle_seed, side))
    return pair[0], pair[1]
