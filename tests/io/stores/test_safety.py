"""Nothing of anyone's is deleted, and no stale or partial result passes for finished."""

import json
import os
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import dask
import dask.array as da
import fsspec
import numpy as np
import pytest
import s3fs
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from reference import decibels, labelled, opened, snapshot, spike_survey

import mdd_dask
from mdd_dask import InputError, StoreError, synthetic
from mdd_dask.cli import main
from mdd_dask.io.inputs.opening import open_survey
from mdd_dask.io.location import Location
from mdd_dask.options.reading import Reading

DOWN, UP = (labelled(f) for f in spike_survey(20, 5, samples=24, symmetric=True)[:2])
QUICK = {"damping": 1e-3, "fmax": 30}


@pytest.fixture
def s3(s3_server, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    options = {"endpoint_url": s3_server, "key": "tester", "secret": "not-a-real-secret"}
    fs = s3fs.S3FileSystem(use_listings_cache=False, **options)
    fs.makedirs("bucket", exist_ok=True)
    return fs, options


@pytest.fixture
def memory():
    fs = fsspec.filesystem("memory")
    yield fs
    fs.store.clear()


@pytest.mark.parametrize(("root", "name"), [("s3://bucket", "line[1]"), ("memory://b", "l*[1]?")])
def test_a_name_is_never_a_pattern(s3, memory, root, name):
    fs, options = s3 if root.startswith("s3") else (memory, {})
    how = {"storage_options": options, **QUICK}
    neighbour = f"{root}/line1.zarr" if options else f"{root}/line1a.zarr"
    theirs = [f"{neighbour}/{key}" for key in ("zarr.json", "reflectivity/c/0/0/0")]
    for path in theirs:
        fs.pipe_file(path, b"theirs")
    out = f"{root}/{name}.zarr"
    mdd_dask.run(DOWN, UP, out, **how)
    assert mdd_dask.run(DOWN, -UP, out, overwrite=True, **how).worked
    assert [fs.cat_file(path) for path in theirs] == [b"theirs"] * 2
    expected = mdd_dask.deconvolve(DOWN, -UP, **QUICK)["reflectivity"]
    assert decibels(opened(out, storage_options=options or None)["reflectivity"], expected) > 80


def test_a_denied_delete_is_an_error(s3):
    fs, options = s3
    fs.mkdir("locked")
    job = partial(mdd_dask.run, out="s3://locked/out.zarr", storage_options=options, **QUICK)
    job(DOWN, UP)
    denial = {"Effect": "Deny", "Principal": "*", "Action": "s3:DeleteObject"}
    policy = {"Statement": [denial | {"Resource": "arn:aws:s3:::locked/out.zarr/reflectivity/*"}]}
    fs.call_s3("put_bucket_policy", Bucket="locked", Policy=json.dumps(policy))
    for _ in range(2):
        with pytest.raises(StoreError, match=r"not deleted.*reflectivity.*AccessDenied"):
            job(DOWN, -UP, overwrite=True)
    assert not json.loads(fs.cat_file("locked/out.zarr/zarr.json"))["attributes"]["complete"]


def test_uploads_have_few_parts_of_one_size(s3, monkeypatch):
    fs, options = s3
    monkeypatch.setattr("mdd_dask.io.location.remote._PARTS", 3)
    target = Location.of("s3://bucket/large.su", options | {"default_block_size": 5 * 2**20})
    content = np.random.default_rng(0).bytes(17_000_000)
    with target.writer(size=len(content)) as stream:
        for start in range(0, len(content), 2_000_000):
            stream.write(content[start : start + 2_000_000])
    where = {"Bucket": "bucket", "Key": "large.su"}
    parts = [fs.call_s3("head_object", PartNumber=n, **where) for n in (1, 2, 3)]
    assert [part["ContentLength"] for part in parts] == [5_666_667, 5_666_667, 5_666_666]
    assert target.read() == content


def test_a_pattern_in_a_folder_with_brackets(tmp_path):
    for folder in ("line[1]", "line1"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "shot.su").touch()
    assert list(Location.of(tmp_path / "line[1]/*.su").matches()) == [f"{tmp_path}/line[1]/shot.su"]
    assert list(Location.of(tmp_path / "line[12]/*.su").matches()) == [f"{tmp_path}/line1/shot.su"]


def test_a_windows_path_lists_its_files(tmp_path, monkeypatch):
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/data").touch()
    windows = SimpleNamespace(**vars(os) | {"sep": "\\"})
    monkeypatch.setattr("fsspec.implementations.local.os", windows)
    assert Location(str(tmp_path).replace("/", "\\")).files() == ["theirs/data"]


@contextmanager
def served(folder, tags):
    class Handler(SimpleHTTPRequestHandler):
        def list_directory(self, path):
            self.send_error(404)

        def end_headers(self):
            if tags and (file := folder / self.path[1:]).is_file():
                self.send_header("ETag", f'"{file.stat().st_mtime_ns}"')
            super().end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def saved(path, zarr_format=2):
    data = xr.Dataset({"down": DOWN, "up": UP}).chunk(source=5)
    data.to_zarr(path, zarr_format=zarr_format, consolidated=zarr_format == 2)
    return path


def edit(store):
    """Change one sample that no glimpse looks at."""
    zarr.open_array(store / "up", mode="r+")[2, 1, 3] = 9


def fingerprint(up):
    return open_survey(DOWN, up, Reading()).up.samples.fingerprint()


@pytest.mark.parametrize("tags", [False, True])
def test_a_zarr_over_http_is_known_to_have_changed(tmp_path, tags):
    store = saved(tmp_path / "s.zarr")
    with served(tmp_path, tags) as url:
        job = partial(mdd_dask.run, DOWN, f"{url}/s.zarr", tmp_path / "out.zarr", **QUICK)
        assert [job().worked, job().worked] == [True, False]
        edit(store)
        with pytest.raises(StoreError, match="another job"):
            job()


def by_hand(store):
    load = dask.delayed(lambda: zarr.open_array(store / "up")[...], name="load-" + "0" * 32)
    return UP.copy(data=da.from_delayed(load(dask_key_name="1" * 32), UP.shape, UP.dtype))


@pytest.mark.parametrize(
    "reopen",
    [
        lambda store: xr.open_zarr(store, consolidated=False).up,
        lambda store: xr.open_zarr(store, consolidated=False, chunks=None).up,
        lambda store: 2 * xr.open_zarr(f"file://{store}", consolidated=False).up,
        lambda store: UP.copy(data=da.from_zarr(store / "up")),
        lambda store: UP.copy(data=da.from_array(zarr.open_array(store / "up")[...], name="up")),
        by_hand,
    ],
)
def test_lazy_input_is_known_to_have_changed(tmp_path, reopen):
    store = saved(tmp_path / "s.zarr", 3)
    before = fingerprint(reopen(store))
    assert fingerprint(reopen(store)) == before
    edit(store)
    assert fingerprint(reopen(store)) != before


@pytest.mark.parametrize("chunks", [None, {}])
def test_traceable_input_is_told_apart_without_being_read_whole(tmp_path, caplog, chunks):
    caplog.set_level("INFO", "mdd_dask")
    other = UP.copy()
    other[2, 1, 3] = 9
    xr.Dataset({"up": UP, "other": other}).to_netcdf(tmp_path / "s.nc")
    store = xr.open_zarr(saved(tmp_path / "s.zarr"), chunks=chunks)
    with xr.open_dataset(tmp_path / "s.nc", chunks=chunks) as file:
        assert len({fingerprint(field) for field in (file.up, file.other, store.up)}) == 3
    made = synthetic.ocean_bottom(9, 7, samples=150)
    assert open_survey(made.down, made.up, Reading()).up.samples.fingerprint()
    assert "Reading all" not in caplog.text


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("stage", [mdd_dask.run, mdd_dask.ingest])
def test_an_array_opened_from_the_output_is_never_overwritten(tmp_path, stage, chunks):
    store = tmp_path / "s.zarr"
    main(["synth", str(store), "--sources", "9", "--receivers", "7", "--samples", "150"])
    data, before = xr.open_zarr(store, consolidated=False, chunks=chunks), snapshot(store)
    up = data.up if chunks is None else 2 * data.up
    with pytest.raises(InputError, match="both input and output"):
        stage(data.down.compute(), up.isel(time=slice(100)), store, overwrite=True)
    assert snapshot(store) == before


@pytest.fixture(scope="module")
def apart():
    """A worker in a process of its own, which shares the disk but not `memory://`."""
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **where) as cluster:
        yield cluster


@pytest.mark.parametrize("hidden", ["out.zarr", "out.su", "work", "up.zarr", "lazy"])
def test_workers_that_share_no_files_are_found_first(apart, memory, tmp_path, hidden):
    up, out, work = UP, tmp_path / "out.zarr", None
    if hidden.startswith("out"):
        out = f"memory://{hidden}"
    elif hidden == "work":
        work = "memory://work"
    else:
        up = saved("memory://up.zarr")
        up = xr.open_zarr(up).up if hidden == "lazy" else up
    before = set(memory.store)
    with pytest.raises(
        StoreError, match=r"The worker .* does not see memory://.*all workers share"
    ):
        mdd_dask.run(DOWN, up, out, work=work, scheduler=apart.scheduler_address, **QUICK)
    assert (set(memory.store), list(tmp_path.iterdir())) == (before, [])


@pytest.mark.parametrize("late", [False, True])
def test_no_stage_succeeds_on_such_a_worker(apart, memory, tmp_path, monkeypatch, late):
    survey, solution = tmp_path / "survey.zarr", tmp_path / "solution.zarr"
    mdd_dask.ingest(DOWN, UP, survey, fmax=30)
    mdd_dask.solve(survey, solution)
    if late:
        monkeypatch.setattr("mdd_dask.api.performing.require_shared", lambda *_: None)
    stages = {mdd_dask.export: [solution], mdd_dask.solve: [survey], mdd_dask.ingest: [DOWN, UP]}
    with Client(apart):
        for stage, inputs in stages.items():
            with pytest.raises(StoreError, match="does not see memory://"):
                stage(*inputs, f"memory://{stage.__name__}.zarr")


def test_an_object_of_any_size_is_read_whole(s3):
    fs, options = s3
    for size in (0, 99, 100, 250):
        fs.pipe_file("bucket/sized", content := bytes(range(size)))
        assert (
            Location.of("s3://bucket/sized", options | {"default_block_size": 100}).read()
            == content
        )
    assert Location.of("s3://bucket/absent", options).read() is None
