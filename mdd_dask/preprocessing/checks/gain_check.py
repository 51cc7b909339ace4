"""Refuse P and Vz that were given a gain in time, which no header tells of.

Whatever the ground, each plane wave of a node's gather obeys, with `g = exp(-2 i kz z)`,

    (1 + g) P + a (1 - g) Vz / cos = s sin(kz d) exp(-i kz z) / kz

where `z` is the depth of the node and `d` that of the guns. The response `a` of Vz and the
signature `s` are free at each frequency. A gain breaks this twice: the direct wave fades too slowly
with offset, and the sea surface returns more than it got. But the pattern of a gun array mimics
the first, and undoing any gain hides late noise. So a gain must explain more than either of these.

This is a quick look before anything is calibrated, at the mean of each gather over its azimuths.
"""

from typing import NamedTuple

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.options.conditioning import Cleaning
from mdd_dask.options.reading import Reading, option
from mdd_dask.preprocessing.checks import arrivals
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.positions import from_middle, line_order, nearest
from mdd_dask.survey.wavefield import Wavefield

# The gains `t^power exp(rate t)` that are tried, with the rate in nepers a second. The first is no
# gain, and the largest power and rate are no minimum.
_POWERS, _RATES = np.arange(0, 3.1, 0.25), np.arange(0.25, 2.6, 0.25)
_GAINS = np.array([*((each, 0) for each in _POWERS), *((0, each) for each in _RATES)])
# So many central nodes are looked at, with so few to so many shots, at so many frequencies.
_NODES, _SHOTS, _FREQUENCIES = 3, (24, 600), 8
# A gather reaches this many depths, and so few to so many wavelengths, which bound the cost. Its
# outer part is tapered and breaks the relation, which is tested within this share.
_DEPTHS, _WAVELENGTHS, _INNER = 3.7, (8, 20), 0.55
# In hertz: a wide gather lowers the band no further, since air guns give little below.
_LOW = 10.0
# The band lies between these shares of the energy.
_BAND = 0.02, 0.7
# Records are damped by so many nepers over their length, to hide their ends.
_DAMPING = 3.0
# The nodes must agree on the power, and on the rate, to within this.
_AGREED = 0.5
# Depths are sought so many steps each way, in which the ghost turns by so many radians.
_SOUGHT, _TURN = 20, 0.3
# The sine of the flattest wave that is tested.
_FLATTEST = 0.92
# A record begins within the direct wave if its first sample has this share of its peak.
_BEGUN = 0.1
# In metres: the usual depth of air guns.
_GUNS = 8.0
# In dB: undoing a gain must halve what a rival leaves, and leave under a hundredth of the pressure.
_CLEARLY, _EXPLAINED = 3.0, -20.0


class Misfits(NamedTuple):
    """The dB left unexplained with the best `power` or `rate` undone, and by two rivals.

    These have no gain. One has any pattern of the guns, and the other damps late noise as much.
    """

    power: float
    rate: float
    undone: float
    patterned: float
    damped: float


def check(p: Wavefield, vz: Wavefield, reading: Reading, cleaning: Cleaning) -> list[str]:
    """Refuse a gain that clearly beats both rivals at each node. A narrower win earns a note.

    The verdict reads that note.
    """
    if reading.time_gain is not None or not (arrivals.can_pick(p) and arrivals.can_pick(vz)):
        return []
    assert p.sources is not None and p.receivers is not None
    guns = _GUNS if p.source_depths is None else float(np.median(p.source_depths))
    central, seen = from_middle(p.receivers, p.sources), []
    # Nodes that lie apart have other shots above them, so a few bad ones cannot mislead all.
    for node in central[np.unique(np.linspace(0, 0.6 * len(central), _NODES).astype(int))].tolist():
        if found := misfits(p, vz, node, guns, cleaning.water_velocity or arrivals.WATER):
            inside = 0 < found.power < _POWERS[-1] or 0 < found.rate < _RATES[-1]
            if not (inside and found.undone < _EXPLAINED):
                return []
            seen.append(found)
    if not seen:
        return []
    powers, rates, undone, *rivals = np.transpose(seen)
    least, most = np.sort(np.array(rivals) - undone, axis=0).min(axis=1)
    if not (least > 0 and most > _CLEARLY and np.ptp(powers + rates) <= _AGREED):
        return []
    law = f"t^{powers[0]:g}" if powers[0] else f"exp({rates[0]:g} t)"
    text = (
        f"The samples {'seem to' if least > _CLEARLY else 'may'} hold a time gain, such as a "
        "correction for spreading: the direct wave and its echoes fade too slowly, by about "
        f"{law}. MDD needs true amplitudes. Export the records without the gain, or pass an exact "
        f"power of time as {option('time_gain')} to have it undone. If there is none, "
        "pass 0 there."
    )
    if least > _CLEARLY:
        raise InputError(text)
    return [text]


def misfits(
    p: Wavefield, vz: Wavefield, node: int, gun_depth: float, velocity: float
) -> Misfits | None:
    """Return what the gather of a `node` shows, if it can tell."""
    assert p.sources is not None
    offsets, column = arrivals.distances(p, node), np.array([node])
    near = np.argsort(offsets, kind="stable")
    if len(near) < _SHOTS[0] or not (depth := _depth(p, node, velocity)):
        return None
    places, wide = p.sources[near[: _SHOTS[1]]], min(_DEPTHS * depth, offsets.max())
    # Shots must lie well within half a wavelength of each other.
    step = float(np.median(nearest(np.unique(places, axis=0))[0]))
    most = min(velocity / step / 2.6, max(_WAVELENGTHS[1] * velocity / wide, _LOW))
    if (hertz := _band(p, np.sort(near[:8]), column, most)) is None:
        return None
    reach = max(wide, _WAVELENGTHS[0] * velocity / hertz.mean())
    near = near[offsets[near] <= min(reach, _WAVELENGTHS[1] * velocity / hertz[-1])]
    if len(near) < _SHOTS[0]:
        return None
    shots = np.sort(near[spread(len(near), _SHOTS[1])])
    traces = [each.samples.select(shots, column).read()[:, 0].astype(float) for each in (p, vz)]
    live = np.logical_and(*(t.any(axis=1) & np.isfinite(t).all(axis=1) for t in traces))
    if live.sum() < _SHOTS[0] or any(_clipped(each[live]) for each in traces):
        return None
    # A power of time leaves nothing at the first sample. Undoing one there would explain anything.
    if abs(traces[0][live, 0]).max() > _BEGUN * abs(traces[0][live]).max():
        return None
    line = line_order(p.sources[shots]) is not None
    gather = _Gather(offsets[shots[live]], 2 * np.pi * hertz, velocity, gun_depth, line)
    gather.hold([each[live] for each in traces], (p, vz), depth)
    undone = gather.left(_GAINS, _GAINS[0])
    best = _GAINS[undone.argmin()]
    damped = gather.left(_GAINS[:1], best)[0]
    return Misfits(best[0], best[1], undone.min(), gather.patterned, damped)


def _clipped(traces: np.ndarray) -> bool:
    """Return whether several times share the peak. That mimics a gain, which would part them."""
    size = np.abs(traces)
    return bool(np.count_nonzero((size == size.max()).any(axis=0)) > 1)


def _depth(p: Wavefield, node: int, velocity: float) -> float:
    """Return the depth as stated, or else as the moveout of the direct wave gives it, or 0."""
    if p.receiver_depths is not None and p.receiver_depths[node] > 0:
        return float(p.receiver_depths[node])
    assert p.dt is not None
    offsets = arrivals.distances(p, node)
    near = np.argsort(offsets, kind="stable")[: 2 * _SHOTS[1]]
    shots = near[np.unique((np.linspace(0, 1, _SHOTS[0]) ** 2 * 0.6 * len(near)).astype(int))]
    envelopes = np.abs(arrivals.analytic(p, shots, node))
    # Under a gain, the echoes may outshine the direct wave.
    fading = 1 / (0.1 + np.linspace(0, 1, envelopes.shape[1])) ** 2
    picks = p.dt * arrivals.onsets(envelopes * fading)
    if (live := np.isfinite(picks)).sum() < _SHOTS[0] / 4:
        return 0.0
    depths = np.geomspace(15, 6000, 600)[:, None]
    late = picks[live] - np.hypot(offsets[shots[live]], depths) / velocity
    return float(depths[np.abs(late - np.median(late, axis=1)[:, None]).mean(axis=1).argmin(), 0])


def _band(p: Wavefield, shots: np.ndarray, nodes: np.ndarray, most: float) -> np.ndarray | None:
    """Return some hertz up to `most` within the signal of the nearest `shots`."""
    traces = np.nan_to_num(p.samples.select(shots, nodes).read(), posinf=0, neginf=0).astype(float)
    # Differences keep swell from drawing the band down.
    energy = np.square(np.abs(np.fft.rfft(np.diff(traces)))).sum(axis=(0, 1)).cumsum()
    hertz = np.fft.rfftfreq(traces.shape[2] - 1, p.dt or 0)
    low, high = hertz[np.searchsorted(energy, energy[-1] * np.array(_BAND))]
    high = min(high, most)
    return np.linspace(min(low, high / 2), high, _FREQUENCIES) if low else None


def _ramp(x: np.ndarray) -> np.ndarray:
    return np.asarray(np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2)


class _Gather:
    """The way from traces at `offsets` to plane waves at some `omega`, and back to the node."""

    def __init__(
        self, offsets: np.ndarray, omega: np.ndarray, velocity: float, gun_depth: float, line: bool
    ) -> None:
        from scipy.special import j0

        self.omega, self.velocity, self.gun_depth = omega, velocity, gun_depth
        wave, reach, top = np.cos if line else j0, offsets.max(), omega[-1] / velocity
        # Uneven shots are fitted with waves, some of them evanescent, and taken to even radii.
        radii = np.arange(0.5, 1.25 * top * reach) / (1.25 * top)
        smooth = np.arange(0, 1.25 * top, np.pi / (1.5 * reach))
        basis = wave(np.outer(offsets, smooth))
        normal = basis.T @ basis
        fitted = np.linalg.solve(normal + 1e-4 * np.diag(normal.diagonal()), basis.T)
        # The ghost of a wave lands further out, and must not wrap around.
        self.wavenumbers = np.arange(0.5, 3 * top * reach / np.pi) * np.pi / (3 * reach)
        areas, cells = (np.ones_like(each) if line else each for each in (radii, self.wavenumbers))
        waves = wave(np.outer(self.wavenumbers, radii))
        tapered = waves * areas * _ramp((1 - radii / reach) / 0.3)
        self.forward = tapered @ wave(np.outer(radii, smooth)) @ fitted
        view = np.sqrt(areas) * _ramp(2.5 * (1 - radii / (_INNER * reach)))
        self.back = (waves.T * cells * view[:, None])[view > 0]

    def hold(self, traces: list[np.ndarray], fields: tuple[Wavefield, ...], depth: float) -> None:
        """Take the (shot, time) `traces` of both `fields`, and seek their ghost about a `depth`."""
        self.waves = [self.forward @ (each / np.abs(each).max()) for each in traces]
        self.times = [f.t0 + (f.dt or 0) * np.arange(f.samples.shape[2]) for f in fields]
        self.arrival = depth / self.velocity
        steps = np.arange(-_SOUGHT, _SOUGHT + 1) * _TURN * self.velocity / (2 * self.omega[-1])
        depths = depth + steps[steps > -depth]
        # A strong gain hides the true depth, so that is also sought with the middle power undone.
        left = self._left(np.array([[0, 0], [_POWERS.mean(), 0]]), 0.0, depths[:, None], patterns=2)
        self.patterned = float(left[:, 0].min())
        close = depths[left.argmin(axis=0), None] + steps[_SOUGHT - 2 : _SOUGHT + 3]
        self.depths = np.unique(close.round(6))[:, None]

    def left(self, gains: np.ndarray, damped_as: np.ndarray) -> np.ndarray:
        """Return the dB of P that are left with each of the `gains` undone, at its best depth."""
        span = np.ptp(self.times[0]) / _DAMPING
        more = damped_as @ [np.log1p(span / self.arrival) / span, 1]
        return np.asarray(self._left(gains, more, self.depths, patterns=1).min(axis=0))

    def _left(
        self, gains: np.ndarray, more: float, depths: np.ndarray, patterns: int
    ) -> np.ndarray:
        """Return (depth, gain) dB, with `more` damping per second and so many `patterns`."""
        omega = self.omega[:, None] - 1j * (_DAMPING / np.ptp(self.times[0]) + more)
        powers, rates = gains.T[..., None, None]
        p, vz = (
            (np.maximum(t, t[1] - t[0]) ** -powers * np.exp(-rates * t) * np.exp(-1j * omega * t))
            @ waves.T
            for waves, t in zip(self.waves, self.times, strict=True)
        )
        k = omega / self.velocity
        kz = -1j * np.sqrt(self.wavenumbers**2 - k**2)
        down = np.exp(-1j * kz * depths[..., None, None])
        direct = down * np.sin(kz * self.gun_depth) / kz
        terms = [direct * (kz / k) ** (2 * n) for n in range(patterns)]
        terms += [(1 - down**2) * vz * k / kz, (1 + down**2) * p]
        steep = _ramp(3 * (1 - self.wavenumbers / k.real / _FLATTEST))
        seen = (np.stack(np.broadcast_arrays(*terms), axis=-2) * steep[:, None]) @ self.back.T
        upper = np.asarray(np.linalg.qr(seen.swapaxes(-1, -2), mode="r"))
        last = np.square(np.abs(upper[..., -1]))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(10 * np.log10(last[..., -1] / last.sum(axis=-1)).mean(axis=-1))
