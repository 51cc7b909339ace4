"""Put traces that start at different times on one time axis."""

import math
from typing import NamedTuple

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.location import Location
from mdd_dask.io.traces.headers import Headers
from mdd_dask.io.traces.samples import Part
from mdd_dask.options.reading import option

# A shift of less than this share of a sample is the rounding of a header.
_WHOLE = 1e-3
# This share of the traces may end before the record does, so that a few strays do not cut all.
_ENDED = 0.05


class Timing(NamedTuple):
    """A record of `length` samples from `t0` seconds, and where the files lie in it.

    `shifts` are the samples from `t0` to the start of each trace, unless the `parts` tell them.
    """

    t0: float
    length: int
    parts: tuple[Part, ...]
    shifts: np.ndarray | None
    notes: list[str]


def interval(scans: list[Headers], given: float | None) -> float:
    """Return the one sample interval of all traces, in seconds."""
    found: dict[float, Location] = {}
    for each in scans:
        location, stated = each.file.location, " and ".join(map(str, each.stated_intervals[:3]))
        if len(each.intervals) > 1:
            raise InputError(
                f"The traces of {location} have different sample intervals, {stated} s. "
                "Resample them to one."
            )
        if (dt := each.interval(given)) is None:
            cause = f"two sample intervals, {stated} s" if stated else "no valid sample interval"
            raise InputError(
                f"The headers of {location} give {cause}. Pass {option('dt')}, in seconds."
            )
        found.setdefault(dt, location)
    if len(found) > 1:
        listed = " and ".join(f"{dt:g} s in {where}" for dt, where in list(found.items())[:2])
        raise InputError(f"The sample intervals differ: {listed}. Resample the files to one.")
    return next(iter(found))


def timing(label: str, scans: list[Headers], dt: float) -> Timing:
    """Return the time axis that begins with the earliest trace."""
    first = min(float(each.delays.min()) for each in scans)
    last = max(float(each.delays.max()) for each in scans)
    found = f"The traces of {label} have different recording delays, from {first:g} to {last:g} s"
    disregard = f"If the header means something else, pass delay=none in {option('headers')}."
    if last - first >= dt * max(each.file.samples for each in scans):
        raise InputError(f"{found}, so some share no sample times. {disregard}")
    numbers = np.cumsum([0, *(each.file.traces for each in scans)]).tolist()
    leads = [(each.delays[0] - first) / dt for each in scans]
    if _is_whole(np.array(leads)).all() and not any(np.ptp(each.delays) for each in scans):
        parts = tuple(map(Part, (each.file for each in scans), numbers, map(round, leads)))
        ends = {(part.lead, part.lead + part.file.samples) for part in parts}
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
    counts = np.concatenate([np.full(len(each.delays), each.file.samples) for each in scans])
    length = int(np.quantile(shifts + counts, _ENDED, method="lower"))
    note = f"{found}. They were put on one time axis, from {t0:g} to {t0 + dt * (length - 1):g} s."
    parts = tuple(Part(each.file, number, 0) for each, number in zip(scans, numbers, strict=False))
    return Timing(t0, length, parts, shifts, [f"{note} {disregard}"])


def _is_whole(samples: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(samples - np.round(samples)) <= _WHOLE)
