"""The step `clipping`: restore the samples at which a sensor saturated.

A prediction-error filter is fitted where nothing is clipped. The lost samples then take the
values that leave it the least error, forwards and backwards.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mdd_dask.conditioning.examination import acts
from mdd_dask.conditioning.findings import Outcomes, Values
from mdd_dask.survey.fourier import Sampling

_TAPS = 48
# The loudest traces are most like the clipped ones, and this many give the filter.
_LOUDEST = 200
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
        on_top = traces[near] == tops[near, None]
        flat = (on_top[:, 1:] & on_top[:, :-1]).any(axis=1)
        found[near] |= on_top & (flat | np.isin(tops[near], levels))[:, None]
    return found


def _restored(trace: np.ndarray, lost: np.ndarray, taps: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the `lost` samples of a trace, and the share of the filter's error that is left.

    They are NaN where there is no telling.
    """
    starts = np.arange(max(lost[0] - len(taps) + 1, 0), min(lost[-1], len(trace) - len(taps)) + 1)
    lags, windows = lost - starts[:, None], sliding_window_view(trace, len(taps))[starts]
    inside, both = (lags >= 0) & (lags < len(taps)), (taps, taps[::-1])
    design = np.vstack([each[lags.clip(0, len(taps) - 1)] * inside for each in both])
    error = np.concatenate([windows @ each for each in both])
    inverse = np.linalg.pinv(design.T @ design, 1e-14, hermitian=True)
    change = -inverse @ (design.T @ error)
    left = np.square(error + design @ change)
    doubt = 2 * left.mean() * inverse.trace() / np.square(trace, dtype=float).sum()
    values = trace[lost] * np.maximum(1 + change / trace[lost], 1)
    return values * (np.nan if doubt > _HOPELESS else 1), left.sum() / (error @ error + 1e-300)


def restore(traces: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Return (..., time) `traces` with their clipped samples restored."""
    flat, taps = traces.reshape(-1, traces.shape[-1]), np.array(sampling.clip_filter)
    lost = _clipped(flat, np.array(sampling.clip_levels, np.float32))
    if not (lost.any() and np.isfinite(flat).all()):
        return traces
    flat = flat.copy()
    for row in np.flatnonzero(lost.any(axis=1)):
        values = _restored(flat[row], np.flatnonzero(lost[row]), taps)[0]
        flat[row, lost[row]] = values
        flat[row] = 0 if np.isnan(values).any() else flat[row]
    return flat.reshape(traces.shape)


def _filter(traces: np.ndarray, lost: np.ndarray) -> np.ndarray:
    count = min(_TAPS, traces.shape[1] // 4)
    loudest = np.lexsort((-np.abs(traces).max(axis=1), lost.any(axis=1)))[:_LOUDEST]
    whole = ~sliding_window_view(lost[loudest], count, axis=1).any(axis=2)
    windows = sliding_window_view(traces[loudest], count, axis=1)[whole].astype(float)
    normal = windows.T @ windows
    normal = normal + normal[::-1, ::-1] + (1e-10 * normal.trace() + 1e-300) * np.eye(count)
    taps = np.linalg.solve(normal, np.eye(count)[-1])
    return taps / taps[-1]


def find(fields: list[np.ndarray], sampling: Sampling) -> Sampling:
    """Return `sampling` with the clipping of (shot, receiver, time) `fields`, if they show any."""
    for field in fields:
        if not np.isfinite(field).all() or field.shape[2] < _TAPS:
            continue
        tops = np.concatenate([field.max(axis=(0, 2)), field.min(axis=(0, 2))])
        values, counts = np.unique(field[np.isin(field, tops[tops != 0])], return_counts=True)
        levels = values[counts >= 3]
        traces = field.reshape(-1, field.shape[2])
        if not (lost := np.isin(traces, levels) & _clipped(traces, levels)).any():
            continue
        taps, rows = _filter(traces, lost), np.flatnonzero(lost.any(axis=1))
        rows = rows[np.argsort(-lost[rows].sum(axis=1), kind="stable")[:_LOUDEST]]
        # Equal peaks are common over flat layers, but restoring them changes nothing.
        left = [_restored(traces[row], np.flatnonzero(lost[row]), taps)[1] for row in rows]
        if acts(1, 2 * np.median(left)):
            sampling = replace(
                sampling,
                clip_levels=(*sampling.clip_levels, *levels.tolist()),
                clip_filter=sampling.clip_filter or tuple(float(f"{tap:.9g}") for tap in taps),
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
    return {"clipping": (done, "no sample is clipped")}
