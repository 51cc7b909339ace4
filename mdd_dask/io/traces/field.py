"""Open one field, and the components beside it, among the traces of SEG-Y or SU files."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common.records import read_records
from mdd_dask.io.location import Location
from mdd_dask.io.traces import components
from mdd_dask.io.traces.arrangement import DuplicatesError, arrange
from mdd_dask.io.traces.components import Components, with_code
from mdd_dask.io.traces.headers import Headers
from mdd_dask.io.traces.layout import TRACE_HEADER
from mdd_dask.io.traces.sample_formats import header_word
from mdd_dask.io.traces.scan import scan_files
from mdd_dask.options.reading import Reading, option
from mdd_dask.preprocessing.checks import order
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.field import Field
from mdd_dask.survey.units import Lengths

_STATIONS, _MOST_COMPONENTS = 7, 8
# Codes are small numbers, and lie more often in the free end of the header than before it.
_LARGEST_CODE = 255
_PLACES = [
    *((byte, "i2") for byte in (*range(181, TRACE_HEADER, 2), *range(1, 181, 2))),
    *((byte, "u1") for byte in range(1, TRACE_HEADER + 1)),
]


def telling_word(scans: list[Headers]) -> str | None:
    """Return the place of a word that counts the twins alike at most of a few stations."""
    groups = [_twins(scans, *station) for station in _stations(scans)]
    groups = [raw for raw in groups if 1 < len(raw) <= _MOST_COMPONENTS]
    for byte, kind in _PLACES if len(groups) > 2 else ():
        codes = [sorted(header_word(g, (byte, kind), scans[0].file.order).tolist()) for g in groups]
        usual = max(codes, key=codes.count)
        small = usual[0] >= 0 and usual[-1] <= _LARGEST_CODE
        if small and len(set(usual)) == len(usual) and codes.count(usual) > max(2, len(codes) / 2):
            return str(byte) if kind == "i2" else f"{byte}:{kind}"
    return None


def _stations(scans: list[Headers]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the source and the receiver of a few traces, whatever the order of the files."""
    draw = np.random.default_rng(0).integers
    files = [scans[n] for n in np.resize(spread(len(scans), _STATIONS), _STATIONS)]
    picks = [(each, draw(len(each.numbers))) for each in files]
    return [(each.sources[n], each.receivers[n]) for each, n in picks]


def _twins(scans: list[Headers], source: np.ndarray, receiver: np.ndarray) -> np.ndarray:
    """Return the (trace, byte) headers of the first traces that lie there."""
    found = []
    for each in scans:
        there = ((each.sources == source) & (each.receivers == receiver)).all(axis=1)
        numbers, file = each.numbers[there][: _MOST_COMPONENTS + 1], each.file
        pieces = read_records(file.location, file.start, file.stride, TRACE_HEADER, numbers)
        found += [raw.copy() for _, raw in pieces]
    return np.concatenate(found)


class Traces:
    """The seismic traces of `files`, which are scanned once for all the fields in them."""

    def __init__(
        self, label: str, files: list[Location], reading: Reading, lengths: Lengths
    ) -> None:
        self.label, self.files, self.reading, self.lengths = label, files, reading, lengths
        scans, self.notes = scan_files(label, files, reading, lengths)
        if marked := sum(each.file.traces - len(each.numbers) for each in scans):
            self.notes.append(f"Left out {marked} trace(s) of {label} marked dead or auxiliary.")
        self.scans = [each for each in scans if len(each.numbers)]
        if not self.scans:
            raise InputError(
                f"Every trace of {label} is marked dead or auxiliary in bytes 29-30. If they are "
                f"not, pass trace_id=none in {option('headers')}."
            )
        self.found = Components.of(self.scans, reading)

    def of(self, name: str) -> list[Headers]:
        """Return the traces of the field `name`."""
        code = components.choose(name, self.label, self.found, self.reading)[0]
        return self.scans if code is None else with_code(self.scans, code)

    def open(self, name: str, dt: float | None = None) -> Field:
        """Open the field `name`, at the interval `dt` or its coarsest."""
        code, component, chosen = components.choose(name, self.label, self.found, self.reading)
        scans = self.of(name)
        try:
            field = arrange(name, self.label, scans, self.reading, dt)
        except DuplicatesError:
            self._explain_twins(scans)
            raise
        if code is not None:
            chosen += doubts(name, code, self.label, self.found, lambda: self._likely, self.reading)
        notes = *self.notes, *chosen, *field.notes
        horizontals = partial(self._horizontals, field.dt)
        return replace(field, notes=notes, component=component, horizontals=horizontals)

    def _component(self, code: float, dt: float | None = None) -> Field:
        scans = with_code(self.scans, code)
        return arrange(f"component {code:g}", self.label, scans, self.reading, dt)

    def _horizontals(self, dt: float | None) -> list[Field]:
        return [self._component(code, dt) for code in self.found.horizontal()]

    @cached_property
    def _likely(self) -> order.Order | None:
        if len(codes := self.found.full) in (3, 4):
            with suppress(InputError):
                return order.likely({code: self._component(code) for code in codes})
        return None

    def _explain_twins(self, scans: list[Headers]) -> None:
        """Raise if traces share their positions because they are components of one station."""
        if len((found := Components.of(scans, self.reading)).held - {None}) > 1:
            raise components.unseparated(self.label, found) from None
        headers = self.reading.headers or {}
        if "component" in headers or not (place := telling_word(scans)):
            return
        named = replace(self.reading, headers={**headers, "component": place})
        coded = Traces(self.label, self.files, named, self.lengths)
        codes = ", ".join(f"{code:g}" for code in coded.found.full)
        flags, check = f"--fields pz --header component={place}", ""
        if self.reading.components is None:
            if seen := coded._likely:
                flags += f" --components {seen}"
                check = " That order is what the direct wave suggests: check it."
            else:
                check = " Unless 1 is pressure and 2 vertical, add --components p=CODE,z=CODE."
        raise InputError(
            f"{self.label} has duplicate traces that seem to be components: {coded.found.word} "
            f"holds the codes {codes}. Pass {flags} (in Python, fields, headers and components)."
            f"{check}"
        ) from None


def doubts(
    name: str,
    code: float,
    label: str,
    found: Components,
    likely: Callable[[], order.Order | None],
    reading: Reading,
) -> list[str]:
    """Refuse another component that only a convention makes `name`. The user's word stands."""
    if found.standard or not (seen := likely()) or not seen.denies(name, code):
        return []
    doubt = (
        f"By its direct wave, the code {code:g} in {found.word} of {label} is "
        f"not {name}. The data suggest --components {seen} "
        f'(components="{seen}"): check that against the survey\'s documents'
    )
    if reading.components is None:
        raise InputError(f"{doubt}, and pass it.")
    return [f"{doubt}."]
