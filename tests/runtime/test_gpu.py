"""The GPU path: on the stand-in everywhere, and on real hardware with `pytest -m gpu`."""

import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client, Nanny, Scheduler, SpecCluster, get_task_stream
from reference import decibels, labelled, noise, spectra, spike_survey

import mdd_dask
from mdd_dask import BudgetError, InputError, synthetic
from mdd_dask.backend import linalg
from mdd_dask.backend.runtime import machine, plan
from mdd_dask.deconvolution.methods import batched
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.options.solving import Options
from mdd_dask.pipeline.receivers import footprint
from mdd_dask.preprocessing.kriging import circles
from mdd_dask.preprocessing.regularisation.rings import Rings
from mdd_dask.survey.wavefield import Geometry

STAND_IN = str(Path(__file__).parents[1] / "stand_in")
FORMS = [
    {"method": "dense"},
    {"method": "dense", "solver": "lsqr", "iterations": 4},
    {"method": "lr", "rank": 5, "solver": "lsqr", "iterations": 4},
    {"method": "usv"},
    {"method": "usv", "basis": "upgoing", "rank": 5},
    {"method": "h2", "leaf_size": 4},
    {"method": "h2", "leaf_size": 5, "basis": "upgoing", "rank": 3},
    {"method": "h2", "leaf_size": 4, "near": 50, "rank": 2, "iterations": 4},
    {"method": "time", "velocity": 1500, "iterations": 3},
]


@pytest.fixture(scope="module")
def pair():
    return [labelled(field) for field in spike_survey(samples=24, symmetric=True)[:2]]


@pytest.mark.parametrize("reciprocity", [True, False])
@pytest.mark.parametrize("options", FORMS)
def test_every_method_matches_the_cpu(gpu, pair, options, reciprocity):
    options = options | {"reciprocity": reciprocity, "damping": 1e-2}
    cpu, device = (
        mdd_dask.deconvolve(*pair, device=d, **options).compute() for d in ("cpu", "gpu")
    )
    assert decibels(device["reflectivity"], cpu["reflectivity"]) > 60
    np.testing.assert_allclose(device["residual"], cpu["residual"], atol=3e-3)


@pytest.mark.parametrize("reciprocity", [True, False])
@pytest.mark.parametrize("options", [FORMS[0], FORMS[5], FORMS[7]])
def test_stages_and_panels_match_the_cpu(gpu, monkeypatch, tmp_path, options, reciprocity):
    monkeypatch.setattr(footprint, "_LARGE", 100)
    rng = np.random.default_rng(0)
    fields = [spectra(noise(rng, 30, 9, 2) * np.float32(1e-15)) for _ in range(2)]
    options = options | {"reciprocity": reciprocity}
    mdd_dask.run(*fields, tmp_path / "out.zarr", device="gpu", work=tmp_path / "work", **options)
    stored = xr.open_zarr(tmp_path / "out.zarr", consolidated=False)
    expected = mdd_dask.deconvolve(*fields, **options).compute()
    assert decibels(stored["reflectivity"], expected["reflectivity"]) > 60
    assert stored["damping"] == expected["damping"]


def test_a_singular_system_is_not_silent(gpu):
    singular = linalg.backend("gpu").to_device(-np.eye(3, dtype="c8"))
    with pytest.raises(np.linalg.LinAlgError):
        linalg.solve_positive(singular, singular)


def test_the_stand_in_rejects_implicit_transfers(stand_in):
    device, host = stand_in.asarray(np.ones(3, "f4")), np.ones(3, "f4")
    for mixing in (lambda: device + host, lambda: host * device, lambda: np.asarray(device)):
        with pytest.raises(TypeError):
            mixing()


def test_a_chunk_moves_in_once_and_out_once(stand_in, monkeypatch):
    monkeypatch.setattr(footprint, "_CHUNKS", (16, 16))
    rng = np.random.default_rng(0)
    fields = [spectra(noise(rng, 60, 40, 32)) for _ in range(2)]
    result = mdd_dask.deconvolve(*fields, method="h2", leaf_size=20, damping=1e-2, device="gpu")
    chunks = len(result.chunksizes["frequency"])
    result["reflectivity"].compute()
    bulk = [(way, size) for way, kind, size in stand_in.transfers if kind in "fc" and size > 1500]
    assert [size for way, size in bulk if way == "out" and size % 1600 == 0] == [3200] * chunks
    # Calibration, which comes first, reads the chunks on its own. The verdict's beams follow each.
    fields, beams = 2 * 2 * 2 * 60 * 40, 2 * 2 * 12 * 40 + 44
    last = [size for way, size in bulk if way == "in"][-2 * chunks :]
    assert sorted(last) == [beams] * chunks + [fields] * chunks
    # Each of the six pilots is also probed with beams.
    assert sum(way == "in" for way, _ in bulk) <= 4 * chunks + 6


@pytest.mark.parametrize("method", ["dense", "usv"])
def test_waits_and_launches_do_not_grow_with_the_frequencies_of_a_chunk(stand_in, method):
    counts = []
    for frequencies in (2, 30):
        fields = noise(np.random.default_rng(0), 2, frequencies, 12, 20)
        options = Options(method=method, damping=1e-2, device="gpu").resolve(12, True)
        where = np.column_stack([np.arange(12.0), np.zeros(12)])
        problem = Problem.of(options, Geometry(None, where, where, np.ones(12)), 20)
        stand_in.counts.clear()
        batched.solve(*map(stand_in.asarray, fields), 1.0, problem)
        counts.append(dict(stand_in.counts))
    assert counts[0] == counts[1]
    assert counts[0]["waits"] <= 4


def test_no_gpu_is_a_clear_error(monkeypatch, pair):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(InputError, match="CuPy"):
        mdd_dask.deconvolve(*pair, device="gpu")


def test_gpu_tasks_land_only_on_gpu_workers(pair, tmp_path):
    async def declare(dask_worker):
        await dask_worker.set_resources(GPU=1)

    def worker(preload):
        options = {"nthreads": 1, "host": "127.0.0.1", "dashboard": False, "preload": [preload]}
        return {"cls": Nanny, "options": options}

    workers = {
        "gpu": worker(f"import sys; sys.path.insert(0, {STAND_IN!r})"),
        "cpu": worker("import sys; sys.modules['cupy'] = None"),
    }
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    expected = mdd_dask.deconvolve(*pair)["reflectivity"].values
    with (
        SpecCluster(workers, {"cls": Scheduler, "options": where}) as cluster,
        Client(cluster) as client,
    ):
        client.wait_for_workers(2)
        # First the device is found, and then its worker declares it.
        for resource in ("mdd-dask-device", "GPU"):
            with get_task_stream(client) as stream:
                result = mdd_dask.deconvolve(*pair, device="gpu")["reflectivity"].values
                mdd_dask.run(*pair, out := tmp_path / f"{resource}.zarr", device="gpu")
            names = {a: w["name"] for a, w in client.scheduler_info()["workers"].items()}
            assert {names[t["worker"]] for t in stream.data if "-gpu-" in str(t["key"])} == {"gpu"}
            assert client.get_metadata("mdd-dask-gpu-resource") == resource
            assert decibels(result, expected) > 60
            assert decibels(xr.open_zarr(out, consolidated=False)["reflectivity"], expected) > 60
            if resource != "GPU":
                planned = mdd_dask.deconvolve(*pair, device="gpu")["reflectivity"]
                client.restart_workers(["gpu"])
                assert set(client.nthreads()) != set(names)
                assert decibels(client.compute(planned).result(timeout=60), expected) > 60
                (restarted,) = set(client.nthreads()) - set(names)
                client.run(declare, workers=[restarted])


def test_local_workers_take_a_device_each(stand_in, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,GPU-5e,7")
    with machine.connect("2GB", None, 2) as here:
        assert machine.with_device("gpu", here).device_memory == 2**34
        taken = here.client.run(os.getenv, "CUDA_VISIBLE_DEVICES")
    assert sorted(taken.values()) == ["3", "GPU-5e"]


def test_a_full_device_is_a_budget_error(stand_in, monkeypatch, pair):
    for fault, raised, words in (
        (stand_in.cuda.memory.OutOfMemoryError(4096, 0), BudgetError, "4,096 bytes.*--device cpu"),
        (RuntimeError("CUSOLVER_STATUS_ALLOC_FAILED"), BudgetError, "GPU ran out of memory"),
        (RuntimeError("CUSOLVER_STATUS_INTERNAL_ERROR"), RuntimeError, "^CUSOLVER"),
    ):

        def fail(*_, fault=fault, **__):
            raise fault

        monkeypatch.setattr(stand_in.linalg, "eigh", fail)
        with pytest.raises(raised, match=words):
            mdd_dask.deconvolve(*pair, device="gpu").compute()


OF_NODES = {"fields": "pz", "skip": "outliers"}


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """A survey of nodes, and the stores of its solve on the CPU."""
    rng, work = np.random.default_rng(0), tmp_path_factory.mktemp("nodes")
    shots = 70.0 * np.indices((17, 17)).reshape(2, -1).T + rng.normal(0, 5, (289, 2))
    survey = synthetic.node_survey(shots, (3, 3), samples=48, dt=0.036, peak=3.6)[["p", "vz"]]
    survey = synthetic.spoil(survey, "shear", share=0.6)
    mdd_dask.run(survey, work / "out.zarr", work=work, **OF_NODES)
    return survey, work


@pytest.mark.parametrize("gathers_at", ["nodes", "shots"])
def test_a_solve_over_the_shots_matches_the_cpu(gpu, nodes, gathers_at, tmp_path):
    def solved(device):
        stores = nodes[1] / "survey.zarr", tmp_path / f"{device}.zarr"
        mdd_dask.solve(*stores, gathers_at=gathers_at, device=device)
        return mdd_dask.open_solution(stores[1]).compute()

    if gathers_at == "nodes":
        ours = mdd_dask.deconvolve(nodes[0], device="gpu", **OF_NODES).compute()
        expected = xr.open_zarr(nodes[1] / "out.zarr", consolidated=False)
    else:
        ours, expected = map(solved, ("gpu", "cpu"))
    assert ours.attrs["method"] == "carpet"
    assert ours["shear_leakage"].any()
    assert decibels(ours["reflectivity"].values, expected["reflectivity"].values) > 60


@pytest.mark.parametrize("error", [1e-2, np.nan])
def test_a_stack_that_has_not_converged_is_solved_matrix_by_matrix(stand_in, monkeypatch, error):
    eigh, singles = stand_in.linalg.eigh, []

    def early(a, UPLO):
        values, vectors = eigh(a, UPLO=UPLO)
        if a.ndim == 2:
            singles.append(a)
        else:
            vectors[1] = vectors[1] + np.float32(error)
        return values, vectors

    monkeypatch.setattr(stand_in.linalg, "eigh", early)
    w = noise(np.random.default_rng(0), 3, 30, 24)
    stack = w @ w.conj().swapaxes(1, 2)
    d, q = map(linalg.to_host, linalg.eigh(stand_in.asarray(stack)))
    assert decibels(q * d[:, None] @ q.conj().swapaxes(1, 2), stack) > 100
    assert len(singles) == 1


@pytest.mark.parametrize("outgoing", [False, True])
def test_a_gather_is_kriged_alike_by_arrays_by_loops_and_by_stacks(gpu, monkeypatch, outgoing):
    rng, k = np.random.default_rng(0), np.linspace(0.04, 0.06, 5)
    offsets, seas = rng.uniform(-600, 600, (1500, 2)), rng.normal(0, [0.3, 1e-3], (1500, 2))
    paths = np.hypot(np.hypot(*(offsets - [20, 0]).T), 250)[:, None, None]
    gather = circles.Gather((np.exp(-1j * k * paths) / paths).astype("c8"), offsets, 250, k, seas)
    shares = (0.9, 0.05, 0.04, 0.01, 1e-3)
    covariance = circles.Covariance(k[-1], outgoing, shares[:3] + shares[3 + outgoing :])
    where = covariance, Rings(600.0, k[-1], 8), 550.0
    plain = gather.on_rings(*where)
    paths = np.hypot(np.hypot(*(where[1].points[:, : plain.shape[1]] - [20, 0]).T), 250).T
    assert decibels(plain[:, :, 0], np.exp(-1j * k * paths[..., None]) / paths[..., None]) > 25
    assert decibels(linalg.to_host(gather.on_device(*where, "gpu")), plain) > 60
    monkeypatch.setattr(circles, "LARGE", 0)
    assert decibels(gather.on_rings(*where), plain) > 60


def test_large_matrices_are_kept_from_jacobis_routine(stand_in, monkeypatch):
    eigh, shapes = stand_in.linalg.eigh, []
    monkeypatch.setattr(
        stand_in.linalg, "eigh", lambda a, **k: shapes.append(a.ndim) or eigh(a, **k)
    )
    w = noise(np.random.default_rng(0), 3, 40, 40)
    stack = w @ w.conj().swapaxes(1, 2)
    d, q = map(linalg.to_host, linalg.eigh(stand_in.asarray(stack)))
    assert decibels(q * d[:, None] @ q.conj().swapaxes(1, 2), stack) > 100 and shapes == [2] * 3


def test_gpu_tasks_overlap_as_far_as_the_device_has_room():
    here = machine.Machine(8, 10**10, 10**10, 1.0)
    counts = [
        plan.fit("solve", 99, 10**9, replace(here, device_memory=size)).at_once
        for size in (None, 10**11, 6 * 10**9, 10**9)
    ]
    assert counts == [10, 5, 3, 1]
