"""The command line, as typed."""

import json
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from reference import decibels, opened, spike_survey

import mdd_dask
from mdd_dask import synthetic
from mdd_dask.cli import main


def typed(command):
    try:
        return main(command.split())
    except SystemExit as stop:
        return stop.code


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("cli"))
        assert typed("synth s.zarr --sources 41 --receivers 33 --samples 120 --dt 0.008") == 0
        assert typed("run s.zarr s.zarr r.zarr --work work") == 0
        down, up, _ = spike_survey()
        for name, values in {"down": down, "up": up, "short": up[1:], "zero": 0 * up}.items():
            np.save(f"{name}.npy", values)
        up[2, 3, 4] = np.nan
        np.save("nan.npy", up)
        yield


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "mdd_dask", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "mdd_dask.cli" in loaded
    assert not loaded & {"numpy", "scipy", "dask", "xarray", "zarr", "numba"}


def test_demo_scores_and_draws(home, capsys):
    assert typed("demo") == 0
    assert float(capsys.readouterr().out.split("score")[1].split()[0]) > 14
    assert matplotlib.image.imread("mdd-dask-demo.png").std() > 0.1


def test_stages_equal_the_library(home, capsys):
    np.savetxt("wavelet.txt", [[0.0, 1.0], [0.008, -1.0]], header="time amplitude")
    for command in (
        "ingest s.zarr s.zarr survey.zarr --fmax 30 --memory 1GB",
        "solve survey.zarr solution.zarr --leaf-size 12 --tol 1e-3 --damping 1e-3 --quiet",
        "export solution.zarr part.zarr --virtual-sources 4:9:2 --tmax 0.5 --wavelet wavelet.txt",
    ):
        assert typed(command) == 0
    assert "h2, with reciprocity" in capsys.readouterr().out
    survey = synthetic.ocean_bottom(41, 33, samples=120, dt=0.008)
    options = {"fmax": 30, "leaf_size": 12, "tol": 1e-3, "damping": 1e-3}
    whole = mdd_dask.deconvolve(survey.down, survey.up, **options)
    expected = mdd_dask.shape(whole, wavelet=[0, 1, -1])[:, 4:9:2].sel(time=slice(0.5))
    assert decibels(opened("part.zarr")["reflectivity"], expected) > 70


def test_one_file_given_twice_is_refused(home, capsys, tmp_path):
    assert typed(f"run down.npy down.npy {tmp_path}/spike.zarr --dt 0.004 --dr 10") == 2
    assert "down and up are the same data" in capsys.readouterr().err
    assert not (tmp_path / "spike.zarr").exists()


def test_repeating_succeeds_and_a_dry_run_prints_the_plan(home, capsys):
    assert typed("run s.zarr s.zarr r.zarr") == 0
    assert "already complete" in capsys.readouterr().out
    assert typed("run s.zarr s.zarr planned.sgy --dry-run --workers 2 --memory 4GB") == 0
    assert "ingest" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("path", "kind"),
    [("s", "synthetic"), ("r", "result"), ("work/survey", "survey"), ("work/solution", "solution")],
)
def test_info_on_stores(home, capsys, path, kind):
    assert typed(f"info {path}.zarr --json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["format"], facts["format_version"]) == (f"mdd-dask {kind} store", 7)
    assert facts["sizes"]["receiver"] == 33


@pytest.mark.parametrize(
    "command",
    [
        "gathers s.zarr r.zarr --ricker 15 --gather 3",
        "gathers down.npy up.npy --dt 0.004 --dr 10",
        "prediction s.zarr s.zarr work/solution.zarr",
        "report r.zarr",
        "damping work/solution.zarr",
        "map s.zarr s.zarr --leaf-size 8",
        "blocks s.zarr s.zarr --leaf-size 16 --frequency 10",
        "blocks s.zarr s.zarr --leaf-size 8 --near 200 --rank 3",
        "singular-values s.zarr",
        "psf s.zarr",
    ],
)
def test_every_plot_draws(home, tmp_path, command):
    assert typed(f"plot {command} --out {tmp_path}/figure.png") == 0
    assert matplotlib.image.imread(tmp_path / "figure.png").std() > 0.05


def test_gathers_follow_seismic_conventions():
    survey = synthetic.ocean_bottom(9, 9, samples=100)
    ax = mdd_dask.plot.gathers({"Up": survey.up}).axes[0]
    low, high = ax.collections[0].get_clim()
    assert ax.yaxis_inverted()
    assert low == -high
    assert high < abs(survey.up[4]).max()
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("Time (s)", "Receiver x (m)")


ARRAYS = "--dt 0.004 --dr 10"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"run down.npy absent.npy new.zarr {ARRAYS}", "absent.npy"),
        (f"run down.npy short.npy new.zarr {ARRAYS}", "29"),
        (f"run down.npy nan.npy new.zarr {ARRAYS}", "NaN"),
        (f"run down.npy zero.npy new.su {ARRAYS}", "zero"),
        (f"run down.npy up.npy r.zarr {ARRAYS}", "--overwrite"),
        (f"run down.npy up.npy new.txt {ARRAYS}", ".zarr"),
        (f"run down.npy up.npy new.zarr {ARRAYS} --memory 10MB", "--memory"),
        (f"run down.npy up.npy new.zarr {ARRAYS} --method dense --rank 4", "does not apply"),
        (f"run down.npy up.npy new.zarr {ARRAYS} --workers 0", "workers"),
        (f"run down.npy up.npy new.zarr {ARRAYS} --damping lots", "auto"),
        (f"run down.npy up.npy new.zarr {ARRAYS} --virtual-sources 1:5:0", "10:50:2"),
        (f"run down.npy up.npy down.npy/new.zarr {ARRAYS}", "Cannot write"),
        ("run down.npy up.npy new.zarr --dr 10", "--dt"),
        ("run down.npy up.npy", "Add the name of the output"),
        ("solve r.zarr new.zarr", "mdd-dask ingest"),
        ("export absent.zarr new.su", "does not exist"),
        ("info absent.su", "absent.su"),
        ("plot report r.zarr --ricker 10", "does not apply"),
        ("plot prediction r.zarr", "DOWN UP RESULT"),
        ("plot gathers r.zarr --gather 99", "between 0 and 32"),
        ("synth new.zarr --sources 4x4 --receivers 9", "receivers"),
    ],
)
def test_a_mistake_gives_one_message_and_status_2(home, capsys, command, cause):
    assert typed(command) == 2
    (message,) = [line for line in capsys.readouterr().err.splitlines() if "error" in line]
    assert cause in message
    assert not list(Path().glob("new*"))


def test_our_own_trace_files_are_drawn_as_responses(home, tmp_path):
    survey = mdd_dask.synthetic.ocean_bottom(15, 11, samples=150, dt=0.008)
    mdd_dask.run(survey.down, survey.up, tmp_path / "out.sgy")
    assert typed(f"plot gathers {tmp_path}/out.sgy --ricker 15 --out {tmp_path}/a.png") == 0
    assert typed(f"plot report {tmp_path}/out.sgy") == 2
