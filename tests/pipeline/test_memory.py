"""What the memory plan and the scheduler are told: limits, sizes and the input's own chunks."""

import re
import subprocess
import sys
import tracemalloc
import warnings
from dataclasses import dataclass
from functools import partial

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from dask.sizeof import sizeof
from reference import labelled, spike_survey

import mdd_dask
from mdd_dask import BudgetError, InputError, MddWarning, synthetic
from mdd_dask.api.separation import write_separated
from mdd_dask.backend.runtime import machine
from mdd_dask.backend.runtime.machine import parse_memory
from mdd_dask.deconvolution.methods.factors import Factors, Solved
from mdd_dask.io.arrays.samples import LazySamples
from mdd_dask.options.requests import Separate
from mdd_dask.pipeline.receivers import spectra

UTM = np.array([500_000, 6_000_000])
V1 = "cgroup cgroup rw,cpu,memory", "4:cpu,memory:", "memory.limit_in_bytes", str(2**63 - 4096)
V2 = "cgroup2 cgroup2 rw", "0::", "memory.max", "max"


@pytest.mark.parametrize("root", ["", "/slurm", "/slurm/job"])
@pytest.mark.parametrize(("system", "line", "name", "unlimited"), [V1, V2])
def test_the_limit_of_a_nested_cgroup_is_found(tmp_path, root, system, line, name, unlimited):
    groups = {"/slurm": 9000, "/slurm/job": 5000, "/slurm/job/step": unlimited, "/slurm/other": 10}
    for group, limit in groups.items():
        if group.startswith(root):
            folder = tmp_path / f"mount{group.removeprefix(root)}"
            folder.mkdir(parents=True)
            (folder / name).write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(f"7:pids:/slurm/other\n{line}/slurm/job/step\n")
    (tmp_path / "mountinfo").write_text(
        "22 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n"
        f"36 22 0:33 {root or '/'} {tmp_path}/mount rw shared:9 - {system}\n"
    )
    assert machine.memory_limit(tmp_path) == 5000


def test_the_default_budget_keeps_to_the_cgroup(tmp_path, monkeypatch):
    assert machine.memory_limit(tmp_path) is None
    monkeypatch.setattr(machine, "memory_limit", lambda: 10**7)
    assert machine.local(None).budget == 10**7


def test_dask_sees_the_arrays_in_our_objects_once_each():
    bases, core = [np.ones((100, 50), "f4")], np.ones((50, 50), "c8")
    solved = Solved(Factors(bases, bases, {0: core}))
    assert sizeof([solved]) == pytest.approx(bases[0].nbytes + core.nbytes, rel=0.05)
    postponed = partial(spectra._joined, [core[None]])
    assert sizeof(postponed) == pytest.approx(core.nbytes, rel=0.05)

    @dataclass
    class Foreign:
        values: np.ndarray

    assert sizeof(Foreign(core)) == sys.getsizeof(Foreign(core))


@pytest.mark.parametrize("kind", ["zarr", "hdf5", "lazy", "dask"])
def test_the_chunks_of_the_input_count_in_the_plan(kind, tmp_path):
    field, chunks = labelled(spike_survey()[0]), (500, 250, 100)
    path, how = tmp_path / "in", {"dt": 0.004, "dr": 12.5, "fmax": 50}
    if kind == "hdf5":
        with h5py.File(path, "w") as file:
            layout = {"chunks": chunks, "maxshape": (None,) * 3, "compression": "lzf"}
            file.create_dataset("p", data=field.values, **layout)
    elif kind == "zarr":
        zarr.create_array(path, shape=field.shape, chunks=chunks, dtype="f4")[:] = field.values
    else:
        dataset = field.to_dataset(name="p")
        dataset.to_zarr(path, consolidated=False, encoding={"p": {"chunks": chunks}})
        path = xr.open_zarr(path, consolidated=False, chunks={} if kind == "dask" else None)["p"]
    fields = path, -field.values if kind in ("zarr", "hdf5") else -field
    with pytest.raises(BudgetError, match="smaller chunks"):
        mdd_dask.deconvolve(*fields, memory="250MB", **how)
    with pytest.raises(BudgetError, match="smaller chunks") as refusal:
        mdd_dask.run(*fields, tmp_path / "out.zarr", memory="250MB", dry_run=True, **how)
    enough = re.search(r"needs about (\S+ .B)", str(refusal.value))[1]
    step = mdd_dask.ingest(
        *fields, tmp_path / "s.zarr", memory=enough, dry_run=True, **how
    ).plan.steps[0]
    assert (step.at_once, step.peak // 50_000_000) == (1, 3)


def test_chunks_that_cannot_fit_are_refused_before_one_is_decoded(tmp_path, monkeypatch):
    zarr.create_array(tmp_path / "in", shape=(210, 150, 1000), chunks=(210, 150, 1000), dtype="f4")
    monkeypatch.setattr(zarr.Array, "__getitem__", lambda *_: pytest.fail("decoded"))
    paths = tmp_path / "in", tmp_path / "in", tmp_path / "out.zarr"
    with pytest.raises(BudgetError, match="chunks of 126 MB"):
        mdd_dask.run(*paths, dt=0.004, dr=10, memory="300MB")


# Runs the command line, and prints the most memory that the process has held, in kilobytes.
MEASURED = """
import re, sys
from mdd_dask.cli import main
assert main(sys.argv[1:]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
SLOW = {"samples": 100, "dt": 0.016, "peak": 7, "spacing": 40}
SURVEYS = {
    "line": lambda: synthetic.ocean_bottom(
        110, 90, fields="pz", delay=0.3, water_depth=150, **SLOW
    ),
    "area": lambda: synthetic.ocean_bottom((22, 18), (18, 14), **SLOW | {"samples": 64}),
    "nodes": lambda: synthetic.node_survey(
        (29, 29), (2, 2), spacing=55, samples=64, dt=0.028, peak=4.8
    ),
}


def advised(function, *arguments, **options):
    with pytest.raises(BudgetError) as refusal:
        function(*arguments, memory="60MB", **options)
    return re.search(r"needs about (\S+ .B)", str(refusal.value))[1]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize("kind", SURVEYS)
def test_the_advised_budget_is_enough_and_is_kept(kind, tmp_path):
    survey, fields = SURVEYS[kind](), "separated" if kind == "area" else "pz"
    if kind == "area":
        survey[["down", "up"]].load().to_netcdf(given := tmp_path / "in.nc", engine="h5netcdf")
    else:
        synthetic.write_segy(
            survey.assign(survey[["p", "vz"]].load()), given := tmp_path / "in.sgy"
        )
    memory = advised(mdd_dask.run, given, tmp_path / "out.sgy", fields=fields)
    command = ["run", given, tmp_path / "out.sgy", "--fields", fields, "--memory", memory]
    printed = subprocess.check_output([sys.executable, "-c", MEASURED, *command], text=True)
    assert 0.5 < 1024 * int(printed.split()[-1]) / parse_memory(memory) < 1


@pytest.mark.filterwarnings("ignore::mdd_dask.MddWarning")
def test_the_advice_of_every_function_is_enough(tmp_path):
    survey = synthetic.ocean_bottom(90, 80, fields="pz", **SLOW)[["p", "vz"]].load()
    how, stored = {"fields": "pz", "source_type": "line"}, tmp_path / "s.zarr"
    mdd_dask.deconvolve(survey, memory=advised(mdd_dask.deconvolve, survey, **how), **how)
    mdd_dask.separate(
        survey, memory=advised(mdd_dask.separate, survey, source_type="line"), source_type="line"
    )
    mdd_dask.ingest(survey, stored, memory=advised(mdd_dask.ingest, survey, stored, **how), **how)
    for more in ({}, {"workers": 2}, {"method": "time"}):
        arguments, more = (stored, tmp_path / "x.zarr"), more | {"dry_run": True}
        mdd_dask.solve(*arguments, memory=advised(mdd_dask.solve, *arguments, **more), **more)


@pytest.mark.parametrize(
    ("shots", "receivers", "loads"), [((36, 30), (26, 22), True), ((22, 18), (18, 14), False)]
)
def test_the_plan_leaves_room_for_numba(shots, receivers, loads, tmp_path):
    survey = synthetic.ocean_bottom(shots, receivers, frequencies=[10.0, 14.0])
    arguments = survey["down"], survey["up"], tmp_path / "out.zarr"

    def needed(**options):
        return parse_memory(advised(mdd_dask.run, *arguments, method="h2", **options))

    plain = needed(skip=["gaps"])
    assert (needed() - plain > 130e6) == loads
    assert needed(skip=["gaps"], near=100) - plain > 130e6


def with_stray(side, where):
    """Return the fields of an area in UTM, in which some stations of `side` lie at `where`."""
    survey = synthetic.ocean_bottom((9, 8), (7, 6), frequencies=[10.0, 14.0]).load()
    for dim in ("source", "receiver"):
        points = np.column_stack([survey[f"{dim}_x"], survey[f"{dim}_y"]]) + UTM
        if dim == side:
            moved = where(points)
            points[: len(moved)] = moved
        survey = survey.assign_coords(
            {f"{dim}_{a}": (dim, points[:, n]) for n, a in enumerate("xy")}
        )
    return survey["down"], survey["up"]


@pytest.mark.parametrize("side", ["source", "receiver"])
@pytest.mark.parametrize("place", [(0, 0), (530_000, 6_030_000)])
def test_a_stray_station_is_named_and_left_out(side, place):
    fields = with_stray(side, lambda _: [place])
    with pytest.warns(
        MddWarning, match=f"Dropped 1 {side} whose coordinates lie far.*x={place[0]}"
    ):
        result = mdd_dask.deconvolve(*fields).compute()
    with warnings.catch_warnings(action="ignore"):
        expected = mdd_dask.deconvolve(*(f.isel({side: slice(1, None)}) for f in fields)).compute()
    assert result["reflectivity"].equals(expected["reflectivity"])


def test_groups_that_lie_far_apart_are_refused_or_cost_little():
    with pytest.raises(InputError, match="groups that are far apart"):
        mdd_dask.deconvolve(*with_stray("receiver", lambda points: points[:21] - UTM))
    fields = with_stray("receiver", lambda points: points[:21] + 30_000)
    tracemalloc.start()
    with warnings.catch_warnings(action="ignore"):
        mdd_dask.deconvolve(*fields)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7


@pytest.mark.filterwarnings("ignore::mdd_dask.MddWarning")
def test_the_plan_counts_the_objects(tmp_path):
    survey = synthetic.ocean_bottom(30, 24, **SLOW).load()
    steps = mdd_dask.run(
        survey["down"], survey["up"], tmp_path / "out.zarr", work=tmp_path
    ).plan.steps
    patterns = (
        "survey.zarr/[du][op]*/c/*/*/*",
        "solution.zarr/factors/*/*",
        "out.zarr/reflectivity/c/*/*/*",
    )
    assert [step.objects for step in steps] == [len(list(tmp_path.glob(p))) for p in patterns]


def test_separate_writes_as_few_objects_as_ingest(tmp_path, monkeypatch):
    # The digest would model the whole survey, and a plan needs only its shape.
    monkeypatch.setattr(LazySamples, "fingerprint", lambda _: "")
    survey = synthetic.ocean_bottom((60, 50), (50, 40), frequencies=np.arange(1.0, 91), fields="pz")
    request = Separate(survey["p"], survey["vz"], tmp_path / "f.zarr", dry_run=True, memory="8GB")
    ingest, pieces, _ = write_separated(request).plan.steps
    assert pieces.objects < 2 * ingest.objects < 20_000
