"""An output is claimed when its job starts, and what it replaces lasts until it is whole."""

import errno
import os
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from reference import labelled, opened, snapshot, spike_survey

import mdd_dask
from mdd_dask import StoreError, synthetic
from mdd_dask.cli import main
from mdd_dask.io.location import Location
from mdd_dask.io.stores import claims
from mdd_dask.io.stores.chunks import ChunkedArray
from mdd_dask.pipeline.receivers import line

pytestmark = pytest.mark.filterwarnings("ignore::mdd_dask.MddWarning", "ignore:Object at notes")
DOWN, UP = (labelled(f) for f in spike_survey(20, 5, samples=24, symmetric=True)[:2])
QUICK = {"damping": 1e-3, "fmax": 30, "conditioning": False}
run = partial(mdd_dask.run, DOWN, **QUICK)


@pytest.fixture
def meanwhile(monkeypatch):
    """Have something happen once, when the next solve begins."""
    solve, events = line.factors, []

    def factors(storage):
        while events:
            events.pop()()
        return solve(storage)

    monkeypatch.setattr(line, "factors", factors)
    return events.append


def contents(folder):
    return {path: path.read_bytes() for path in snapshot(folder)}


@pytest.mark.parametrize(
    ("name", "work"),
    [("out.sgy", False), ("out.sgy", True), ("out.zarr/theirs", False), ("page.html", False)],
)
def test_a_file_that_appears_during_the_solve_is_left_alone(tmp_path, meanwhile, name, work):
    theirs, out = tmp_path / name, tmp_path / ("out.zarr" if "zarr" in name else "out.sgy")
    meanwhile(lambda: Location.of(theirs).write(b"theirs"))
    how = {"work": tmp_path / "work" if work else None, "report": tmp_path / "page.html"}
    with pytest.raises(StoreError, match="not written by mdd-dask"):
        run(UP, out, overwrite=True, **how)
    assert theirs.read_text() == "theirs"


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("suffix", [".zarr", ".su"])
def test_a_result_that_appears_during_the_solve_is_left_alone(
    tmp_path, meanwhile, suffix, overwrite
):
    other, out = tmp_path / f"other{suffix}", tmp_path / f"out{suffix}"
    run(-UP, other)
    meanwhile(lambda: other.rename(out))
    with pytest.raises(StoreError, match="changed since this job began"):
        run(UP, out, overwrite=overwrite)
    assert not run(-UP, out).worked


@pytest.mark.parametrize("name", ["out.zarr", "out.su"])
def test_a_second_job_is_refused_while_the_first_runs(tmp_path, meanwhile, name):
    def second():
        with pytest.raises(StoreError, match="being written by another"):
            run(-UP, tmp_path / name, overwrite=True)

    meanwhile(second)
    assert run(UP, tmp_path / name).worked
    assert list(tmp_path.iterdir()) == [tmp_path / name]


def test_a_claim_holds_as_long_as_its_process(tmp_path):
    code = (
        "import sys; from mdd_dask.io.stores.claims import Location, claim\n"
        "with claim(Location.of(sys.argv[1]), 'other'): print(flush=True); input()"
    )
    out, pipes = tmp_path / "out.su", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, out], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(StoreError, match=f"process {other.pid}"):
            run(UP, out)
        other.kill()
    assert run(UP, out).worked
    assert list(tmp_path.iterdir()) == [out]


@pytest.mark.parametrize("how", [{}, {"tmax": 0.05, "overwrite": True}])
def test_a_claim_from_another_host_yields_to_a_repeat_or_to_overwrite(tmp_path, monkeypatch, how):
    out = tmp_path / "out.su"
    with monkeypatch.context() as killed, pytest.raises(ZeroDivisionError):
        killed.setattr(claims, "_host", lambda: "elsewhere")
        killed.setattr(Location, "remove", lambda *_: None)
        killed.setattr(line, "factors", lambda _: 1 / 0)
        run(UP, out)
    with pytest.raises(StoreError, match=r"claimed by.*elsewhere"):
        run(UP, out, tmax=0.05)
    assert run(UP, out, **how).worked
    assert list(tmp_path.iterdir()) == [out]


@pytest.mark.parametrize("option", ["out", "report", "work"])
def test_what_cannot_be_written_is_found_before_the_input_is_opened(tmp_path, option):
    (tmp_path / "file").touch()
    names = {"out": "out.sgy", "report": "page.html", "work": "work"}
    paths = {n: tmp_path / ("file" if n == option else "") / name for n, name in names.items()}
    with pytest.raises(StoreError, match=f"Cannot write .*file/{names[option]}"):
        mdd_dask.run(tmp_path / "no.su", tmp_path / "nor.su", **paths)
    assert list(tmp_path.iterdir()) == [tmp_path / "file"]


@pytest.mark.parametrize("command", ["demo --out", "plot psf absent.su --out", "synth --fields pz"])
def test_pictures_and_synthetics_are_claimed_too(tmp_path, capsys, command):
    (tmp_path / "file").touch()
    out = tmp_path / "file" / ("a.sgy" if "synth" in command else "a.png")
    assert main([*command.split(), str(out)]) == 2
    assert f"Cannot write {out}" in capsys.readouterr().err


def test_a_failed_replacement_goes_when_another_job_takes_the_name(tmp_path, monkeypatch):
    run(UP, out := tmp_path / "out.zarr")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(ChunkedArray, "write", lambda *_: 1 / 0)
        run(-UP, out, overwrite=True)
    assert (tmp_path / "out.zarr.incoming").exists()
    shutil.rmtree(out)
    assert run(2 * UP, out).worked
    assert list(tmp_path.iterdir()) == [out]


def test_a_finished_output_may_be_read_only(tmp_path, monkeypatch):
    run(UP, tmp_path / "out.zarr")
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert not run(UP, tmp_path / "out.zarr").worked
    with pytest.raises(StoreError, match="read-only"):
        run(-UP, tmp_path / "out.zarr", overwrite=True)


@pytest.fixture(scope="module")
def stages(tmp_path_factory):
    """Each command that writes a store, as a function of that and of one of two jobs."""
    survey = tmp_path_factory.mktemp("stages") / "survey.zarr"
    mdd_dask.ingest(DOWN, UP, survey, fmax=30)
    pz = synthetic.ocean_bottom(7, 5, fields="pz", samples=64, dt=0.01, water_depth=100.0).load()
    how = {"conditioning": False, "skip": "geophone", "source_type": "line", "overwrite": True}

    def synth(out, n):
        flags = ["--sources", "5", "--receivers", str(3 + n), "--samples", "64", "--overwrite"]
        if main(["synth", str(out), *flags]):
            raise StoreError

    return {
        "run": lambda out, n: run(n * UP, out, overwrite=True),
        "ingest": lambda out, n: mdd_dask.ingest(DOWN, n * UP, out, fmax=30, overwrite=True),
        "solve": lambda out, n: mdd_dask.solve(survey, out, damping=n, overwrite=True),
        "separate": lambda out, n: mdd_dask.separate(pz.p, pz.vz, out, fmax=10 + n, **how),
        "synth": synth,
    }


@pytest.mark.parametrize("stage", ["run", "ingest", "solve", "separate", "synth"])
def test_the_old_store_outlasts_a_full_disk(stages, stage, tmp_path, monkeypatch):
    out, rename = tmp_path / "out.zarr", os.replace

    def full_disk(source, target):
        if ".work" not in target and ("/c/" in target or target.endswith(".npz")):
            raise OSError(errno.ENOSPC, "No space left on device")
        rename(source, target)

    stages[stage](out, 1)
    (out / "notes.txt").write_text("mine")
    before = contents(out)
    with monkeypatch.context() as patch, pytest.raises(StoreError):
        patch.setattr(os, "replace", full_disk)
        stages[stage](out, 2)
    assert contents(out) == before
    stages[stage](out, 2)
    assert contents(out) != before and opened(out).attrs["complete"]
    assert (out / "notes.txt").read_text() == "mine"
    assert list(tmp_path.iterdir()) == [out]


@pytest.mark.parametrize("moved", [0, 9])
def test_an_interrupted_replacement_is_finished_by_a_repeat(tmp_path, monkeypatch, moved):
    out, adopt = tmp_path / "out.zarr", Location.adopt

    def interrupted(self, source, names):
        adopt(self, source, names[:moved])
        raise KeyboardInterrupt

    run(UP, out)
    old = opened(out)["reflectivity"]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Location, "adopt", interrupted)
        run(-UP, out, overwrite=True)
    assert run(-UP, out, overwrite=True).worked
    np.testing.assert_allclose(opened(out)["reflectivity"], -old, atol=1e-4)
    assert list(tmp_path.iterdir()) == [out]


@pytest.mark.parametrize("kept", [1000, 3700, 3900, -10])
def test_a_file_of_ours_that_was_cut_off_is_written_again(tmp_path, kept):
    both, out = DOWN.to_dataset(name="down").assign(up=UP), tmp_path / "out.sgy"
    mdd_dask.run(both, out, **QUICK)
    whole = out.read_bytes()
    out.write_bytes(whole[:kept])
    assert mdd_dask.run(both, out, **QUICK).worked
    assert out.read_bytes() == whole
