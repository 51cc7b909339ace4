"""Notice coordinates that are stored as floats in the integer words of the trace headers."""

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.traces.headers import Headers
from mdd_dask.io.traces.sample_formats import IBM, IEEE, decode
from mdd_dask.io.traces.words import COORDINATES
from mdd_dask.options.reading import HEADERS, Reading, option
from mdd_dask.survey.positions import spacing, spell
from mdd_dask.survey.stations import distinct

# No map has coordinates this large, and no survey is this wide. Both are in metres.
_OFF_THE_MAP, _WIDEST = 5e7, 1e6
_EQUATOR_TO_POLE = 1e7
_USUAL_SPACING, _POSSIBLE_SPACING = (2, 600), (0.05, 1500)
_TYPES = {"f4": IEEE, "ibm": IBM}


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
