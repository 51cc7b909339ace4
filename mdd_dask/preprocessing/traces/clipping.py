"""The step `clipping`: restore the samples at which a sensor saturated.

Short windows of the traces are taken as Gaussian, with covariances measured where nothing is
clipped: one of any window, and some of windows around a trace's peak. The lost samples take their
likeliest values under the covariance that suits the samples around them best.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.preprocessing.estimates import Outcomes, Values
from mdd_dask.survey.fourier import Sampling

# A window reaches this many samples to each side, and a peak lies this near to its middle.
_HALF, _SHIFTS = 24, 3
_WINDOW = 2 * _HALF + 1
# The loudest traces are most like the clipped ones, and this many give the covariances.
_LOUDEST = 1500
# The share of a window around a peak that is like no other trace's peak.
_UNLIKE = 0.03
# Nodes have gains of their own, so a flat top this far from a known level is clipped too.
_GAINS = 8.0
# A trace whose lost samples are uncertain by this share of its energy is left to the step `gaps`.
_HOPELESS = 0.1


def _clipped(traces: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the samples of (trace, time) `traces` that lie on a level, or on a flat top."""
    found = np.zeros(traces.shape, bool)
    for tops in (traces.max(axis=1), traces.min(axis=1)):
        ratios = np.abs(tops[:, None] / levels)
        near = np.flatnonzero(((ratios > 1 / _GAINS) & (ratios < _GAINS)).any(axis=1))
        on_top = (traces == tops[:, None])[near]
        flat = (on_top[:, 1:] & on_top[:, :-1]).any(axis=1)
        found[near] |= on_top & (flat | np.isin(tops[near], levels))[:, None]
    return found


def _restored(trace: np.ndarray, lost: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a trace with its `lost` samples restored, and the share of the misfit that is left.

    `roots` whiten each kind of window. The trace is zero where there is no telling.
    """
    padded, unknown = np.pad(trace.astype(float), _HALF), np.pad(lost, _HALF, constant_values=True)
    scales = 2 * np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    restored, waiting, doubt, shares = trace.copy(), np.flatnonzero(lost), 0.0, []
    while len(waiting):
        event, waiting = np.split(waiting, [np.searchsorted(waiting, waiting[0] + _HALF)])
        start = (event[0] + event[-1]) // 2
        window, free = (each[start : start + _WINDOW] for each in (padded, unknown))
        known = int((~free).sum())
        if not known:
            return np.zeros_like(trace), 1.0
        design, error = roots[:, :, free], (roots @ window)[..., None]
        inverse = np.linalg.inv(design.swapaxes(1, 2) @ design)
        change = -inverse @ (design.swapaxes(1, 2) @ error)
        misfits = np.square(error + design @ change).sum(axis=(1, 2)) + 1e-300
        best = np.argmin(known * np.log(misfits) - np.linalg.slogdet(inverse)[1] - scales)
        own = np.cumsum(free)[event - start + _HALF] - 1
        restored[event] *= np.maximum(1 + change[best, own, 0] / trace[event], 1)
        spread, moved = inverse[best][np.ix_(own, own)], change[best, own, 0]
        doubt += misfits[best] / known * spread.trace()
        shares.append(misfits[best] / (misfits[best] + moved @ np.linalg.solve(spread, moved)))
    hopeless = doubt > _HOPELESS * np.square(restored, dtype=float).sum()
    return restored * (not hopeless), min(shares)


def restore(traces: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Return (..., time) `traces` with their clipped samples restored."""
    flat, roots = traces.reshape(-1, traces.shape[-1]), sampling.clip_roots
    lost = _clipped(flat, np.array(sampling.clip_levels, np.float32))
    if roots is None or not (lost.any() and np.isfinite(flat).all()):
        return traces
    flat = flat.copy()
    for row in np.flatnonzero(lost.any(axis=1)):
        flat[row] = _restored(flat[row], lost[row], roots)[0]
    return flat.reshape(traces.shape)


def _covariance(windows: np.ndarray) -> np.ndarray:
    windows = windows / (np.linalg.norm(windows, axis=1, keepdims=True) + 1e-300)
    return windows.T @ windows / max(len(windows), 1)


def _around_peaks(traces: np.ndarray) -> np.ndarray:
    """Return the covariance of the windows that are centred on the peaks of `traces`."""
    half = _HALF + _SHIFTS
    # The envelope peaks near the largest sample, so a stretch around that is enough.
    stretch = np.abs(traces).argmax(axis=1)[:, None] + np.arange(-3 * half // 2, 3 * half // 2)
    inside = (stretch >= 0) & (stretch < traces.shape[1])
    traces = np.take_along_axis(traces, stretch * inside, 1) * inside
    padded = np.pad(traces.astype(float), ((0, 0), (half // 2, half // 2)))
    size = padded.shape[1]
    # The length may be a prime, for which products are faster than transforms.
    spikes, cycles = np.fft.rfft(np.eye(size)), np.fft.rfftfreq(size)
    peaks = np.abs(padded @ np.fft.ifft(spikes, size)[:, half:-half]).argmax(axis=1)
    centred = np.take_along_axis(padded, (peaks[:, None] + np.arange(size)) % size, 1)
    delays = np.exp(2j * np.pi * np.outer(np.linspace(-1, 1, 9), cycles))
    moved = (centred @ np.fft.irfft(spikes * each, size)[:, : 2 * half + 1] for each in delays)
    return np.mean([_covariance(each) for each in moved], axis=0)


def _roots(traces: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the matrices that whiten each kind of window of (trace, time) `traces`."""
    lost = _clipped(traces, levels)
    spoilt = np.asarray(lost.any(axis=1))
    loudest = np.lexsort((-np.maximum(traces.max(axis=1), -traces.min(axis=1)), spoilt))[:_LOUDEST]
    few = loudest[:: len(loudest) // 200 + 1]
    before = np.pad(lost[few].cumsum(axis=1), ((0, 0), (1, 0)))
    whole = before[:, _WINDOW:] == before[:, :-_WINDOW]
    anywhere = np.zeros((_WINDOW, _WINDOW))
    for trace, kept in zip(traces[few].astype(float), whole, strict=True):
        windows = sliding_window_view(trace, _WINDOW)[kept]
        anywhere += windows.T @ windows
    anywhere = (anywhere + anywhere[::-1, ::-1]) / (2 * anywhere.trace() + 1e-300)
    peaks = _around_peaks(traces[loudest[~spoilt[loudest]]])
    cuts = [slice(shift, shift + _WINDOW) for shift in range(2 * _SHIFTS + 1)]
    kinds = np.array([anywhere, *(peaks[cut, cut] + _UNLIKE * anywhere for cut in cuts)])
    return np.linalg.inv(np.linalg.cholesky(kinds + 1e-9 * np.eye(_WINDOW)))


def find(central: list[np.ndarray], others: list[np.ndarray], sampling: Sampling) -> Sampling:
    """Return `sampling` with the clipping of the `central` traces of each field, if they show any.

    Fields are (shot, receiver, time). `others` lie further from the shots, and are clipped less.
    """
    for field, other in zip(central, others, strict=True):
        if not np.isfinite(field).all() or field.shape[2] < _WINDOW:
            continue
        traces, ends = field.reshape(-1, field.shape[2]), [field.max(axis=2), field.min(axis=2)]
        tops = np.concatenate([ends[0].max(axis=0), ends[1].min(axis=0)])
        # A sensor's level is the extreme of each trace that reaches it.
        on_top = [(field == e[..., None]).sum(axis=2) * np.isin(e, tops[tops != 0]) for e in ends]
        values, which = np.unique(ends, return_inverse=True)
        levels = values[np.bincount(which.ravel(), np.ravel(on_top)) >= 3]
        if not len(levels):
            continue
        lost = _clipped(traces, levels)
        for end in ends:
            lost &= (traces != end.reshape(-1, 1)) | np.isin(end, levels).reshape(-1, 1)
        other = np.nan_to_num(other, posinf=0, neginf=0).reshape(-1, field.shape[2])
        roots, rows = _roots(np.vstack([traces, other]), levels), np.flatnonzero(lost.any(axis=1))
        rows = rows[np.argsort(-lost[rows].sum(axis=1), kind="stable")[:200]]
        # Equal peaks are common over flat layers, but restoring them changes nothing.
        if improves_fit(
            1, 2 * np.median([_restored(traces[row], lost[row], roots)[1] for row in rows])
        ):
            sampling = replace(
                sampling,
                clip_levels=(*sampling.clip_levels, *levels.tolist()),
                clip_roots=roots if sampling.clip_roots is None else sampling.clip_roots,
                clipped=max(sampling.clipped, float(lost.mean())),
            )
    return sampling


def outcomes(values: Values) -> Outcomes:
    if "clipped" not in values:
        return {}
    done = values["clipped"] and (
        f"{values['clipped']:.2%} of the samples under the central shots were clipped, at "
        f"{values['clip_level']:.3g}; all such were restored, or their traces interpolated"
    )
    return {"clipping": (done, "")}
