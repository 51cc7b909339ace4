"""A finite-difference survey that no MDD code had a part in, scored by its own scorer."""

import runpy

import numpy as np
import pytest
from reference import opened

import mdd_dask
from mdd_dask.cli import main


@pytest.fixture(scope="module")
def folder(shared_data):
    return shared_data / "obc2d"


@pytest.fixture(scope="module")
def score(folder):
    scorer = runpy.run_path(str(folder / "score.py"))
    reference = scorer["read_reference"](folder / "reference.su")

    def scored(result, kept=slice(None)):
        return scorer["score"](result["reflectivity"], reference[kept][:, kept])

    return scored


@pytest.mark.parametrize(
    ("flags", "least"),
    [
        ("", 17),
        ("--method usv", 17),
        ("--method h2", 17),
        ("--method h2 --leaf-size 16", 17),
        ("--method time", 16),
        ("--method lr", 16),
        ("--method dense --no-reciprocity", 8.5),
    ],
)
def test_methods_with_default_damping(folder, score, tmp_path, flags, least):
    paths = folder / "down.su", folder / "up.su", tmp_path / "out.zarr"
    assert main(["run", *map(str, paths), *flags.split()]) == 0
    assert score(opened(paths[2])) >= least


def test_defaults_cope_with_noise(folder, score):
    down, up = (
        np.fromfile(folder / name, "<f4").reshape(101, 81, -1)[..., 60:]
        for name in ("down.su", "up.su")
    )
    rng, level = np.random.default_rng(0), 0.3 * np.sqrt(np.mean(up**2))
    noisy = (field + level * rng.standard_normal(field.shape, np.float32) for field in (down, up))
    assert score(mdd_dask.deconvolve(*noisy, dt=0.008, dr=15.0).compute()) >= 12
