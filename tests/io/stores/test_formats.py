"""Stores of every released format open whole and give what they gave when they were written.

Each archive in `data/` holds a synthetic, its survey, a solution for each form of factors, and
results. `expected.npz` in it has the response of each solution, from `deconvolve` in memory.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import segyio
import xarray as xr

import mdd_dask
import mdd_dask.pipeline.receivers.rounds
from mdd_dask.cli import main
from mdd_dask.io.location import Location
from mdd_dask.io.stores.migrations import FORMAT_VERSION
from mdd_dask.io.stores.store import Store


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def stored(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("format")
    shutil.unpack_archive(Path(__file__).parents[2] / f"data/format-{request.param}.zip", folder)
    return folder, dict(np.load(folder / "expected.npz"))


def assert_close(result, expected):
    error = np.linalg.norm(result["reflectivity"].values - expected)
    assert error < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("name", ["dense", "lr", "usv", "upgoing", "h2", "near", "time"])
def test_solutions_assemble(stored, name):
    folder, expected = stored
    assert_close(mdd_dask.open_solution(folder / f"{name}.zarr"), expected[name])


def test_the_survey_and_the_synthetic_solve(stored, tmp_path):
    folder, expected = stored
    options = {"method": "dense", "damping": 1e-2}
    mdd_dask.solve(folder / "survey.zarr", tmp_path / "new.zarr", progress=False, **options)
    assert_close(mdd_dask.open_solution(tmp_path / "new.zarr"), expected["dense"])
    fields = [folder / "synthetic.zarr"] * 2
    assert_close(mdd_dask.deconvolve(*fields, fmax=20, **options), expected["dense"])


def test_the_result_opens_and_all_are_described(stored, capsys):
    folder, expected = stored
    assert_close(xr.open_zarr(folder / "result.zarr", consolidated=False), expected["dense"])
    for store in folder.glob("*.zarr"):
        assert main(["info", str(store)]) == 0
        assert "format_version" in capsys.readouterr().out


def test_format_2_holds_conditioning_and_separation(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "data/format-2.zip", tmp_path)
    expected = np.load(tmp_path / "expected.npz")
    solution = mdd_dask.open_solution(tmp_path / "conditioned.zarr")
    result = xr.open_zarr(tmp_path / "conditioned-result.zarr", consolidated=False)
    for each in (solution, result):
        assert_close(each, expected["conditioned"])
        assert each["down_state"][3, 4] == 1
        assert min(each["drift_terms"], each["decay"], each["end_nodes"]) > 0
        assert "reversed" in mdd_dask.summarise(each)
    mdd_dask.solve(tmp_path / "raw.zarr", tmp_path / "new.zarr", rank=4, progress=False)
    again = mdd_dask.open_solution(tmp_path / "new.zarr")
    np.testing.assert_allclose(again["geophone_gain"], solution["geophone_gain"], rtol=0.3)
    # This Vz has no tilt, and went through the filter 1 - z / 2. With that undone exactly, the
    # figure is 17.3 dB. A wrong calibration leaks down into up, and so raises it.
    assert float(again["held_out"]) == pytest.approx(17.3, abs=1)
    assert not again["geophone_tilt"].any()
    fields = xr.open_zarr(tmp_path / "separated.zarr", consolidated=False)
    assert np.array_equal(fields["up"], expected["separated"])
    for name, order in (("result.sgy", None), ("result.su", "big")):
        assert not mdd_dask.export(
            tmp_path / "dense.zarr", tmp_path / name, byte_order=order
        ).worked


def test_a_finished_solution_of_format_2_is_kept(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "data/format-2.zip", tmp_path)
    stores = tmp_path / "raw.zarr", tmp_path / "conditioned.zarr"
    assert not mdd_dask.solve(*stores, rank=4, progress=False).worked
    assert mdd_dask.export(stores[1], tmp_path / "out.sgy").worked


def test_format_3_holds_the_water_layer_and_point_sources(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "data/format-3.zip", tmp_path)
    expected = np.load(tmp_path / "expected.npz")
    solution = mdd_dask.open_solution(tmp_path / "conditioned.zarr")
    result = xr.open_zarr(tmp_path / "conditioned-result.zarr", consolidated=False)
    for each in (solution, result):
        assert_close(each, expected["conditioned"])
        assert each["sea_surface"] == 1 and np.isfinite(each["shot_time"])
        assert "points, as stated" in mdd_dask.summarise(each)
    mdd_dask.solve(tmp_path / "raw.zarr", tmp_path / "new.zarr", rank=4, progress=False)
    again = mdd_dask.open_solution(tmp_path / "new.zarr")
    np.testing.assert_allclose(again["geophone_gain"], solution["geophone_gain"], rtol=0.2)
    fields = xr.open_zarr(tmp_path / "separated.zarr", consolidated=False)
    assert np.array_equal(fields["up"], expected["separated"])


def test_format_4_holds_the_verdict_and_the_record(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "data/format-4.zip", tmp_path)
    expected = np.load(tmp_path / "expected.npz")
    for name in ("conditioned", "conditioned-result", "carpet"):
        mdd_dask.export(tmp_path / f"{name}.zarr", out := tmp_path / f"{name}-out.zarr")
        mdd_dask.report(tmp_path / f"{name}.zarr", tmp_path / "report.html")
        result = xr.open_zarr(out, consolidated=False)
        assert_close(result, expected[name.removesuffix("-result")])
        assert "fields=pz" in result.attrs["given_options"]
        assert result["verdict"] in (0, 1, 2) and result["example_predicted"].any()
        assert "Prediction" in (tmp_path / "report.html").read_text()
    assert not mdd_dask.export(tmp_path / "dense.zarr", tmp_path / "result.su").worked


@pytest.mark.parametrize("version", [5, 6, 7])
def test_later_formats_hold_rings_and_gathers_with_missing_traces(version, tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / f"data/format-{version}.zip", tmp_path)
    expected = np.load(tmp_path / "expected.npz")["rolling"]
    mdd_dask.solve(tmp_path / "rings.zarr", tmp_path / "again.zarr", gathers_at="shots")
    for name in ("rolling", "rolling-result", "again"):
        mdd_dask.export(tmp_path / f"{name}.zarr", out := tmp_path / f"{name}-out.zarr")
        result = xr.open_zarr(out, consolidated=False)
        assert np.array_equal(np.isnan(result["reflectivity"]), np.isnan(expected))
        assert_close(result.fillna(0), np.nan_to_num(expected))
        assert result["node_number"].values.tolist() == [1001, 1002, 1003]
        if version > 5:
            assert np.bincount(result["shot_gun"].astype(int)).tolist() == [0, 101, 101]
            assert np.ptp(result["water_speed_change"].values) > 20
    mdd_dask.export(tmp_path / "rolling-result.zarr", tmp_path / "out.su")
    traces = np.fromfile(tmp_path / "out.su", "<f4").reshape(-1, 60 + expected.shape[2])
    assert len(traces) == np.isfinite(expected[..., 0]).sum() < expected[..., 0].size


def test_the_tables_of_format_6_calibrate_their_survey(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "data/format-6.zip", tmp_path)
    options = {"fields": "pz", "gathers_at": "shots", "skip": "guns,tides,gains,clocks"}
    result = mdd_dask.deconvolve(tmp_path / "nodes", calibration=tmp_path / "tables", **options)
    result, stored = result.compute(), mdd_dask.open_solution(tmp_path / "rolling.zarr")
    for name in ("shot_gun", "shot_gain", "water_speed_change", "receiver_depth"):
        np.testing.assert_allclose(result[name], stored[name], atol=1e-3)
    assert "2 arrays" in mdd_dask.summarise(result)


def test_format_7_holds_headers_stacks_mirror_gathers_and_a_pair(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "data/format-7.zip", tmp_path)
    expected = np.load(tmp_path / "expected.npz")
    mirror = mdd_dask.open_solution(tmp_path / "mirror.zarr").compute()
    assert_close(mirror.fillna(0), np.nan_to_num(expected["mirror"]))
    assert np.nan_to_num(mirror["section_result"]).any() and np.isfinite(mirror["band_score"]).any()
    pair = mdd_dask.open_result(tmp_path / "pair.zarr")
    assert np.array_equal(pair["difference"], expected["difference"], equal_nan=True)
    assert "the monitor has 3 of 3 virtual sources" in mdd_dask.summarise(pair)
    mdd_dask.export(tmp_path / "pair.zarr", tmp_path / "out.sgy", report=tmp_path / "pair.html")
    assert "difference stack" in (tmp_path / "pair.html").read_text()
    # The input is gone, and its numbers are still there.
    with segyio.open(tmp_path / "out.sgy", ignore_geometry=True) as file:
        words = [file.attributes(byte)[:] for byte in (9, 13, 17, 157)]
    assert np.array_equal(words, expected["headers"])


@pytest.mark.parametrize("name", ["dense", "result"])
def test_all_formats_have_a_report_and_become_segy(stored, name, tmp_path):
    folder, expected = stored
    mdd_dask.export(folder / f"{name}.zarr", tmp_path / "out.su", report=tmp_path / "r.html")
    count, _, samples = expected["dense"].shape
    traces = np.fromfile(tmp_path / "out.su", "<f4").reshape(count, count, -1)[..., -samples:]
    assert_close(
        xr.Dataset({"reflectivity": (("a", "b", "c"), traces.swapaxes(0, 1))}), expected["dense"]
    )
    assert 'id="verdict"' in (tmp_path / "r.html").read_text()


def test_a_half_done_solve_of_format_3_goes_on(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "data/format-3.zip", tmp_path)
    Store(Location.of(solution := tmp_path / "dense.zarr"), "solution").mark(complete=False)
    shutil.rmtree(solution / "factors/3")
    kept = (solution / "factors/4/0.npz").stat().st_mtime_ns
    assert mdd_dask.solve(tmp_path / "survey.zarr", solution, method="dense", damping=1e-2).worked
    assert (solution / "factors/4/0.npz").stat().st_mtime_ns == kept
    assert_close(
        result := mdd_dask.open_solution(solution), np.load(tmp_path / "expected.npz")["dense"]
    )
    assert result["verdict"] in (0, 1, 2)
    Store(Location.of(solution), "solution").delete()
    assert not solution.exists()


def test_the_records_of_conditioning_keep_the_keys_under_which_they_were_stored(tmp_path):
    """Under another key, a resumed job would lose its corrections in silence."""
    shutil.unpack_archive(Path(__file__).parents[2] / "data/format-7.zip", tmp_path)
    names = {name for file in tmp_path.rglob("learnt.npz") for name in np.load(file)} - {"entries"}
    modules = [each for name, each in sys.modules.items() if name.startswith("mdd_dask.")]
    records = {v.key: v for each in modules for v in vars(each).values() if is_record(v)}
    assert names
    for key, field in (name.partition("_")[2].split(".") for name in names):
        assert field in records[key].__dataclass_fields__


def is_record(value):
    return isinstance(value, type) and isinstance(getattr(value, "key", None), str)
