"""Ingest, solve, export and run: their results, their stores and their refusals."""

import json
import shutil
import warnings

import numpy as np
import pytest
import segyio
import xarray as xr
from reference import decibels, labelled, opened, snapshot, spike_survey

import mdd_dask
from mdd_dask import BudgetError, InputError, MddWarning, StoreError, synthetic
from mdd_dask.cli import main
from mdd_dask.io.stores import output
from mdd_dask.pipeline.receivers import footprint, ingest


@pytest.fixture(scope="module")
def pair():
    return [labelled(field) for field in spike_survey(samples=48, symmetric=True)[:2]]


@pytest.fixture(scope="module")
def stores(pair, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    mdd_dask.ingest(*pair, folder / "survey.zarr")
    mdd_dask.solve(folder / "survey.zarr", folder / "solution.zarr", method="h2", leaf_size=4)
    return folder


@pytest.fixture
def survey(stores, tmp_path):
    return shutil.copytree(stores / "survey.zarr", tmp_path / "survey.zarr")


@pytest.fixture
def solution(stores, survey):
    return shutil.copytree(stores / "solution.zarr", survey.with_name("solution.zarr"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "lr", "rank": 4, "iterations": 4},
        {"method": "lr", "rank": 4, "reciprocity": False},
        {"method": "usv", "basis": "upgoing", "fmin": 20, "fmax": 70},
        {"method": "h2", "leaf_size": 4, "virtual_sources": [6, 1], "reciprocity": False},
        {"method": "h2", "leaf_size": 4, "near": 50, "rank": 2, "iterations": 4},
        {"method": "time", "velocity": 900, "iterations": 3},
    ],
)
def test_all_routes_give_one_result(pair, tmp_path, options):
    expected = mdd_dask.deconvolve(*pair, nfft=64, **options).compute()
    survey, solution = tmp_path / "survey.zarr", tmp_path / "solution.zarr"
    mdd_dask.ingest(*pair, survey, nfft=64)
    mdd_dask.solve(survey, solution, **options)
    mdd_dask.export(solution, tmp_path / "staged.zarr")
    mdd_dask.run(*pair, tmp_path / "direct.zarr", nfft=64, **options)
    results = [opened(tmp_path / name) for name in ("staged.zarr", "direct.zarr")]
    for result in (*results, mdd_dask.open_solution(solution).compute()):
        assert decibels(result["reflectivity"], expected["reflectivity"]) > 70
        xr.testing.assert_allclose(
            result.drop_vars(["reflectivity", "damping_curve"]),
            expected.drop_vars(["reflectivity", "damping_curve"]),
            rtol=1e-3,
            atol=1e-3,
        )
        assert expected.attrs.items() <= result.attrs.items()


def test_large_surveys_are_stored_and_solved_by_panel(monkeypatch, tmp_path):
    monkeypatch.setattr(footprint, "_LARGE", 100)
    monkeypatch.setattr(ingest, "DEFAULT_LEAF", 50)
    grid = synthetic.ocean_bottom((14, 12), (12, 11), frequencies=[8.0, 15.0], shuffle=True)
    options = {"leaf_size": 37, "damping": 1e-3}
    mdd_dask.run(grid.down, grid.up, tmp_path / "out.zarr", work=tmp_path / "work", **options)
    expected = mdd_dask.deconvolve(grid.down, grid.up, **options)["reflectivity"]
    assert decibels(opened(tmp_path / "out.zarr")["reflectivity"], expected) > 70
    stored = opened(tmp_path / "work/survey.zarr")
    np.testing.assert_array_equal(stored["down"].T, grid.down[:, stored["receiver_index"].values])
    assert stored["down"].encoding["chunks"][:2] == (1, 44)


def test_stores_open_in_xarray_and_carry_a_version(survey, solution):
    mdd_dask.export(solution, survey.with_name("out.zarr"))
    with warnings.catch_warnings(action="error"):
        for path in (survey, solution, survey.with_name("out.zarr")):
            assert opened(path).attrs["format_version"] == 7
    saved = json.loads((solution / "zarr.json").read_text())
    saved["attributes"]["format_version"] = 8
    (solution / "zarr.json").write_text(json.dumps(saved))
    with pytest.raises(StoreError, match="Upgrade"):
        mdd_dask.open_solution(solution)


def test_a_part_is_assembled_without_reading_the_rest(solution, tmp_path):
    whole = mdd_dask.open_solution(solution).compute()
    for file in solution.glob("factors/*/[12].npz"):
        file.unlink()
    part = {"virtual_sources": [2, 0], "tmin": 0.0, "tmax": 0.1}
    expected = whole["reflectivity"].isel(virtual_source=[2, 0]).sel(time=slice(0, 0.1001))
    xr.testing.assert_allclose(
        mdd_dask.open_solution(solution, **part)["reflectivity"], expected, atol=1e-5
    )
    mdd_dask.export(solution, tmp_path / "part.zarr", ricker=25, **part)
    shaped = mdd_dask.shape(whole, ricker=25).isel(virtual_source=[2, 0]).sel(time=expected["time"])
    assert decibels(opened(tmp_path / "part.zarr")["reflectivity"], shaped) > 100
    with pytest.raises(StoreError, match="missing"):
        mdd_dask.open_solution(solution).compute()


@pytest.mark.parametrize("name", ["out.sgy", "out.su"])
def test_trace_output_reads_back_in_segyio(solution, tmp_path, monkeypatch, name):
    monkeypatch.setattr(output, "_PIECE_BYTES", 5000)
    mdd_dask.export(solution, tmp_path / name)
    expected = mdd_dask.open_solution(solution)["reflectivity"].compute()
    how = {"ignore_geometry": True} | ({"endian": "little"} if name == "out.su" else {})
    with (segyio.su.open if name == "out.su" else segyio.open)(tmp_path / name, **how) as file:
        assert decibels(file.trace.raw[:], expected.values.swapaxes(0, 1).reshape(81, -1)) > 100
        np.testing.assert_allclose(file.samples, 1000 * expected["time"], atol=1e-6)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        name,
        "solution.zarr",
        "survey.zarr",
    ]


@pytest.mark.parametrize("name", ["out.zarr", "out.su"])
def test_a_finished_job_is_not_redone_and_another_needs_overwrite(pair, tmp_path, name):
    out = tmp_path / name
    assert mdd_dask.run(*pair, out).worked
    before = snapshot(tmp_path)
    assert not mdd_dask.run(*pair, out).worked
    assert not mdd_dask.run(*pair, out, memory="2GB", work=tmp_path / "work").worked
    for fields, options in (
        (pair, {"damping": 0.1}),
        ((pair[0], 2 * pair[1]), {}),
        (pair, {"tmax": 0.1}),
    ):
        with pytest.raises(StoreError, match="--overwrite"):
            mdd_dask.run(*fields, out, **options)
    with pytest.raises(InputError, match="NaN"):
        mdd_dask.run(pair[0], pair[1].where(pair[1]["time"] != 0.04), out, overwrite=True)
    assert snapshot(tmp_path) == before
    assert mdd_dask.run(*pair, out, damping=0.1, overwrite=True).worked


def test_finished_stages_write_nothing(pair, survey, solution, tmp_path):
    before = snapshot(tmp_path)
    assert not mdd_dask.ingest(*pair, survey).worked
    assert not mdd_dask.solve(survey, solution, method="h2", leaf_size=4).worked
    with pytest.raises(StoreError, match="another job"):
        mdd_dask.solve(survey, solution)
    with pytest.raises(StoreError, match="another job"):
        mdd_dask.ingest(*pair, survey, fmax=50)
    assert snapshot(tmp_path) == before


def test_a_survey_keeps_the_chunks_that_it_was_begun_with(pair, survey, monkeypatch):
    monkeypatch.setattr(footprint, "frequency_chunk", lambda *_: 2)
    assert not mdd_dask.ingest(*pair, survey).worked


def test_overwrite_deletes_only_what_mdd_dask_wrote(pair, survey, solution, tmp_path):
    mine = [solution / "notes.txt", solution / "factors/0/mine.npz", solution / "rank/c/readme"]
    for path in mine:
        path.write_text("mine")
    mdd_dask.solve(survey, solution, method="dense", fmax=30, overwrite=True)
    assert all(path.read_text() == "mine" for path in mine)
    assert not list(solution.glob("factors/*/1.npz"))
    (tmp_path / "theirs.zarr").mkdir()
    for path in (tmp_path / "theirs.zarr/data", tmp_path / "theirs.su"):
        path.write_text("theirs")
    for name in ("theirs.zarr", "theirs.su"):
        with pytest.raises(StoreError, match="not written by mdd-dask"):
            mdd_dask.run(*pair, tmp_path / name, overwrite=True)
    with pytest.raises(InputError, match="both input and output"):
        mdd_dask.solve(survey, survey, overwrite=True)


def test_a_dry_run_plans_and_writes_nothing(pair, tmp_path):
    outcome = mdd_dask.run(*pair, tmp_path / "out.zarr", workers=2, dry_run=True)
    assert [step.name for step in outcome.plan.steps] == ["ingest", "solve", "export"]
    assert "memory per task" in outcome.summary
    assert not list(tmp_path.iterdir())


def test_what_cannot_fit_is_refused_with_a_budget_that_fits(tmp_path):
    grid = synthetic.ocean_bottom((217, 120), (177, 90), frequencies=[20.0])
    job = grid.down, grid.up, tmp_path / "out.zarr"
    with pytest.raises(BudgetError, match="use method h2"):
        mdd_dask.run(*job, method="dense", memory="8GB")
    with pytest.raises(BudgetError) as refusal:
        mdd_dask.run(*job, memory="2GB")
    enough = str(refusal.value).split("needs about ")[1].split(" of")[0]
    assert not mdd_dask.run(*job, memory=enough, dry_run=True).worked
    assert not list(tmp_path.iterdir())


def test_bad_input_leaves_no_partial_output(pair, tmp_path):
    bad = pair[1].copy()
    bad[20, 3, 7] = np.nan
    with pytest.raises(InputError, match="NaN"):
        mdd_dask.ingest(pair[0], bad, tmp_path / "survey.zarr")
    with pytest.raises(InputError, match="NaN"):
        mdd_dask.run(pair[0], bad, tmp_path / "out.su", memory="170MB")
    assert not list(tmp_path.iterdir())


def test_stage_options_that_cannot_apply(survey, solution, tmp_path):
    with pytest.raises(InputError, match="ingest"):
        mdd_dask.solve(survey, tmp_path / "new.zarr", nfft=128)
    with pytest.raises(InputError, match="does not apply"):
        mdd_dask.export(solution, tmp_path / "new.zarr", rank=3)
    with pytest.raises(InputError, match="must end in"):
        mdd_dask.export(solution, tmp_path / "new.txt")
    with pytest.raises(InputError, match="No sample"):
        mdd_dask.export(solution, tmp_path / "new.su", tmin=9)
    with pytest.raises(StoreError, match="not a solution store"):
        mdd_dask.export(survey, tmp_path / "new.su")
    with pytest.warns(MddWarning, match="Reciprocity is off"):
        mdd_dask.solve(survey, tmp_path / "few.zarr", virtual_sources=slice(0, 3))


@pytest.mark.parametrize("options", [{"damping": 0.3}, {"method": "dense", "fmax": 40}])
def test_an_open_solution_is_never_mixed_with_its_replacement(survey, solution, options):
    earlier = mdd_dask.open_solution(solution)
    mdd_dask.solve(survey, solution, overwrite=True, **options)
    with pytest.raises(StoreError, match="replaced"):
        earlier.compute()


@pytest.mark.parametrize("stage", [mdd_dask.run, mdd_dask.ingest])
@pytest.mark.parametrize("name", ["s.zarr", "link.zarr", "s.zarr/down/../../s.zarr"])
def test_an_input_is_never_overwritten(stage, name, tmp_path):
    store = tmp_path / "s.zarr"
    assert (
        main(["synth", str(store), "--sources", "9", "--receivers", "7", "--samples", "150"]) == 0
    )
    (tmp_path / "link.zarr").symlink_to(store)
    before = snapshot(store)
    with pytest.raises(InputError, match="both input and output"):
        stage(store, store, tmp_path / name, overwrite=True)
    assert snapshot(store) == before


@pytest.mark.parametrize("up", ["shots", "shots/*.su"])
def test_an_output_may_not_join_the_shot_files(up, tmp_path):
    with pytest.raises(InputError, match="shot files"):
        mdd_dask.run(tmp_path / "down.su", tmp_path / up, tmp_path / "shots/out.su")


def test_kept_stores_may_not_take_the_temporary_name(pair, tmp_path):
    with pytest.raises(InputError, match="deleted"):
        mdd_dask.run(*pair, tmp_path / "out.zarr", work=tmp_path / "out.zarr.work")


def test_a_shaped_result_predicts_nothing_and_is_drawn_as_it_is(pair, solution, tmp_path):
    mdd_dask.export(solution, tmp_path / "shaped.zarr", ricker=20)
    raw, stored = mdd_dask.open_solution(solution), opened(tmp_path / "shaped.zarr")
    for shaped in (stored, mdd_dask.shape(raw, ricker=20)):
        with pytest.raises(InputError, match="shaped"):
            mdd_dask.convolve(pair[0], shaped)
        figure = mdd_dask.plot.gathers({"raw": raw, "shaped": shaped}, ricker=20)
        assert decibels(*(ax.collections[0].get_array() for ax in figure.axes[:2])) > 40


def test_big_endian_su_is_another_job_with_the_same_traces(solution, tmp_path):
    out = tmp_path / "out.su"
    mdd_dask.export(solution, out)
    assert not mdd_dask.export(solution, out, byte_order="little").worked
    with segyio.su.open(out, ignore_geometry=True, endian="little") as file:
        traces, where = file.trace.raw[:], file.attributes(81)[:]
    with pytest.raises(StoreError, match="another job"):
        mdd_dask.export(solution, out, byte_order="big")
    assert main(["export", str(solution), str(out), "--byte-order", "big", "--overwrite"]) == 0
    assert not mdd_dask.export(solution, out, byte_order="big").worked
    with segyio.su.open(out, ignore_geometry=True, endian="big") as file:
        assert np.array_equal(file.trace.raw[:], traces)
        assert np.array_equal(file.attributes(81)[:], where)


@pytest.mark.parametrize(("name", "order"), [("o.zarr", "big"), ("o.sgy", "little"), ("o.su", ">")])
def test_a_byte_order_that_cannot_apply(pair, tmp_path, name, order):
    with pytest.raises(InputError, match="byte_order"):
        mdd_dask.run(*pair, tmp_path / name, byte_order=order)


@pytest.mark.parametrize("name", ["out.su", "out.sgy"])
def test_a_file_that_is_filled_in_place_equals_one_that_is_joined(
    pair, tmp_path, monkeypatch, name
):
    def interrupt(self):
        raise StoreError

    monkeypatch.setattr(output, "_PIECE_BYTES", 5000)
    direct, joined = tmp_path / name, tmp_path / f"joined-{name}"
    mdd_dask.run(*pair, direct)
    with monkeypatch.context() as patch, pytest.raises(StoreError):
        patch.setattr(output.DirectTraceOutput, "finish", interrupt)
        mdd_dask.run(*pair, joined)
    assert not joined.exists()
    mdd_dask.run(*pair, joined)
    assert direct.read_bytes() == joined.read_bytes()
    assert set(tmp_path.iterdir()) == {direct, joined}


def test_pieces_of_an_earlier_format_are_written_again(solution, tmp_path, monkeypatch):
    def first_signature(traces, first, job):
        traces[:, 224:240] = list(b"MDDDASK\x01" + bytes.fromhex(job))

    def interrupt(self):
        raise StoreError

    monkeypatch.setattr(output, "_PIECE_BYTES", 5000)
    with monkeypatch.context() as patch:
        patch.setattr("mdd_dask.io.traces.packing.sign", first_signature)
        patch.setattr(output.TraceOutput, "finish", interrupt)
        with pytest.raises(StoreError):
            mdd_dask.export(solution, tmp_path / "resumed.sgy")
    saved = tmp_path / "resumed.sgy.pieces/zarr.json"
    saved.write_text(saved.read_text().replace('"format_version": 7', '"format_version": 1'))
    for name in ("resumed.sgy", "fresh.sgy"):
        mdd_dask.export(solution, tmp_path / name)
    assert (tmp_path / "resumed.sgy").read_bytes() == (tmp_path / "fresh.sgy").read_bytes()


@pytest.mark.parametrize(
    ("shaping", "shown"),
    [({}, "none"), ({"ricker": 20}, "Ricker, 20 Hz"), ({"wavelet": [1, 2, 1]}, "given, 3 samples")],
)
def test_info_shows_the_wavelet_and_the_residual(solution, tmp_path, capsys, shaping, shown):
    mdd_dask.export(solution, tmp_path / "out.zarr", **shaping)
    capsys.readouterr()
    assert main(["info", str(tmp_path / "out.zarr"), "--json"]) == 0
    facts, result = json.loads(capsys.readouterr().out), opened(tmp_path / "out.zarr")
    assert facts["wavelet"] == shown
    misfit = float((result["energy"] * result["residual"] ** 2).sum()) ** 0.5
    assert facts["residual"] == pytest.approx(misfit, rel=0.01)
