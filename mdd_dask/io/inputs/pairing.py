"""Check that the two inputs hold what the option `fields` says."""

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common.components import ACCELERATION, PRESSURE, VERTICAL, WANTED, holds_both
from mdd_dask.io.traces.samples import TraceSamples
from mdd_dask.options.conditioning import Cleaning
from mdd_dask.options.reading import Reading, option
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.field import Field
from mdd_dask.survey.wavefield import Survey

_PZ = '--fields pz (fields="pz")'


def _overrule(field: Field) -> str:
    if isinstance(field.samples, TraceSamples):
        return f"If the trace headers are wrong, pass component=none in {option('headers')}."
    return "If the variable's name misleads, rename it."


def check_separated(down: Field, up: Field) -> list[str]:
    """Refuse pressure and velocity given as down and up. Names alone earn only a note."""
    if not holds_both((down.component, up.component)):
        return []
    found = (
        f"{down.label} holds {down.component} and {up.label} {up.component}, not down and up. "
        f"To separate them, give the pressure first and pass {_PZ}."
    )
    if all(isinstance(field.samples, TraceSamples) for field in (down, up)):
        raise InputError(f"{found} {_overrule(down)}")
    return [f"By their names, {found}"]


def check_components(p: Field, vz: Field) -> list[str]:
    """Refuse what the codes or names show not to be pressure and then vertical velocity."""
    if p.component in WANTED["vz"] and vz.component == PRESSURE:
        raise InputError(
            f"p and vz are in the wrong order: {p.label} holds {p.component} and {vz.label} "
            f"{PRESSURE}. Give the pressure first. {_overrule(p)}"
        )
    if p.component == vz.component and p.component in (PRESSURE, VERTICAL):
        # One is often written with the headers of the other.
        return [
            f"{p.label} and {vz.label} are both marked as {p.component}, and were taken as p and "
            f"vz. If they are down and up, leave out {_PZ}."
        ]
    for field in (vz, p):
        if field.component not in (None, *(wanted := WANTED[field.name])):
            raise InputError(
                f"{field.label} holds {field.component}, but {field.name} must be {wanted[0]}. "
                f"Give the hydrophone first and the vertical sensor second. {_overrule(field)}"
            )
    return []


def check_sensor(vz: Field, cleaning: Cleaning) -> None:
    """Refuse an accelerometer if nothing is to turn its records into velocity."""
    if vz.component == ACCELERATION and "geophone" in cleaning.skipped:
        raise InputError(
            f"{vz.label} holds {ACCELERATION}, which the step geophone turns into velocity. Take "
            f"that step out of {option('skip')}, or integrate the records over time."
        )


def lone_input(label: str, reading: Reading) -> InputError:
    """Return the error for an input that is named once, and holds only one of the two fields."""
    both, coded = "down and up", f"If it holds pressure and vertical velocity, pass {_PZ}."
    if reading.fields == "pz":
        both = "pressure and vertical velocity"
        coded = f"If a trace header tells them apart, pass component=BYTE in {option('headers')}."
    return InputError(
        f"{label} is the only input, but does not show both {both}. Name both inputs, and after "
        f"them any output. {coded}"
    )


def one_component(label: str) -> InputError:
    return InputError(
        f"p and vz are the same data: {label} shows only one component. Give pressure and vertical "
        f"velocity, as two inputs or as one file that holds both. If a trace header other than the "
        f"ID tells them apart, name it in {option('headers')}, as in component=191."
    )


def look_alike(survey: Survey) -> bool:
    """Return whether a few traces have signal, and are the same in both fields."""
    fields = survey.down.samples, survey.up.samples
    if any(samples.deferred for samples in fields):
        return False
    first, second = (s.select(spread(s.shape[0], 3), spread(s.shape[1], 9)).read() for s in fields)
    return bool(first.any()) and np.array_equal(first, second)
