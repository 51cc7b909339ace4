"""Turn the records of point sources into those of the line sources that a 2D solve needs.

A line is a row of points, so over level layers its field at the offset `x` is the Abel transform

    p_line(x, t) = 2 integral_0^inf p_point(sqrt(x^2 + y^2), t) dy

which needs no wavelet and no velocity. On real gathers it would smear bad traces and distort dips.
So it is taken of the line's mean gather only, and calibrates two things that act trace by trace:
the gain that stationary phase gives, and a filter for each offset that supplies what the gain
lacks of the near field, the bubble and the waves that the water guides. The filter `sqrt(i omega)`
that is left over is the same in both fields, and cancels.
"""

from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.ndimage

from mdd_dask.preprocessing.sources.receiver_gathers import Gather, fading, interpolator
from mdd_dask.preprocessing.sources.spreading import Arrival
from mdd_dask.survey.fourier import PointSource, Sampling

# The share of their energy by which the fields then differ from a line's. One gain serves both
# reflections and multiples of the water, whose amplitudes it misses by 15 to 20%.
INEXACT = 0.03
# The radians of the shortest wave from one offset of the filters to the next, and the most offsets.
_PHASE_STEP, _MOST = 0.5, 400
# The most that the mean speed of the ground is taken to be, over that of the water.
_FASTEST = 2.0
# In seconds: a few periods, over which the integral is compared with the gain. It counts not at
# all below the first correlation, and in full above the second.
_WINDOW, _COHERENT = 0.2, (0.8, 0.95)
# The cycles that a wave must turn through along y: from the first the integral begins to hold.
_CYCLES = 0.5, 1.5
# In seconds after the direct wave: its bubble has died down by then.
_BUBBLE = 0.45
# A filter fades where the mean gather has less than this share of its usual power.
_NOTCH = 0.01
# The relative error of a response whose integrals stop after one cycle, over modelled layers.
_CUT_SHORT = 0.06


def inexact(reach: float, hertz: np.ndarray, speed: float, seconds: float) -> np.ndarray:
    """Return the share of the later arrivals that the correction gets wrong, at each of `hertz`.

    The integral over y ends at the `reach` of the offsets, in metres. A reflection at `seconds`,
    through ground of this `speed`, has by then turned through `reach^2 f / (2 speed^2 t)` cycles.
    As with any stationary phase, the error of stopping there falls as one over those.
    Where the integral tells nothing, the gain alone is `INEXACT`.
    """
    cycles = reach**2 * hertz / (2 * speed**2 * seconds + 1e-30)
    return np.asarray(np.minimum(np.square(_CUT_SHORT / (cycles + 1e-9)), INEXACT))


def _abel(radii: np.ndarray) -> np.ndarray:
    """Return the matrix of the integral over even `radii`, tapered over the outer half of y."""
    count, step = len(radii), radii[1]
    y, halves = radii + step / 2, np.sqrt(np.maximum(radii[-1] ** 2 - radii**2, step**2))
    weights = 2 * step * fading(y / halves[:, None], 0.5, 1.0)
    places = np.minimum(np.hypot(radii[:, None], y) / step, count - 1.001)
    cells = (count * np.arange(count)[:, None] + places.astype(int)).ravel()
    upper = (weights * (places % 1)).ravel()
    both = np.append(cells, cells + 1), np.append(weights.ravel() - upper, upper)
    return np.bincount(*both, count**2).reshape(count, count).astype(np.float32)


def _ratios(
    gained: np.ndarray, exact: np.ndarray, held: np.ndarray, window: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (field, time) ratio of `exact` to `gained` gathers, and how far to trust it.

    They differ in amplitude alone, but for events that come in from beyond the spread or alias.
    """
    pairs = (gained, exact), (gained, gained), (exact, exact)
    sums = np.array([(a * b * held).sum(axis=1, dtype=float) for a, b in pairs])
    cross, first, second = scipy.ndimage.uniform_filter1d(sums, window) + 1e-100
    coherent = 1 - fading(cross / np.sqrt(abs(first * second)), *_COHERENT)
    return cross / first, coherent


def _faster(ratios: np.ndarray, sound: np.ndarray, since: np.ndarray, first: Arrival) -> float:
    """Return the speed of the ground over the water's, by the `sound` (field, time) `ratios`.

    The water's own multiples have a ratio of 1, so the larger ones are those of the reflections.
    """
    late = since > first.depth / first.speed + _BUBBLE
    shares = PointSource(first.depth, first.speed, np.sqrt(2)).gain(since, np.zeros(1)) ** 2 - 1
    squares = 1 + (ratios**2 - 1)[sound & late] / shares.repeat(2, axis=0)[sound & late]
    return float(np.sqrt(np.quantile(squares, 0.8).clip(1, _FASTEST**2))) if len(squares) else 1.0


def fit(gather: Gather, first: Arrival, start: float, sampling: Sampling) -> Sampling:
    """Return `sampling`, which has its `shot_time`, with what turns `gather` into a line's.

    The gather holds the traces of many receivers, which begin at `start` seconds.
    """
    assert sampling.dt is not None and sampling.shot_time is not None
    offsets, speed, samples = gather.offsets, first.speed, gather.traces.shape[2]
    highest = 2 * np.pi * sampling.frequencies[-1] / speed
    radii = np.arange(0, offsets.max(), step := _PHASE_STEP / highest)[:_MOST]
    if len(radii) < 8:
        return sampling
    inside = offsets < radii[-1]
    traces, offsets = gather.traces[:, inside], offsets[inside]
    gap = float(np.quantile(np.diff(np.unique(offsets.round(1)), prepend=0), 0.9)) + 1e-3
    mean = (
        interpolator(offsets, radii, min(1.3 * highest + 2 / first.depth, 1.2 * np.pi / gap))
        @ traces
    )

    size = scipy.fft.next_fast_len(2 * samples, real=True)
    root = np.sqrt(1j * scipy.fft.rfftfreq(size, sampling.dt)).astype("c8") / speed
    exact = scipy.fft.irfft(scipy.fft.rfft(_abel(radii) @ mean, size) * root, size)[..., :samples]

    time = start + sampling.dt * np.arange(samples)
    since = np.maximum(time - sampling.shot_time, sampling.dt)
    cycles = (radii[-1] ** 2 - radii[:, None] ** 2) * first.centroid / (2 * speed**2 * since)
    held = (1 - fading(cycles, *_CYCLES)) * fading(radii / radii[-1], 0.5, 0.85)[:, None]
    plain = replace(sampling, decay=0.0).gain(time)

    ratios, coherent = _ratios(mean * plain, exact, held, round(_WINDOW / sampling.dt) + 1)
    held = held * coherent[:, None]
    faster = _faster(ratios, (coherent > 0.5) & (held.max(axis=1) > 0.5), since, first)
    source = PointSource(first.depth, speed, faster)

    def spectra(fields: np.ndarray) -> np.ndarray:
        damped = fields * np.exp(-sampling.decay * time, dtype="f4")
        return scipy.fft.rfft(damped, sampling.nfft)[..., : sampling.bins.stop]

    gains = plain * source.gain(time - sampling.shot_time, radii)
    gained, lacking = spectra(mean * gains), spectra((exact - mean * gains) * held.astype("f4"))
    cells, share = (offsets / step).astype(int), (offsets / step % 1).astype("f4")[:, None]
    scatter = np.zeros(gained.shape, np.float32)
    for own, usual, out in zip(traces, mean, scatter, strict=True):
        apart = (own - usual[cells] * (1 - share) - usual[cells + 1] * share) * gains[cells]
        np.add.at(out, cells, np.square(abs(spectra(apart))))
    folds = np.bincount(cells, minlength=len(radii)).astype("f4")[None, :, None]
    scatter, folds = (
        scipy.ndimage.gaussian_filter1d(e, 2 * gap / step + 2, 1) for e in (scatter, folds)
    )
    # Wiener's filter: it does nothing where the traces are unlike their mean, as on a slope.
    power = np.square(abs(gained)) + scatter / (folds + 1e-3)
    power += _NOTCH * power.mean(axis=1, keepdims=True) + np.finfo("f4").tiny
    aliased = fading(sampling.axis[: sampling.bins.stop] * 2 * gap / speed, 1.0, 1.4)
    filters = (1 + lacking * gained.conj() / power * aliased).astype(np.complex64)
    source = replace(source, step=float(step), filters=filters)
    return replace(sampling, sediment_speed=round(speed * source.faster), point_source=source)
