"""How well one receiver's gather obeys the water layer, as the field of a line or of a point.

Under a sea surface, `down = direct - z up` for each plane wave, with `z = exp(-2i kz depth)`.
With `P = down + up`, and `Q` the vertical velocity or else `down - up`, that is

    cos(a) (1 + z) P + h (1 - z) Q = 2 cos(a) direct,        a the angle from the vertical

Plane waves are the cosine transform over offset of a line source's gather, and the Hankel
transform of a point's. The wrong one misjudges both the ghost's strength and the direct wave's
fall with offset. The wavelet is free, and so are `h` and the guns' directivity, so nothing needs
calibrating. A gather runs over the shots, where the equation is exact for level layers. What
dips leave of it averages out over a few receivers.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special

from mdd_dask.backend.linalg import phasor
from mdd_dask.calibration.model.water import GUNS
from mdd_dask.preprocessing.sources.receiver_gathers import Gather, fading, interpolator

# In metres: the depths at which the direct wave is sought, a twentieth apart.
_DEPTHS = np.geomspace(15, 6000, 121)
# Frequencies with less than this share of the strongest one's energy may be noise.
_WEAK = 0.03
# The sines of the angles between which plane waves fade out. Flatter ones need endless offsets.
_STEEP = 0.55, 0.9
# In seconds: what is kept of a record after the ghost of its first arrival.
_AFTER = 1.0
# Per second: the damping of the records, which keeps their ends from wrapping around.
_DECAY = 0.4
# The most offsets at which the equation is judged, and the knots of a geophone's response.
_JUDGED, _KNOTS = 16, 4
# The samples over which the residual's power is averaged: a few periods. No part of it is taken as
# quieter than this share of the mean.
_WINDOW, _TRUSTED = 7, 0.03
# The most frequencies that are used, from the low end, which bounds the cost in deep water.
_MOST = 128
# The least `focus` of a direct wave. Random traces have 1, and under 2 along their best hyperbola.
_FOCUSED = 4.0
# In wavelengths: shorter offsets than this hold no plane wave.
_APERTURE = 2.0
# How far the depth by the moveout may be off: a share for the water's speed, and metres for the
# seabed's reflection.
_DOUBT = 0.04, 15.0


@dataclass(frozen=True)
class Arrival:
    """A direct wave from `depth` metres above, whose source peaks `fired` seconds into the record.

    It travels at `speed`. Most of its energy is in the `band`, in hertz, about the `centroid`.
    Its `focus` is the energy that stacks along it, over that of a mean trace.
    """

    depth: float
    speed: float
    fired: float
    band: tuple[float, float]
    centroid: float
    focus: float


def arrival(gather: Gather, dt: float, velocity: float) -> Arrival:
    """Return the hyperbola that stacks the first field of a `gather` best, in its first break."""
    samples = gather.traces.shape[2]
    size = scipy.fft.next_fast_len(2 * samples, real=True)
    near = np.argsort(gather.offsets, kind="stable")[:64]
    spectra, offsets = scipy.fft.rfft(gather.traces[0, near], size).T, gather.offsets[near]
    hertz, power = scipy.fft.rfftfreq(size, dt), np.square(abs(spectra[:, :8])).sum(axis=1)
    strong = np.flatnonzero(power >= _WEAK * power.max())
    bins = np.arange(max(strong[0], 1), max(strong[-1], 1) + 1)
    some = bins[:: -(-len(bins) // 24)]

    def beams(depths: np.ndarray, picks: np.ndarray) -> np.ndarray:
        paths = np.hypot(offsets, depths[:, None])
        sizes = (depths[:, None] / paths) ** 2
        sizes /= np.linalg.norm(sizes, axis=1, keepdims=True)
        delays = 2j * np.pi * hertz[picks, None, None] * (paths - depths[:, None]) / velocity
        return ((phasor(delays) * sizes.astype("f4")) @ spectra[picks, :, None])[..., 0]

    depth = _DEPTHS[np.square(abs(beams(_DEPTHS, some))).sum(axis=0).argmax()]
    finer = depth * np.linspace(0.95, 1.05, 11)
    stacked = np.square(abs(beams(finer, some))).sum(axis=0)
    depth, focus = (
        finer[stacked.argmax()],
        stacked.max() / np.square(abs(spectra[some])).mean(axis=1).sum(),
    )
    # Four samples for each of the record's: coarse ones would be off by much of a period.
    envelope = abs(scipy.fft.ifft(beams(np.array([depth]), bins)[:, 0], 4 * size))[: 4 * samples]
    centroid = float(hertz[bins] @ power[bins] / power[bins].sum())
    band = float(hertz[bins[0]]), float(hertz[bins[-1]])
    fired = float(envelope.argmax() * dt / 4 - depth / velocity)
    return Arrival(float(depth), velocity, fired, band, centroid, float(focus))


class Ghost:
    """The terms of the equation on one `gather`, whose samples lie `dt` seconds apart.

    Its shots are `step` metres apart, over a seabed that deepens by `slope` metres for each. The
    guns may form an `array`, whose strength changes with the angle.
    """

    array = True

    def __init__(
        self, gather: Gather, first: Arrival, dt: float, step: float, slope: float, pz: bool
    ) -> None:
        self.first, self.pz, self.sloping = first, pz, bool(slope)
        depth, speed, reach = first.depth, first.speed, gather.offsets.max()
        trip = 2 * depth / speed
        seconds = min(gather.traces.shape[2] * dt, max(first.fired, 0) + 1.5 * trip + _AFTER)
        time = dt * np.arange(round(seconds / dt))
        size = scipy.fft.next_fast_len(round((seconds + 1.2 * trip) / dt) + 1, real=True)
        # Above this, the shots alias the steep waves too.
        top = min(
            first.band[1], speed / (2 * _STEEP[1] * step), first.band[0] + _MOST / (size * dt)
        )
        hertz, highest = scipy.fft.rfftfreq(size, dt), 2 * np.pi * top / speed
        bins = np.flatnonzero((hertz >= first.band[0]) & (hertz <= top))
        wide = reach > _APERTURE * speed / first.centroid
        self.usable = len(bins) >= 2 * _KNOTS and wide and first.focus > _FOCUSED
        if not self.usable:
            return
        self.omega = 2 * np.pi * hertz[bins] - 1j * _DECAY
        edges = np.linspace(-1, 1, len(bins) + 2)[1:-1]
        knots = np.linspace(-1, 1, _KNOTS)
        self.hats = np.array([np.interp(edges, knots, each) for each in np.eye(_KNOTS)], "f4")
        lags = np.arange(len(bins)) / len(bins) * size * dt
        self.recorded = fading(lags, seconds - 0.25, seconds - 0.05).astype("f4")[:, None]

        # A record may begin within the direct wave, which then lacks what comes before.
        self.whole = (1 - fading(lags * first.centroid, 0.3, 0.8)) * (lags < seconds)
        self.cut = (first.fired + depth / speed) * first.centroid < 1

        self.radii = np.arange(0, reach, 1 / highest)
        self.taper = fading(self.radii / reach, 0.7, 1.0)
        self.k = np.arange(0, _STEEP[1] * highest, np.pi / (1.5 * reach + 2 * depth))
        farthest = min(0.6 * reach, 1.5 * depth + speed / first.centroid)
        self.judged = np.linspace(0, farthest, min(_JUDGED, int(farthest * highest / 2) + 3))

        # In shallow water the direct wave has a near field, of wavenumbers beyond the water's.
        limit = min(1.3 * highest + 2 / depth, 1.2 * np.pi / step)
        # The seabed's multiple has its apex up the slope, which a ghost from there accounts for.
        centres = 0, 4 * depth * slope
        regular = np.array([interpolator(abs(gather.legs - x), self.radii, limit) for x in centres])
        a, b = regular @ gather.traces[:, None, :, : len(time)] * np.exp(-_DECAY * time, dtype="f4")
        spectra = scipy.fft.rfft([a, b] if pz else [a + b, a - b], size)[..., bins]
        # (P or Q, centre, frequency, radius)
        self.spectra = (spectra * fading(abs(edges), 0.7, 1.0)).astype("c8").swapaxes(2, 3)


class Misfit:
    """What is left of a `ghost`'s equation for a `line` source or a point, in some water.

    The ghost comes from the `centre` 0 at the receiver or 1 up the slope, and a little from both.
    """

    def __init__(self, ghost: Ghost, line: bool, centre: int) -> None:
        self.ghost, self.line = ghost, line
        k, radii = ghost.k, ghost.radii
        wave = np.cos if line else scipy.special.j0

        def weights(points: np.ndarray) -> np.ndarray:
            # Trapezoids, with the correction at the origin that the Hankel transform needs.
            step = points[1]
            return step * (np.where(points, 1, 0.5) if line else np.maximum(points, step / 12))

        forward = wave(np.outer(radii, k)) * (weights(radii) * ghost.taper)[:, None]
        back = wave(np.outer(k, ghost.judged)) * weights(k)[:, None] * (2 / np.pi if line else 1)
        self.forward, self.back = forward.astype("c8"), back.astype("c8")
        self.waves = ghost.spectra[:, [0, centre, 1 - centre]] @ self.forward

    def __call__(
        self, depth: float, speed: float, surface: bool = True, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the (time, offset) residual over the size of the term in P, as real numbers.

        It is multiplied by the `weights` before it is made least.
        """
        ghost, k = self.ghost, self.ghost.k.astype("f4")
        k0 = (ghost.omega[:, None] / speed).astype("c8")
        sines = np.minimum(k / k0.real, _STEEP[1])
        cosines = np.sqrt(1 - sines**2)
        steep, squares = fading(sines, *_STEEP) * cosines, np.square(k / k[-1])
        z = phasor(np.complex64(-2j * depth) * (k0.real * cosines + 1j * k0.imag / cosines))
        z *= surface
        # Separated fields have h = cos(a) in the water, and a faster fall below the seabed.
        p, q = self.waves[0] * steep, self.waves[1] * (steep / cosines if ghost.pz else steep)
        terms = [p[0] + z * p[1], q[0] - z * q[1]]
        # Dips change the ghost, but not that of the vertical wave.
        terms += [z * each for f in (p, q) for each in (f[1] * squares, f[1] - f[2])]
        terms += [] if ghost.pz else [terms[1] * sines**2]
        sides = scipy.fft.fft(
            scipy.fft.ifft(np.array(terms) @ self.back, axis=1) * ghost.recorded, axis=1
        )

        paths = np.hypot(ghost.radii, depth + np.array([[[-GUNS]], [[GUNS]]])).astype("f4")
        sent = phasor(-1j * k0 * paths) * _envelope(k0 * paths, self.line)
        direct = ((sent[0] - surface * sent[1]) @ self.forward) * steep
        # An array, the guns' depth and a misplaced receiver all act as an even function of k.
        direct, lobe = np.array([direct, direct * squares * ghost.array]) @ self.back
        if weights is None and ghost.cut:
            weights = ghost.whole.repeat(2 * len(ghost.judged))
        return _left(sides, direct, lobe, ghost.hats if ghost.pz else None, weights)


def _envelope(kr: np.ndarray, line: bool) -> np.ndarray:
    """Return what multiplies `exp(-i k r)`. For a line it is near Hankel's from `k r = 1` on."""
    return 1 / np.sqrt(kr - 0.25j) if line else 1 / kr


def _left(
    sides: np.ndarray,
    direct: np.ndarray,
    lobe: np.ndarray,
    hats: np.ndarray | None,
    weights: np.ndarray | None,
) -> np.ndarray:
    """Fit the wavelet and all real factors to (term, frequency, offset) `sides`.

    `h` is real, or with `hats` complex and smooth in frequency. The terms of dips hold `h`, and the
    `lobe` holds the wavelet, so they are fitted in a second pass.
    """
    norms = np.linalg.norm(direct, axis=1, keepdims=True) + 1e-30
    direct, (p, q) = direct / norms, sides[:2]
    shapes = np.ones((1, len(p)), "f4") if hats is None else np.vstack([hats, 1j * hats])
    columns = np.array([p, *(shapes[..., None] * q), *sides[6:]], "c8")

    def in_time(spectra: np.ndarray) -> np.ndarray:
        return scipy.fft.ifft(spectra, axis=1, norm="ortho").reshape(len(spectra), -1)

    # Weights in time tie the frequencies of the wavelet together. Without them, each stands alone.
    if weights is not None:
        weighed = in_time(np.eye(len(p), dtype="f4")[..., None] * direct) * weights[::2].astype(
            "f4"
        )
        gram = (weighed.conj() @ weighed.T).astype(complex)
        gram += 1e-5 * gram.diagonal().mean() * np.eye(len(gram))
        finder = np.linalg.inv(gram).astype("c8") @ (weighed.conj() * weights[::2].astype("f4"))

    def fit(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if weights is None:
            wavelets = (columns * direct.conj()).sum(axis=2, keepdims=True)
        else:
            wavelets = (in_time(columns) @ finder.T)[..., None]
        apart = in_time(columns - wavelets * direct).view("f4").astype(float)
        rows = apart if weights is None else apart * weights
        normal = rows[1:] @ rows[1:].T
        normal += np.diag(1e-6 * normal.diagonal() + 1e-12 * (rows[0] @ rows[0]) + 1e-300)
        factors = np.append(1, -np.linalg.solve(normal, rows[1:] @ rows[0]))
        return factors @ rows, factors, np.tensordot(factors, wavelets, 1)

    _, factors, wavelet = fit(columns)
    h = (factors[1 : 1 + len(shapes)] @ shapes)[:, None]
    more = [*(sides[2:4] - h * sides[4:6]), lobe * wavelet / norms]
    return fit(np.array([*columns, *more], "c8"))[0] / (np.linalg.norm(p) + 1e-30)


def _refined(misfit: Misfit, water: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least residual near some `water`, and that water: seconds deep, and log speed."""
    nudges = np.array([0.01 / misfit.ghost.first.centroid, 1e-3])

    def left(water: np.ndarray) -> np.ndarray:
        return _in_water(misfit, water, None)

    best, usual = left(water), np.log(misfit.ghost.first.speed)
    for _ in range(4):
        slopes = np.array([left(water + each) - best for each in np.diag(nudges)])
        steps = np.linalg.lstsq(slopes.T, -best, rcond=1e-3)[0]
        # No step may pass a twentieth of a period, or 3% of the speed.
        moved = water + nudges * steps / max(1, abs(steps / [5, 30]).max())
        # In very shallow water, either kind passes for the other at a speed that no sea has.
        moved[1] = np.clip(moved[1], usual - _DOUBT[0], usual + _DOUBT[0])
        if moved[0] <= 0 or (tried := left(moved)) @ tried >= best @ best:
            break
        water, best, settled = moved, tried, tried @ tried > 0.9 * (best @ best)
        if settled:
            break
    return best, water


def _in_water(misfit: Misfit, water: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return misfit(water[0] * np.exp(water[1]), np.exp(water[1]), True, weights)


def _weights(ghost: Ghost, both: np.ndarray) -> np.ndarray:
    """Return one over the noise of each sample, which is what `both` residuals have there.

    Scholte waves, other shots and dipping events spoil some times and offsets, and spare others.
    """
    power = np.square(both).reshape(2, len(ghost.omega), -1, 2).sum(axis=3)
    power *= ghost.whole[:, None]
    power = scipy.ndimage.uniform_filter(power, (1, _WINDOW, 3), mode="nearest").min(axis=0)
    return (ghost.whole[:, None] / np.sqrt(power + _TRUSTED * power.mean() + 1e-30)).repeat(2)


def residuals(ghost: Ghost) -> tuple[np.ndarray, float]:
    """Return the (line or point, sample) residuals over their noise, and the least share left."""
    first, speed = ghost.first, ghost.first.speed
    # The ghost's phase turns by a quarter of a cycle from one depth to the next.
    wavelength, doubt = (
        speed / min(first.centroid, ghost.omega[-1].real / (2 * np.pi)),
        _DOUBT[0] * first.depth + _DOUBT[1],
    )
    step = min(wavelength, first.depth) / 8
    # In shallow water the multiples follow the direct wave closely, and flatten its moveout.
    less = max(doubt, 0.6 * first.depth * (first.depth < 1.5 * wavelength))
    depths = first.depth + step * np.arange(-(less // step) - 1, doubt // step + 2)
    depths = np.unique(np.maximum(depths, 1.5 * GUNS))
    lines = [Misfit(ghost, True, centre) for centre in range(1 + ghost.sloping)]
    left = np.array([[np.square(each(depth, speed)).sum() for depth in depths] for each in lines])
    centre, best = np.unravel_index(left.argmin(), left.shape)
    pair = lines[centre], Misfit(ghost, False, int(centre))
    starts = [(left[centre, best], 0, depths[best])]
    starts += [
        (np.square(pair[1](each, speed)).sum(), 1, each)
        for each in depths[left[centre].argsort()[:4]]
    ]

    def refined(kind: int, depth: float) -> tuple[np.ndarray, np.ndarray]:
        """Refine the better kind from its `depth`, and the other from where that ends."""
        own = _refined(pair[kind], np.array([depth / speed, np.log(speed)]))
        fits = own, _refined(pair[1 - kind], own[1])
        return np.array([fits[kind][0], fits[1 - kind][0]]), np.array(
            [fits[kind][1], fits[1 - kind][1]]
        )

    both, waters = refined(*min(starts)[1:])
    least = np.square(both).sum(axis=1).min()
    # Modelled records may have no sea surface. A dipole then spreads as a point would.
    if 2 * min(np.square(each(first.depth, speed, False)).sum() for each in pair) < least:
        return both, np.inf
    weights = np.ones(both.shape[1])
    for _ in range(2):
        weights = _weights(ghost, both / np.where(weights, weights, 1))
        both = np.array([_in_water(*each, weights) for each in zip(pair, waters, strict=True)])
    return both, float(least)
