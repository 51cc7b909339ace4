"""Tell the components of a multi-component survey by a code in the trace headers."""

from dataclasses import dataclass

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common.components import (
    ACCELERATION,
    HORIZONTAL,
    NO_GEOPHONE,
    PRESSURE,
    VERTICAL,
    WANTED,
)
from mdd_dask.io.traces.headers import SENSOR_BYTE, Headers
from mdd_dask.options.reading import Reading, option

# SEG-Y's trace IDs. From 15 on they are rotated: vertical, transverse and radial.
_TRACE_IDS = {11: PRESSURE, 12: VERTICAL, 15: VERTICAL} | dict.fromkeys(
    (13, 14, 16, 17), HORIZONTAL
)
_AS_LAID, _ROTATED = 12, 15
# SEG-D's sensor types. As trace IDs these numbers mean other things, so they need a named word.
_SENSOR_TYPES = (
    {1: PRESSURE, 2: VERTICAL}
    | dict.fromkeys((3, 4, 5), HORIZONTAL)
    | dict.fromkeys((6, 7, 8, 9), ACCELERATION)
)
_LISTED = 8
_CODES = (
    "Pressure must have the trace ID 11 and vertical velocity 12 or 15. A word that you name in "
    f"{option('headers')}, as in component={SENSOR_BYTE}, may also hold 1 and 2. Otherwise give "
    "each in a file of its own, and pass component=none."
)


@dataclass(frozen=True)
class Components:
    """How many traces have each code in the header `word`, and the `table` of their meanings."""

    counts: dict[float, int]
    table: dict[int, str]
    word: str

    @classmethod
    def of(cls, scans: list[Headers], reading: Reading) -> "Components":
        counts = _counts([each.components for each in scans])
        if place := reading.header_places().get("component"):
            return cls(counts, _TRACE_IDS | _SENSOR_TYPES, f"byte {place[0]}")
        return cls(counts, _TRACE_IDS, "the trace ID")

    def meaning(self, code: float) -> str | None:
        return self.table.get(int(code)) if float(code).is_integer() else None

    def codes(self, component: str | None) -> list[float]:
        return [code for code in self.counts if self.meaning(code) == component]

    @property
    def held(self) -> set[str | None]:
        """The components of which there are more than stray traces. None is an unknown one."""
        most = max(self.counts.values(), default=0)
        return {self.meaning(code) for code, count in self.counts.items() if 2 * count > most}

    @property
    def sole(self) -> str | None:
        """The component of all traces, if that is known."""
        meanings = set(map(self.meaning, self.counts))
        return meanings.pop() if len(meanings) == 1 else None

    def facts(self) -> dict[str, str]:
        return {
            f"{code:g}": f"{self.meaning(code) or 'unknown'}, {count} traces"
            for code, count in list(self.counts.items())[:_LISTED]
        }

    def __str__(self) -> str:
        listed = ", ".join(f"{code} ({what})" for code, what in self.facts().items())
        more = len(self.counts) - _LISTED
        return f"by {self.word}, the codes {listed}" + (f" and {more} more" if more > 0 else "")


def _counts(codes: list[np.ndarray]) -> dict[float, int]:
    values, counts = np.unique(np.concatenate(codes), return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))


def hidden(scans: list[Headers]) -> Components | None:
    """Return the sensor codes of a word that nobody named, if they tell twin traces apart."""
    counts = _counts([each.sensors for each in scans])
    found = Components(counts, _TRACE_IDS | _SENSOR_TYPES, f"byte {SENSOR_BYTE}")
    if len(found.held) < 2 or None in found.held:
        return None
    # A line number lies in these bytes too, but is the same for one source and receiver.
    first = max(scans, key=lambda each: len(each.numbers))
    middle = len(first.numbers) // 2
    source, receiver = first.sources[middle], first.receivers[middle]
    twins = [s.sensors[((s.sources == source) & (s.receivers == receiver)).all(1)] for s in scans]
    return found if len(_counts(twins)) > 1 else None


def explain_twins(label: str, scans: list[Headers], reading: Reading) -> None:
    """Raise if traces share their positions because they are components of one station."""
    if len((found := Components.of(scans, reading)).held - {None}) > 1:
        raise _unseparated(label, found)
    if "component" not in (reading.headers or {}) and (coded := hidden(scans)):
        raise InputError(
            f"{label} has duplicate traces that seem to be components: it holds, {coded}. Name it "
            f"as both inputs, with --fields pz --header component={SENSOR_BYTE} (in Python, "
            f'fields="pz" and headers={{"component": {SENSOR_BYTE}}}).'
        )


def _unseparated(label: str, found: Components) -> InputError:
    return InputError(
        f"{label} holds several components: {found}. To separate pressure and vertical velocity "
        'into down and up, name it as both inputs and pass --fields pz (fields="pz").'
    )


def choose(
    name: str, label: str, scans: list[Headers], reading: Reading
) -> tuple[list[Headers], str | None, list[str]]:
    """Return the traces of the field `name`, their component if it is known, and notes."""
    found = Components.of(scans, reading)
    if name not in WANTED:
        if {PRESSURE, VERTICAL} <= found.held:
            raise _unseparated(label, found)
        return scans, found.sole, []
    if len(found.counts) == 1 or not any(map(found.meaning, found.counts)):
        if found.sole is None and reading.header_places().get("component"):
            raise InputError(f"{label} holds no known component: it has, {found}. {_CODES}")
        return scans, found.sole, []
    code = _code(WANTED[name], label, found)
    note = f"{label} holds, {found}. Took {code:g} as {name}."
    # The standard leaves no doubt about its own IDs.
    plain = set(found.counts) <= _TRACE_IDS.keys() and len(found.codes(WANTED[name])) == 1
    return _with_code(scans, code), WANTED[name], [] if plain else [note]


def horizontal(scans: list[Headers], reading: Reading) -> dict[str, list[Headers]]:
    """Return the traces of each horizontal component, under a name for it."""
    found = Components.of(scans, reading)
    codes = found.codes(HORIZONTAL)
    # Components that were rotated and components as laid say the same, so one set will do.
    rotated = [code for code in codes if code > _ROTATED]
    if rotated and len(rotated) < len(codes):
        codes = rotated if _ROTATED in found.counts else [c for c in codes if c not in rotated]
    return {f"component {code:g}": _with_code(scans, code) for code in codes}


def _with_code(scans: list[Headers], code: float) -> list[Headers]:
    taken = (each.take(each.components == code) for each in scans)
    return [each for each in taken if len(each.numbers)]


def _code(wanted: str, label: str, found: Components) -> float:
    codes = found.codes(wanted)
    if codes == [_AS_LAID, _ROTATED] and found.counts[_ROTATED] >= found.counts[_AS_LAID]:
        return _ROTATED
    # With many traces of an unknown code, as in 0 to 3, the known ones may mean something else.
    if len(codes) > 1 or None in found.held:
        raise InputError(f"The components of {label} are ambiguous: it holds, {found}. {_CODES}")
    if not codes:
        accelerometer = wanted == VERTICAL and found.codes(ACCELERATION)
        raise InputError(
            f"{label} has no {wanted}: it holds, {found}. "
            + (NO_GEOPHONE if accelerometer else _CODES)
        )
    return codes[0]
