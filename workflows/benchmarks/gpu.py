"""The same jobs on the CPU and on the GPU: both times, and how well they agree."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import mdd_dask
from benchmarks import carpet, grid, line
from benchmarks.measure import decibels, span, timed
from mdd_dask.backend import linalg

# Two single-precision solves of one problem agree at least this well.
_AGREEMENT = 35.0


def _solved(survey: xr.Dataset, names: tuple[str, str], **options: Any) -> np.ndarray:
    fields = (survey[name] for name in names)
    return mdd_dask.deconvolve(*fields, **options)["reflectivity"].values


def _of_nodes(folder: Path, device: str) -> np.ndarray:
    """Solve to the shots, and return the gather of one node."""
    out = folder / f"{device}-{len(list(folder.iterdir()))}.zarr"
    how: dict[str, Any] = {"fields": "pz", "gathers_at": "shots", "progress": False}
    mdd_dask.run(folder / "nodes", out, device=device, **how)
    return np.nan_to_num(mdd_dask.open_result(out)["reflectivity"][:, 0].values)


def _jobs(folder: Path, quick: bool) -> dict[str, Callable[..., np.ndarray]]:
    flat, separated = line.survey_of(quick, fields="pz"), ("down", "up")
    area = grid.survey_of(grid.SMALL if quick else grid.MEDIUM).load()
    carpet.written(folder, (2, 2) if quick else (3, 3), **carpet.TINY if quick else carpet.SPREAD)
    return {
        "A line": partial(_solved, flat, separated, fmax=line.FMAX),
        "A line from P and Vz": partial(_solved, flat, ("p", "vz"), fields="pz", fmax=line.FMAX),
        "Node files": partial(_of_nodes, folder),
        "A 3D slice": partial(_solved, area, separated, method="h2"),
    }


def against_cpu(folder: Path, quick: bool) -> None:
    """a line, P and Vz, nine nodes and a 3D slice on both devices; fails if they disagree"""
    try:
        linalg.backend("gpu")
    except mdd_dask.InputError as error:
        raise SystemExit(str(error)) from None
    print("| Job | GPU seconds | CPU seconds | Agreement (dB) |\n|---|---|---|---|")
    apart = []
    for name, job in _jobs(folder, quick).items():
        # The first run on a GPU compiles its kernels, and is not timed.
        first = job(device="gpu")
        on_gpu, on_cpu = (
            [timed(partial(job, device=device)) for _ in range(1 if quick else 2)]
            for device in ("gpu", "cpu")
        )
        agreement = decibels(first, on_cpu[0][1])
        times = " | ".join(span(seconds for seconds, _ in each) for each in (on_gpu, on_cpu))
        print(f"| {name} | {times} | {agreement:.0f} |", flush=True)
        apart += [] if agreement >= _AGREEMENT else [name]
    if apart:
        raise SystemExit(f"The GPU disagrees with the CPU on: {'; '.join(apart)}.")
