"""The coordinates and small variables that describe a survey or a result."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from mdd_dask.deconvolution.methods.factors import Solved
from mdd_dask.deconvolution.solvers.damping import CANDIDATES, Damping
from mdd_dask.io.stores.store import Variable
from mdd_dask.options.solving import Options
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.shot_log import ShotLog

LOG = {
    "records": "source_record",
    "times": "source_time",
    "lines": "source_line",
    "guns": "source_gun",
    "points": "source_point",
}
# The arrays of gathers that a time-lapse result has in place of `reflectivity`.
PAIR = "baseline", "monitor", "difference"
GATHERS = "reflectivity", *PAIR
# What a user looks at first. A notebook lists six variables before it skips to the last.
_SUPPORTED = "supported_offset", "supported_angle", "supported_time"
_FIRST = *GATHERS, "nrms", "verdict", "expected_score", *_SUPPORTED
_BY_FREQUENCY = ("frequency",)
# The first variables below are the first columns of `report_rows`.
_COLUMNS = 5
# Name: dimensions, type and meaning.
_REPORT = {
    "rank": (_BY_FREQUENCY, "int64", "columns kept; 0 where nothing was solved"),
    "residual": (_BY_FREQUENCY, "float64", "|W X - B| / |B|"),
    "bytes": (_BY_FREQUENCY, "int64", "size of the solution's factors, bases included"),
    "system_bytes": (_BY_FREQUENCY, "int64", "size of the compressed W and B"),
    "energy": (_BY_FREQUENCY, "float64", "share of the energy of up in the band"),
    "damping": ((), "float64", "lambda / s_max^2"),
    "s_max": ((), "float64", "largest singular value of W over the band"),
    "band": (("edge",), "float64", "lowest and highest frequency solved, in Hz"),
    "damping_curve": (("damping_candidate",), "float64", "criterion of the automatic damping"),
    "mdd_steps": ((), "int64", "steps of MDD that followed up/down deconvolution"),
    "iterations": (_BY_FREQUENCY, "int64", "LSQR iterations done"),
    "residual_history": (("frequency", "iteration"), "float64", "residual after each iteration"),
}


def in_order(names: Collection[Any]) -> list[str]:
    """Return the few variables that matter, and then the rest by name, which groups them."""
    return [name for name in _FIRST if name in names] + sorted(set(names) - set(_FIRST))


def by_frequency(name: str) -> bool:
    """Return whether the report's variable `name` runs over frequency."""
    return name in _REPORT and "frequency" in _REPORT[name][0]


def positions(dim: str, points: np.ndarray, with_y: bool = True) -> dict[str, Variable]:
    """Return the coordinates `dim_x` and `dim_y`."""
    return {
        f"{dim}_{axis}": Variable((dim,), points[:, column], {"units": "m"}, coordinate=True)
        for column, axis in enumerate("xy" if with_y else "x")
    }


def read_positions(get: Callable[[str], np.ndarray], dim: str) -> np.ndarray:
    """Undo `positions`."""
    return np.column_stack([get(f"{dim}_x"), get(f"{dim}_y")])


def shot_log(log: ShotLog | None) -> dict[str, Variable]:
    """Return what the headers said of the shots."""
    if log is None:
        return {}
    said = {name: getattr(log, own) for own, name in LOG.items() if own != "records" or log.stated}
    return {name: Variable(("source",), values) for name, values in said.items() if np.any(values)}


def read_shot_log(get: Callable[[str], np.ndarray], arrays: list[str], count: int) -> ShotLog:
    """Undo `shot_log`, for a store of `count` shots with these `arrays`."""
    said: dict[str, Any] = {own: get(name) for own, name in LOG.items() if name in arrays}
    return replace(ShotLog.blank(np.arange(count) + 1), **said, stated="records" in said)


def axis(name: str, values: np.ndarray, units: str) -> dict[str, Variable]:
    return {name: Variable((name,), values, {"units": units}, coordinate=True)}


def result_coordinates(
    receivers: np.ndarray, virtuals: np.ndarray, time: np.ndarray | None
) -> dict[str, Variable]:
    """Return the coordinates of a reflectivity. A line along x has no y."""
    with_y = bool(receivers[:, 1].any() or virtuals[:, 1].any())
    where = positions("receiver", receivers, with_y) | positions("virtual_source", virtuals, with_y)
    return where if time is None else where | axis("time", time, "s")


def labelled_by(variables: dict[str, Variable]) -> dict[str, str]:
    """Return the attribute by which xarray knows the coordinates among `variables`."""
    names = [name for name, v in variables.items() if v.coordinate and (name,) != v.dims]
    return {"coordinates": " ".join(names)}


def report_rows(chunk: list[Solved], iterations: int | None) -> np.ndarray:
    """Return a row for each frequency: rank, residual, two sizes, energy, then LSQR's history."""
    rows = np.full((len(chunk), _COLUMNS + (iterations or 0)), np.nan)
    for row, solved in zip(rows, chunk, strict=True):
        report = solved.report
        figures = report.rank, report.residual, solved.factors.nbytes, report.system_bytes
        row[: _COLUMNS + len(report.history)] = *figures, report.energy, *report.history
    return rows


def report_values(
    chunks: list[np.ndarray], calibration: Damping, sampling: Sampling
) -> dict[str, Any]:
    """Return the values of the report's variables, from the `report_rows` of all chunks."""
    rows = np.concatenate(chunks)
    solved = sampling.frequencies[rows[:, 0] > 0] if rows[:, 0].any() else sampling.frequencies
    values = dict(zip(_REPORT, rows[:, :_COLUMNS].T, strict=False))
    values |= {
        "energy": values["energy"] / (values["energy"].sum() or 1),
        "damping": calibration.damping,
        "s_max": calibration.largest**0.5,
        "band": [solved.min(), solved.max()],
        "damping_curve": calibration.curve,
        "mdd_steps": calibration.steps,
        "iterations": np.isfinite(rows[:, _COLUMNS:]).sum(axis=1),
        "residual_history": rows[:, _COLUMNS:],
    }
    return {name: np.asarray(value, _REPORT[name][1]) for name, value in values.items()}


def report_variables(
    options: Options,
    sampling: Sampling,
    value: Callable[[str, tuple[int, ...], str], Any],
    curve: bool = True,
) -> dict[str, Variable]:
    """Return the report and its axes. `value(name, shape, dtype)` supplies each variable.

    Without a `curve`, the damping was not searched for.
    """
    variables = axis("frequency", sampling.frequencies, "Hz")
    if options.damping == "auto" and curve:
        variables |= axis("damping_candidate", CANDIDATES, "1")
    if options.iterations:
        variables |= axis("iteration", np.arange(1, options.iterations + 1), "1")
    sizes = {name: len(variable.values) for name, variable in variables.items()} | {"edge": 2}
    applies = {"iterations": options.iterations, "mdd_steps": options.declared.steps}
    for name, (dims, dtype, meaning) in _REPORT.items():
        if set(dims) <= set(sizes) and applies.get(name, True):
            shape = tuple(sizes[dim] for dim in dims)
            variables[name] = Variable(dims, value(name, shape, dtype), {"long_name": meaning})
    return variables


def result_attributes(
    options: Options, sampling: Sampling, notes: tuple[str, ...]
) -> dict[str, Any]:
    """Return the options that made a result."""
    frequencies = sampling.frequencies
    band = {"fmin": float(frequencies.min()), "fmax": float(frequencies.max())}
    timing = {"dt": sampling.dt, "nfft": sampling.nfft} if sampling.dt else {}
    return options.attributes() | band | timing | ({"notes": " ".join(notes)} if notes else {})


def spelt(options: dict[str, str]) -> str:
    return " ".join(f"{name}={value}" for name, value in sorted(options.items())) or "the defaults"


def origin(record: dict[str, Any]) -> dict[str, str]:
    """Return the attributes that name the inputs of a result, and the options that were given."""
    inputs = {"inputs": ", ".join(record["inputs"])} if "inputs" in record else {}
    return inputs | ({"given_options": spelt(record["given"])} if "given" in record else {})
