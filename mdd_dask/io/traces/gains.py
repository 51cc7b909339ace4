"""Undo the gains of the field instruments, which bytes 119-124 of a trace header give in dB.

SEG-Y does not say whether the samples still hold them, and conversions often remove them and
leave the words. So the amplitudes decide. Only differences are undone: a common gain stays.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdd_dask.io.traces.headers import Headers
from mdd_dask.io.traces.samples import TraceSamples
from mdd_dask.options.reading import Reading, option
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.field import Field

# In dB: no amplifier has more, so a word beyond it holds something else.
_MOST = 120
_LOOKED_AT = 256
# Amplitudes fall with offset, as smoothly as a polynomial of this degree in its rank.
_DEGREE = 4
# Words without a gain type must cut the scatter of the amplitudes to this share.
_CLEARLY = 0.7
_OFF = f"To leave the samples as they are, pass gain=none in {option('headers')}."
_ON = f"To undo them, pass gain=121 in {option('headers')}."


class Gains(NamedTuple):
    """The commonest gain in dB if it is known, and what brings each trace to that `level`."""

    level: float | None
    scales: np.ndarray | None
    notes: list[str]


def stated(scans: list[Headers], reading: Reading) -> list[np.ndarray]:
    """Return what the words may mean, in dB by trace: the sum of both, and then each alone."""
    if (reading.headers or {}).get("gain") == "none":
        return []
    both = np.concatenate([each.gains for each in scans]).T
    words = [word.astype(np.float32) for word in both if word.any()]
    words = [word for word in words if np.abs(word).max() <= _MOST]
    return [words[0] + words[1], *words] if len(words) == 2 else words


def _insisted(reading: Reading) -> bool:
    return any(reading.header_places().get(name) for name in ("gain", "initial_gain"))


def find(
    name: str, label: str, scans: list[Headers], traces: TraceSamples, reading: Reading
) -> Gains:
    """Judge the gains of `traces`, which lists the traces of `scans` as one shot."""
    typed, insisted = all(each.gain_typed for each in scans), _insisted(reading)
    if not (meanings := stated(scans, reading)):
        unset = not any(each.gains.any() for each in scans)
        if insisted and not unset:
            reading.refuse(("headers",), f"the gain words of {label} exceed {_MOST} dB")
        used = (typed or insisted) and (reading.headers or {}).get("gain") != "none"
        return Gains(0.0 if used and unset else None, None, [])
    gains = meanings[0]
    if not any(np.ptp(each) for each in meanings):
        return Gains(float(gains[0]) if typed or insisted else None, None, [])
    if not insisted:
        kept, *undone = _scatters(scans, traces, meanings)
        if min(undone) > kept * (1 if typed else _CLEARLY):
            note = (
                f"The headers of {label} give {name} gains {_span(gains)}, which its amplitudes do "
                f"not show. They were left alone. {_ON}"
            )
            return Gains(None, None, [note] * typed)
        gains = meanings[int(np.argmin(undone))]
    level = _commonest(gains)
    if not np.ptp(gains):
        return Gains(level, None, [])
    note = f"The headers of {label} give {name} gains {_span(gains)}, which were undone. {_OFF}"
    return Gains(level, 10 ** ((level - gains) / 20), [note])


def _span(gains: np.ndarray) -> str:
    return f"of {gains.min():g} to {gains.max():g} dB"


def _commonest(gains: np.ndarray) -> float:
    values, counts = np.unique(gains, return_counts=True)
    return float(values[counts.argmax()])


def _scatters(
    scans: list[Headers], traces: TraceSamples, meanings: list[np.ndarray]
) -> list[float]:
    """Return the dB by which amplitudes stray from their trend: as read, and by each meaning."""
    live = np.flatnonzero(np.concatenate([each.live for each in scans]))
    # The few traces of one odd instrument must weigh as much as all the others.
    pools = [live, *(live[each[live] != _commonest(each)] for each in meanings)]
    draw = np.random.default_rng(0).permutation
    picks = np.unique(np.concatenate([draw(pool)[spread(len(pool), _LOOKED_AT)] for pool in pools]))
    with np.errstate(all="ignore"):
        levels = 20 * np.log10(traces.select(receivers=picks).read()[0].std(axis=1, dtype=float))
    picks, levels = picks[np.isfinite(levels)], levels[np.isfinite(levels)]
    if len(picks) < 2:
        return [0.0] * (1 + len(meanings))
    offsets = np.concatenate([np.hypot(*(s.sources - s.receivers).T) for s in scans])[picks]
    ranks = 2 * np.searchsorted(np.sort(offsets), offsets) / len(picks) - 1
    trend = np.polynomial.legendre.legvander(ranks, min(_DEGREE, len(picks) // 8))
    tried = np.column_stack([levels, *(levels - each[picks] for each in meanings)])
    return np.abs(tried - trend @ np.linalg.lstsq(trend, tried, rcond=None)[0]).mean(0).tolist()


def levelled(field: Field, like: Field, reading: Reading) -> Field:
    """Return `field` at the gain of the field `like`, if both have one."""
    if field.gain is None or like.gain is None or field.gain == like.gain:
        return field
    found = (
        f"The headers give {like.name} a gain of {like.gain:g} dB and {field.name} {field.gain:g}"
    )
    if reading.fields != "pz" and not _insisted(reading):
        note = f"{found}. Separated fields only inherit these, so they were left alone. {_ON}"
        return replace(field, notes=(*field.notes, note))
    assert isinstance(field.samples, TraceSamples)
    samples = replace(field.samples, scale=10 ** ((like.gain - field.gain) / 20))
    note = f"{found}, so {field.name} was scaled to match. {_OFF}"
    return replace(field, samples=samples, gain=like.gain, notes=(*field.notes, note))
