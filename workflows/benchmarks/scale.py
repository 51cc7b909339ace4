"""Out-of-core runs on a line of 640 receivers with 1150 samples, up to 30 Hz."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft
import xarray as xr
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

import mdd_dask
from benchmarks.measure import COMMAND, process, product_rate, row, timed
from mdd_dask import synthetic

DT, DR, FMAX = 0.004, 20.0, 30.0
SAMPLING = {"dt": DT, "dr": DR, "fmax": FMAX}
_SHOTS = 16


def write_survey(folder: Path, quick: bool, denser: int = 1) -> tuple[list[Path], xr.Dataset]:
    """Write both fields as .npy, with `denser` sources for each receiver."""
    receivers, samples = (24, 200) if quick else (640, 1150)
    sources = (np.arange(denser * receivers) - (denser * receivers - 1) / 2) * DR / denser
    stations = (np.arange(receivers) - (receivers - 1) / 2) * DR
    survey = synthetic.ocean_bottom(sources, stations, samples=samples, dt=DT, fmax=FMAX, peak=10.0)
    paths = [folder / "down.npy", folder / "up.npy"]
    for path in paths:
        field = survey[path.stem]
        with path.open("wb") as stream:
            header = {"descr": "<f4", "fortran_order": False, "shape": field.shape}
            np.lib.format.write_array_header_1_0(stream, header)
            for start in range(0, len(field), _SHOTS):
                stream.write(np.ascontiguousarray(field[start : start + _SHOTS].values).data)
    return paths, survey


def scored(result: xr.Dataset, survey: xr.Dataset) -> str:
    some = {"virtual_source": np.linspace(0, survey.sizes["receiver"] - 1, 10).astype(int)[1:-1]}
    pair = (each["reflectivity"].isel(some).reset_coords(drop=True) for each in (result, survey))
    return f"{synthetic.score(*pair, peak=10.0):.1f} dB"


def memory(folder: Path, quick: bool) -> None:
    """3.8 GB of .npy input, and ten times the sources, under --memory 1.5GB"""
    row("", "seconds", "peak GB", "score")
    for denser, variants in ((1, ([], ["--workers", 2])), (10, ([],))):
        paths, survey = write_survey(folder, quick, denser)
        for flags in variants:
            out = folder / "out.zarr"
            options = ["--dt", DT, "--dr", DR, "--fmax", FMAX, "--memory", "1.5GB", *flags]
            seconds, peak, _ = process([*COMMAND, "run", *paths, out, *options], watch=True)
            name = f"{2 * paths[0].stat().st_size / 1e9:.1f} GB in {' '.join(map(str, flags))}"
            score = scored(xr.open_zarr(out, consolidated=False), survey)
            row(name, f"{seconds:.1f}", f"{peak / 1e9:.2f}", score)
            shutil.rmtree(out)


def workers(folder: Path, quick: bool) -> None:
    """the solve stage of the 3.8 GB survey on one and on two single-core workers"""
    paths, survey = write_survey(folder, quick)
    stored = folder / "survey.zarr"
    mdd_dask.ingest(*paths, stored, progress=False, **SAMPLING)
    row("", "seconds", "speed", "score")
    alone = None
    for count in (1, 2):
        where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(n_workers=count, threads_per_worker=1, **where) as cluster,
            Client(cluster),
        ):
            out = folder / f"solution-{count}.zarr"
            # A short solve first, so that the workers' imports are not timed.
            mdd_dask.solve(stored, out, fmin=5, fmax=10, progress=False)
            times = []
            for _ in range(1 if quick else 3):
                shutil.rmtree(out)
                times.append(timed(partial(mdd_dask.solve, stored, out, progress=False))[0])
        seconds = min(times)
        alone = alone or seconds
        row(
            f"{count} worker(s)",
            f"{seconds:.1f}",
            f"{alone / seconds:.2f}x",
            scored(mdd_dask.open_solution(out), survey),
        )
    rates = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            rates.append(product_rate(200 if quick else 3000))
    row("A matrix product on two cores against one", "", f"{rates[1] / rates[0]:.2f}x")


def ingest(folder: Path, quick: bool) -> None:
    """ingest of the 3.8 GB survey, against reading and transforming it once on all cores"""
    paths, _ = write_survey(folder, quick)

    def read_and_transform() -> None:
        for path in paths:
            field = np.load(path, mmap_mode="r")
            nfft = scipy.fft.next_fast_len(field.shape[2], real=True)
            for start in range(0, len(field), 4):
                scipy.fft.rfft(field[start : start + 4], nfft, workers=-1)

    least, times = timed(read_and_transform, 3)[0], []
    for _ in range(3):
        times.append(
            timed(lambda: mdd_dask.ingest(*paths, folder / "s.zarr", progress=False, **SAMPLING))[0]
        )
        shutil.rmtree(folder / "s.zarr")
    row("", "seconds", "speed")
    row("Read and transform", f"{least:.2f}", "100%")
    row("mdd-dask ingest", f"{min(times):.2f}", f"{least / min(times):.0%}")
