"""The options that say what may be done to the fields before they are solved."""

import os
from dataclasses import dataclass
from typing import Any

from mdd_dask.errors import InputError
from mdd_dask.options.group import Group, flag
from mdd_dask.options.reading import option
from mdd_dask.options.values import PathLike, check_number

# These act on traces in time, and so while a survey is ingested.
IN_TIME = ("clipping", "drift", "hum", "records")
# These are for pressure and vertical velocity alone.
_OF_NODES = ("guns", "tides", "clocks", "positions", "leakage", "geophone")
OF_PZ = ("clipping", "hum", *_OF_NODES)
STEPS = (*IN_TIME, "outliers", "gains", "gaps", "denoise", "grid", "ends", "nodes", *_OF_NODES)
# In metres: no sea is so deep.
DEEPEST = 12e3
# The least and the most of each, far beyond any sea: in m/s, kg/m^3 and metres.
_WATER_LIMITS = {
    "water_velocity": (100, 2e4),
    "water_density": (0.1, 2e4),
    "receiver_depth": (0, DEEPEST),
}
WATER = tuple(_WATER_LIMITS)


@dataclass(frozen=True, kw_only=True)
class Cleaning(Group):
    title = "conditioning"
    conditioning: bool = flag(True, "edit the fields where that predicts their samples better")
    skip: Any = flag(None, f"leave out some of these steps: {', '.join(STEPS)}", "STEP,...")
    water_velocity: float | None = flag(
        None, "at the receivers, in m/s (default: from the data)", "M/S"
    )
    water_density: float | None = flag(None, "pz: in kg/m^3 (default: 1000)", "KG/M3")
    receiver_depth: float | None = flag(
        None, "pz: below the sea surface, in metres (default: from headers and data)", "METRES"
    )
    source_type: str | None = flag(None, "on a line (default: from the data)", "point|line")

    calibration: PathLike | None = flag(
        None, "pz: apply the tables in this folder, and fit only what they lack", "FOLDER"
    )

    def check(self) -> None:
        if not isinstance(self.calibration, str | os.PathLike | None):
            raise InputError(f"{option('calibration')} must name a folder of tables.")
        if self.source_type not in (None, "point", "line"):
            raise InputError(
                f"{option('source_type')} must be point or line, not {self.source_type!r}."
            )
        for name, (least, most) in _WATER_LIMITS.items():
            check_number(name, getattr(self, name), least, most=most, strict=True)
        if self.conditioning not in (True, False):
            raise InputError(f"conditioning must be True or False, not {self.conditioning!r}.")
        if unknown := [name for name in self.skipped if name not in STEPS]:
            raise InputError(f"There is no step {unknown[0]!r}. Choose from {', '.join(STEPS)}.")
        if not self.conditioning and set(self.skipped) - {"geophone"}:
            raise InputError(f"{option('skip')} does not apply without conditioning. Leave it out.")

    @property
    def skipped(self) -> list[str]:
        if isinstance(self.skip, list | tuple | set | frozenset):
            return list(self.skip)
        return [] if self.skip is None else str(self.skip).replace(",", " ").split()

    def steps(self, pz: bool) -> frozenset[str]:
        """Return the steps that may act, and refuse the options that cannot."""
        if not pz:
            names = *WATER[bool(self.conditioning) :], "calibration"
            idle = [name for name in names if getattr(self, name) is not None]
            for name in idle or ["skip"] * any(step in self.skipped for step in OF_PZ):
                raise InputError(
                    f"{option(name)} does not apply to fields that are separated already. Leave it "
                    f"out, or pass pressure and vertical velocity with {option('fields')} pz."
                )
        allowed = set(STEPS if self.conditioning else ["geophone"])
        return frozenset(allowed.difference(self.skipped, () if pz else OF_PZ))


@dataclass(frozen=True, kw_only=True)
class Conditioning(Cleaning):
    grid: float | None = flag(
        None, "give the result on an even grid of this step, in metres", "METRES"
    )

    def check(self) -> None:
        check_number("grid", self.grid, strict=True)
        if self.grid is not None and (not self.conditioning or "grid" in self.skipped):
            raise InputError(f"{option('grid')} needs conditioning, and its step grid. Allow both.")
