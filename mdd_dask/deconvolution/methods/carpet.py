"""Up/down deconvolution of one node, and the steps of MDD that improve on it.

With `d(k, x)` the downgoing plane waves at an offset `x` from the node, and on its level,

    up(k) = integral d(k, x) exp(-i k x) R(x) dx

Up/down deconvolution takes `d` to be everywhere that of the node, and divides. In truth only the
direct wave is. The multiples have crossed the water once more, so where the seabed is `h(x)` deeper

    d(k, x) = direct(k) + exp(-2 i kz h(x)) sum_n w_n(x) multiples_n(k)

The weights `w` interpolate between the neighbours `n`, whose multiples are first moved to the
node's own depth of water, so that they do not alias. Each term is a product in `x` and one in `k`.
What they add to `up` depends on `R`, so it is taken out in steps, of the length that suits the
first.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.preprocessing import separation
from mdd_dask.preprocessing.regularisation.basis import Chunk, reach_of
from mdd_dask.preprocessing.regularisation.rings import ramp
from mdd_dask.preprocessing.separation import Wavefields

# More steps than these gain nothing on any survey that was tried.
STEPS = 2
# A node and those around it, which lie at least so many metres apart: about a Fresnel zone.
_NEIGHBOURS, _APART = 9, 120.0
# The share of a node's gather that is taken as its own, and is not interpolated.
_OWN = 1e-2
# The cosine at which `kz` is taken in the seabed's delay, which makes that a product in `x`.
_COSINE = 0.9


def neighbours(places: np.ndarray, radius: float) -> list[np.ndarray]:
    """Return for each node itself, and then the others whose `down` its solve reads."""
    found, count = [], min(len(places), 8 * _NEIGHBOURS)
    distances, nearest = KDTree(places).query(places, np.arange(count) + 1)
    for node, (away, others) in enumerate(zip(distances.round(2), nearest, strict=True)):
        taken, order = [node], np.lexsort((*places[others].T, away))
        for other in others[order][away[order] < radius].tolist():
            if np.hypot(*(places[taken] - places[other]).T).min() >= _APART:
                taken.append(other)
        found.append(np.array(taken[:_NEIGHBOURS]))
    return found


@dataclass(frozen=True, eq=False)
class Patch:
    """A node, and then its neighbours at `offsets`, which lie `drops` metres deeper.

    `dip` is the gradient of the seabed. Under a sea `surface`, multiples follow the water's depth.
    """

    offsets: np.ndarray
    drops: np.ndarray
    dip: np.ndarray
    surface: bool

    def shares(self, points: np.ndarray) -> np.ndarray:
        """Return (point, node) weights that sum to 1: kriging, and beyond it the nearest nodes."""
        among = cdist(self.offsets, self.offsets, "sqeuclidean")
        gap = np.median(np.sort(among, axis=1)[:, 1:2]) if len(among) > 1 else 1.0
        squares = cdist(points, self.offsets, "sqeuclidean") / gap
        inverse = np.linalg.inv(np.exp(-among / gap) + _OWN * np.eye(len(among)))
        weights, far = np.exp(-squares.clip(max=40)) @ inverse, (1 + squares) ** -2
        rest = 1 - weights.sum(axis=1, keepdims=True)
        return weights + rest * far / far.sum(axis=1, keepdims=True)


class Estimate(NamedTuple):
    """The waves of the `response`, and the `up` that it predicts."""

    response: Array
    up: Array


def _multiples(own: Wavefields, down: np.ndarray, drop: float, chunk: Chunk) -> np.ndarray:
    """Return those in the `down` of a node, as if the seabed there lay `drop` metres higher."""
    raised = linalg.polar(np.ones(1, "f4"), (drop * chunk.vertical.real).astype("f4"))
    # The direct wave is the same everywhere. One fit of it for all leaves their differences true.
    multiples = down * (raised * raised * raised)
    multiples -= own.direct * (raised * raised)
    return multiples


class _Difference:
    """What `down` around a node adds to its `up`, beyond what its own would."""

    def __init__(
        self, own: Wavefields, others: Iterable[np.ndarray], patch: Patch, chunk: Chunk, like: Array
    ) -> None:
        self.rings = rings = chunk.rings
        reach = reach_of(rings.radius)
        self.count = max(int(np.searchsorted(rings.radii, reach)), 1)
        points = rings.points[:, : self.count]
        shares = patch.shares(points.reshape(-1, 2)).reshape(*points.shape[:2], -1)
        deeper = points @ patch.dip + shares @ (patch.drops - patch.offsets @ patch.dip)
        late = (-2 * _COSINE * patch.surface * deeper).astype("f4")[..., None]
        # The response has faded out before the wavenumber of the water.
        self.within = max(int(np.searchsorted(rings.wavenumbers, chunk.k.real[-1])), 1)
        waves = [
            (_multiples(own, down, drop, chunk) if patch.surface else down)[:, : self.within].copy()
            for down, drop in zip(chain([own.down], others), patch.drops.tolist(), strict=True)
        ]
        window = ramp(3 - 3 * rings.radii[: self.count, None] / reach)
        delay = linalg.polar(window, late * chunk.k.real.astype("f4"))
        weights = np.moveaxis(shares, 2, 0)[..., None].astype("f4", order="C")
        self.delay, self.window, self.weights, *self.waves = linalg.together(
            like, [delay, window, weights, *waves]
        )

    def __call__(self, response: Array) -> Array:
        field = self.rings.to_rings(response[:, : self.within].copy(), self.count)
        # Real weights multiply real numbers several times faster than complex ones.
        delayed, total = (field * self.delay).view(np.float32), 0
        for n, waves in enumerate(self.waves):
            weighed = delayed * self.weights[n]
            if not n:
                weighed -= field.view(np.float32) * self.window
            term = self.rings.to_waves(weighed.view(np.complex64), self.within)
            term *= waves
            term += total
            total = term
        out = linalg.namespace(response).zeros_like(response)
        out[:, : self.within] = total
        return out


def estimates(
    own: Wavefields,
    others: Iterable[np.ndarray],
    patch: Patch,
    chunk: Chunk,
    damping: float | np.ndarray,
    device: str = "cpu",
) -> Iterator[Estimate]:
    """Yield up/down deconvolution of a node's `own` fields, and then each step of MDD.

    `damping` adds to `|down|^2`, alike at all frequencies or not. Only the steps read `down` of the
    `others` in the patch.
    """
    hosts = own.down, own.up, separation.fade(chunk), chunk.rings.cells.astype("f4")
    floor = np.maximum(np.atleast_1d(damping), 1e-30).astype("f4")
    down, up, fade, cells, floor = linalg.backend(device).upload([*hosts, floor])
    power = abs(down) ** 2
    inverse = down.conj() * (fade / (power + floor))
    response = inverse * up
    yield Estimate(response, down * response)
    difference, weights = _Difference(own, others, patch, chunk, down), power * cells[:, None]
    added = difference(response)
    residual = -inverse * added
    more = difference(residual)
    change = residual + inverse * more
    weighed = change.conj() * weights
    seen, whole = ((weighed * each).real.sum(axis=(0, 1)) for each in (residual, change))
    length = seen / (whole + 1e-30)
    response, added = response + length * residual, added + length * more
    yield Estimate(response, down * response + added)
    response = response + length * (residual - length * change)
    yield Estimate(response, down * response + added)


def at_nodes(
    response: np.ndarray, chunk: Chunk, offsets: np.ndarray, drops: np.ndarray, dip: np.ndarray
) -> np.ndarray:
    """Return the (node, frequency) response at `offsets` and `drops` on a seabed of this `dip`."""
    # Rayleigh's integral takes the derivative along the seabed's normal.
    along = np.outer(chunk.rings.directions @ dip, chunk.rings.wavenumbers)[..., None]
    normal = 1 - along.astype("f4") * (separation.secants(chunk) / chunk.k).astype("c8")
    return chunk.rings.summed(response * normal, offsets, drops, chunk.vertical.real)
