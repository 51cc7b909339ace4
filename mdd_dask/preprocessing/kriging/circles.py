"""Predict a receiver gather on rings about its node, from shots wherever they lie.

Every event is nearly a circle about a point a little aside of the node. Shots that alias on their
sail lines lie at many offsets, so they do not alias in that description. With `x` the offset,
`u = hypot(|x|, 0.8 depth)` and `s = x / hypot(|x|, 500 m)`, the covariance is

    sinc(k (u - u')) sum_i w_i exp(-(k a_i |s - s'|)^2 / 2)  +  w sinc(k |x - x'|)  +  noise

The `a_i` are shifts of the centre, and the second term holds whatever else travels in the water,
such as diffractions. The shares `w` are those under which some nodes' gathers are most likely.

Statics leave a part of each sail line's tide in the multiples, which cross the water more often
than the direct wave. So all rings but the least shifted grow apart with the sea's state too, and
are predicted for the mean sea.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.backend.threads import side_by_side
from mdd_dask.preprocessing.kriging import circle_stacks
from mdd_dask.preprocessing.regularisation.rings import Rings, mixed

# In metres: a reflector 1 km down that dips by one degree shifts its circle by 35 m.
_SHIFTS = 6.0, 25.0, 100.0
# The crossings of the water that a first multiple has beyond the one that statics correct.
_CROSSINGS = 2.0
# No event is more curved than the direct wave. This share of the depth leaves room for slopes.
_APEX = 0.8
# In metres: the offset from which a shifted reflection shows most of its shift.
_FAR = 500.0
# The band along `u`, as a share of `k`: of any events, and of outgoing ones about their middle.
_TWO_SIDED, _ONE_SIDED = 1.05, 0.62
# The least noise with which single precision can factor a covariance, as a share of the power.
_FLOOR = 2e-5
# The least noise of a guess that another survey must repeat. With less, extrapolation turns on the
# few metres by which the last shots stray.
_GUESSED = 1e-3
# A term this much weaker than the noise is left out, and so are this many nepers of one.
_NEGLIGIBLE, _DEEPEST = 0.03, 20.0
# A tile predicts so many half wavelengths of `u`, from shots up to so many more on either side.
# Outgoing events are sampled twice as well, and need fewer.
_CORE, _HALO, _OUTGOING_HALO = 10, 6, 4
# The most shots of a tile, and the share of them that lie within its own sector.
_SHOTS, _OWN = 320, 0.65
# The tile around the node itself holds so many times more shots.
_INNERMOST = 2
# The nats by which outgoing events must be likelier: what they rule out is lost for good.
_DOUBT = 0.3
# The shares are fitted in so many rounds, on tiles that have these shares of the shots within.
_ROUNDS, _FITTED_AT = 8, (0.01, 0.08, 0.3)
# Gathers of fewer shots repay neither the time nor the memory that it takes to load Numba.
LARGE = 2500


def _sinc(phases: np.ndarray) -> np.ndarray:
    phases += np.float32(1e-12)
    return np.divide(np.sin(phases), phases, out=phases)


def _lags(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return all differences. As a product, they take a third of the time."""
    a, b = ((each - first[0]).astype("f4") for each in (first, second))
    return np.column_stack([a, np.ones_like(a)]) @ np.array([np.ones_like(b), -b])


def _squares(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the squared distances between (2, point) positions, to about 1e-7 of the largest."""
    a, b = ((each - first.mean(axis=1, keepdims=True)).astype("f4") for each in (first, second))
    left = np.vstack([a, np.square(a).sum(axis=0), np.ones_like(a[0])])
    return left.T @ np.vstack([-2 * b, np.ones_like(b[0]), np.square(b).sum(axis=0)])


@dataclass(frozen=True)
class Covariance:
    """That of waves up to `wavenumber`, with the `shares` of its terms. Noise is the last.

    If `outgoing`, all events come later with offset. Half the moveout of the water is then taken
    out first, which halves their band, as if the shots were twice as dense.
    """

    wavenumber: float
    outgoing: bool = False
    shares: tuple[float, ...] = ()

    @property
    def radial(self) -> float:
        return self.wavenumber * (_ONE_SIDED if self.outgoing else _TWO_SIDED)

    def _circles(self, apart: np.ndarray, shift: float, seas: np.ndarray | None) -> np.ndarray:
        term = apart * np.float32(-((self.wavenumber * shift) ** 2) / 2)
        if seas is not None and shift > _SHIFTS[0]:
            term -= seas
        # Denormal numbers would slow all that follows.
        if (self.wavenumber * shift) ** 2 * 2 > _DEEPEST or seas is not None:
            np.maximum(term, np.float32(-_DEEPEST), out=term)
        return np.exp(term, out=term)

    def _seas(self, first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
        """Return half the squared radians by which the sea turns a multiple between the points."""
        scale = _CROSSINGS * self.wavenumber / np.sqrt(2)
        return _squares(first[5:] * scale, second[5:] * scale) if second[5:].any() else None

    def _radial(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return _sinc(_lags(first[0] * self.radial, second[0] * self.radial))

    def _others(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        squares = _squares(first[3:5] * self.wavenumber, second[3:5] * self.wavenumber)
        return _sinc(np.sqrt(np.abs(squares, out=squares), out=squares))

    def terms(self, points: np.ndarray) -> np.ndarray:
        """Return each term among some `Gather.coordinates`."""
        apart, radial = _squares(points[1:3], points[1:3]), self._radial(points, points)
        seas = self._seas(points, points)
        circles = [self._circles(apart, shift, seas) * radial for shift in _SHIFTS]
        others = [] if self.outgoing else [self._others(points, points)]
        return np.array([*circles, *others, np.eye(len(apart), dtype=np.float32)])

    @property
    def _kept(self) -> np.ndarray:
        """Which terms do not vanish beside the noise."""
        return np.greater(self.shares, _NEGLIGIBLE * min(self.shares[-1], max(self.shares[:3])))

    def in_radians(self, first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
        """Return what `circle_loops.between` takes, for (7, ..., point) coordinates."""
        k, sea = self.wavenumber, _CROSSINGS * self.wavenumber / np.sqrt(2)
        scales = np.array([self.radial, 1, 1, k, k, sea, sea])
        both = [((each - second[..., :1]).T * scales).T for each in (first, second)]
        rates = -np.square(k * np.array(_SHIFTS)) / 2
        shares = np.multiply(self.shares, self._kept)[:4] * [1, 1, 1, not self.outgoing]
        return [each.astype("f4", "C") for each in (*both, rates, shares)]

    def between(self, first: np.ndarray, second: np.ndarray, large: bool = False) -> np.ndarray:
        """Return their sum without the noise. Among the points of a `large` gather, only half."""
        if large:
            from mdd_dask.preprocessing.kriging import circle_loops

            return np.asarray(
                circle_loops.between(*self.in_radians(first, second), first is second)
            )
        apart, seas, total = _squares(first[1:3], second[1:3]), self._seas(first, second), 0.0
        kept = self._kept
        for shift, share, counts in zip(_SHIFTS, self.shares, kept, strict=False):
            if counts:
                term = self._circles(apart, shift, seas)
                term *= np.float32(share)
                total = np.add(term, total, out=term)
        found = np.multiply(term, self._radial(first, second), out=term)
        if not self.outgoing and kept[-2]:
            found += self._others(first, second) * np.float32(self.shares[-2])
        return found

    def orders(self, radius: float) -> float:
        """Return the angular order beyond which gathers of this `radius` hold only noise."""
        spreads = np.multiply((*_SHIFTS, radius / 2), self.wavenumber)
        above = np.divide(self.shares[:-1], self.shares[-1])
        return float(max(spreads[: len(above)] * np.sqrt(2 * np.log(np.maximum(above, 1)))))

    def among(self, points: np.ndarray, large: bool = False) -> np.ndarray:
        """Return the column-major covariance of recorded `points`, with their noise.

        Of a `large` gather, only the lower triangle is valid.
        """
        own = self.between(points, points, large)
        own.flat[:: len(own) + 1] += self.shares[-1]
        return own.T


@dataclass(frozen=True, eq=False)
class Gather:
    """The (shot, component, frequency) `values` at `offsets` from a node `depth` metres down.

    `wavenumbers` are those of the water at each frequency. `seas` are each shot's tide in metres,
    and the share by which its water was faster than the mean.
    """

    values: np.ndarray
    offsets: np.ndarray
    depth: float
    wavenumbers: np.ndarray
    seas: np.ndarray | None = None

    def some(self, shots: np.ndarray, frequencies: np.ndarray | slice = slice(None)) -> "Gather":
        values = np.ascontiguousarray(self.values[shots][..., frequencies])
        seas = None if self.seas is None else self.seas[shots]
        return Gather(values, self.offsets[shots], self.depth, self.wavenumbers[frequencies], seas)

    def coordinates(self, offsets: np.ndarray, seas: np.ndarray | None = None) -> np.ndarray:
        """Return (7, point) `u`, `s` and `x` of (point, 2) `offsets`, and the metres by which the
        tide and the water's velocity change a path there.
        """
        r = np.hypot(*offsets.T)
        u = np.hypot(r, max(_APEX * self.depth, 1))
        tides, faster = np.zeros((2, len(r))) if seas is None else seas.T
        return np.vstack([u, offsets.T / np.hypot(r, _FAR), offsets.T, tides, u * faster])

    @property
    def large(self) -> bool:
        return len(self.offsets) >= LARGE

    @cached_property
    def known(self) -> np.ndarray:
        return self.coordinates(self.offsets, self.seas)

    def _distance(self, u: np.ndarray) -> np.ndarray:
        """Return the logarithm of the distance travelled. Waves spread from a wavelength on."""
        return np.log(np.hypot(u, 1 / max(self.wavenumbers[-1], 1e-3)))

    @cached_property
    def _spreading(self) -> np.ndarray:
        """The line that fits the logarithm of the first component's size to `_distance`."""
        parts, distance = (
            (self.values.real[:, 0], self.values.imag[:, 0]),
            self._distance(self.known[0]),
        )
        sizes = np.sqrt(sum(np.einsum("sf,sf->s", each, each) for each in parts))
        weights = np.exp(-distance / 2) * (sizes > 0)
        design = np.vander(distance, 2) * weights[:, None]
        return np.linalg.lstsq(design, np.log(sizes + 1e-37) * weights, 1e-3)[0]

    def flattening(self, places: np.ndarray, covariance: Covariance) -> np.ndarray:
        """Return the (point, 1, frequency) factors that make the gather stationary."""
        u = places[0, :, None, None]
        gain = np.exp(-np.polyval(self._spreading, self._distance(u))).astype(np.float32)
        if not covariance.outgoing:
            return gain
        return linalg.polar(gain, u.astype("f4") * (self.wavenumbers / 2).astype("f4"))

    def tiles(
        self, covariance: Covariance, wanted: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield some shots, and the points among the coordinates `wanted` that they predict."""
        step, order = np.pi / covariance.radial, np.argsort(self.known[0], kind="stable")
        rising = self.known[0, order]
        halo = step * (_OUTGOING_HALO if covariance.outgoing else _HALO)
        turns, azimuths = (np.arctan2(each[4], each[3]) for each in (self.known, wanted))
        windows = ((wanted[0] - wanted[0].min()) // (_CORE * step)).astype(int)
        for window in np.unique(windows):
            points = np.flatnonzero(windows == window)
            ends = wanted[0, points].min() - halo, wanted[0, points].max() + halo
            shots = order[slice(*np.searchsorted(rising, ends))]
            # Around the node itself, the shots on its other side count as much.
            most = _SHOTS * (_INNERMOST if wanted[0, points].min() < rising[0] + step else 1)
            if len(shots) <= most:
                yield from [(shots, points)] * bool(len(shots))
                continue
            # Sectors hold equal numbers of shots, so they are wide where those are few.
            count = math.ceil(len(shots) / (_OWN * most))
            shots = shots[np.argsort(turns[shots], kind="stable")]
            sectors = np.searchsorted(turns[shots], azimuths[points]) * count // (len(shots) + 1)
            for sector in np.unique(sectors):
                first = int((sector + 0.5) * len(shots) / count) - most // 2
                around = shots.take(np.arange(first, first + most), mode="wrap")
                yield around, points[sectors == sector]

    def partition(self, covariance: Covariance) -> Iterator[np.ndarray]:
        """Yield the shots of tiles that do not overlap, each as large as one with its halo."""
        u, turns = self.known[0], np.arctan2(self.known[4], self.known[3]).round(4)
        width = (_CORE + 2 * _HALO) * np.pi / covariance.radial
        count = max(round(np.ptp(u) / width), 1)
        windows = np.minimum((u - u.min()) * count // (np.ptp(u) or 1), count - 1)
        for window in np.unique(windows):
            shots = np.flatnonzero(windows == window)
            shots = shots[np.argsort(turns[shots], kind="stable")]
            yield from np.array_split(shots, math.ceil(len(shots) / _SHOTS))

    def on_rings(
        self,
        covariance: Covariance,
        rings: Rings,
        reach: float,
        holds: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> np.ndarray:
        """Return (azimuth, ring, component, frequency) on the rings within `reach` metres.

        Offsets that lie outside what an aperture `holds` are guessed with caution.
        """
        points = rings.points[:, : max(int(np.searchsorted(rings.radii, reach)), 1)]
        wanted = self.coordinates(points.reshape(-1, 2))
        out = np.zeros((wanted.shape[1], *self.values.shape[1:]), np.complex64)
        more = _GUESSED - covariance.shares[-1]
        guessed = ~holds(wanted[3:5].T) if holds and more > 0 else np.zeros(len(out), bool)

        def predict(tile: tuple[np.ndarray, np.ndarray]) -> None:
            shots, some = tile
            here, values = self.known[:, shots], self.values[shots]
            values *= self.flattening(here, covariance)
            cross = covariance.between(wanted[:, some], here, self.large)
            own = covariance.among(here, self.large)
            if (far := guessed[some]).any():
                noisy = own + np.float32(more) * np.eye(len(own), dtype="f4", order="F")
                out[some[far]] = _predicted(noisy, cross[far], values)
            if not far.all():
                out[some[~far]] = _predicted(own, cross[~far] if far.any() else cross, values)

        side_by_side(predict, list(self.tiles(covariance, wanted)))
        field = out.reshape(*points.shape[:2], *out.shape[1:])
        field *= 1 / self.flattening(wanted[:, : points.shape[1]], covariance)
        return field

    def on_device(self, covariance: Covariance, rings: Rings, reach: float, device: str) -> Array:
        """Do `on_rings` by stacks of tiles, and leave the field on the `device`."""
        points = rings.points[:, : max(int(np.searchsorted(rings.radii, reach)), 1)]
        wanted, backend = self.coordinates(points.reshape(-1, 2)), linalg.backend(device)
        hosts = [self.values * self.flattening(self.known, covariance)]
        hosts += [1 / self.flattening(wanted[:, : points.shape[1]], covariance)]
        values, undone = backend.upload(hosts)
        values, noise = values.reshape(len(values), -1), covariance.shares[-1]
        out = backend.xp.zeros((wanted.shape[1], values.shape[1]), np.complex64)
        for shots, real, some, asked in circle_stacks.stacks([*self.tiles(covariance, wanted)]):
            *places, rates, shares = covariance.in_radians(wanted[:, some], self.known[:, shots])
            (there, here), terms = backend.upload(places), (rates.tolist(), shares.tolist())
            own, cross = (circle_stacks.between(each, here, *terms) for each in (here, there))
            known = values.take(backend.to_device(shots), axis=0)
            found = circle_stacks.predicted(own, cross, known, real, noise).reshape(asked.size, -1)
            rows = backend.to_device(np.flatnonzero(asked))
            out[backend.to_device(some[asked])] = found.take(rows, axis=0)
        return out.reshape(*points.shape[:2], *self.values.shape[1:]) * undone


def _predicted(own: np.ndarray, cross: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return `cross own^-1 values`, solving for whichever side has fewer columns."""
    flat = values.reshape(len(values), -1)
    if len(cross) < 2 * flat.shape[1]:
        found = mixed(linalg.solve_positive(own, cross.T).T, flat)
    else:
        found = (cross @ linalg.solve_positive(own, flat.view(np.float32))).view(np.complex64)
    return found.reshape(len(cross), *values.shape[1:])


@dataclass(frozen=True)
class Evidence:
    """A fitted `covariance`, the nats that it `costs` for a sample, and what it `misses`.

    That is the share of a held-out shot's energy that the others do not predict.
    """

    covariance: Covariance
    costs: float
    misses: float


def fitted(
    gathers: list[Gather], model: Covariance, tiled: Covariance, rounds: int = _ROUNDS
) -> Evidence:
    """Fit the shares of `model`, on a few of the tiles that the covariance `tiled` would have."""
    samples = []
    for n, share in enumerate(_FITTED_AT):
        gather = gathers[n % len(gathers)]
        radius = np.quantile(np.hypot(*gather.offsets.T), share)
        wanted = gather.coordinates(radius * np.array([[np.cos(2 * n), np.sin(2 * n)]]))
        for shots, _ in gather.tiles(tiled, wanted):
            here = gather.known[:, shots]
            values = gather.values[shots] * gather.flattening(here, model)
            values /= np.sqrt(np.square(abs(values)).mean(axis=(0, 2), keepdims=True)) + 1e-30
            terms = model.terms(here)
            samples.append((terms.reshape(len(terms), -1), values.reshape(len(shots), -1)))
    shares, count = np.array([1, 0.03, 0.003, *[1e-3] * (2 - model.outgoing)]), 0
    for _ in range(rounds):
        seen, expected = np.zeros((2, len(shares)))
        costs, misses, count = 0.0, [], 0
        for terms, values in samples:
            own = (shares.astype(np.float32) @ terms).reshape(len(values), -1).T
            inverse, volume = linalg.invert_positive(own)
            weighed, columns = inverse @ values.view(np.float32), values.shape[1]
            # The likelihood is greatest where each term sees as much as it expects.
            seen += terms @ (weighed @ weighed.T).ravel() / columns
            expected += terms @ inverse.T.ravel()
            costs += volume + float(np.vdot(weighed, values.view(np.float32))) / columns
            misses.append(np.square(weighed).sum(axis=1) / columns / inverse.diagonal() ** 2)
            count += len(values)
        shares = shares * np.clip(seen / (expected + 1e-30), 0.05, 20)
        shares[-1] = max(shares[-1], _FLOOR * shares.sum())
    covariance = replace(model, shares=tuple((shares / shares.sum()).tolist()))
    return Evidence(covariance, costs / count, float(np.median(np.concatenate(misses))))


def likeliest(gathers: list[Gather], top: float | None = None) -> Evidence:
    """Return the covariance under which some `gathers` are likeliest, for wavenumbers to `top`."""
    plain = Covariance(top or float(gathers[0].wavenumbers[-1]))
    both = (fitted(gathers, replace(plain, outgoing=each), plain) for each in (False, True))
    return min(both, key=lambda each: each.costs + _DOUBT * each.covariance.outgoing)
