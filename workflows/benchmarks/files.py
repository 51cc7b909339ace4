"""The line of `line.py` from SU files to an SU file, by whole processes that take turns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr

from benchmarks import scipy_loop
from benchmarks.line import DAMPING, DR, FMAX, scored, survey_of
from benchmarks.measure import COMMAND, Peers, process, row, span
from benchmarks.su import write_su


@dataclass(frozen=True)
class Run:
    """A `command` on a `survey`, and the `lead` of negative lags in traces of some length."""

    command: list[Any]
    survey: xr.Dataset
    lead: Callable[[int], int | None]


def _ours(survey: xr.Dataset, paths: list[Path], *flags: Any, start: Sequence[Any] = ()) -> Run:
    command = [*start, *COMMAND, "run", *paths, "--fmax", FMAX, *flags]
    return Run(command, survey, lambda length: length - survey.sizes["time"])


def _written(folder: Path, survey: xr.Dataset, *names: str) -> list[Path]:
    """Write two fields, and return their paths and that of the output."""
    for name in names:
        write_su(folder / f"{name}.su", survey[name])
    return [folder.resolve() / f"{name}.su" for name in (*names, "out")]


def _score(out: Path, run: Run) -> str:
    survey = run.survey
    receivers, samples = survey.sizes["receiver"], survey.sizes["time"]
    response = np.fromfile(out, "<f4").reshape(receivers, receivers, -1)[..., 60:].swapaxes(0, 1)
    lead = run.lead(response.shape[2])
    # Lags that a program does not write count as zeros.
    absent = max(samples + (lead or 0) - response.shape[2], 0)
    return scored(np.pad(response, [(0, 0), (0, 0), (0, absent)]), survey, lead)


def _race(runs: dict[str, Run], out: Path, quick: bool) -> None:
    """Print the range of the times of each, and its median over that of the first."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    scores = {}
    for _ in range(1 if quick else 3):
        for name, run in runs.items():
            out.unlink(missing_ok=True)
            times[name].append(process(run.command)[0])
            scores[name] = scores.get(name) or _score(out, run)
    seconds = {name: np.median(each) for name, each in times.items()}
    row("", "seconds", "vs the first", "score")
    for name, taken in seconds.items():
        row(name, span(times[name]), f"{taken / next(iter(seconds.values())):.2f}", scores[name])


def even(folder: Path, quick: bool, peers: Peers) -> None:
    """the paper's 2D size from SU files to an SU file, as a whole process"""
    survey, runs = survey_of(quick), {}
    down, up, out = paths = _written(folder, survey, "down", "up")
    samples = survey.sizes["time"]
    if peers.delft:
        files = f"file_A={up}", f"file_B={down}", f"file_out={out}"
        nfft = scipy.fft.next_fast_len(samples + samples // 25, real=True)
        how = f"mdd=1 eps_r=2e-4 eps_a=0 fmax={FMAX} ntfft={nfft} ntc={samples} causal=3"
        runs["Delft's mdd"] = Run(
            [peers.delft, *files, *how.split()], survey, lambda length: length // 2
        )
    script = [COMMAND[0], scipy_loop.__file__, *paths, survey.sizes["receiver"], DR, FMAX, DAMPING]
    same = "--no-conditioning", "--method", "dense", "--no-reciprocity", "--damping", DAMPING
    runs |= {
        "SciPy loop as a script": Run(script, survey, lambda _: None),
        "mdd-dask run, the same job": _ours(survey, paths, *same),
        "mdd-dask run --no-conditioning": _ours(survey, paths, "--no-conditioning"),
    }
    runs |= {n: _ours(survey, paths, start=start) for n, start in peers.releases("mdd-dask run")}
    _race(runs, out, quick)
    row("mdd-dask --help", f"{min(process([*COMMAND, '--help'])[0] for _ in range(3)):.2f}")


def uneven(folder: Path, quick: bool, peers: Peers) -> None:
    """the defaults on that line with uneven receivers, which they regrid and extend"""
    runs = {}
    for name, fields, names in (
        ("From separated fields", "separated", ("down", "up")),
        ("From P and Vz", "pz", ("p", "vz")),
    ):
        survey = survey_of(quick, uneven=True, fields=fields)
        paths, flags = _written(folder, survey, *names), ("--fields", "pz") * (fields == "pz")
        for label, start in peers.releases(name):
            runs[label] = _ours(survey, paths, *flags, start=start)
    _race(runs, paths[-1], quick)
