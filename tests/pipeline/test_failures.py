"""Kills, damage and failing writes end in the uninterrupted result or a clear error."""

import ast
import errno
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from reference import decibels, opened, snapshot, spike_survey

import mdd_dask
from mdd_dask import StoreError
from mdd_dask.io import location
from mdd_dask.io.stores import output

SAMPLING = {"dt": 0.004, "dr": 12.5}
FLAGS = ["--dt", "0.004", "--dr", "12.5"]

# Runs the command line, and is killed just before the second file under argv[1] would appear.
DOOMED = """
import os, signal, sys
from mdd_dask.cli import main
from mdd_dask.io.stores import output

output._PIECE_BYTES = 2000
rename, seen = os.replace, []

def replace(source, target):
    if sys.argv[1] in target:
        seen.append(target)
        if len(seen) == int(sys.argv[2]):
            os.kill(os.getpid(), signal.SIGKILL)
    rename(source, target)

os.replace = replace
main(sys.argv[3:])
"""


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.setattr("mdd_dask.io.stores.output._PIECE_BYTES", 2000)
    fields = [tmp_path / "down.npy", tmp_path / "up.npy"]
    for path, values in zip(fields, spike_survey(samples=48, symmetric=True), strict=False):
        np.save(path, values)
    return fields


def check(job, out):
    expected = mdd_dask.deconvolve(*job, **SAMPLING)["reflectivity"].values
    if out.suffix == ".su":
        found = np.fromfile(out, "<f4").reshape(9, 9, -1)[..., 60:].swapaxes(0, 1)
    else:
        found = opened(out)["reflectivity"]
    assert decibels(found, expected) > 80


@pytest.mark.parametrize(
    ("stage", "count", "name"),
    [
        ("survey.zarr/up/c/", 6, "out.zarr"),
        ("solution.zarr/factors/", 6, "out.zarr"),
        ("out.zarr/reflectivity/c/", 4, "out.zarr"),
        ("out.su.pieces/traces/", 4, "out.su"),
    ],
)
def test_a_killed_run_finishes_only_what_is_missing(job, tmp_path, stage, count, name):
    out, work = tmp_path / name, tmp_path / "work"
    command = ["run", *job, out, "--work", work, *FLAGS]
    killed = subprocess.run(
        [sys.executable, "-c", DOOMED, stage, str(count), *command], check=False
    )
    assert killed.returncode == -signal.SIGKILL
    if name == "out.su":
        assert not out.exists()
    elif out.exists():
        assert np.isnan(opened(out)["reflectivity"]).any()
    else:
        with pytest.raises(StoreError, match=r"unfinished|does not exist"):
            mdd_dask.open_solution(work / "solution.zarr")
    before = snapshot(tmp_path)
    mdd_dask.run(*job, out, work=work, **SAMPLING)
    check(job, out)
    after = snapshot(tmp_path)
    kept = [path for path, time in before.items() if after.get(path) == time]
    assert (
        any(stage.split("/")[0] in str(p) and ("/c/" in str(p) or p.suffix == ".npz") for p in kept)
        or name == "out.su"
    )
    assert any("survey.zarr/down/c/" in str(path) for path in kept)
    assert not [path for path in after if location.PARTIAL in path.name]


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0x10
    path.write_bytes(content)


@pytest.mark.parametrize("harm", [flip, os.remove, lambda path: path.write_bytes(b"")])
def test_damage_is_reported_then_recomputed(job, tmp_path, harm):
    survey, solution, out = (tmp_path / f"{name}.zarr" for name in ("survey", "solution", "out"))
    stages = [
        (lambda: mdd_dask.ingest(*job, survey, **SAMPLING), survey / "down/c/3/0/0"),
        (lambda: mdd_dask.solve(survey, solution), solution / "factors/3/0.npz"),
        (lambda: mdd_dask.export(solution, out), out / "reflectivity/c/0/3/0"),
    ]
    for number, (stage, victim) in enumerate(stages):
        stage()
        harm(victim)
        if number < 2:
            with pytest.raises(StoreError, match=r"(damaged|missing).*Repeat"):
                stages[number + 1][0]()
        before = snapshot(victim.parents[2])
        assert stage().worked
        rewritten = [p for p, time in snapshot(victim.parents[2]).items() if before.get(p) != time]
        assert victim in rewritten
        assert len(rewritten) < 0.6 * len(before)
    harm(out / "rank/c/0")
    assert stages[2][0]().worked
    check(job, out)


@pytest.mark.parametrize("where", ["up/c/2", "factors/2/", "traces/c/2", "out.su"])
def test_a_failing_write_loses_nothing(job, tmp_path, monkeypatch, where):
    out, rename = tmp_path / "out.su", os.replace

    def full_disk(source, target):
        if target.endswith(where) or (where != "out.su" and where in target):
            raise OSError(errno.ENOSPC, "No space left on device")
        rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        with pytest.raises(StoreError, match=r"No space left.*free space") as refusal:
            mdd_dask.run(*job, out, work=tmp_path / "work", **SAMPLING)
    assert ("out.su.pieces: repeat" in str(refusal.value)) == (tmp_path / "out.su.pieces").exists()
    assert not out.exists()
    mdd_dask.run(*job, out, work=tmp_path / "work", **SAMPLING)
    check(job, out)


def test_a_changed_input_is_never_mixed_with_old_chunks(job, tmp_path):
    out, work = tmp_path / "out.zarr", tmp_path / "work"
    mdd_dask.ingest(*job, work / "survey.zarr", **SAMPLING)
    np.save(job[1], -np.load(job[1]))
    with pytest.raises(StoreError, match="inputs or the options differ"):
        mdd_dask.run(*job, out, work=work, **SAMPLING)
    mdd_dask.run(*job, out, work=work, overwrite=True, **SAMPLING)
    check(job, out)


@pytest.mark.parametrize("killed", [False, True])
def test_a_full_disk_leaves_nothing_that_a_repeat_needs_room_for(
    job, tmp_path, monkeypatch, killed
):
    out, sizes, write = tmp_path / "out.su", [], output.DirectTraceOutput.write

    def full_disk(self, piece, gathers):
        write(self, piece, gathers)
        with self.location.access("write"):
            raise OSError(errno.ENOSPC, "No space left on device")

    def watched(self, piece, gathers):
        write(self, piece, gathers)
        sizes.append(sum(path.stat().st_size for path in tmp_path.glob("out*/*")))

    monkeypatch.setattr(output.DirectTraceOutput, "write", full_disk)
    if killed:
        monkeypatch.setattr(output.DirectTraceOutput, "abandon", lambda _: "")
    with pytest.raises(StoreError, match="No space left"):
        mdd_dask.run(*job, out, **SAMPLING)
    assert bool(list(tmp_path.glob("out*"))) == killed
    monkeypatch.setattr(output.DirectTraceOutput, "write", watched)
    mdd_dask.run(*job, out, **SAMPLING)
    check(job, out)
    assert max(sizes) < 1.05 * out.stat().st_size
    assert list(tmp_path.glob("out*")) == [out]


def test_no_two_tasks_parse_python_at_once(job, tmp_path, monkeypatch):
    """NumPy parses headers and types with `ast`, which fails then in Python before 3.11.8."""
    parse, inside, crowds = ast.parse, [], []

    def slow(*arguments, **keywords):
        inside.append(None)
        time.sleep(0.001)
        crowds.append(len(inside))
        inside.pop()
        return parse(*arguments, **keywords)

    solution = tmp_path / "solution.zarr"
    mdd_dask.ingest(*job, tmp_path / "survey.zarr", **SAMPLING)
    mdd_dask.solve(tmp_path / "survey.zarr", solution)
    with monkeypatch.context() as patch:
        patch.setattr(ast, "parse", slow)
        mdd_dask.export(solution, tmp_path / "staged.su")
        mdd_dask.run(*job, tmp_path / "out.su", **SAMPLING)
    assert set(crowds) == {1}
    check(job, tmp_path / "staged.su")
