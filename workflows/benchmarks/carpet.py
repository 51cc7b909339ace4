"""Nodes under a carpet of shots: accuracy beside up/down deconvolution, and cost with size."""

import shutil
import sys
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import mdd_dask
from benchmarks import plain_updown
from benchmarks.measure import COMMAND, process, row, span
from mdd_dask import synthetic

SMALL: dict[str, Any] = {"spacing": 70.0, "samples": 54, "dt": 0.032, "peak": 3.6}
TINY: dict[str, Any] = {
    "max_offset": 500,
    "samples": 100,
    "dt": 0.016,
    "peak": 7,
    "water_depth": 100,
}
SPREAD: dict[str, Any] = {"max_offset": 1500, "samples": 750}
_AT_SHOTS = "--fields", "pz", "--gathers-at", "shots"
# The nodes of the survey whose cost is projected.
_PROJECTED = 2000


def _lattice(counts: tuple[int, int], steps: tuple[float, float]) -> np.ndarray:
    return (np.indices(counts).reshape(2, -1).T - (np.array(counts) - 1) / 2) * steps


def _surveys() -> dict[str, dict[str, Any]]:
    rng, lines = np.random.default_rng(0), _lattice((61, 31), (25, 50))
    uneven = (lines + rng.normal(0, 4, lines.shape))[rng.random(len(lines)) > 0.1]
    return {
        "nodes every 200 m": {},
        "every 100 m": {"receivers": (9, 9), "node_spacing": 100},
        "every 300 m": {"receivers": (4, 4), "node_spacing": 300},
        "cables every 200 m": {"receivers": _lattice((21, 5), (40, 200))},
        "uneven shots": {"sources": uneven},
        "sail lines 75 m apart": {"sources": _lattice((41, 21), (37.5, 75))},
        "a slope of 3 degrees": {"slope": 3},
        "60 m of water": {"water_depth": 60},
        "900 m of water": {"water_depth": 900, "samples": 200},
        "10% noise": {"noise": 0.1},
    }


def accuracy(folder: Path, quick: bool) -> None:
    """whole / later in dB, over an earth with lateral structure"""
    small = {"nodes": {"sources": (17, 17), "receivers": (3, 3), "slope": 3, **SMALL}}
    row("", "default", "updown", "at the shots", "updown")
    for name, arguments in (small if quick else _surveys()).items():
        survey = synthetic.node_survey(**arguments).drop_vars(["down", "up", "reflectivity"]).load()
        rings, solution, cells = folder / "work/survey.zarr", folder / "work/solution.zarr", []
        fields, quiet = (survey["p"], survey["vz"]), {"progress": False, "overwrite": True}
        mdd_dask.run(*fields, folder / "out.zarr", fields="pz", work=folder / "work", **quiet)
        for at, method in product(("nodes", "shots"), ("carpet", "updown")):
            mdd_dask.solve(rings, solution, method=method, gathers_at=at, **quiet)
            scores = synthetic.node_scores(mdd_dask.open_solution(solution)["reflectivity"], survey)
            cells.append("{whole:.1f} / {later:.1f}".format(**scores))
        row(name, *cells)


def _run(folder: Path, survey: xr.Dataset, *flags: str) -> tuple[float, list[str]]:
    """Return the seconds from node files to gathers, and the cells of a row."""
    out = folder / "out.zarr"
    shutil.rmtree(out, ignore_errors=True)
    flags = *_AT_SHOTS, *flags
    seconds, peak, _ = process([*COMMAND, "run", folder / "nodes", out, *flags], watch=True)
    result = xr.open_zarr(out, consolidated=False)
    middle = result["reflectivity"].isel(virtual_source=[result.sizes["virtual_source"] // 2])
    near = (
        np.hypot(*(middle[f"receiver_{a}"] - middle[f"virtual_source_{a}"][0] for a in "xy")) < 600
    )
    later = synthetic.node_scores(middle[near.values].load(), survey, within=result)["later"]
    return seconds, [f"{seconds:.1f} s", f"{peak / 1e9:.2f} GB", f"{later:.1f} dB"]


def written(folder: Path, nodes: tuple[int, int], **shape: Any) -> tuple[xr.Dataset, str]:
    shutil.rmtree(folder / "nodes", ignore_errors=True)
    synthetic.write_segy(survey := synthetic.rolling_spread(nodes, **shape), folder / "nodes")
    size = sum(file.stat().st_size for file in (folder / "nodes").iterdir())
    return survey, f"{nodes[0] * nodes[1]} nodes, {size / 1e6:.0f} MB"


def growth(folder: Path, quick: bool) -> None:
    """a rolling spread, from a file for each node to gathers at the shots, under --memory 4GB"""
    row("", "time", "peak", "later", "ratio")
    budget, shape = ("--memory", "4GB"), TINY if quick else SPREAD
    survey, name = written(folder, (2, 2) if quick else (3, 3), **shape)
    turns, plain = (
        range(1 if quick else 3),
        [sys.executable, plain_updown.__file__, folder / "nodes"],
    )
    script = [process(plain)[0] for _ in turns]
    row(f"{name}: the plain script", f"{span(script, 1)} s")
    for method in ("auto", "updown"):
        times, cells = zip(
            *(_run(folder, survey, *budget, "--method", method) for _ in turns), strict=True
        )
        row(
            f"{name}: {method}",
            f"{span(times, 1)} s",
            *cells[0][1:],
            span(times / np.median(script), 1),
        )
    if quick:
        return
    first = None
    for nodes in ((6, 2), (30, 4)):
        survey, name = written(folder, nodes, slope=0.3)
        seconds, cells = _run(folder, survey, *budget)
        row(name, *cells, f"{seconds / (first := first or seconds):.1f}")


def throughput(folder: Path, quick: bool) -> None:
    """36 nodes from SEG-Y to SEG-Y, on threads and on two workers, beside only transforming them"""
    written(folder, (2, 2) if quick else (6, 6), **TINY if quick else SPREAD)
    files = list((folder / "nodes").iterdir())
    size = sum(file.stat().st_size for file in files)
    traces = size / (240 + 4 * (TINY if quick else SPREAD)["samples"])
    run = [*COMMAND, "run", folder / "nodes", folder / "out.sgy", *_AT_SHOTS]
    commands = {
        "Only reading and transforming": [sys.executable, plain_updown.__file__, "--read", run[4]],
        "Threads": run,
        "Two workers": [*run, "--workers", 2],
    }
    row("", "seconds", "traces/s", "MB/s")
    for name, command in commands.items():
        (folder / "out.sgy").unlink(missing_ok=True)
        seconds = process(command)[0]
        row(name, f"{seconds:.1f}", f"{traces / seconds:.0f}", f"{size / seconds / 1e6:.0f}")


def weeks(folder: Path, quick: bool) -> None:
    """four nodes under tides, changing water and guns in turn, with and without their steps"""
    row("", "time", "peak", "later", "skipped", "tide, m", "water, m/s")
    shape = TINY if quick else {"max_offset": 1200, "samples": 600, "water_depth": 300}
    sea: dict[str, Any] = {"tide": 0.8, "water_change": 4.0}
    cases = {"None": {}, "The sea": sea, "Two arrays": {"guns": 2}, "Both": sea | {"guns": 3}}
    for name, flaws in list(cases.items())[3 * quick :]:
        survey = written(folder, (2, 2), **shape, **flaws)[0]
        skipped = _run(folder, survey, "--skip", "tides,guns")[1][-1] if flaws else ""
        cells = _run(folder, survey)[1]
        found = xr.open_zarr(folder / "out.zarr", consolidated=False)
        own = survey.isel(source=found["shot_record"].values.astype(int) - 1)
        errors = (np.std(found[n].values - own[n].values) for n in ("tide", "water_speed_change"))
        row(name, *cells, skipped, *(f"{each:.2f}" for each in errors))


def production(folder: Path, quick: bool) -> None:
    """a few nodes of 40,000 shots and 2,500 samples, under --memory 8GB, and the projection"""
    shape = TINY if quick else {"max_offset": 4000, "samples": 2500, "slope": 0.5}
    survey, name = written(folder, (2, 2), **shape)
    seconds, cells = _run(folder, survey, "--memory", "8GB")
    row(name, *cells)
    row(f"{_PROJECTED} nodes, in proportion", f"{seconds / 4 * _PROJECTED / 3600:.0f} h")
