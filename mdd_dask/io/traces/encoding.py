"""Find how a file's samples and coordinates are really stored, where its headers say otherwise."""

from dataclasses import replace

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common.records import read_records
from mdd_dask.io.traces.headers import Headers
from mdd_dask.io.traces.layout import TraceFile
from mdd_dask.io.traces.sample_formats import FORMATS, IBM, IEEE, decode, wildness
from mdd_dask.io.traces.words import COORDINATES
from mdd_dask.options.reading import HEADERS, Reading, option
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.positions import spacing, spell
from mdd_dask.survey.stations import distinct

# No map has coordinates this large, and no survey is this wide. Both are in metres.
_OFF_THE_MAP, _WIDEST = 5e7, 1e6
_EQUATOR_TO_POLE = 1e7
_USUAL_SPACING, _POSSIBLE_SPACING = (2, 600), (0.05, 1500)
_TYPES = {"f4": IEEE, "ibm": IBM}
# The samples to look at: first a few, and more only if those settle nothing.
_LOOKS = 2**11, 2**15
_WILD = 30
_PAIRS = 64


def float_coordinates(
    label: str, scans: list[Headers], reading: Reading
) -> tuple[dict[str, str], list[str]]:
    """Return the headers to read anew as floats, and notes. Refuse floats of uncertain kind."""
    found = [each.floats for each in scans if each.floats is not None]
    if not found or not (words := np.concatenate(found)).any():
        return {}, []
    moved = reading.header_places()
    names = [name for column, name in enumerate(COORDINATES) if words[:, column].any()]
    bytes_ = {name: (moved.get(name) or HEADERS[name])[0] for name in names}
    raw = words.astype(">i4").view(np.uint8)
    readings = {kind: decode(raw, code, ">").astype(np.float64) for kind, code in _TYPES.items()}

    def flags(kind: str) -> str:
        return " ".join(f"--header {name}={byte}:{kind}" for name, byte in bytes_.items())

    choices = (
        f"As IEEE floats the first receiver lies at {spell(readings['f4'][0, 2:])}, and as IBM "
        f"floats at {spell(readings['ibm'][0, 2:])}. Give the type in {option('headers')}: "
        f"{flags('f4')}, or the same with ibm, or with i4 for integers."
    )
    places = np.concatenate([np.hstack([each.sources, each.receivers]) for each in scans])
    farthest = np.abs(places).max()
    if farthest < _OFF_THE_MAP and np.ptp(places, axis=0).max() < _WIDEST:
        if np.count_nonzero(words) < np.count_nonzero(places):
            return {}, []
        # A scalar can bring the bits of floats onto the map. Round floats end in a zero byte.
        if farthest < _EQUATOR_TO_POLE and (words & 255).any():
            return {}, [
                f"The coordinates of {label} were read as integers, but may be floats. {choices}"
            ]
    scaled = any(each.scaled for each in scans)
    if scaled or (kind := _kind(words, readings)) is None:
        scalar = " The coordinate scalar then applies, unless you add coordinate_scalar=none."
        raise InputError(
            f"The coordinates of {label} seem to be floats. {choices}{scalar if scaled else ''}"
        )
    note = (
        f"The coordinates of {label} are not integers, and were read as with {flags(kind)}. The "
        f"first receiver lies at {spell(readings[kind][0, 2:])}."
    )
    return {name: f"{byte}:{kind}" for name, byte in bytes_.items()}, [note]


def _kind(words: np.ndarray, readings: dict[str, np.ndarray]) -> str | None:
    """Return the one type that gives a believable spacing, if the other cannot be right."""
    own, other = words[:, :2], words[:, 2:]
    columns, gather = slice(2, 4), (own == own[0]).all(axis=1)
    if np.count_nonzero(gather) < 2:
        columns, gather = slice(0, 2), (other == other[0]).all(axis=1)
    steps = {kind: spacing(distinct(v[gather, columns])[0]) for kind, v in readings.items()}
    possible = [k for k in steps if _POSSIBLE_SPACING[0] < steps[k] < _POSSIBLE_SPACING[1]]
    if len(possible) == 1 and _USUAL_SPACING[0] <= steps[possible[0]] <= _USUAL_SPACING[1]:
        return possible[0]
    return None


def read_traces(file: TraceFile, numbers: np.ndarray) -> np.ndarray:
    """Return the samples of some traces as (traces, bytes)."""
    width = file.stride - file.header
    out = np.empty((len(numbers), width), np.uint8)
    start = file.start + file.header
    for where, raw in read_records(file.location, start, file.stride, width, numbers):
        out[where] = raw
    return out


def true_encoding(file: TraceFile, live: np.ndarray, keep_code: bool) -> TraceFile | None:
    """Return the file as its `live` traces show it to be, or None if they are too few to tell."""
    if file.code not in (IBM, IEEE):
        return file
    if len(live) < 2:
        return None
    for samples in _LOOKS:
        raw = read_traces(file, live[spread(len(live), max(3, samples // file.samples))])
        words = raw.view(file.order + "u4").astype(np.uint32)
        if swapped := (own := wildness(words)) > _WILD and own > 3 * wildness(words.byteswap()):
            words = words.byteswap()
        if code := file.code if keep_code else _float_format(words, file.code):
            return replace(file, code=code, swapped=swapped)
    return replace(file, swapped=True) if swapped else None


def _float_format(words: np.ndarray, stated: int) -> int | None:
    """Tell IBM from IEEE by the hexadecimal digit that follows the first byte.

    In an IBM number it leads the fraction, and is not 0. In IEEE numbers it is 0 about as often
    as it is 1 or 8. Equal samples count once, so that a constant proves nothing.
    """
    distinct = np.sort(words, axis=None)
    distinct = distinct[np.append(True, distinct[1:] != distinct[:-1])]
    digits, exponents = distinct >> 20 & 15, distinct >> 24 & 127
    counts = np.bincount(digits[exponents > 0], minlength=16)
    if counts[1] >= 20 and counts[1] > 40 * counts[0]:
        # IEEE numbers of a narrow range may lack the digit too.
        return IBM if counts[15] and np.ptp(exponents[digits == 1]) else None
    if counts[0] >= 8 and counts[1] < 3 * counts[0] < 9 * counts[8]:
        # Some writers of IBM numbers leave zeros in front. The wrong format distorts the waves.
        smoother = stated == IBM and _roughness(words, IBM) < 0.8 * _roughness(words, IEEE)
        return IBM if smoother else IEEE
    return None


def _roughness(words: np.ndarray, code: int) -> float:
    """Return the median ratio of the power in a trace's steps to that in its samples."""
    with np.errstate(all="ignore"):
        values = decode(words.astype(">u4").view(np.uint8), code, ">").astype(np.float64)
        ratios = np.sum(np.diff(values) ** 2, axis=1) / np.sum(values**2, axis=1)
    return float(np.median(np.nan_to_num(ratios, nan=4.0)))


def still_weighted(file: TraceFile, numbers: np.ndarray, powers: np.ndarray) -> bool:
    """Return whether the neighbouring traces `numbers` still need their factors 2^-`powers`.

    Integers do. A conversion to floats may apply the factors and leave them in the headers, so
    floats do only if their amplitudes jump where the factors do.
    """
    if FORMATS[file.code].kind != "f":
        return True
    changes = np.flatnonzero(np.diff(powers))
    if not len(changes):
        return False
    pairs = changes[spread(len(changes), _PAIRS), None] + np.arange(2)
    with np.errstate(all="ignore"):
        values = decode(read_traces(file, numbers[pairs.ravel()]), file.code, file.sample_order)
        jumps = np.diff(np.log2(np.abs(values).mean(axis=1, dtype=np.float64)).reshape(-1, 2))
        return bool(np.median(np.abs(jumps - np.diff(powers[pairs]))) < np.median(np.abs(jumps)))
