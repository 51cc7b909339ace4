"""Open one field, and the components beside it, among the traces of SEG-Y or SU files."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

from mdd_dask.errors import InputError
from mdd_dask.io.common.field import Field
from mdd_dask.io.common.lengths import Lengths
from mdd_dask.io.location import Location
from mdd_dask.io.traces import components, order
from mdd_dask.io.traces.arrangement import DuplicatesError, arrange
from mdd_dask.io.traces.components import Components, with_code
from mdd_dask.io.traces.headers import Headers
from mdd_dask.io.traces.scan import scan_files
from mdd_dask.io.traces.twins import telling_word
from mdd_dask.options.reading import Reading, option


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
