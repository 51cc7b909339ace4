"""Tell from the direct wave which components are which, whatever their codes say.

Against the pressure, a vertical sensor sees the cosine of the wave's angle from the vertical, and
a horizontal one the sine. So P and Z keep their phase to each other from all sides of a node, and
the shot above it is strongest on Z and weakest on X and Y.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from mdd_dask.preprocessing.checks import arrivals
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.field import Field

_NODES, _LEAST_NODES, _SHOTS, _LEAST_SHOTS = 12, 3, 24, 4
# The direct wave is taken to last this many seconds.
_DIRECT = 0.08
# P and Z are at least this steady, where 1 is perfect, and a horizontal is at most half as steady.
_STEADY = 0.4
# Or else it is this many dB weaker below the shot.
_WEAKER = 6.0
# Geophones share a unit, so a component this many dB from the horizontals is no geophone.
_OTHER_UNIT = 40.0


class Order(NamedTuple):
    """The likely codes of P and Z, those that are clearly horizontal, and if P is clearly not Z."""

    p: float
    z: float
    horizontal: list[float]
    distinct: bool

    def __str__(self) -> str:
        return f"p={self.p:g},z={self.z:g}"

    def denies(self, name: str, code: float) -> bool:
        """Return whether the field `name` clearly has another code."""
        other = self.z if name == "p" else self.p
        return code in self.horizontal or (self.distinct and code == other)


def likely(fields: dict[float, Field]) -> Order | None:
    """Return what three or four components, by their codes, look like, if the data can tell."""
    if not all(map(arrivals.can_pick, fields.values())):
        return None
    places = next(iter(fields.values())).receivers
    assert places is not None
    seen = [found for n in spread(len(places), _NODES) if (found := _node(fields, places[n]))]
    if len(seen) < _LEAST_NODES:
        return None
    rise, size, steady = (np.median(each, axis=0) for each in zip(*seen, strict=True))
    # On a line X and Y are steady to each other too, but weak below the shot.
    least = max(_STEADY, 0.8 * steady.max())
    pairs = [list(pair) for pair in combinations(range(len(fields)), 2) if steady[pair] >= least]
    if not pairs:
        return None
    p, z = sorted(max(pairs, key=lambda pair: rise[pair].sum()), key=rise.__getitem__)
    others = [n for n in range(len(fields)) if n not in (p, z)]
    clear = [n for n in others if steady[p, n] < steady[p, z] / 2 or rise[n] < rise[p] - _WEAKER]
    if not clear or rise[[p, z]].mean() < rise[others].mean():
        return None
    foreign = np.abs(size - size[others].max()) > _OTHER_UNIT
    distinct = bool(foreign[p] and not foreign[z])
    if foreign[z] and not foreign[p]:
        p, z = z, p
    codes = list(fields)
    return Order(codes[p], codes[z], [codes[n] for n in clear], distinct)


def _node(fields: dict[float, Field], place: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Return the dB of the nearest shot over the others, those, and how steady each pair is."""
    gathers, shots = [], None
    for field in fields.values():
        assert field.receivers is not None and field.sources is not None
        node = int(np.hypot(*(field.receivers - place).T).argmin())
        near = np.argsort(arrivals.distances(field, node), kind="stable")
        # Drawn at random from the nearer half, they lie on all sides.
        drawn = np.random.default_rng(0).permutation(near[1 : 1 + len(near) // 2])[:_SHOTS]
        picks = np.append(near[0], drawn)
        shots = field.sources[picks] if shots is None else shots
        if len(picks) < _LEAST_SHOTS or not np.array_equal(field.sources[picks], shots):
            return None
        gathers.append(arrivals.analytic(field, picks, node))
    if len({gather.shape for gather in gathers}) > 1:
        return None
    envelope = np.sqrt(sum(np.square(each / (each.mean() or 1)) for each in map(np.abs, gathers)))
    late = (np.arange(envelope.shape[1]) - arrivals.onsets(envelope)[:, None]) * (field.dt or 0)
    waves = np.array(gathers) * (np.abs(late - _DIRECT / 4) < _DIRECT)
    sizes = np.maximum(np.linalg.norm(waves, axis=2), np.finfo(np.float32).tiny)
    waves /= sizes[..., None]
    steady = np.abs(np.einsum("ast,bst->ab", waves, waves.conj())) / waves.shape[1]
    far = 20 * np.log10(sizes[:, 1:].mean(axis=1))
    return 20 * np.log10(sizes[:, 0]) - far, far, np.where(np.eye(len(far)), 0, steady)
