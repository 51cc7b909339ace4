"""The stack of a whole result on its bin grid, as a lazy Dataset or a trace file."""

import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from mdd_dask.api import summary
from mdd_dask.api.keywords import takes
from mdd_dask.api.sections import (
    Datum,
    Lines,
    chosen,
    reader,
    velocities_of,
    whole_result,
    without_gathers,
)
from mdd_dask.backend.runtime.builder import Graph
from mdd_dask.backend.runtime.execute import bar
from mdd_dask.errors import InputError, printable
from mdd_dask.io.common import tables
from mdd_dask.io.location import Location
from mdd_dask.io.stores.claims import claim
from mdd_dask.io.stores.guard import protect_inputs
from mdd_dask.io.stores.stack_file import require_stack_name, write_stack
from mdd_dask.io.stores.store import job_id
from mdd_dask.io.stores.variables import PAIR
from mdd_dask.io.traces.midpoints import LineBins, default_bins
from mdd_dask.io.traces.nodes import moves
from mdd_dask.options.reading import option
from mdd_dask.options.requests import Stack
from mdd_dask.options.shaping import Pulse
from mdd_dask.pipeline.stack import Cube, Ends, Recipe
from mdd_dask.qc import verdict
from mdd_dask.qc.stacking import Prestack, Velocities
from mdd_dask.survey.bins import BinGrid
from mdd_dask.survey.wavelet import Wavelet

# Gathers in memory are handed to tasks in blocks of about so many samples.
_BLOCK = 2**20
# The picks that a textual header has room for, and those on one of its lines.
_PICKS, _IN_LINE = 24, 6


@takes(Stack)
def stack(request: Stack) -> xr.Dataset:
    """Return the stack of a `result` after NMO, lazily, and write it to `out` if that is given.

    The Dataset holds `stack` (inline, crossline, time) as reflection coefficients with a zero-phase
    wavelet, the `fold` of each bin, its place `cdp_x` and `cdp_y`, and the RMS `velocity`. A line
    has one inline. Time counts from the sea surface if the result knows its depth.
    """
    planned = _planned(request)
    if request.out is not None:
        _write(planned, request)
    return _dataset(planned)


def written(request: Stack) -> str:
    """Write the stack, and say what it is."""
    _write(planned := _planned(request), request)
    cube, picks = planned.cube, planned.velocities
    lines = planned.told | {
        "picks": ", ".join(
            f"{v:.0f} m/s at {t:.3g} s" for t, v in zip(picks.times, picks.speeds, strict=True)
        ),
        "bins": f"inlines {cube.inlines[0]} to {cube.inlines[-1]}, crosslines "
        f"{cube.crosslines[0]} to {cube.crosslines[-1]}, offsets up to {cube.recipe.reach:.0f} m",
    }
    told = "".join(f"{name:<9} {printable(text)}\n" for name, text in lines.items())
    return f"{told}Wrote {_target(request)}."


@dataclass(frozen=True, eq=False)
class _Planned:
    """The `cube` of the result with the small variables `found`, and what is `told` of it."""

    cube: Cube
    found: xr.Dataset
    velocities: Velocities
    told: dict[str, str]
    job: str


def _variable(request: Stack, result: xr.Dataset) -> str:
    if "reflectivity" not in result:
        return request.variable or PAIR[2]
    if request.variable:
        raise InputError(
            f"{option('variable')} applies to a result of timelapse alone. Leave it out."
        )
    return "reflectivity"


def _wavelet(request: Stack, datum: Datum, dt: float) -> tuple[Wavelet | None, float, str]:
    """Return what shapes the traces, about where they then peak in hertz, and its name."""
    pulse, samples = request.part(Pulse), datum.found.sizes["time"]
    hertz, own = request.ricker or datum.ricker(dt, samples), datum.found.attrs.get("wavelet")
    if isinstance(pulse.wavelet, str | os.PathLike):
        table = Location.of(pulse.wavelet, request.storage_options)
        pulse = replace(pulse, wavelet=tables.wavelet(table))
    shapes = pulse.ricker is not None or pulse.wavelet is not None
    if shapes and datum.found.attrs.get("shaped"):
        raise InputError("The result is shaped by a wavelet already. Leave out ricker and wavelet.")
    if not (shapes or datum.shaped or pulse.bandpass is not None):
        pulse = replace(pulse, ricker=hertz)
    wavelet = Wavelet.asked(pulse, dt, samples)
    names = [
        datum.shaped and (own or "that of the result"),
        pulse.ricker and f"Ricker, {pulse.ricker:g} Hz",
        pulse.wavelet is not None and "given",
        wavelet
        and wavelet.corners
        and f"band-pass {','.join(f'{f:g}' for f in wavelet.corners)} Hz",
    ]
    return wavelet, hertz, "; ".join(str(name) for name in names if name)


def _places(request: Stack, datum: Datum) -> tuple[np.ndarray, np.ndarray, BinGrid, bool]:
    """Return where receivers and virtual sources lay, the grid, and whether it follows a line."""
    found, receivers, virtuals = datum.found, datum.receivers, datum.virtuals
    moved = moves(found.attrs, summary.small(found), receivers, virtuals)
    given = found.attrs.get("bin_grid") if request.bin_grid is None else request.bin_grid
    if grid := BinGrid.of(given):
        grid.require(virtuals)
    bins = grid or default_bins(receivers, virtuals, moved)
    if moved:
        receivers, virtuals = receivers + moved.receivers, virtuals + moved.sources
    line = isinstance(bins, LineBins)
    return receivers, virtuals, bins.straightened if isinstance(bins, LineBins) else bins, line


def _planned(request: Stack) -> _Planned:
    if request.out is not None:
        target = Location.of(request.out, request.storage_options)
        protect_inputs(target, request.result)
        require_stack_name(target, "", overwrite=True)
    given, result = velocities_of(request), whole_result(request.result, request.storage_options)
    if result.sizes.get("time", 0) < 2:
        raise InputError("A stack needs traces in time, and this result has none. Solve records.")
    name = _variable(request, result)
    # The traces and the small variables of a lazy result must come from one solve.
    result = result if "job" in result.attrs else result.persist()
    datum, lags = Datum(without_gathers(result)), result["time"].values
    wavelet, hertz, shaping = _wavelet(request, datum, dt := float(datum.found.attrs["dt"]))
    receivers, virtuals, grid, line = _places(request, datum)
    scan = None
    if not given:
        # A difference has too few reflections to scan.
        own = reader(result[PAIR[0] if name in PAIR else name])
        scan = (Lines.kept(datum) or Lines.read(datum, {"result": own})).scan()
    velocities, source = chosen(datum, given, scan)
    time = dt * np.arange(max(int(datum.last(lags) / dt + 1e-6), 1) + 1)
    like = Prestack(*(np.zeros(0), lags[0], dt, np.zeros(0), np.zeros(0)), datum.water, datum.axes)
    how = time, velocities(time), wavelet, hertz, datum.top, datum.mirrored, grid, line
    gathers = result[name].transpose("receiver", "virtual_source", "time").data
    if not dask.is_dask_collection(gathers):
        gathers = da.from_array(gathers, (max(_BLOCK // len(lags), 1), 1, -1), name=False)

    def ends(virtual: int, rows: Any) -> Ends:
        depth = float(datum.depths[virtual])
        return Ends(virtuals[virtual], depth, receivers[rows], datum.lifts(virtual, rows))

    cube = Cube(gathers.rechunk({2: -1}), datum.rows, ends, Recipe(like, datum.reach, *how))
    if not cube.crosslines:
        raise InputError(
            f"No trace of this result lies within the {datum.reach:.0f} m of offset that it "
            "supports, so there is nothing to stack."
        )
    told = {
        "stacked": f"{name}, at {'reflection points' if datum.mirrored else 'midpoints'}",
        "datum": f"two-way time from the {'sea surface' if datum.at_sea else 'receivers'}",
        "wavelet": shaping,
        "moveout": source,
    }
    identity = result.attrs.get("job", uuid.uuid4().hex), gathers.shape, told, vars(grid)
    job = job_id(*identity, velocities(time), wavelet.values if wavelet else ())
    return _Planned(cube, datum.found, velocities, told, job)


def _dataset(planned: _Planned) -> xr.Dataset:
    cube, graph, recipe = planned.cube, Graph(), planned.cube.recipe
    traces, fold = [cube.add(graph, number) for number in range(len(cube.slabs))][-1]
    chunks = tuple(map(len, cube.slabs)), (len(cube.crosslines),), (len(recipe.time),)
    dims, whole = ("inline", "crossline", "time"), graph.finish()
    inline, crossline = np.array(cube.inlines), np.array(cube.crosslines)
    centres = recipe.grid.centres(inline[:, None], crossline)
    data = {
        "stack": (dims, da.Array(whole, traces.key[0], chunks, dtype=np.float32)),
        "fold": (dims[:2], da.Array(whole, fold.key[0], chunks[:2], dtype=np.int32)),
        "velocity": ("time", recipe.speeds, {"long_name": "RMS velocity", "units": "m/s"}),
    }
    axes = {"inline": inline, "crossline": crossline, "time": ("time", recipe.time, {"units": "s"})}
    places = {f"cdp_{a}": (dims[:2], centres[..., n], {"units": "m"}) for n, a in enumerate("xy")}
    return xr.Dataset(data, axes | places, planned.told)


@dataclass(frozen=True)
class _Inlines:
    """Part `which` of the `slab` that holds each inline, of slabs of `step` inlines."""

    slab: Callable[[int], tuple[np.ndarray, ...]]
    which: int
    step: int
    shape: tuple[int, ...]

    def __getitem__(self, inline: int) -> np.ndarray:
        return np.asarray(self.slab(inline // self.step)[self.which][inline % self.step])


def _target(request: Stack) -> Location:
    assert request.out is not None
    return Location.of(request.out, request.storage_options)


def _write(planned: _Planned, request: Stack) -> None:
    cube, picks = planned.cube, planned.velocities
    target, time = _target(request), cube.recipe.time
    pairs = [f"{1e3 * t:.0f}:{v:.0f}" for t, v in zip(picks.times, picks.speeds, strict=True)]
    text = [f"{name}: {each}".upper() for name, each in planned.told.items()]
    text.append(f"RMS VELOCITIES AS MS:M/S{f', THE FIRST {_PICKS}' * (len(pairs) > _PICKS)}")
    text += [" ".join(pairs[n : n + _IN_LINE]) for n in range(0, len(pairs[:_PICKS]), _IN_LINE)]
    with (
        claim(target, "stack"),
        bar("stack", len(cube.slabs), request.progress, "slab") as progress,
    ):

        @lru_cache(1)
        def slab(number: int) -> tuple[np.ndarray, ...]:
            graph = Graph()
            found = graph.compute(list(cube.add(graph, number)))
            progress.update()
            return found

        shape = len(cube.inlines), len(cube.crosslines), len(time)
        traces, fold = (_Inlines(slab, n, len(cube.slabs[0]), shape) for n in (0, 1))
        write_stack(
            target,
            traces,
            cube.recipe.grid,
            (cube.inlines[0], cube.crosslines[0]),
            (float(time[1]), 0.0),
            planned.job,
            fold=fold,  # type: ignore[arg-type]
            text=text,
            history=verdict.history(planned.found.attrs, summary.small(planned.found)),
            overwrite=request.overwrite,
        )
