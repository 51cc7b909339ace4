"""Where the sources and receivers of a synthetic survey stand."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.survey.positions import nearest

_MOST_SHOTS, _MISFIRES = 10**7, 0.015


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


def sail_lines(nodes: np.ndarray, reach: float, steps: tuple[float, float], seed: int) -> Spread:
    """Return the shots within `reach` metres of any of the `nodes`, in the order of their lines."""
    box = zip(nodes.min(axis=0) - reach, nodes.max(axis=0) + reach, steps, strict=True)
    ends = [(math.ceil(low / step), math.floor(high / step) + 1, step) for low, high, step in box]
    if math.prod(high - low for low, high, _ in ends) > _MOST_SHOTS:
        raise InputError(f"That would take over {_MOST_SHOTS} shots. Give spacings in metres.")
    rng, (x, y) = (
        np.random.default_rng([seed, 1]),
        np.meshgrid(*(step * np.arange(a, b) for a, b, step in ends)),
    )
    feather = 0.1 * steps[1] * np.cos(x / 520 + rng.uniform(0, 2 * np.pi, (len(y), 1)))
    shots = np.column_stack([x.ravel(), (y + feather).ravel()]) + rng.normal(0, 1.5, (x.size, 2))
    shots = shots.round(1)[rng.random(len(shots)) > _MISFIRES]
    shots = shots[nearest(shots, nodes)[0] <= reach]
    if len(shots) < 3:
        raise InputError("Hardly a shot lies within max_offset of a node. Give it in metres.")
    return Spread(tuple(nodes.mean(axis=0).tolist()), listed=shots.tobytes())
