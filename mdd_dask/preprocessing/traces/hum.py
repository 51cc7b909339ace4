"""The step `hum`: subtract steady tones, such as that of the mains, from every trace.

A notch would cut the signal too. Here each trace's tones are fitted where it is quiet.
"""

import numpy as np
import scipy.fft

from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.preprocessing.estimates import Outcomes, Values, counted

# The windows in which the power of a trace is measured, the most tones (the mains and three
# harmonics), and how many times finer than the spectrum a tone is sought.
_WINDOWS, _MOST_TONES, _PADDING = 16, 4, 8
# No window counts as quieter than this share of its trace's power. Weaker hum does no harm.
_QUIET = 1e-4
# Swell is slower than this many cycles in a record.
_SLOWEST = 8
# A term is fitted only if it is this loud beside the rest of its trace, where that is quiet.
_CLEAR = 0.2


def _running_mean(values: np.ndarray, length: int) -> np.ndarray:
    # Importing it is 3% of a small run, which need not look for hum.
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(values, length)


def _weights(traces: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return one over the local power of (trace, time) `traces`."""
    length = max(traces.shape[1] // _WINDOWS, 1)
    return 1 / (abs(_running_mean(np.square(traces), length)) + floor)


def _faint(amplitudes: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return which (trace, term) `amplitudes` would take more signal than hum out of a trace."""
    steady, alone = (np.diagonal(each, 0, 1, 2) for each in (normal, np.linalg.inv(normal)))
    half = amplitudes.shape[1] // 2
    power = np.square(amplitudes) * np.hstack([steady[:, :half], 1 / alone[:, half:]])
    of_pairs = power.reshape(len(power), 2, 2, -1).sum(axis=2, keepdims=True)
    return (of_pairs < _CLEAR).repeat(2, axis=2).reshape(power.shape)


def remove(traces: np.ndarray, tones: tuple[float, ...], dt: float) -> np.ndarray:
    """Return (..., time) `traces` less their `tones`, in hertz, which may wander a little."""
    samples = traces.shape[-1]
    flat = traces.reshape(-1, samples)
    sizes = np.abs(flat).max(axis=1, keepdims=True) + np.float32(1e-37)
    flat, phase = flat / sizes, 2 * np.pi * dt * np.outer(tones, np.arange(samples))
    waves = np.vstack([np.cos(phase), np.sin(phase)])
    waves = np.vstack([waves, waves * np.linspace(-1, 1, samples)]).astype("f4")
    pairs, count = (waves[:, None] * waves).reshape(-1, samples).T, len(waves)
    floor, rest = _QUIET * np.square(flat).mean(axis=1, keepdims=True) + np.float32(1e-12), flat
    for _ in range(3):
        weights = _weights(rest, floor)
        normal = (weights @ pairs).reshape(-1, count, count).astype(float)
        normal += 1e-5 * normal[:, :1, :1] * np.eye(count)
        heard = ((weights * flat) @ waves.T)[..., None]
        amplitudes = np.linalg.solve(normal, heard)[..., 0]
        rest = flat - amplitudes.astype("f4") @ waves
    ridge = 1e9 * normal[:, :1, :1] * _faint(amplitudes, normal / samples)[:, None] * np.eye(count)
    rest = flat - np.linalg.solve(normal + ridge, heard)[..., 0].astype("f4") @ waves
    return (rest * sizes).reshape(traces.shape)


def _steady(traces: np.ndarray, weights: np.ndarray, wave: np.ndarray) -> bool:
    """Return whether a tone is as loud in each third of the records. The water's ringing fades."""
    edges = np.arange(3) * len(wave) // 3
    heard, total = (np.add.reduceat(each, edges, 1) for each in (traces * weights * wave, weights))
    amplitudes = heard / total
    shared = (amplitudes * (amplitudes[:, -1:].conj() * total.min(axis=1, keepdims=True))).sum(0)
    return bool((abs(shared - shared[-1]) < abs(shared[-1]) / 2).all())


def _strongest(field: np.ndarray, dt: float) -> float | None:
    """Return the tone that explains most of some receiver's (shot, receiver, time) traces."""
    shots, _, samples = field.shape
    flat = (field / (np.abs(field).max(axis=2, keepdims=True) + np.float32(1e-37))).reshape(
        -1, samples
    )
    weights = _weights(
        flat, _QUIET * np.square(flat).mean(axis=1, keepdims=True) + np.float32(1e-12)
    )
    weighed, size = weights * flat, scipy.fft.next_fast_len(2 * samples, real=True)
    weighed /= np.sqrt(weights.sum(axis=1) * samples / 2, dtype="f4")[:, None]
    weighed = weighed.reshape(shots, -1, samples)
    shares = np.square(abs(scipy.fft.rfft(weighed, size))).mean(axis=0)
    # A tone stands out from the frequencies around it, as ringing does not.
    around = _running_mean(shares, 4 * _WINDOWS + 1)
    excess = (shares - 3 * around)[:, 2 * _SLOWEST : -1]
    if not excess.size or not improves_fit(1, 1 - excess.max()):
        return None
    receiver, place = np.unravel_index(excess.argmax(), excess.shape)
    tried = (place + 2 * _SLOWEST + np.linspace(-1, 1, 8 * _PADDING + 1)) / (size * dt)
    waves = np.exp(2j * np.pi * dt * np.outer(np.arange(samples), tried))
    best = np.square(abs(weighed[:, receiver] @ waves)).sum(axis=0).argmax()
    traces, weights = (each.reshape(weighed.shape)[:, receiver] for each in (flat, weights))
    return round(float(tried[best]), 3) if _steady(traces, weights, waves[:, best]) else None


def find(fields: list[np.ndarray], dt: float) -> tuple[float, ...]:
    """Return the tones, in hertz, on any receiver of (shot, receiver, time) `fields`."""
    tones: tuple[float, ...] = ()
    for field in fields:
        while len(tones) < _MOST_TONES:
            tone = _strongest(remove(field, tones, dt) if tones else field, dt)
            if tone is None or any(abs(tone - old) * dt * field.shape[2] < 1 for old in tones):
                break
            tones += (tone,)
    return tones


def outcomes(values: Values) -> Outcomes:
    if "hum_tones" not in values:
        return {}
    count = int(values["hum_tones"])
    more = f" and {counted(count - 1, 'more tone')}" * (count > 1)
    return {"hum": (count and f"{values['hum_frequency']:.1f} Hz{more} removed", "")}
