"""Nodes under a carpet of shots: accuracy beside up/down deconvolution, and cost with size."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from benchmarks.field import solve
from benchmarks.measure import COMMAND, process, row, timed
from mdd_dask import synthetic

SMALL: dict[str, Any] = {"spacing": 70.0, "samples": 54, "dt": 0.032, "peak": 3.6}
# Nodes and shots of the survey whose cost is projected.
_PROJECTED = 2000, 200_000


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
    small = {"nodes": {"sources": (17, 17), "receivers": (3, 3), **SMALL}}
    row("", "default", "updown", "at the shots", "updown", "time ratio")
    for name, arguments in (small if quick else _surveys()).items():
        survey = synthetic.node_survey(**arguments).drop_vars(["down", "up", "reflectivity"]).load()
        cells, seconds = [], []
        for at in ("nodes", "shots"):
            for method in ("auto", "updown"):
                options = {"fields": "pz", "method": method, "gathers_at": at}
                took, result = timed(lambda: solve(survey["p"], survey["vz"], **options))  # noqa: B023
                scores = synthetic.node_scores(result["reflectivity"], survey)
                cells.append("{whole:.1f} / {later:.1f}".format(**scores))
                seconds.append(took)
        row(name, *cells, f"{seconds[0] / seconds[1]:.1f}")


def _write_nodes(survey: xr.Dataset, folder: Path) -> None:
    def write(nodes: np.ndarray) -> None:
        some = survey[["p", "vz"]].isel(receiver=nodes).load()
        for n, node in enumerate(nodes):
            synthetic.write_segy(some.isel(receiver=[n]), folder / f"node{node:04}.sgy")

    folder.mkdir()
    count = survey.sizes["receiver"]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, np.array_split(np.arange(count), max(2, count // 75))))


def growth(folder: Path, quick: bool) -> None:
    """from a file for each node to gathers at the shots, under --memory 8GB"""
    sizes = [((17, 17), (3, 3))] if quick else [((41, 41), (5, 5)), ((64, 64), (10, 10))]
    row("nodes x shots", "time", "10^6 traces", "peak", "whole / later")
    for shots, nodes in sizes + ([] if quick else [((100, 100), (18, 17))]):
        survey = synthetic.node_survey(shots, nodes, **SMALL if quick else {})
        files, out = folder / "nodes", folder / "out.zarr"
        _write_nodes(survey, files)
        options = ["--fields", "pz", "--gathers-at", "shots", "--memory", "8GB", "--overwrite"]
        seconds, peak, _ = process([*COMMAND, "run", files, out, *options], watch=True)
        count, traces = survey.sizes["receiver"], survey.sizes["receiver"] * survey.sizes["source"]
        some = xr.open_zarr(out, consolidated=False)["reflectivity"][:, :: max(count // 8, 1)]
        scores = "{whole:.1f} / {later:.1f}".format(**synthetic.node_scores(some.load(), survey))
        cells = f"{seconds:.1f} s", f"{1e6 * seconds / traces:.0f} s", f"{peak / 1e9:.1f} GB"
        row(f"{count} x {survey.sizes['source']}", *cells, scores)
        shutil.rmtree(files)
    hours = seconds / traces * np.prod(_PROJECTED) / 3600
    row("{} x {}, in proportion to the traces".format(*_PROJECTED), f"{hours:.1f} h")
