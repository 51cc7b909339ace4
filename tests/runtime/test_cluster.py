"""Real schedulers, worker processes and an S3 server, all on loopback."""

import asyncio
import os
import signal
import threading
import time
from functools import partial

import numpy as np
import pytest
import s3fs
from aiobotocore.client import AioBaseClient
from distributed import Client, LocalCluster, WorkerPlugin, get_task_stream, wait
from reference import decibels, labelled, opened, spike_survey

import mdd_dask
from mdd_dask import InputError, MddWarning, StoreError, synthetic
from mdd_dask.backend.runtime.builder import Graph, single
from mdd_dask.backend.runtime.execute import run_units
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.cli import main
from mdd_dask.deconvolution.methods.system import System
from mdd_dask.pipeline.receivers.stored import InStores

SAMPLING = {"dt": 0.004, "dr": 12.5}
SECRET = "not-a-real-secret-7f3a"


@pytest.fixture(scope="module")
def fields():
    return spike_survey(samples=48, symmetric=True)[:2]


@pytest.fixture(scope="module")
def expected(fields):
    return mdd_dask.deconvolve(*fields, **SAMPLING)["reflectivity"].compute(scheduler="threads")


@pytest.fixture(scope="module")
def cluster():
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **where) as running:
        yield running


def test_the_active_client_runs_deconvolve(cluster, fields, expected):
    with Client(cluster) as client, get_task_stream(client) as stream:
        lazy = [labelled(field).chunk(source=8) for field in fields]
        result = mdd_dask.compute(mdd_dask.deconvolve(*lazy))
    assert decibels(result["reflectivity"], expected) > 80
    assert {"compress", "solve", "assemble"} <= {
        str(t["key"][0]).split("-")[0] for t in stream.data
    }


def test_input_that_is_persisted_on_the_cluster(cluster, fields, expected, tmp_path):
    with Client(cluster):
        lazy = [
            labelled(field).chunk(source=8).to_dataset(name="f").persist().f for field in fields
        ]
        assert decibels(mdd_dask.deconvolve(*lazy)["reflectivity"], expected) > 80
        mdd_dask.run(*lazy, tmp_path / "out.zarr")
    assert decibels(opened(tmp_path / "out.zarr")["reflectivity"], expected) > 80


def test_workers_report_the_size_of_what_tasks_pass_on(cluster):
    graph, matrix = Graph(), np.ones((100, 50), "c8")
    tasks, (key,) = graph.needed([graph.add("compress", System.of, matrix, 2 * matrix)])
    with Client(cluster) as client:
        futures = client.get(tasks, [key], sync=False)
        wait(futures)
        assert client.nbytes(summary=False)[key] == pytest.approx(2 * matrix.nbytes, rel=0.05)


def test_an_adaptive_cluster_is_woken_from_zero_workers(fields, expected, tmp_path):
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    where |= {"processes": False, "protocol": "tcp://"}
    with LocalCluster(n_workers=0, threads_per_worker=1, **where) as idle:
        idle.adapt(minimum=0, maximum=1, interval="50ms")
        mdd_dask.run(*fields, tmp_path / "out.zarr", scheduler=idle.scheduler_address, **SAMPLING)
    assert decibels(opened(tmp_path / "out.zarr")["reflectivity"], expected) > 80


def _bars(dask_scheduler):
    """Return what the dashboard draws: the marks that are done or sent, and those that wait."""
    states = {name: each.states for name, each in dask_scheduler.task_prefixes.items()}
    return {
        name: (own["memory"] + own["processing"] + own["queued"], own["waiting"] + own["no-worker"])
        for name, own in states.items()
        if name.startswith("total-") and sum(own.values()) > own["forgotten"]
    }


def test_the_dashboard_shows_the_whole_job(cluster, fields, tmp_path, monkeypatch):
    def settled(expected):
        for _ in range(200):
            if (found := client.run_on_scheduler(_bars)) == expected:
                break
            time.sleep(0.05)
        assert found == expected

    def before_the_solve(self, *arguments):
        settled(
            {
                f"total-{n}": (count, 0) if n == "ingest" else (0, count)
                for n, count in marks.items()
            }
            | {"total-pending": (0, 1)}
        )
        return keep(self, *arguments)

    keep = InStores.keep
    monkeypatch.setattr(InStores, "keep", before_the_solve)
    with Client(cluster) as client:
        run = partial(mdd_dask.run, *fields, tmp_path / "out.zarr", **SAMPLING)
        marks = {step.name: min(step.tasks, 20) for step in run(dry_run=True).plan.steps}
        assert list(marks) == ["ingest", "solve", "export"]
        assert run().worked
        settled({})


class KillOnce(WorkerPlugin):
    def __init__(self, marker):
        self.marker = marker

    def transition(self, key, start, finish, **_):
        if finish == "executing" and str(key[0]).startswith("solve"):
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


def test_a_worker_killed_mid_run_changes_nothing(cluster, fields, expected, tmp_path):
    with Client(cluster, set_as_default=False) as client:
        client.register_plugin(KillOnce(tmp_path / "killed"), name="kill-once")
        mdd_dask.run(
            *fields, tmp_path / "out.zarr", scheduler=cluster.scheduler_address, **SAMPLING
        )
        client.wait_for_workers(2)
        client.unregister_worker_plugin("kill-once")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["killed", "out.zarr"]
    assert decibels(opened(tmp_path / "out.zarr")["reflectivity"], expected) > 80


def test_a_workers_error_reaches_the_user(cluster, fields, tmp_path):
    bad = fields[1].copy()
    bad[2, 2, 2] = np.nan
    with Client(cluster), pytest.raises(InputError, match="NaN"):
        mdd_dask.run(fields[0], bad, tmp_path / "out.zarr", **SAMPLING)
    assert not list(tmp_path.iterdir())


@pytest.fixture
def s3(s3_server, fields, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    options = {"endpoint_url": s3_server, "key": "tester", "secret": SECRET}
    fs = s3fs.S3FileSystem(use_listings_cache=False, **options)
    if not fs.exists("survey"):
        fs.mkdir("survey")
        for name, values in zip(("down", "up"), fields, strict=True):
            np.save(tmp_path / f"{name}.npy", values)
            fs.put(str(tmp_path / f"{name}.npy"), f"survey/{name}.npy")
    return fs, options


def test_two_workers_from_s3_to_s3_equal_the_local_run(s3, expected, monkeypatch, capfd):
    fs, options = s3
    monkeypatch.setenv("AWS_ENDPOINT_URL", options["endpoint_url"])
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "tester")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    paths = [f"s3://survey/{name}" for name in ("down.npy", "up.npy", "out.zarr")]
    assert main(["run", *paths, "--dt", "0.004", "--dr", "12.5", "--workers", "2"]) == 0
    assert main(["info", paths[2]]) == 0
    printed = "".join(capfd.readouterr())
    assert "Dashboard: http://127.0.0.1:" in printed
    assert SECRET not in printed
    assert decibels(opened(paths[2], storage_options=options)["reflectivity"], expected) > 80
    assert not fs.find("survey/out.zarr.work")


@pytest.mark.filterwarnings("ignore:The result is")
def test_node_files_go_from_s3_to_s3_on_a_cluster(s3, cluster, tmp_path):
    (fs, options), how = s3, {"fields": "pz", "gathers_at": "shots"}
    shape = {"spacing": 70, "line_spacing": 70, "max_offset": 420, "water_depth": 100}
    survey = synthetic.rolling_spread((3, 1), samples=48, dt=0.024, peak=4.5, **shape)
    synthetic.write_segy(survey, folder := tmp_path / "nodes")
    fs.put(str(folder), "survey/nodes", recursive=True)
    local = mdd_dask.deconvolve(folder, **how)["reflectivity"].compute()
    with Client(cluster):
        mdd_dask.run("s3://survey/nodes", "s3://survey/n.zarr", storage_options=options, **how)
        mdd_dask.export(
            "s3://survey/n.zarr", "s3://survey/n.sgy", storage_options=options, per_node=True
        )
    given, written = fs.cat("survey/nodes/node1002.sgy"), fs.cat("survey/n_1002.sgy")
    assert written[3608:3620] == given[3608:3620] and written[3672:3680] == given[3672:3680]
    found = opened("s3://survey/n.zarr", storage_options=options)["reflectivity"]
    assert np.array_equal(np.isnan(found), np.isnan(local))
    assert decibels(found.fillna(0), local.fillna(0)) > 50
    assert not fs.find("survey/n.zarr.work")


def test_stages_on_s3_keep_credentials_out(s3, expected):
    fs, options = s3
    how = {"storage_options": options}
    inputs, root = ("s3://survey/down.npy", "s3://survey/up.npy"), "s3://survey/stages"
    mdd_dask.ingest(*inputs, f"{root}/survey.zarr", **SAMPLING, **how)
    mdd_dask.solve(f"{root}/survey.zarr", f"{root}/solution.zarr", **how)
    assert mdd_dask.export(f"{root}/solution.zarr", f"{root}/out.su", **how).worked
    assert not mdd_dask.export(f"{root}/solution.zarr", f"{root}/out.su", **how).worked
    traces = np.frombuffer(fs.cat(f"{root}/out.su"), "<f4").reshape(9, 9, -1)[..., 60:]
    assert decibels(traces.swapaxes(0, 1), expected) > 80
    assert not any(SECRET.encode() in content for content in fs.cat(fs.find(root)).values())
    with pytest.raises(StoreError, match="absent") as refusal:
        mdd_dask.export(f"{root}/solution.zarr", "s3://absent/out.zarr", **how)
    assert SECRET not in str(refusal.getrepr(style="short"))


def test_a_small_result_on_s3_waits_for_few_round_trips(s3, fields, monkeypatch):
    call, chain = AioBaseClient._make_api_call, [0]

    async def counted(self, *arguments, **keywords):
        """Note the longest chain of requests, each sent after the one before was answered."""
        before = max(chain)
        await asyncio.sleep(0.2)
        try:
            return await call(self, *arguments, **keywords)
        finally:
            chain.append(before + 1)

    monkeypatch.setattr(AioBaseClient, "_make_api_call", counted)
    mdd_dask.run(*fields, "s3://survey/small.zarr", storage_options=s3[1], **SAMPLING)
    requests, waits = len(chain) - 1, max(chain)
    monkeypatch.undo()
    assert requests < len(s3[0].find("survey/small.zarr")) + 25
    assert waits <= 32


def test_credentials_for_the_input_do_not_trouble_a_local_output(s3, tmp_path):
    survey = synthetic.ocean_bottom(21, 15, frequencies=[10.0], fields="pz")
    separate = partial(mdd_dask.separate, survey["p"], survey["vz"], skip="geophone")
    found = separate(tmp_path / "fields.zarr", storage_options=s3[1])
    assert decibels(found["down"], separate()["down"]) > 60


def test_warnings_of_tasks_reach_the_caller(cluster):
    survey = synthetic.ocean_bottom(21, 15, samples=60, dt=0.012, peak=10).load()
    down, up = synthetic.spoil(survey, "missing", share=0.8)[["down", "up"]].values()
    down, up = down.chunk(source=8), up.chunk(source=8)
    with Client(cluster), pytest.warns(MddWarning) as heard:
        mdd_dask.deconvolve(down, up * (np.arange(21) != 4)[:, None, None], skip="gaps")[
            "reflectivity"
        ].compute()
    # The verdict goes on to name the absent traces again, as its cause.
    said = [str(each.message).partition(": ")[0] for each in heard]
    for words in ("traces are absent", "Dead gathers", "The result is poor"):
        assert sum(words in each for each in said) == 1, words


def test_the_loss_of_all_workers_is_told(caplog, monkeypatch):
    monkeypatch.setattr("mdd_dask.backend.runtime.execute._PATIENCE", 0.05)
    where = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with LocalCluster(n_workers=0, processes=False, **where) as idle, Client(idle) as client:
        here = Machine(1, 10**9, 10**9, 1.0, client=client)
        threading.Timer(0.5, idle.scale, [1]).start()
        assert run_units("wait", [single("add", sum, (1, 2))], 1, here, False) == [3]
    assert caplog.text.count("lost all its workers") == 1
