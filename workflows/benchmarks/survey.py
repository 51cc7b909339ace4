"""A whole 3D survey, from SU files to gathers: 3000 shots, 2000 receivers, 3 s, up to 30 Hz."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from benchmarks.measure import COMMAND, Peers, process, row
from benchmarks.scale import scored
from benchmarks.su import write_su
from mdd_dask import synthetic

MISSING = 0.05


def whole(folder: Path, quick: bool, peers: Peers) -> None:
    """a 3D survey that lacks 5% of its traces, stage by stage, under --memory 8GB"""
    grids, samples = (((12, 10), (10, 8)), 120) if quick else (((60, 50), (50, 40)), 250)
    survey = synthetic.ocean_bottom(*grids, samples=samples, dt=0.012, fmax=30.0, peak=10.0)
    kept = np.random.default_rng(0).random(survey["down"].shape[:2]) > MISSING
    fields = [folder / "down.su", folder / "up.su"]
    for path in fields:
        write_su(path, survey[path.stem], kept)
    row("", "seconds", "peak GB", "written GB")
    row("Input", "", "", f"{sum(path.stat().st_size for path in fields) / 1e9:.1f}")
    for label, start in peers.releases("All stages"):
        _stages(label, start, [path.resolve() for path in fields], survey)


def _stages(label: str, start: list[Any], fields: list[Path], survey: xr.Dataset) -> None:
    stores = [fields[0].with_name(f"{name}.zarr") for name in ("survey", "solution", "out")]
    stored, solution, out = stores
    stages = {
        "ingest": [*fields, stored, "--fmax", 30],
        "solve": [stored, solution],
        "export": [solution, out],
    }
    total = 0.0
    for (name, arguments), made in zip(stages.items(), stores, strict=True):
        command = [*start, *COMMAND, name, *arguments, "--memory", "8GB"]
        seconds, peak, _ = process(command, watch=True)
        total += seconds
        size = sum(path.stat().st_size for path in made.rglob("*") if path.is_file())
        row(name, f"{seconds:.1f}", f"{peak / 1e9:.2f}", f"{size / 1e9:.1f}")
    result = xr.open_zarr(out, consolidated=False)
    row(label, f"{total:.1f}", scored(result, survey))
    ranks = result["rank"].sel(frequency=[5, 10, 15, 20, 25, 30], method="nearest")
    row("Ranks at 5, 10, ... 30 Hz", " ".join(map(str, ranks.values)))
    for store in stores:
        shutil.rmtree(store)
