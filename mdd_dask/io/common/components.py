"""What a sensor records, and the names of variables that say so."""

from collections.abc import Iterable

PRESSURE, VERTICAL, HORIZONTAL = "pressure", "vertical velocity", "horizontal velocity"
ACCELERATION, SIDEWAYS = "vertical acceleration", "horizontal acceleration"
HORIZONTALS = HORIZONTAL, SIDEWAYS
# What the fields of these names may hold, the first by preference.
WANTED = {"p": (PRESSURE,), "vz": (VERTICAL, ACCELERATION)}
_NAMES = {
    **dict.fromkeys(("p", "pressure"), PRESSURE),
    "vz": VERTICAL,
    **dict.fromkeys(("vx", "vy"), HORIZONTAL),
    **dict.fromkeys(("ax", "ay"), SIDEWAYS),
    "az": ACCELERATION,
}


def named(variable: object) -> str | None:
    """Return the component that a variable's name stands for, in any case and any group."""
    return _NAMES.get(str(variable).rpartition("/")[2].lower())


def holds_both(components: Iterable[str | None]) -> bool:
    """Return whether there are pressure and a vertical component among `components`."""
    held = set(components)
    return all(held.intersection(kinds) for kinds in WANTED.values())
