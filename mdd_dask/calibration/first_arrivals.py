"""Time the direct wave on each node's own gather, which needs no neighbour and no ghost.

Errors of many cycles are searched for. The delays that remain are then linear in the node's
clock and position, and are explained by as few of these as held-out shots bear out.
"""

from dataclasses import dataclass, replace

import numpy as np

from mdd_dask.backend.linalg import phasor
from mdd_dask.calibration import travel_times
from mdd_dask.calibration.model.direct_wave import powers
from mdd_dask.calibration.travel_times import DEPTH, FARTHEST, LATEST, Delays
from mdd_dask.preprocessing.acquisition import Acquisition, Source, Tile
from mdd_dask.preprocessing.corrections import clocks
from mdd_dask.preprocessing.corrections.clocks import Clocks
from mdd_dask.preprocessing.corrections.positions import Positions, on_map
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.preprocessing.kriging.medium import FEWEST
from mdd_dask.preprocessing.kriging.plain import distances
from mdd_dask.survey.spread import plane, tiles

# The shots that are timed on each node, along each axis of a survey.
_SHOTS = 64
# In metres. The sea is searched in steps of a tenth.
_DEPTHS = np.geomspace(12, 4000, 61)
# Frequencies with less than this share of the strongest one's energy may be noise.
_WEAK = 0.03
# Chance makes a wavelet match to 0.6 at six frequencies.
_MATCH = 0.75


@dataclass(frozen=True, eq=False)
class Gathers:
    """The (frequency, node, shot) pressure at `omega`, in water of `velocity`.

    `offsets` are (node, shot, axis) metres from the shots, with those off a line `aside`.
    `shares` are the (node, shot, term) parts of a clock's error.
    """

    values: np.ndarray
    omega: np.ndarray
    velocity: float
    offsets: np.ndarray
    aside: np.ndarray
    shares: np.ndarray

    def rays(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the times, the amplitudes and how the times follow the (node, 6) `errors`."""
        legs = np.zeros((*self.aside.shape, 3))
        legs[..., : self.offsets.shape[2]] = self.offsets
        legs += errors[:, None, 3:]
        length = np.sqrt(np.square(legs).sum(axis=2) + self.aside**2)
        times = length / self.velocity + (self.shares * errors[:, None, :3]).sum(axis=2)
        slopes = np.concatenate([self.shares, legs / length[..., None] / self.velocity], axis=2)
        # A gun and its image send out the cosine, which spreads as from a line or a point.
        sizes = (legs[..., 2] / length) ** (1 + self.offsets.shape[2] / 2)
        return times, sizes * self.values.any(axis=0), slopes

    def flattened(self, times: np.ndarray) -> np.ndarray:
        return self.values * phasor(1j * self.omega[:, None, None] * times)

    def beams(self, errors: np.ndarray) -> np.ndarray:
        """Return the (frequency, node) wavelets that stack along the direct wave."""
        times, sizes, _ = self.rays(errors)
        sizes /= np.linalg.norm(sizes, axis=1, keepdims=True) + 1e-30
        return (self.flattened(times) * sizes.astype("f4")).sum(axis=2)

    def focus(self, errors: np.ndarray) -> np.ndarray:
        return np.square(abs(self.beams(errors))).sum(axis=0)

    def only(self, frequencies: slice, nodes: np.ndarray | slice) -> "Gathers":
        own = self.offsets[nodes], self.aside[nodes], self.shares[nodes]
        values = self.values[frequencies][:, nodes]
        return Gathers(values, self.omega[frequencies], self.velocity, *own)


def timed_shots(shots: int, axes: int) -> np.ndarray:
    """Return which to time, by nearness: a node's nearest shots, and ever fewer farther off."""
    count = min(_SHOTS * axes, shots)
    skipped = (min(shots, 32 * count) - count) * np.linspace(0, 1, count) ** 3
    return np.arange(count) + skipped.astype(int)


def strong(spectrum: Spectrum) -> np.ndarray:
    return spectrum.energy > _WEAK * spectrum.energy.max()


def levelled(values: np.ndarray) -> np.ndarray:
    """Give every frequency and every node the same say, and no spike more. In place."""
    values /= np.quantile(abs(values), 0.9, axis=(1, 2), keepdims=True) + np.float32(1e-37)
    sizes = np.linalg.norm(values, axis=0)
    usual = np.quantile(sizes, 0.95, axis=1, keepdims=True)
    values /= np.maximum(sizes / 2, usual) + np.float32(1e-20)
    return values


def _read(source: Source, own: np.ndarray, acquisition: Acquisition, found: Estimates) -> Gathers:
    guns, places, axes = (
        acquisition.guns,
        on_map(acquisition, found)[own],
        acquisition.axes,
    )
    assert guns is not None
    spectrum, order = found[Spectrum], np.argsort(acquisition.ranks[0])
    nearest = np.argsort(distances(places, guns[order]).round(2), axis=1, kind="stable")
    shots = order[nearest[:, timed_shots(len(guns), len(axes))]]
    frequencies = spectrum.frequencies[strong(spectrum)]
    values = np.array([np.take_along_axis(source(f, 0)[0], shots, 1) for f in frequencies[:, None]])
    offsets = places[:, None] - guns[shots]
    along = offsets @ axes.T
    aside = np.linalg.norm(offsets - along @ axes, axis=2)
    shares, speed = clocks.shares(acquisition).T[shots], acquisition.water.speed
    return Gathers(levelled(values), 2 * np.pi * frequencies, speed, along, aside, shares)


def _focused(gathers: Gathers, places: np.ndarray) -> np.ndarray:
    """Return the depths and moves at which the low frequencies stack best, whatever the clock."""
    count = len(gathers.omega)
    low = gathers.only(slice(0, max(count // 2, 1), max(count // 8, 1)), slice(None))
    errors, unit = np.zeros((len(places), 6)), np.eye(6)
    # Neighbours have much the same depth, so a few speak for a group.
    for group in tiles(plane(places), FEWEST):
        few = low.only(slice(None), some := group[:: -(-len(group) // 3)])
        tried = few.only(slice(None), np.tile(np.arange(len(some)), len(_DEPTHS)))
        focus = tried.focus(np.outer(_DEPTHS.repeat(len(some)), unit[DEPTH]))
        errors[group, DEPTH] = _DEPTHS[focus.reshape(len(_DEPTHS), -1).sum(axis=1).argmax()]
    steps = np.ceil(2 * FARTHEST * low.omega[-1] / low.velocity)
    for axis in range(gathers.offsets.shape[2]):
        moves = np.outer(np.arange(-steps, steps + 1) * 2 * FARTHEST / steps, unit[3 + axis])
        errors += moves[np.argmax([low.focus(errors + move) for move in moves], axis=0)]
    changes = np.outer(np.linspace(-0.3, 0.3, 13), unit[DEPTH])[:, None] * errors
    best = np.argmax([low.focus(errors + change) for change in changes], axis=0)
    return errors + changes[best, np.arange(len(places))]


def _lags(beams: np.ndarray, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return by how much each wavelet lags the usual one, and how well it then matches."""
    beams = beams / (np.linalg.norm(beams, axis=0) + 1e-30)
    steps = np.ceil(2 * LATEST * omega[-1])
    lags = np.arange(-steps, steps + 1) * LATEST / steps
    advances, nodes = np.exp(1j * np.outer(lags, omega)), np.arange(beams.shape[1])

    def against(wavelet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A hydrophone may be wired in reverse.
        matches = (advances * wavelet.conj() @ beams).real / (np.linalg.norm(wavelet) + 1e-30)
        best = abs(matches).argmax(axis=0)
        return best, matches[best, nodes]

    first = (against(beams[:, n]) for n in nodes[:: -(-len(nodes) // 5)])
    best, match = max(first, key=lambda each: np.median(abs(each[1])))
    for _ in range(2):
        centred = np.exp(1j * np.outer(omega, lags[best] - np.median(lags[best])))
        best, match = against(beams * centred @ match)
    return lags[best], match


def _delays(gathers: Gathers, errors: np.ndarray, signs: np.ndarray) -> Delays:
    """Time each trace against the wave that all nodes receive at its angle."""
    times, sizes, slopes = gathers.rays(errors)
    flat = gathers.flattened(times) * signs[:, None].astype("f4")
    angles = powers(slopes[None, ..., DEPTH] * gathers.velocity, 2).transpose(1, 2, 0)
    shapes = (angles * sizes[..., None]).reshape(-1, angles.shape[2])
    weights = flat.reshape(len(flat), -1) @ np.linalg.pinv(shapes, 1e-3).T
    wave = (weights @ shapes.T).reshape(flat.shape)
    cross, power = flat * wave.conj(), np.square(abs(wave))
    gains = np.maximum(cross.real.sum(axis=(0, 2)) / (power.sum(axis=(0, 2)) + 1e-30), 0.1)
    certainty = np.tensordot(gathers.omega**2, power, 1)
    late = -np.tensordot(gathers.omega, cross.imag, 1) / (certainty * gains[:, None] + 1e-30)
    # Water of another velocity delays every trace in proportion to its path.
    paths = times - (gathers.shares * errors[:, None, :3]).sum(axis=2)
    common = np.concatenate([angles, paths[..., None]], axis=2)
    return Delays(late, certainty / (power.sum() + 1e-30), slopes, common)


Seen = tuple[np.ndarray, np.ndarray]


def timed(
    gathers: Gathers, places: np.ndarray, steps: frozenset[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (node, 6) errors of nodes at (node, axis) `places`, the live ones, and depths."""
    errors, live = np.zeros((len(places), 6)), np.ones(len(places), bool)
    start, wanted = _focused(gathers, places), travel_times.groups(steps, places.shape[1])
    start[:, 0], match = _lags(gathers.beams(start), gathers.omega)
    depths = start[:, DEPTH].copy()
    if not (usual := np.median(abs(match))) >= _MATCH:
        return errors, live, depths
    heard = abs(match) > _MATCH * usual
    # Fewer than three nodes cannot tell which of them errs.
    judged = np.count_nonzero(heard) >= 3
    if "clocks" in steps and judged:
        # A node that lacks its near traces cannot be judged.
        live = heard | (gathers.values[:, :, :FEWEST].any(axis=0).mean(axis=1) < 0.5)
    gathers, start, signs = gathers.only(slice(None), heard), start[heard], np.sign(match[heard])
    for _ in range(4):
        start += _delays(gathers, start, signs).step()
        start[:, DEPTH] = np.maximum(start[:, DEPTH], _DEPTHS[0] / 2)
    delays = _delays(gathers, start, signs)
    if wanted and judged:
        total = replace(delays, late=delays.late + (delays.slopes * start[:, None]).sum(axis=2))
        errors[heard] = total.explained(wanted, places[heard])
    # Moveout tells a depth far less well than its time does, once the clock is taken as right.
    idle = (start - errors[heard])[:, None, :DEPTH] - np.median(start - errors[heard], 0)[:DEPTH]
    weights = delays.weights * delays.slopes[..., DEPTH]
    late = ((delays.slopes[..., :DEPTH] * idle).sum(axis=2) * weights).sum(axis=1)
    deeper = late / ((weights * delays.slopes[..., DEPTH]).sum(axis=1) + 1e-30)
    depths[heard] = np.maximum(start[:, DEPTH] + deeper, _DEPTHS[0] / 2)
    return errors, live, depths


def in_tile(source: Source, tile: Tile, acquisition: Acquisition, found: Estimates) -> Seen:
    """Return the (node, 6) errors of a tile's clocks and positions, and which nodes are live."""
    own, steps, axes = tile.own[0], acquisition.steps, acquisition.axes
    errors, live = np.zeros((len(own), 6)), np.ones(len(own), bool)
    few = min(len(own), len(found[Spectrum].examined), acquisition.sources // FEWEST * 3) < 3
    if few or not travel_times.groups(steps, len(axes)) or acquisition.geometry.sources is None:
        return errors, live
    # In their order on the map, so that the order of the input does not matter.
    order = np.argsort(acquisition.ranks[1][own])
    gathers = _read(source, own, acquisition, found).only(slice(None), order)
    places = acquisition.geometry.receivers[own[order]]
    errors[order], live[order], _ = timed(gathers, places @ axes.T, steps)
    return errors, live


def join(seen: list[Seen], acquisition: Acquisition, found: Estimates) -> Estimates:
    order = np.argsort(np.concatenate([tile.own[0] for tile in acquisition.bare_tiles]))
    errors, live = (np.concatenate(each)[order] for each in zip(*seen, strict=True))
    shifts = errors[:, 3 : 3 + len(acquisition.axes)] @ acquisition.axes
    late = Clocks(errors[:, :3], np.flatnonzero(~live).astype(np.int32))
    return found.plus(late, Positions(shifts, errors[:, DEPTH]))
