"""Subtract from Vz what it shares with the recorded X and Y, and not with the pressure.

Shear waves do not enter the water, so no pressure predicts them. Each node has its own filter
for each horizontal component, whose heading therefore does not matter. A filter must leave a Vz
that agrees better with the pressure, and not merely a smaller one, as a miswired copy of Vz would.
"""

from dataclasses import replace

import numpy as np

from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.kriging.plain import distances
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.spread import evenly, tiles

# The shots on which filters are fitted, and the receivers that one task holds.
_SHOTS, _RECEIVERS = 128, 128
# The hydrophones whose pressure explains a node's motion: one for so many shots, up to a limit.
_SHOTS_FOR_EACH, _NEIGHBOURS = 5, 21
# Horizontal motion of which the pressure leaves less than this share holds no shear.
_SHEAR = 0.05
# Taking noise out of a trace cannot leave this many times its energy: X or Y is then faulty.
_FAULTY = 10.0

# The (component, frequency, receiver) filters, and the errors of Vz without and with them.
Seen = tuple[np.ndarray, np.ndarray]


def samples(acquisition: Acquisition) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return groups of receivers, each after the shots on which its filters are fitted."""
    geometry, rank, found = acquisition.geometry, acquisition.ranks[0], []
    for group in tiles(geometry.receivers, _RECEIVERS):
        near = np.arange(acquisition.sources)
        if geometry.sources is not None:
            away = distances(geometry.receivers[group], geometry.sources).min(axis=0).round(2)
            near = np.sort(np.lexsort((rank, away))[: 8 * _SHOTS])
        found.append((near[evenly(rank[near], _SHOTS)], np.sort(group)))
    return found


def fit(spectra: np.ndarray, places: np.ndarray) -> Seen:
    """Fit the (component, frequency, receiver, shot) `spectra` of P, Vz and the horizontals."""
    components, frequencies, receivers, shots = spectra.shape
    spectra = np.nan_to_num(spectra, posinf=0, neginf=0)
    scales = np.abs(spectra).max(axis=(1, 2, 3), keepdims=True) + 1e-37
    spectra, count = spectra / scales, min(shots // _SHOTS_FOR_EACH, _NEIGHBOURS, receivers)
    filters, errors = (
        np.zeros((components - 2, frequencies, receivers), "c8"),
        np.ones((receivers, 2)),
    )
    spare = shots - count - len(filters)
    for node, away in enumerate(distances(places, places) if spare > shots // 2 else []):
        own = np.concatenate(
            [spectra[0][:, away.argsort()[:count]], spectra[1:, :, node].swapaxes(0, 1)], axis=1
        )
        own = own * own[:, count].any(axis=0)
        normal = (own.conj() @ own.swapaxes(1, 2)).astype(complex)
        known, cross, total = (
            normal[:, :count, :count],
            normal[:, :count, count:],
            normal[:, count:, count:],
        )
        ridge = (1e-5 * np.einsum("fii->f", known).real + 1e-30)[:, None, None] * np.eye(count)
        rest = total - cross.conj().swapaxes(1, 2) @ np.linalg.solve(known + ridge, cross)
        motion, shear = (np.einsum("fii->f", each[:, 1:, 1:]).real for each in (total, rest))
        ridge = (1e-3 * shear + 1e-30)[:, None, None] * np.eye(len(filters))
        found = np.linalg.solve(rest[:, 1:, 1:] + ridge, rest[:, 1:, :1])[..., 0]
        before = rest[:, 0, 0].real + 1e-30
        gained = (rest[:, 0, 1:] * found).sum(axis=1).real
        # What a filter gains by chance, it loses on other shots.
        chance = (before - gained) * len(filters) / spare
        kept = np.maximum(1 - 2 * chance / (gained + 1e-30), 0) * (shear > _SHEAR * motion)
        kept *= _spares_the_signal(total, rest, found * kept[:, None], count / spare)
        filters[..., node] = found.T * kept * scales[1, 0] / scales[2:, 0, 0]
        errors[node] = before.sum(), (before - gained * kept).sum()
    return filters, errors


def _spares_the_signal(
    total: np.ndarray, rest: np.ndarray, filters: np.ndarray, chance: float
) -> np.ndarray:
    """Return at which frequencies the `filters` take noise from Vz, and not its signal.

    `total` is the (frequency, component, component) covariance of Vz and the horizontals, and
    `rest` that of what the pressure leaves. By `chance`, it predicts that share of any noise.
    """
    taken = np.pad(filters, [(0, 0), (1, 0)])
    recorded = np.broadcast_to(np.eye(taken.shape[1])[0], taken.shape)
    mixes = np.array([recorded, recorded - taken, taken])
    power, noise = (
        np.einsum("mfi,fij,mfj->mf", mixes.conj(), c, mixes).real for c in (total, rest)
    )
    signal = power - noise
    cleaner = noise[1] * power[0] < noise[0] * power[1]
    # A sensor that is more vertical than horizontal owes most of its signal to neither X nor Y.
    return np.asarray(cleaner & (signal[2] - 2 * chance * noise[2] < signal[1]))


def subtract(vz: np.ndarray, leaked: np.ndarray, axis: int) -> None:
    """Take `leaked` from the spectra `vz`, which run along `axis`, where X and Y are sound."""
    with np.errstate(invalid="ignore", over="ignore"):
        size = abs(vz).max(axis, keepdims=True) + 1e-37
        before, after = (
            np.square(abs(v) / size).sum(axis, keepdims=True) for v in (vz, vz - leaked)
        )
    np.subtract(vz, leaked, out=vz, where=after < _FAULTY * before)


def decide(seen: list[Seen], groups: list[np.ndarray], sampling: Sampling) -> Sampling:
    """Return `sampling` with the filters, if they serve the usual node.

    At the rim of the shots, Vz shares some of the waves in the water with X and Y too.
    """
    before, after = np.concatenate([errors for _, errors in seen]).T
    left = float(np.median(after / before))
    if not improves_fit(1, left):
        return sampling
    found = np.concatenate([each for each, _ in seen], axis=2)[
        ..., np.concatenate(groups).argsort()
    ]
    filters = np.pad(
        found, [(0, 0), (sampling.bins.start, len(sampling.axis) - sampling.bins.stop), (0, 0)]
    )
    return replace(sampling, horizontal_filters=filters, horizontal=round(1 - left, 2))
