"""What each public function and its command take: their arguments, and groups of options."""

import os
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any, ClassVar

from mdd_dask.errors import InputError
from mdd_dask.options.band import Band, Limits
from mdd_dask.options.conditioning import IN_TIME, Cleaning, Conditioning
from mdd_dask.options.group import Group, flag, like
from mdd_dask.options.part import Part
from mdd_dask.options.reading import Reading
from mdd_dask.options.running import Access, Budget, Running
from mdd_dask.options.shaping import Bandpass, Binning, Pulse, Shaping, Times
from mdd_dask.options.solving import Options, Virtuals
from mdd_dask.options.values import PathLike, check_number

_DOWN = {
    "help": "downgoing field: SEG-Y or SU (a file, folder or quoted glob), .npy, .npz, .mat, "
    "NetCDF or Zarr; or a URL",
    "python": "Or a NumPy or Dask array (source, receiver, time), or a DataArray with those "
    "dimensions in any order, or with `frequency` for `time`. What `point_spread` and `correlate` "
    "return serves too, and so does a Dataset that holds the field under its name.",
}
_UP = {"help": "upgoing field, likewise; or (source, time), for one virtual source"}
_OPTIONAL = {"optional": True}
_ONCE = ". Leave it out if the first input holds both"
_P = _DOWN | {"help": _DOWN["help"].replace("downgoing field", "pressure")}
_VZ = {"help": f"vertical velocity, likewise{_ONCE}"} | _OPTIONAL
_OUT = {"help": "gathers to write: a name ending in .zarr, .sgy, .segy or .su"}


@dataclass(frozen=True)
class Down(Reading):
    down: Any = field(metadata=_DOWN)


@dataclass(frozen=True)
class Fields(Down):
    up: Any = field(metadata=_UP)


@dataclass(frozen=True)
class Inputs(Fields):
    up: Any = field(default=None, metadata={"help": _UP["help"] + _ONCE} | _OPTIONAL)


def take_output(request: Group, second: str, output: str) -> None:
    """Take the second of only two names for the `output`: the first then holds both fields."""
    if getattr(request, output) is not None:
        return
    if not isinstance(name := getattr(request, second), str | os.PathLike):
        raise InputError(f"The name of the output is missing. Give it last, or as {output}.")
    object.__setattr__(request, output, name)
    object.__setattr__(request, second, None)


@dataclass(frozen=True, kw_only=True)
class Moveout(Group):
    title = "output"
    velocities: Any = flag(
        None,
        "of the stacks: a table of two-way times and RMS velocities (default: scan for them)",
        "TABLE",
    )


@dataclass(frozen=True, kw_only=True)
class Reporting(Moveout):
    title = "output"
    report: PathLike | None = flag(None, "write the report of the result too", "FILE.html")

    def check(self) -> None:
        if self.velocities is not None and self.report is None:
            raise InputError(
                "velocities (--velocities) serves only the stacks of the report. Pass report "
                "(--report) too, or leave it out."
            )


@dataclass(frozen=True)
class Report(Moveout, Access):
    result: Any = field(
        metadata={"help": "a .zarr result or solution", "python": "Or a result as a Dataset."}
    )
    path: PathLike = field(metadata={"help": "the page to write, such as report.html"})


@dataclass(frozen=True)
class Stack(Moveout, Pulse, Binning, Access):
    title = "output"
    result: Any = field(metadata=Report.__dataclass_fields__["result"].metadata)
    out: PathLike | None = field(
        default=None, metadata={"help": "stack to write: a name ending in .sgy, .segy or .su"}
    )
    _: KW_ONLY
    variable: str | None = flag(
        None,
        "which gathers of a time-lapse result (default: difference)",
        choices=("baseline", "monitor", "difference"),
    )
    overwrite: bool = like(Running, "overwrite")
    progress: bool = like(Running, "progress")

    def check(self) -> None:
        if self.overwrite and self.out is None:
            raise InputError("overwrite applies only to a file. Pass out, or leave it out.")


@dataclass(frozen=True)
class Deconvolve(Inputs, Part, Conditioning, Band, Options, Virtuals, Bandpass, Budget):
    pass


@dataclass(frozen=True)
class Run(Deconvolve, Shaping, Reporting, Running):
    title = "running"
    out: Any = field(default=None, metadata=_OUT)
    _: KW_ONLY
    work: PathLike | None = flag(None, "keep the survey and solution stores here", "FOLDER")

    def check(self) -> None:
        take_output(self, "up", "out")


@dataclass(frozen=True, kw_only=True)
class Pairing(Group):
    title = "time-lapse"
    baseline_up: Any = flag(None, "the baseline's up or Vz, unless BASELINE holds both", "INPUT")
    monitor_up: Any = flag(None, "likewise, of the monitor", "INPUT")
    monitor_calibration: PathLike | None = flag(
        None, "pz: the monitor's tables; those of calibration are the baseline's", "FOLDER"
    )
    overburden: float | None = flag(
        None, "take NRMS and noise down to this time (default: to the first change)", "SECONDS"
    )

    def check(self) -> None:
        check_number("overburden", self.overburden, strict=True)


@dataclass(frozen=True)
class Timelapse(
    Pairing, Reading, Part, Conditioning, Band, Options, Virtuals, Shaping, Reporting, Running
):
    title = "running"
    baseline: Any = field(
        metadata={
            "help": "the first survey, with both its fields: any input of run",
            "python": "Or a Dataset, or a pair of fields.",
        }
    )
    monitor: Any = field(metadata={"help": "the later survey, likewise"})
    out: PathLike = field(metadata={"help": "result to write: a name ending in .zarr"})
    _: KW_ONLY
    work: PathLike | None = like(Run, "work")

    def runs(self) -> tuple[Run, Run]:
        """Return each survey's own run. Numbers and indices in the options are the baseline's."""
        shared = {each.name: getattr(self, each.name) for each in fields(Run) if each.kw_only}
        first, later = (
            Run(*self._fields_of(name), self.out, **shared) for name in ("baseline", "monitor")
        )
        return first, replace(
            later, calibration=self.monitor_calibration, shots=None, virtual_sources=None
        )

    def _fields_of(self, name: str) -> tuple[Any, Any]:
        given, up = getattr(self, name), getattr(self, f"{name}_up")
        if not isinstance(given, tuple):
            return given, up
        if len(given) != 2 or up is not None:
            raise InputError(f"Give {name} as one input or as a pair of fields, with no {name}_up.")
        return given


@dataclass(frozen=True)
class Ingest(Inputs, Part, Cleaning, Band, Running):
    refused: ClassVar = {"grid": "grid concerns the result. Pass it to solve."}
    survey: Any = field(default=None, metadata={"help": "store to write, such as survey.zarr"})

    def check(self) -> None:
        take_output(self, "up", "survey")
        for name in set(self.skipped) - {*IN_TIME, "leakage"}:
            raise InputError(
                f"The step {name} acts in the solve. Pass it to solve's skip (--skip)."
            )


@dataclass(frozen=True)
class Solve(Conditioning, Limits, Options, Virtuals, Reporting, Running):
    refused: ClassVar = {
        name: f"{name} is fixed when a survey is ingested. Pass it to ingest."
        for name in ("nfft", "source_type")
    }
    survey: PathLike = field(metadata={"help": "store from `ingest`"})
    solution: PathLike = field(metadata={"help": "store to write, such as solution.zarr"})


@dataclass(frozen=True, kw_only=True)
class Assembling(Group):
    title = "output"
    virtual_sources: Any = flag(None, "assemble only these indices, counted from 0", "I,J|A:B")
    device: str = like(Options, "device")


@dataclass(frozen=True)
class Export(Shaping, Assembling, Reporting, Running):
    title = "output"
    solution: PathLike = field(metadata={"help": "store from `solve`, or a .zarr result"})
    out: PathLike = field(metadata=_OUT)
    _: KW_ONLY
    variable: str | None = like(Stack, "variable")


@dataclass(frozen=True)
class OpenSolution(Assembling, Times, Bandpass, Budget, Access):
    path: PathLike = field(metadata={"help": "store from `solve`"})


@dataclass(frozen=True)
class Separate(Reading, Cleaning, Band, Running):
    p: Any = field(metadata=_P)
    vz: Any = field(default=None, metadata=_VZ)
    out: PathLike | None = field(
        default=None, metadata={"help": "store to write, such as fields.zarr, which `run` reads"}
    )

    def check(self) -> None:
        for name in ("workers", "scheduler", "overwrite", "dry_run") if self.out is None else ():
            if getattr(self, name):
                raise InputError(f"{name} applies only to a store. Pass out, or leave it out.")


@dataclass(frozen=True, kw_only=True)
class Route(Group):
    title = "solving"
    method: str = like(Options, "method")


@dataclass(frozen=True)
class Calibrate(Reading, Part, Cleaning, Band, Route, Running):
    p: Any = field(metadata=_P)
    vz: Any = field(default=None, metadata=_VZ)
    out: Any = field(default=None, metadata={"help": "folder to write the CSV tables to"})
    _: KW_ONLY
    fields: str = flag("pz", "always pz: pressure and vertical velocity", "pz")

    def check(self) -> None:
        if self.fields != "pz":
            raise InputError(
                "Only pressure and vertical velocity are calibrated. Leave out fields."
            )
        take_output(self, "vz", "out")
