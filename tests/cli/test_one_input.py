"""An input that holds both fields is named once, and a forgotten output costs no input."""

import shutil

import numpy as np
import pytest
import xarray as xr
from rewrites import labelled, small, write

import mdd_dask
from mdd_dask import synthetic
from mdd_dask.cli import main


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    survey = synthetic.ocean_bottom(15, 9, fields="pz", samples=96, dt=0.008, water_depth=100.0)
    synthetic.write_segy(survey, folder / "line.sgy")
    shutil.copy(folder / "line.sgy", folder / "other.sgy")
    for name, seed in (("p", 0), ("vz", 1)):
        write(folder / f"{name}.sgy", small(seed), kind="segy")
    both = xr.Dataset({"down": labelled(small(0)), "up": labelled(small(1))})
    both.to_zarr(folder / "both.zarr", consolidated=False)
    assert (
        main(
            [
                "synth",
                str(folder / "synth.zarr"),
                "--sources",
                "9",
                "--receivers",
                "5",
                "--samples",
                "64",
            ]
        )
        == 0
    )
    return folder


@pytest.fixture(autouse=True)
def _inside(made, monkeypatch):
    monkeypatch.chdir(made)


@pytest.mark.parametrize(
    "words",
    [
        "run line.sgy out.sgy --fields pz",
        "run line.sgy --fields pz out.sgy",
        "run line.sgy line.sgy --fields pz out.sgy",
        "run line.sgy --fields pz line.sgy out.sgy",
        "ingest line.sgy out.zarr --fields pz",
        "separate line.sgy out.zarr",
    ],
)
def test_commands_take_one_input(words):
    assert main([*words.split(), "--dry-run"]) == 0


def test_one_name_gives_the_same_job_and_can_be_repeated():
    assert mdd_dask.run("both.zarr", "r.sgy", conditioning=False).worked
    assert not mdd_dask.run("both.zarr", "both.zarr", "r.sgy", conditioning=False).worked
    assert not mdd_dask.run("both.zarr", out="r.sgy", conditioning=False).worked
    both = xr.open_zarr("both.zarr", consolidated=False)
    results = [mdd_dask.deconvolve(each, conditioning=False) for each in (both, "both.zarr")]
    assert np.allclose(*(each["reflectivity"] for each in results), atol=1e-4)
    assert main(["plot", "map", "both.zarr"]) == 0


@pytest.mark.parametrize("overwrite", [[], ["--overwrite"]])
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run p.sgy vz.sgy --fields pz", "looks like an input"),
        ("run p.sgy vz.sgy", "looks like an input"),
        ("run line.sgy other.sgy --fields pz", "looks like an input"),
        ("run line.sgy line.sgy --fields pz", "both input and output"),
        ("run both.zarr synth.zarr", "looks like an input"),
        ("ingest synth.zarr both.zarr", "looks like an input"),
        ("separate line.sgy synth.zarr", "looks like an input"),
        ("run p.sgy new.sgy --fields pz", "only input"),
        ("run p.sgy new.sgy", "only input"),
    ],
)
def test_a_forgotten_name_changes_nothing(made, words, cause, overwrite, capsys):
    def contents():
        return {path: path.read_bytes() for path in made.rglob("*") if path.is_file()}

    before = contents()
    assert main([*words.split(), *overwrite]) == 2
    assert cause in capsys.readouterr().err and contents() == before
