"""Slices of 3D surveys on a 20 m grid, each solved by a process of its own.

That process may run an earlier release, so this file imports only what is public.
"""

import json
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import mdd_dask
from benchmarks.measure import Peers, decibels, process, product_rate, row, timed
from mdd_dask import synthetic

PLAIN = {"damping": 1e-3, "conditioning": False}
H2 = PLAIN | {"method": "h2", "tol": 1e-2}
SMALL, LARGE, FULL = ((20, 16), (16, 12)), ((112, 88), (96, 64)), ((217, 120), (177, 90))
_HEAD = "", "seconds", "peak GB", "stored MB", "rank", "score", "GFLOP/s"


def _survey(sizes: Any, frequencies: list[float]) -> xr.Dataset:
    return synthetic.ocean_bottom(*map(tuple, sizes), frequencies=frequencies)


def _count_operations(counts: list[float]) -> None:
    """Have every product and eigendecomposition add its real operations to `counts`."""
    from mdd_dask.backend import blas, cpu

    def counted(name: str, *a: Any) -> None:
        if name[1:] == "gemm":
            count = 2 * a[2] * a[3] * a[4]
        elif name[1:] in ("herk", "syrk"):
            count = a[2] ** 2 * a[3]
        else:
            # The reduction to a tridiagonal matrix, and the way back.
            count = 10 / 3 * a[2] ** 3 if name.endswith("evd") else 0
        counts.append(count * (4 if name[0] == "c" else 1))
        call(name, *a)

    call, cpu.call, blas.call = blas.call, counted, counted


def solve_alone(folder: str, sizes: Any, frequencies: list[float], options: dict[str, Any]) -> None:
    """Solve the slices that lie in `folder`, from memory, and print the figures."""
    survey, counts = _survey(sizes, frequencies), []
    fields = [survey[n].copy(data=np.load(Path(folder) / f"{n}.npy")) for n in ("down", "up")]
    some = {"virtual_source": np.linspace(0, survey.sizes["receiver"] - 1, 18).astype(int)[1:-1]}
    # An earlier release has other internals.
    if find_spec("mdd_dask.backend"):
        _count_operations(counts)
    seconds, result = timed(lambda: mdd_dask.deconvolve(*fields, **options).isel(some).compute())
    figures = {
        "seconds": seconds,
        "rate": sum(counts) / seconds,
        "input": sum(field.nbytes for field in fields),
        "stored": result["bytes"].sum().item(),
        "rank": result["rank"].median().item(),
        "score": decibels(result["reflectivity"], survey["reflectivity"].isel(some)),
    }
    print(json.dumps(figures))


def _race(
    folder: Path,
    sizes: Any,
    frequencies: list[float],
    runs: dict[str, Any],
    peers: Peers,
    turns: int = 1,
) -> None:
    """Make the slices, and print the best of some `turns`. The peak does not count the input."""
    survey = _survey(sizes, frequencies)
    for name in ("down", "up"):
        np.save(folder / f"{name}.npy", survey[name].values)
    found: dict[str, list[dict[str, float]]] = {}
    for name, options in [*runs.items()] * turns:
        code = (
            f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})\n"
            "from benchmarks.slices import solve_alone\n"
            f"solve_alone(*{(str(folder.resolve()), sizes, frequencies, options)!r})"
        )
        for label, start in peers.releases(name):
            _, peak, output = process([*start, sys.executable, "-W", "ignore", "-c", code], True)
            found.setdefault(label, []).append(json.loads(output.splitlines()[-1]) | {"peak": peak})
    for label, each in found.items():
        best = min(each, key=lambda figures: figures["seconds"])
        cells = f"{best['seconds']:.1f}", f"{(best['peak'] - best['input']) / 1e9:.2f}"
        cells += f"{best['stored'] / 1e6:.0f}", f"{best['rank']:.0f}"
        row(
            label,
            *cells,
            f"{best['score']:.1f} dB",
            f"{best['rate'] / 1e9:.0f}" * bool(best["rate"]),
        )


def _limit(quick: bool) -> None:
    row("Complex64 matrix product", *[""] * 5, f"{product_rate(200 if quick else 3000) / 1e9:.0f}")


def conditioned(folder: Path, quick: bool, peers: Peers) -> None:
    """9856 sources x 6144 receivers at 19, 20 and 21 Hz, with and without conditioning"""
    row(*_HEAD)
    runs = {"No conditioning, damping 1e-3": PLAIN, "Defaults": {}}
    _race(folder, SMALL if quick else LARGE, [19.0, 20.0, 21.0], runs, peers, 1 if quick else 2)
    _limit(quick)


def growth(folder: Path, quick: bool) -> None:
    """time and memory at 20 Hz, from 1,000 to 8,000 receivers"""
    row(*_HEAD)
    for nx, ny in [(16, 12)] if quick else [(40, 25), (50, 40), (80, 50), (100, 80)]:
        runs = {f"{nx * ny} receivers, h2": H2}
        if nx * ny <= 4000:
            runs["  dense"] = PLAIN | {"method": "dense"}
        _race(folder, ((round(1.265 * nx), round(1.265 * ny)), (nx, ny)), [20.0], runs, Peers())


def full_size(folder: Path, quick: bool, peers: Peers) -> None:
    """the paper's 3D size at 20 Hz, scored on 16 virtual sources"""
    row(*_HEAD)
    sizes = SMALL if quick else FULL
    _race(folder, sizes, [20.0], {"No conditioning, damping 1e-3": H2, "Defaults": {}}, peers)
    _limit(quick)
    survey = _survey(sizes, np.linspace(0.2, 44, 200).tolist())
    build = partial(mdd_dask.deconvolve, survey["down"], survey["up"], memory="64GB")
    seconds, result = timed(build)
    tasks = len(result["reflectivity"].data.dask)
    row(f"Graph of 200 frequencies, {tasks} tasks", f"{seconds:.1f}")
