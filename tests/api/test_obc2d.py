"""A finite-difference survey that no MDD code had a part in, scored by its own scorer."""

import runpy
from functools import partial

import numpy as np
import pytest
import rewrites
import spoilt
import xarray as xr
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
        ("", 21.5),
        ("--no-conditioning", 17),
        ("--method h2", 21.5),
        ("--method h2 --leaf-size 16", 21.5),
        ("--method time", 20),
        ("--method lr", 17.5),
        ("--method dense --no-reciprocity", 8.5),
    ],
)
def test_methods_with_default_damping(folder, score, tmp_path, flags, least):
    paths = folder / "down.su", folder / "up.su", tmp_path / "out.zarr"
    assert main(["run", *map(str, paths), *flags.split()]) == 0
    assert score(opened(paths[2])) >= least


@pytest.fixture(scope="module")
def arrays(folder):
    names = "down.su", "up.su"
    return [np.fromfile(folder / name, "<f4").reshape(101, 81, -1)[..., 60:] for name in names]


@pytest.fixture(scope="module")
def gathers(folder):
    words = np.fromfile(folder / "down.su", "<i4").reshape(101, 81, -1)
    where = {"source_x": ("source", words[:, 0, 18] / 1000), "time": 0.008 * np.arange(320)}
    where |= {"receiver_x": ("receiver", words[0, :, 20] / 1000)}
    return lambda values: xr.DataArray(values, where, ("source", "receiver", "time"))


@pytest.mark.filterwarnings("ignore::mdd_dask.MddWarning")
@pytest.mark.parametrize(
    ("spoil", "kept", "least"),
    [
        (lambda fields: spoilt.missing(fields, 0.3), slice(None), 19.5),
        (spoilt.mixed, slice(None), 18.5),
        (lambda f: spoilt.scaled(f, np.random.default_rng(0).normal(1, 0.1, 81)), slice(None), 19),
        (list, slice(None, None, 2), 18),
        (list, slice(None, None, 10), 14),
    ],
    ids=["missing", "mixed", "receiver gains", "nodes 30 m apart", "nodes 150 m apart"],
)
def test_defaults_cope_with_flaws(arrays, gathers, score, spoil, kept, least):
    fields = [gathers(values)[:, kept] for values in spoil(arrays)]
    assert score(mdd_dask.deconvolve(*fields).compute(), kept) >= least


@pytest.mark.parametrize(
    ("names", "fields", "least"), [(("down", "up"), "separated", 20.5), (("p", "vz"), "pz", 16.5)]
)
def test_uneven_receivers_and_raw_components(folder, names, fields, least):
    scorer, raw = runpy.run_path(str(folder / "score.py")), folder.with_name("raw2d")
    result = mdd_dask.deconvolve(*(raw / f"{name}.su" for name in names), fields=fields).compute()
    reference = np.fromfile(raw / "reference.su", "<f4").reshape(61, 61, -1)[..., 60:]
    assert scorer["score"](result["reflectivity"], reference.swapaxes(0, 1)) >= least


def test_defaults_cope_with_noise(arrays, score):
    down, up = arrays
    rng, level = np.random.default_rng(0), 0.3 * np.sqrt(np.mean(up**2))
    noisy = (field + level * rng.standard_normal(field.shape, np.float32) for field in (down, up))
    assert score(mdd_dask.deconvolve(*noisy, dt=0.008, dr=15.0).compute()) >= 15


@pytest.fixture(scope="module")
def rewritten(shared_data, tmp_path_factory):
    fields = [rewrites.obc2d(shared_data, name) for name in ("down", "up")]

    def solve(name, **options):
        rewrite = (rewrites.LOSSLESS | rewrites.CHANGED)[name]
        down, up, reading = rewrite(tmp_path_factory.mktemp(name), *fields)
        return mdd_dask.deconvolve(down, up, **reading, **options).compute()

    return solve


@pytest.fixture(scope="module")
def original(folder, score):
    return score(mdd_dask.deconvolve(folder / "down.su", folder / "up.su").compute())


# tests/io/inputs/test_rewritten.py shows that all lossless forms are read alike.
@pytest.mark.parametrize("name", ["shuffled", "utm_rotated", "delayed_up", "early_down"])
def test_a_rewritten_survey_scores_the_same(rewritten, score, original, name):
    assert score(rewritten(name)) == pytest.approx(original, abs=0.1)


def test_a_lost_shot_costs_little(rewritten, score, original):
    with pytest.warns(mdd_dask.MddWarning, match="Dropped"):
        assert score(rewritten("lost_shot")) > original - 1


def test_weights_make_up_for_lost_receivers(rewritten, score):
    rewritten = partial(rewritten, conditioning=False)
    kept = np.delete(np.arange(81), np.array(rewrites.REMOVED_RECEIVERS) - 1)
    uniform = rewritten("removed_receivers", weights=np.full(len(kept), 15.0))
    assert score(rewritten("removed_receivers"), kept) > score(uniform, kept) + 0.5


def test_broken_trace_files_are_refused_with_status_2(folder, tmp_path, capsys):
    content = (folder / "up.su").read_bytes()
    words = np.frombuffer(content, "<f4").reshape(-1, 380)
    invalid, slower, placeless, angular, boastful = (words.copy() for _ in range(5))
    invalid[1233, 100] = np.nan
    slower.view("<u2")[:, 58] = 4000
    placeless.view("<i4")[:, 18:22] = 0
    angular.view("<i2")[:, 44] = 2
    boastful.view("<u2")[:, 57] = 65000
    cases = [
        (content[:-700], "truncated"),
        (invalid.tobytes(), "trace 1234"),
        (slower.tobytes(), "intervals differ"),
        (placeless.tobytes(), "coordinates"),
        (angular.tobytes(), "angular"),
        (boastful.tobytes(), "size"),
    ]
    for broken, cause in cases:
        (tmp_path / "up.su").write_bytes(broken)
        paths = folder / "down.su", tmp_path / "up.su", tmp_path / "out.sgy"
        assert main(["run", *map(str, paths)]) == 2
        assert cause in capsys.readouterr().err
        assert [path.name for path in tmp_path.iterdir()] == ["up.su"]
