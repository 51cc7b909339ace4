"""Tell the components of a multi-component survey by a code in the trace headers."""

from dataclasses import dataclass

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common.components import (
    ACCELERATION,
    HORIZONTAL,
    PRESSURE,
    SIDEWAYS,
    VERTICAL,
    WANTED,
    holds_both,
)
from mdd_dask.io.traces.headers import SENSOR_BYTE, Headers
from mdd_dask.options.reading import Reading, option

# SEG-Y's trace IDs. From 15 on they are rotated: vertical, transverse and radial.
_TRACE_IDS = {11: PRESSURE, 12: VERTICAL, 15: VERTICAL} | dict.fromkeys(
    (13, 14, 16, 17), HORIZONTAL
)
_VERTICALS = _AS_LAID, _ROTATED = 12, 15
# SEG-D's sensor types. As trace IDs these numbers mean other things, so they need a named word.
_SENSOR_TYPES = {1: PRESSURE, 2: VERTICAL, 6: ACCELERATION} | dict.fromkeys((3, 4, 5), HORIZONTAL)
_SENSOR_TYPES |= dict.fromkeys((7, 8, 9), SIDEWAYS)
_LETTERS = {"p": PRESSURE, "z": VERTICAL, "x": HORIZONTAL, "y": HORIZONTAL}
_LISTED = 8
_CODES = (
    "Pressure must have the trace ID 11 and vertical velocity 12 or 15. A word that you name in "
    f"{option('headers')}, as in component={SENSOR_BYTE}, may also hold 1 and 2. Name any other "
    f"codes with {option('components')}, as in p=4,z=3."
)


@dataclass(frozen=True)
class Components:
    """How many traces have each code in the header `word`, and the `table` of their meanings.

    That is `named` if it comes from the user.
    """

    counts: dict[float, int]
    table: dict[int, str]
    word: str
    named: bool = False

    @classmethod
    def of(cls, scans: list[Headers], reading: Reading) -> "Components":
        return cls.counted(_counts([each.components for each in scans]), reading)

    @classmethod
    def counted(cls, counts: dict[float, int], reading: Reading) -> "Components":
        place = reading.header_places().get("component")
        word = f"byte {place[0]}" if place else "the trace ID"
        if not (given := reading.component_codes()):
            return cls(counts, _TRACE_IDS | _SENSOR_TYPES if place else _TRACE_IDS, word)
        table = {code: _LETTERS[letter] for letter, code in given.items()}
        rest = [int(code) for code in cls(counts, table, word).full if code not in table]
        # A second vertical, as laid or rotated, is no horizontal.
        rest = [code for code in rest if not (code in _VERTICALS and given["z"] in _VERTICALS)]
        if len(given) == 2 and len(rest) <= 2 and table.keys() & counts.keys():
            table |= dict.fromkeys(rest, HORIZONTAL)
        return cls(counts, table, word, named=True)

    def meaning(self, code: float) -> str | None:
        return self.table.get(int(code)) if float(code).is_integer() else None

    def codes(self, component: str | None) -> list[float]:
        return [code for code in self.counts if self.meaning(code) == component]

    def horizontal(self) -> list[float]:
        """Return the codes of the horizontals. Of those as laid and those rotated, one set."""
        codes = self.codes(HORIZONTAL) or self.codes(SIDEWAYS)
        rotated = [code for code in codes if code > _ROTATED]
        if self.named or len(rotated) in (0, len(codes)):
            return codes
        return rotated if _ROTATED in self.counts else [c for c in codes if c not in rotated]

    @property
    def standard(self) -> bool:
        """Whether all codes are SEG-Y's own IDs, which leave no doubt."""
        return set(self.counts) <= _TRACE_IDS.keys()

    @property
    def full(self) -> list[float]:
        """The codes of more than stray traces."""
        most = max(self.counts.values(), default=0)
        return [code for code, count in self.counts.items() if 2 * count > most]

    @property
    def held(self) -> set[str | None]:
        """The components of which there are more than stray traces. None is an unknown one."""
        return set(map(self.meaning, self.full))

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


def unseparated(label: str, found: Components) -> InputError:
    return InputError(
        f"{label} holds several components: {found}. To separate pressure and vertical velocity "
        'into down and up, pass --fields pz (fields="pz").'
    )


def choose(
    name: str, label: str, found: Components, reading: Reading
) -> tuple[float | None, str | None, list[str]]:
    """Return the code of the field `name` unless all traces are it, what it holds, and notes."""
    if name not in WANTED:
        if holds_both(found.held):
            raise unseparated(label, found)
        return None, found.sole, []
    if len(found.counts) == 1 or not any(map(found.meaning, found.counts)):
        if found.sole is None and (found.named or reading.header_places().get("component")):
            raise InputError(f"{label} holds no known component: it has, {found}. {_CODES}")
        return None, found.sole, []
    code = _code(WANTED[name], label, found)
    note = f"{label} holds, {found}. Took {code:g} as {name}."
    if not found.standard:
        note += f" If they count in another order, name them with {option('components')}."
    plain = found.named or (found.standard and len(found.codes(found.meaning(code))) == 1)
    return code, found.meaning(code), [] if plain else [note]


def with_code(scans: list[Headers], code: float) -> list[Headers]:
    """Return the traces of one component."""
    taken = (each.take(each.components == code) for each in scans)
    return [each for each in taken if len(each.numbers)]


def _code(wanted: tuple[str, ...], label: str, found: Components) -> float:
    codes = next(filter(None, map(found.codes, wanted)), [])
    if codes == [_AS_LAID, _ROTATED] and found.counts[_ROTATED] >= found.counts[_AS_LAID]:
        return _ROTATED
    # With many traces of an unknown code, as in 0 to 3, the known ones may mean something else.
    if len(codes) > 1 or (None in found.held and not found.named):
        raise InputError(f"The components of {label} are ambiguous: it holds, {found}. {_CODES}")
    if not codes:
        raise InputError(f"{label} has no {wanted[0]}: it holds, {found}. {_CODES}")
    return codes[0]
