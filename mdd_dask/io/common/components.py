"""What a sensor records, and the names of variables that say so."""

PRESSURE, VERTICAL, HORIZONTAL = "pressure", "vertical velocity", "horizontal velocity"
ACCELERATION = "acceleration"
# What the fields of these names must hold.
WANTED = {"p": PRESSURE, "vz": VERTICAL}
NO_GEOPHONE = (
    "An accelerometer is not a geophone: integrate its vertical component over time, and give "
    "that as vz."
)
_NAMES = {
    **dict.fromkeys(("p", "pressure"), PRESSURE),
    "vz": VERTICAL,
    **dict.fromkeys(("vx", "vy", "ax", "ay"), HORIZONTAL),
    "az": ACCELERATION,
}


def named(variable: object) -> str | None:
    """Return the component that a variable's name stands for, in any case and any group."""
    return _NAMES.get(str(variable).rpartition("/")[2].lower())
