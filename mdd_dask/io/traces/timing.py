"""Put traces that start at different times on one time axis."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.traces.headers import Headers
from mdd_dask.io.traces.layout import TraceFile
from mdd_dask.io.traces.samples import Part
from mdd_dask.options.reading import option

# A shift of less than this share of a sample is the rounding of a header.
_WHOLE = 1e-3
# This share of the traces may end before the record does, so that a few strays do not cut all.
_ENDED = 0.05
# Headers hold microseconds, so a ratio of intervals is rounded to this denominator or less.
_DENOMINATOR = 100


class Timing(NamedTuple):
    """A record of `length` samples from `t0` seconds, and where the files lie in it.

    `shifts` are the samples from `t0` to the start of each trace, unless the `parts` tell them.
    """

    t0: float
    length: int
    parts: tuple[Part, ...]
    shifts: np.ndarray | None
    notes: list[str]


def interval(scan: Headers, given: float | None) -> float:
    """Return the one sample interval of a file, in seconds."""
    location, stated = scan.file.location, " and ".join(map(str, scan.stated_intervals[:3]))
    if len(scan.intervals) > 1:
        raise InputError(
            f"The traces of {location} have different sample intervals, {stated} s. "
            "Resample them to one."
        )
    if (dt := scan.interval(given)) is None:
        cause = f"two sample intervals, {stated} s" if stated else "no valid sample interval"
        raise InputError(
            f"The headers of {location} give {cause}. Pass {option('dt')}, in seconds."
        )
    return dt


def coarsest(files: list[tuple[TraceFile, float]]) -> tuple[float, list[str]]:
    """Return the interval to which files with these intervals are resampled, and a note on that."""
    counted: dict[int, tuple[TraceFile, float]] = {}
    for file, dt in files:
        other, its = counted.setdefault(file.samples, (file, dt))
        if step(its, dt) != 1:
            raise InputError(
                f"The sample intervals differ: {its:g} s in {other.location} and {dt:g} s in "
                f"{file.location}, though both have {file.samples} samples, so one is likely to be "
                "wrong. Mend that header, or resample the files to one interval."
            )
    longest = max(dt for _, dt in files)
    if not (finer := {file.location.url: dt for file, dt in files if step(dt, longest) != 1}):
        return longest, []
    listed = " or ".join(f"{1e3 * dt:g}" for dt in sorted(set(finer.values())))
    return longest, [
        f"Resampled {len(finer)} file(s) from {listed} ms to the {1e3 * longest:g} ms of the "
        "others, behind an anti-alias filter."
    ]


def step(own: float, dt: float) -> Fraction:
    """Return `dt` over a file's `own` interval."""
    return Fraction(dt / own).limit_denominator(_DENOMINATOR)


def timing(label: str, scans: list[Headers], dt: float, given: float | None) -> Timing:
    """Return the time axis with the interval `dt` that begins with the earliest trace."""
    numbers = np.cumsum([0, *(each.file.traces for each in scans)]).tolist()
    parts = tuple(
        Part(each.file, number, 0, step(interval(each, given), dt))
        for each, number in zip(scans, numbers, strict=False)
    )
    first = min(float(each.delays.min()) for each in scans)
    last = max(float(each.delays.max()) for each in scans)
    found = f"The traces of {label} have different recording delays, from {first:g} to {last:g} s"
    disregard = f"If the header means something else, pass delay=none in {option('headers')}."
    if last - first >= dt * max(part.samples for part in parts):
        raise InputError(f"{found}, so some share no sample times. {disregard}")
    leads = [(each.delays[0] - first) / dt for each in scans]
    if _is_whole(np.array(leads)).all() and not any(np.ptp(each.delays) for each in scans):
        parts = tuple(p._replace(lead=round(lead)) for p, lead in zip(parts, leads, strict=True))
        ends = {(part.lead, part.lead + part.samples) for part in parts}
        padded = f"The files of {label} cover different times, and were padded with zeros."
        return Timing(first, max(end for _, end in ends), parts, None, [padded] * (len(ends) > 1))
    delays = np.concatenate([each.delays for each in scans])
    # Where most traces share their sample times, they are spared the interpolation.
    middle = float(np.quantile(delays, 0.5, method="lower"))
    anchor = (
        middle if 2 * np.count_nonzero(_is_whole((delays - middle) / dt)) > len(delays) else 0.0
    )
    t0 = round(anchor + dt * math.floor((first - anchor) / dt + _WHOLE), 9)
    shifts = (delays - t0) / dt
    shifts = np.where(_is_whole(shifts), np.round(shifts), shifts).astype(np.float32)
    # Once the near traces have ended, down is incomplete and no longer explains up.
    counts = np.repeat([part.samples for part in parts], [len(each.delays) for each in scans])
    length = int(np.quantile(shifts + counts, _ENDED, method="lower"))
    note = f"{found}. They were put on one time axis, from {t0:g} to {t0 + dt * (length - 1):g} s."
    return Timing(t0, length, parts, shifts, [f"{note} {disregard}"])


def _is_whole(samples: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(samples - np.round(samples)) <= _WHOLE)
