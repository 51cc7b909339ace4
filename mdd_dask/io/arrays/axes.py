"""Make sense of an array's axes: their order, and the coordinates along them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.options.reading import Reading, option
from mdd_dask.survey.units import HERTZ, SECONDS

_NAMES = "source", "receiver", "time", "frequency"
# A response's axes in the roles of a field's: the point-spread function acts on R as down does.
_AS_FIELD = {"receiver": "source", "virtual_source": "receiver"}
# No seismic record is sampled this coarsely, in seconds.
_DOUBTFUL_STEP = 0.5


@dataclass(frozen=True)
class Coordinate:
    """Values along an axis, and the unit that the input states for them."""

    label: str
    values: np.ndarray
    units: Any = None

    def converted(self, factors: dict[str, float]) -> np.ndarray:
        """Return float64 values in the first unit of `factors`, which is also the default."""
        values, units, base = self.values, self.units, next(iter(factors))
        if values.dtype.kind == "m":
            values, units = values / np.timedelta64(1, "s"), "s"
        if values.dtype.kind not in "fiu" or not np.isfinite(values).all():
            raise InputError(f"{self.label} must hold finite numbers, in {base}.")
        unit = (units.decode("latin-1") if isinstance(units, bytes) else str(units or base)).lower()
        factor = factors.get(unit.strip(), factors.get(unit.strip().removesuffix("s")))
        if factor is None:
            angular = unit.startswith(("deg", "arc", "rad"))
            fix = (
                "Project these angular coordinates to metres"
                if angular
                else f"Convert it to {base}"
            )
            raise InputError(f"{self.label} is in {unit!r}. {fix}.")
        return values.astype(np.float64) * factor


def unnamed(dims: tuple[str, ...]) -> bool:
    """Return whether `dims` are only the placeholders of a library."""
    return all(not dim or dim.startswith(("dim_", "phony_dim")) for dim in dims)


def axis_names(label: str, dims: tuple[str, ...], reading: Reading) -> tuple[str, ...]:
    """Return what each axis runs over, from the names in the input and the option `axes`."""
    given, own = reading.axis_names(), tuple(dim.lower() for dim in dims)
    if set(own) > set(_AS_FIELD):
        roles = tuple(_AS_FIELD.get(dim, dim) for dim in own)
        own = roles if given in (None, roles) else own
    if given:
        if any(dim in _NAMES and dim != name for dim, name in zip(own, given, strict=False)):
            raise InputError(
                f"{option('axes')} is {reading.axes}, but {label} has the dimensions "
                f"{', '.join(dims)}. Leave it out, or make it agree."
            )
        return given
    if unnamed(own):
        return "source", "receiver", "time" if reading.frequencies is None else "frequency"
    if set(own) not in ({*_NAMES[:2], "time"}, {*_NAMES[:2], "frequency"}):
        raise InputError(
            f"{label} has the dimensions {', '.join(dims)}. Rename them to source, receiver and "
            f"time (or frequency), or say which is which with {option('axes')}."
        )
    return own


def timing(
    time: Coordinate | None, label: str, given: float | None
) -> tuple[float, float | None, tuple[str, ...]]:
    """Return the sample interval, the first time if the input has a time axis, and any doubt."""
    if time is not None and not time.units and time.values.dtype.kind in "iu":
        counts_samples = (np.diff(time.values) == 1).all()
        time = None if counts_samples else time
    if time is None or len(time.values) < 2:
        if given is None:
            raise InputError(f"{label} has no sample interval. Pass {option('dt')}, in seconds.")
        return given, None, ()
    seconds, single = time.converted(SECONDS), time.values.dtype.itemsize < 8
    dt = (seconds[-1] - seconds[0]) / (len(seconds) - 1)
    if dt <= 0 or np.abs(seconds - seconds[0] - dt * np.arange(len(seconds))).max() > 0.01 * dt:
        raise InputError(f"{time.label} does not rise in even steps. Resample the field.")
    dt, t0 = (float(f"{value:.{6 if single else 12}g}") for value in (dt, seconds[0]))
    if dt >= _DOUBTFUL_STEP and not time.units and time.values.dtype.kind != "m":
        unit, name = (1e3, "milliseconds") if dt < 100 else (1e6, "microseconds")
        if given is None:
            doubt = (
                f"{time.label} has no unit and steps of {dt:g}, which are probably {name} but "
                f"were read as seconds. If so, pass {option('dt')} as {dt / unit:g}, or give the "
                "axis a units attribute."
            )
            return dt, t0, (doubt,)
        if abs(given * unit - dt) <= 1e-5 * dt:
            return given, t0 / unit, ()
    if given is not None and abs(given - dt) > 1e-5 * dt:
        raise InputError(
            f"{option('dt')} is {given:g} s, but {time.label} has a sample interval of {dt:g} s. "
            "Leave it out, or mend the coordinate or its units attribute."
        )
    return dt, t0, ()


def spectrum_axis(
    frequency: Coordinate | None, label: str, count: int, given: np.ndarray | None
) -> np.ndarray:
    """Return the frequencies in hertz."""
    values = given if frequency is None else frequency.converted(HERTZ)
    if values is None:
        raise InputError(f"{label} has no frequencies. Pass {option('frequencies')}, in Hz.")
    if given is not None and (len(given) != count or not np.allclose(given, values, 1e-6, 0)):
        raise InputError(
            f"The {len(given)} {option('frequencies')} are not the {count} of {label}. Check them "
            f"and {option('axes')}."
        )
    if values[0] < 0 or (np.diff(values) <= 0).any():
        raise InputError(
            f"The frequencies of {label} must rise from zero or above. Sort them, and leave out "
            "negative and repeated ones."
        )
    return values
