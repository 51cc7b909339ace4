"""The variables with which a result tells how far it can be trusted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mdd_dask.qc import causes, verdict
from mdd_dask.qc.window import OCTAVES, Window

_SHARE = "share of the energy of the later arrivals that is error"
# Name: dimensions and meaning.
VARIABLES = {
    "verdict": ((), "0 good, 1 doubtful, 2 poor"),
    "expected_score": ((), "dB of signal to error that the later arrivals have, as measured"),
    "band_frequency": (("octave",), "hertz at the middle of each band"),
    "band_score": (("octave",), "expected_score of each band"),
    "supported_angle": ((), "degrees from the vertical up to which down resolves R"),
    "supported_offset": ((), "metres up to which the data support the response"),
    "supported_time": ((), "seconds up to which the records support the response"),
    "aperture": ((), "the narrowest width of the spread, in wavelengths"),
    "error_noise": ((), f"{_SHARE}, from what differs between shots"),
    "error_aperture": ((), f"{_SHARE}, from waves that no shot lights or samples"),
    "error_damping": ((), f"{_SHARE}, from damping and compression"),
    "error_sources": ((), f"{_SHARE}, from turning point sources into lines"),
    "error_separation": ((), f"{_SHARE}, from what down leaks into up"),
    "error_nodes": ((), f"{_SHARE}, from what differs between nodes"),
}
# Shares of error are measured between these. Modelled answers are no truer than the first, and
# beyond the second the signal is too small a part of the whole to be told.
_LEAST, _MOST = 1e-3, 0.75
_ADDED = "noise", "nodes", "separation"


def planned(more: Mapping[str, str]) -> dict[str, tuple[tuple[str, ...], np.ndarray, str]]:
    """Return the dimensions, blank values and meaning of each variable, and of some `more`."""
    kinds = VARIABLES | {name: ((), meaning) for name, meaning in more.items()}
    return {
        name: (dims, np.zeros((len(OCTAVES),) * len(dims)), meaning)
        for name, (dims, meaning) in kinds.items()
    }


def judged(window: Window, errors: Mapping[str, np.ndarray], notes: str) -> dict[str, Any]:
    """Return the scores and the verdict, for each cause's share of the energy by band."""
    # Some causes add to the result, and are shares of it. The others take from the truth.
    added = np.minimum(sum(errors.get(cause, 0) for cause in _ADDED), _MOST)
    lost = np.minimum(sum(each for cause, each in errors.items() if cause not in _ADDED), 1)
    total = np.maximum(lost + (1 - lost) * added / (1 - added), _LEAST)
    heard = np.asarray(window.counted(np.zeros(1)).any(axis=(1, 2)))
    total[~heard | bool(causes.noted(notes))] = 1
    # Whole decibels are all that the measure can bear.
    score, *bands = np.round(-10 * np.log10(total)) + 0.0
    inside = heard[1:] & (window.peaks[1:] * np.sqrt(2) > window.sampling.frequencies[0])
    inside &= window.peaks[1:] < window.sampling.frequencies[-1]
    shares = {f"error_{cause}": min(each[0], 1.0) for cause, each in errors.items()}
    return shares | {
        "verdict": verdict.GRADES.index(verdict.grade_of(score)),
        "expected_score": score,
        "band_frequency": window.peaks[1:],
        "band_score": np.where(inside, bands, np.nan),
        "supported_offset": window.offset,
        "supported_time": window.time,
    }
