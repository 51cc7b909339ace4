"""Model the Scholte waves in the Vz of receiver gathers, and subtract them.

They run along the seabed far slower than sound in water, and barely reach the hydrophone. The shots
alias them, so no filter of wavenumbers can reject them, but a few curves describe them. With `P0`
the pressure under a shot, which sets them off, their strongest mode at an offset `r` is

    A P0 exp(-(i + loss) omega slowness r) / sqrt(1 + r / r0)

`A`, `loss` and `slowness` change slowly with frequency. They are fitted to the part of Vz that the
pressure does not explain, which needs no calibration. Each node then has an amplitude of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import legendre

from mdd_dask.backend.linalg import phasor
from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.calibration.model.optimiser import Quadratic, minimise
from mdd_dask.survey.clusters import spread

# In m/s: from mud to the fastest ground that is clearly slower than the water, in steps of 1.5%.
_SPEEDS = np.geomspace(700, 80, 145)
# The search takes the slowness to grow as one of these powers of the frequency, with this loss.
_POWERS, _LOSS = np.linspace(0, 0.7, 36), 0.03
# A mode that loses more nepers than this in a radian is no wave, but the near field of the shot.
_MOST_LOSS = 0.2
# The terms of each curve, and the nepers by which the first usually lies from where the search has
# put it. Each further one is half as large.
_TERMS, _SPREAD = 4, 0.5
# In metres: the waves spread from about this far on.
_NEAR = 100.0
# In metres: the direct wave turns to the horizontal within the water's depth, near one of these.
_DEPTHS = 40.0, 100.0, 250.0, 600.0
# Vz is P times a polynomial of so many terms, among so many of the nearest shots.
_SMOOTH, SHOTS = 5, 300
# The mode is fitted at so many frequencies, which have this share of the greatest energy or more.
_FEWEST, _FREQUENCIES, _WEAK = 12, 24, 1e-3
# What P does not explain is geology, which counts as noise on so many values of a gather.
_INDEPENDENT = 4
# Slow waves with less than this share of Vz do no harm.
_HARMLESS = 5e-3
# The variables of a result, on either route.
MEANINGS = {
    "scholte_share": "of the energy of Vz near a node, that was removed as Scholte waves",
    "scholte_speed": "m/s of those waves in the middle of the band, or 0",
}


@dataclass(frozen=True, eq=False)
class Near:
    """The (frequency, shot) `p` and `vz` of a node's nearest shots, at rising offsets `r`.

    The water is roughly `depth` metres deep.
    """

    p: np.ndarray
    vz: np.ndarray
    r: np.ndarray
    depth: float = _DEPTHS[0]

    @classmethod
    def of(cls, p: np.ndarray, vz: np.ndarray, r: np.ndarray, unit: float = 1.0) -> "Near | None":
        """Take those of all shots, if enough are live. The `unit` of Vz is that multiple of P's."""
        shots = np.flatnonzero(p.any(axis=0) & vz.any(axis=0))
        shots = shots[np.argsort(r[shots].round(2), kind="stable")[:SHOTS]]
        if len(shots) < 4 * _SMOOTH:
            return None
        return cls(p[:, shots].astype(complex), unit * vz[:, shots].astype(complex), r[shots])

    def at(self, frequencies: Any) -> "Near":
        return replace(self, p=self.p[frequencies], vz=self.vz[frequencies])

    @cached_property
    def _water(self) -> np.ndarray:
        cosines = self.depth / np.hypot(self.depth, self.r)
        return np.linalg.qr(self.p[..., None] * legendre.legvander(2 * cosines - 1, _SMOOTH - 1))[0]

    def dry(self, values: np.ndarray) -> np.ndarray:
        """Return (frequency, shot, any) `values` less all that the pressure explains of them."""
        return np.asarray(values - self._water @ (self._water.conj().swapaxes(1, 2) @ values))

    @cached_property
    def rest(self) -> np.ndarray:
        return self.dry(self.vz[..., None])[..., 0]


def _power(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.square(abs(values)).sum(axis=1))


@dataclass(frozen=True)
class Scholte:
    """A mode, which holds the `share` of the energy of Vz near a node. With no share there is none.

    The `curves` over a `band` of hertz are those of the logarithms of the slowness and of the loss,
    and then comes that of `r0`. A node's amplitude is `amplitudes` to within the share `scatter`.
    The `depth` is that of `Near`.
    """

    key: ClassVar[str] = "Scholte"
    band: np.ndarray = field(default_factory=lambda: np.array([0.0, 1.0]))
    curves: np.ndarray = field(default_factory=lambda: np.zeros(2 * _TERMS + 1))
    amplitudes: np.ndarray = field(default_factory=lambda: np.zeros((_TERMS, 2)))
    depth: float = _DEPTHS[0]
    scatter: float = 0.0
    share: float = 0.0

    def _terms(self, hertz: np.ndarray) -> np.ndarray:
        along = np.interp(np.sqrt(abs(hertz)), np.sqrt(self.band), (-1, 1))
        return np.asarray(legendre.legvander(along, _TERMS - 1))

    def _curves(self, hertz: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(self.curves[:-1].reshape(2, -1) @ self._terms(hertz).T))

    @property
    def speed(self) -> float:
        """Its m/s in the middle of the band, or 0."""
        return float(bool(self.share) / self._curves(np.sqrt(self.band.prod(keepdims=True)))[0, 0])

    def variables(self) -> dict[str, float]:
        return dict(zip(MEANINGS, (self.share, self.speed), strict=True))

    def to_json(self) -> dict[str, Any]:
        return {name: np.asarray(each).tolist() for name, each in vars(self).items()}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Scholte":
        own: Any = {name: np.array(each) if np.ndim(each) else each for name, each in saved.items()}
        return cls(**own)

    def shapes(self, hertz: np.ndarray, r: np.ndarray) -> np.ndarray:
        """Return the (frequency, shot) mode of unit amplitude."""
        slowness, loss = self._curves(hertz)
        rates = (1j + np.minimum(loss, _MOST_LOSS)) * 2 * np.pi * hertz * slowness
        return np.asarray(phasor(-np.outer(rates, r)) / np.sqrt(1 + r / np.exp(self.curves[-1])))

    def _usual(self, hertz: np.ndarray) -> np.ndarray:
        return np.asarray(self._terms(hertz) @ self.amplitudes @ [1, 1j])

    def seen(self, near: Near, hertz: np.ndarray) -> np.ndarray:
        """Return what the pressure does not explain of the mode that it sets off, for `A = 1`."""
        return near.dry((self.shapes(hertz, near.r) * near.p[:, :1])[..., None])[..., 0]

    def _measured(self, near: Near, hertz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a node's own `A` at each frequency, and its variance."""
        seen = self.seen(near, hertz)
        size = _power(seen) + 1e-300
        own = (seen.conj() * near.rest).sum(axis=1) / size
        # Geology that lies where the mode does errs it most.
        left = near.rest - own[:, None] * seen
        noise = _power(left * seen) / size * np.square(size) / (_power(seen**2) + 1e-300)
        return own, noise / _INDEPENDENT / size

    def subtract(
        self, p: np.ndarray, vz: np.ndarray, r: np.ndarray, hertz: np.ndarray, unit: float = 1.0
    ) -> None:
        """Take the mode from one node's (frequency, shot) `vz`, in place. See `Near.of`."""
        if not self.share or (near := Near.of(p, vz, r, unit)) is None:
            return
        near = replace(near, depth=self.depth)
        usual, (own, variance) = self._usual(hertz), self._measured(near, hertz)
        doubt = np.square(self.scatter * abs(usual))
        found = usual + (own - usual) * doubt / (doubt + variance + 1e-300)
        # A bad trace under the node, or other ground, must not make noise where there was none.
        found *= _power(near.rest - found[:, None] * self.seen(near, hertz)) < 2 * _power(near.rest)
        live = vz.any(axis=0)
        for row, each, size in zip(vz, hertz, found * near.p[:, 0] / unit, strict=True):
            row -= size * live * self.shapes(np.array([each]), r)[0]


def _searched(nodes: Sequence[Near], hertz: np.ndarray, band: np.ndarray) -> tuple[Scholte, float]:
    """Return the best power law of the slowness, and its share of what P does not explain."""
    gains = np.zeros((len(hertz), len(_SPEEDS)))
    for f, omega in enumerate(2 * np.pi * hertz):
        cross, size, whole = np.zeros((3, len(_SPEEDS)), complex)
        for near in (each.at([f]) for each in nodes):
            shapes = phasor(np.outer(near.r, -(1j + _LOSS) * omega / _SPEEDS))
            shapes = shapes * (near.p[0, 0] / np.sqrt(1 + near.r / _NEAR))[:, None]
            seen = near.dry(shapes[None])[0]
            cross, size = cross + near.rest[0] @ seen.conj(), size + _power(seen.T)
            whole = whole + _power(near.rest) + _HARMLESS * _power(near.vz)
        gains[f] = abs(cross**2 / (size * whole + 1e-300))
    axis, turns = -np.log(_SPEEDS), np.log(hertz / np.sqrt(band.prod()))
    laws = (axis[:, None, None] + np.outer(_POWERS, turns)).reshape(-1, len(hertz))
    totals = sum(np.interp(each, axis, row, 0, 0) for each, row in zip(laws.T, gains, strict=True))
    slowness = np.linalg.lstsq(Scholte(band)._terms(hertz), laws[np.argmax(totals)])[0]
    curves = np.hstack([slowness, np.log(_LOSS) * np.eye(_TERMS)[0], np.log(_NEAR)])
    return Scholte(band, curves, depth=nodes[0].depth), float(np.max(totals)) / len(hertz)


def _left(mode: Scholte, nodes: Sequence[Near], hertz: np.ndarray) -> np.ndarray:
    """Return (frequency, trace) what neither P nor the usual mode explains."""
    usual = mode._usual(hertz)[:, None]
    return np.hstack([each.rest - usual * mode.seen(each, hertz) for each in nodes])


def _refined(start: Scholte, nodes: Sequence[Near], hertz: np.ndarray) -> Scholte:
    """Fit all curves, with each frequency weighed by how well it is explained."""
    p, vz = np.sum([(_power(each.p), _power(each.vz)) for each in nodes], axis=0) + 1e-300
    floor, ratio = _HARMLESS**2 * vz, np.sqrt(np.median(vz / p))
    count, terms, falling = len(start.curves), start._terms(hertz), 0.5 ** np.arange(_TERMS)
    spreads = np.hstack([*[_SPREAD * falling] * 2, _SPREAD, ratio * falling.repeat(2)])
    # A line source's waves do not spread at all.
    spreads[count - 1] *= _TERMS

    def moved(mode: Scholte, step: np.ndarray) -> Scholte:
        amplitudes = mode.amplitudes + step[count:].reshape(-1, 2)
        return replace(mode, curves=mode.curves + step[:count].clip(-1, 1), amplitudes=amplitudes)

    def step_from(mode: Scholte) -> np.ndarray:
        left, seen = _left(mode, nodes, hertz), np.hstack([mode.seen(n, hertz) for n in nodes])
        nudges = 1e-3 * np.eye(len(spreads))[[0, _TERMS, count - 1]]
        slopes = [(_left(moved(mode, each), nodes, hertz) - left) / 1e-3 for each in nudges]
        columns = [each * term[:, None] for each in slopes[:2] for term in terms.T] + slopes[2:]
        columns += [-seen * (part * term[:, None]) for term in terms.T for part in (1, 1j)]
        weights = np.sqrt(_INDEPENDENT * len(nodes) / (_power(left) + floor))[:, None]
        design = (np.array(columns) * weights).reshape(len(columns), -1).view(float)
        near = Quadratic(design @ design.T, design @ (left * weights).ravel().view(float))
        return near.step(spreads, np.append(mode.curves - start.curves, mode.amplitudes))

    def misfit(mode: Scholte) -> float:
        return float(np.log(_power(_left(mode, nodes, hertz)) + floor).mean())

    return minimise(start, misfit, step_from, moved, most=12)


def find(nodes: Sequence[Near], hertz: np.ndarray) -> Scholte:
    """Return the mode in some `nodes`, if a fit to half the frequencies suits the other half."""
    energy = sum((_power(each.p) for each in nodes), np.zeros(len(hertz)))
    strong = np.flatnonzero((energy > _WEAK * energy.max(initial=0)) & (hertz > 0))
    if len(strong) < _FEWEST:
        return Scholte()
    strong = strong[spread(len(strong), _FREQUENCIES)]
    tried = [[replace(each.at(strong), depth=depth) for each in nodes] for depth in _DEPTHS]
    nodes, hertz = (
        min(tried, key=lambda some: sum(_power(e.rest).sum() for e in some)),
        hertz[strong],
    )
    fitted, tested = ([each.at(slice(half, None, 2)) for each in nodes] for half in (0, 1))
    mode, gain = _searched(fitted, hertz[::2], hertz[[0, -1]])
    # The first guess finds at least a third of any mode, so most surveys need no more.
    if not improves_fit(1, max(1 - 3 * gain, 0)):
        return Scholte()
    mode = _refined(mode, fitted, hertz[::2])
    floor = _HARMLESS * sum(_power(each.vz) for each in tested)
    before, after = sum(_power(each.rest) for each in tested), _left(mode, tested, hertz[1::2])
    if not improves_fit(before + floor, _power(after) + floor):
        return Scholte()
    mode = _refined(mode, nodes, hertz)
    # The mode itself had a say in the first choice of the depth.
    nodes = min(tried, key=lambda some: np.log(_power(_left(mode, some, hertz))).sum())
    mode = _refined(replace(mode, depth=nodes[0].depth), nodes, hertz)
    usual, own = mode._usual(hertz), np.array([mode._measured(each, hertz)[0] for each in nodes])
    # Where the mode aliases onto the water's waves, its scatter is that of the measure.
    scatter = np.quantile(np.square(abs(own / (usual + 1e-300) - 1)).mean(axis=0), 0.25) ** 0.5
    waves = (usual[:, None] * each.p[:, :1] * mode.shapes(hertz, each.r) for each in nodes)
    share = sum(_power(each).sum() for each in waves) / sum(_power(each.vz).sum() for each in nodes)
    mode = replace(mode, scatter=float(scatter), share=float(min(share, 1)))
    # Ground stiffens with depth, so the mode slows as the frequency rises. An alias of the waves in
    # the water does the opposite.
    slows = mode.curves[1] > -_SPREAD / _TERMS
    return mode if mode.speed < _SPEEDS[0] and slows else Scholte()
