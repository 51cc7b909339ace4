"""Nodes under a carpet of shots, over an earth with lateral structure, as users solve them."""

import numpy as np
import pytest
import segyio
import xarray as xr
from reference import decibels

import mdd_dask
from mdd_dask import InputError, synthetic
from mdd_dask.cli import main

EARTH = {"spacing": 55.0, "node_spacing": 220.0, "samples": 76, "dt": 0.028, "peak": 4.8}
SHOTS = 55.0 * (np.indices((27, 27)).reshape(2, -1).T - 13)


def make(sources=(27, 27), **more):
    survey = synthetic.node_survey(sources, (4, 4), **EARTH | more)
    for name in ("p", "vz", "shaped"):
        survey[name].load()
    return survey


def solve(survey, **options):
    return mdd_dask.deconvolve(survey["p"], survey["vz"], fields="pz", **options).compute()


def later(result, survey):
    return synthetic.node_scores(result["reflectivity"], survey)["later"]


@pytest.fixture(scope="module")
def survey():
    return make()


@pytest.fixture(scope="module")
def result(survey):
    return solve(survey)


@pytest.fixture(scope="module")
def folder(survey, tmp_path_factory):
    nodes = tmp_path_factory.mktemp("nodes")
    for n in range(16):
        synthetic.write_segy(survey.isel(receiver=[n]), nodes / f"node{n}.sgy")
    return nodes


def test_the_default_beats_up_down_deconvolution(survey, result):
    plain = solve(survey, method="updown")
    assert (result.attrs["method"], plain.attrs["reciprocity"]) == ("carpet", 0)
    assert later(plain, survey) > 17
    assert later(result, survey) > max(later(plain, survey) + 2.5, 20)
    assert synthetic.node_scores(result["reflectivity"], survey)["whole"] > 29
    assert result["mdd_steps"] >= 1
    assert result["held_out"] > 26
    assert result["held_out_later"] > plain["held_out_later"] + 3
    assert "up/down deconvolution, and" in mdd_dask.summarise(result)


def test_perfect_instruments_are_left_alone(result):
    assert result["geophone_gain"].values == pytest.approx(1, abs=1e-6)
    assert result["water_speed"] == pytest.approx(1500, abs=3)
    assert result["receiver_depth"].values == pytest.approx(198, abs=2.5)
    for name in ("geophone_tilt", "shear_leakage", "clock_error", "geophone_delay"):
        assert not result[name].any()


def test_separation_alone_does_not_hide_the_seabed(survey):
    fields = mdd_dask.separate(survey["p"], -3e4 * survey["vz"])
    assert fields["geophone_gain"].values == pytest.approx(-1 / 3e4, rel=0.03)


def test_held_out_nodes_keep_mdd_from_harm(survey):
    noisy = synthetic.spoil(survey[["p", "vz"]], "noise", share=0.5)
    ours, plain = solve(noisy), solve(noisy, method="updown")
    assert ours["damping"] > 1e-4
    assert later(ours, survey) > later(plain, survey)


@pytest.mark.parametrize(
    ("flaw", "amount", "variable"),
    [
        ("coil", {"hertz": 4.5}, "geophone_frequency"),
        ("tilt", {}, "geophone_tilt"),
        ("shear", {}, "shear_leakage"),
        ("clock_errors", {"seconds": 0.006}, "clock_error"),
        ("misplaced_nodes", {"metres": 10}, "node_x"),
        ("shot_strength", {}, "shot_gain"),
    ],
)
def test_flawed_instruments_cost_little(survey, result, flaw, amount, variable):
    found = solve(synthetic.spoil(survey[["p", "vz"]], flaw, **amount))
    assert not found[variable].equals(result[variable])
    assert later(found, survey) > (16.3 if flaw == "shear" else later(result, survey) - 1.5)


def test_scholte_waves_are_subtracted(survey, result):
    found = solve(synthetic.spoil(survey[["p", "vz"]], "slow_waves"))
    assert (result["scholte_share"], found["scholte_speed"]) == (0, pytest.approx(380, rel=0.05))
    assert later(found, survey) > later(result, survey) - 3


def test_heavy_shear_is_not_taken_for_a_coil(survey):
    found = solve(synthetic.spoil(survey[["p", "vz"]], "shear", share=0.6))
    assert found["geophone_frequency"] == 0
    assert later(found, survey) > 12


def test_a_lost_node_is_told_by_the_others(survey, result):
    with pytest.warns(mdd_dask.MddWarning, match=r"Left out node \d+: the direct wave"):
        found = solve(synthetic.spoil(survey[["p", "vz"]], "late_node", seconds=0.9))
    assert found["node_left_out"].sum() == 1
    assert decibels(found["reflectivity"].values, result["reflectivity"].values) > 18


def test_a_node_that_stops_early_is_named_and_not_corrected(survey, result):
    vz = survey["vz"].copy(deep=True)
    vz.values[survey["source_x"].values > -300, 5] = 0
    found = solve(survey.assign(vz=vz))
    assert np.flatnonzero(found["shots_lacking"]).tolist() == [5]
    assert "stopped early: 6" in mdd_dask.summarise(found)
    assert found["geophone_gain"].values == pytest.approx(1, abs=1e-6)
    assert not found["geophone_tilt"].any()
    assert later(found, survey) > later(result, survey) - 3


def test_exchanged_components_are_refused(survey):
    with pytest.raises(InputError, match="exchange them"):
        mdd_dask.deconvolve(
            survey["vz"].rename("a"), survey["p"].rename("b"), fields="pz"
        ).compute()


def test_a_horizontal_component_is_refused(survey):
    motion = synthetic.spoil(survey[["p", "vz"]], "tilt", degrees=40)["vz"]
    motion = motion - survey["vz"] * (motion * survey["vz"]).sum(("source", "time")) / (
        survey["vz"] ** 2
    ).sum(("source", "time"))
    with pytest.raises(InputError, match="horizontal component"):
        mdd_dask.deconvolve(survey["p"], motion, fields="pz").compute()


def test_uneven_shots_cost_little(survey, result):
    rng = np.random.default_rng(0)
    uneven = make((SHOTS + rng.normal(0, 6, SHOTS.shape))[rng.random(len(SHOTS)) > 0.1])
    assert later(solve(uneven), uneven) > later(result, survey) - 1


@pytest.mark.parametrize("earth", [{"slope": 3}, {"water_depth": 80}], ids=str)
def test_other_seabeds(survey, result, earth):
    other = make(**earth)
    found = solve(other)
    depths = (
        other.attrs["receiver_depth"] + np.tan(np.radians(earth.get("slope", 0))) * found["node_x"]
    )
    assert found["receiver_depth"].values == pytest.approx(depths.values, abs=3)
    assert (found["up_state"] == 0).all()
    assert later(found, other) > later(result, survey) - 2.5


def test_order_and_laziness_change_nothing(survey, result):
    rng = np.random.default_rng(0)
    shots, nodes = rng.permutation(27 * 27), rng.permutation(16)
    found = solve(survey[["p", "vz"]].isel(source=shots, receiver=nodes).chunk(source=300))
    expected = result["reflectivity"].isel(receiver=nodes, virtual_source=nodes)
    assert decibels(found["reflectivity"].values, expected.values) > 50


def test_a_few_virtual_sources_are_those_of_the_whole(survey, result):
    few = solve(survey, virtual_sources=[9, 2])["reflectivity"]
    assert decibels(few.values, result["reflectivity"].values[:, [9, 2]]) > 100


def test_gathers_at_the_shots_from_node_files(survey, folder, tmp_path):
    out, scores = tmp_path / "out.zarr", {}
    for method in ("updown", "auto"):
        options = ["--fields", "pz", "--gathers-at", "shots", "--method", method, "--overwrite"]
        assert main(["run", str(folder), str(out), *options]) == 0
        found = xr.open_zarr(out, consolidated=False).load()
        scores[method] = later(found, survey)
    assert found["reflectivity"].shape[:2] == (27 * 27, 16)
    assert scores["auto"] > max(scores["updown"] + 1, 10)

    mdd_dask.ingest(folder, tmp_path / "survey.zarr", fields="pz")
    stores = tmp_path / "survey.zarr", tmp_path / "solution.zarr"
    assert mdd_dask.solve(*stores, gathers_at="shots", virtual_sources=[5]).worked
    assert not mdd_dask.solve(*stores, gathers_at="shots", virtual_sources=[5]).worked
    mdd_dask.export(stores[1], tmp_path / "out.sgy")
    with segyio.open(tmp_path / "out.sgy", ignore_geometry=True) as file:
        by_place = np.lexsort([file.attributes(word)[:] for word in (segyio.su.sy, segyio.su.sx)])
        assert decibels(file.trace.raw[:][by_place], found["reflectivity"].values[:, 5]) > 60


def test_a_cluster_and_a_repeat_give_the_same(result, folder, tmp_path):
    out, work = tmp_path / "out.zarr", tmp_path / "work"
    mdd_dask.run(folder, out, fields="pz", work=work, workers=2, memory="4GB")
    first = xr.open_zarr(out, consolidated=False)["reflectivity"].values
    assert decibels(first, result["reflectivity"].values) > 50
    (work / "solution.zarr/factors/3/0.bin").unlink()
    assert mdd_dask.solve(work / "survey.zarr", work / "solution.zarr").worked
    again = mdd_dask.open_solution(work / "solution.zarr")["reflectivity"].values
    assert decibels(again, first) > 90


def test_up_down_deconvolution_is_exact_over_flat_layers():
    line = synthetic.ocean_bottom(161, 100.0 * np.arange(5), spacing=12.5, samples=200, dt=0.008)
    found = mdd_dask.deconvolve(line["down"], line["up"], method="updown").compute()
    early = found["reflectivity"].sel(time=slice(0.6))
    assert synthetic.score(early, line["reflectivity"]) > 24


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gathers_at": "shots", "method": "h2"}, "need method carpet or updown"),
        ({"gathers_at": "shots", "rank": 4}, "need method carpet or updown"),
        ({"gathers_at": "shots", "reciprocity": True}, "between nodes alone"),
        ({"gathers_at": "cables"}, "nodes"),
        ({"method": "updown", "grid": 50}, "grid.* does not apply"),
        ({"method": "carpet", "iterations": 3}, "iterations does not apply"),
    ],
)
def test_options_that_cannot_apply_are_refused(survey, options, message):
    with pytest.raises(InputError, match=message):
        mdd_dask.deconvolve(survey["p"], survey["vz"], fields="pz", **options)


def test_separated_fields_need_a_velocity(survey):
    rough = [
        survey["p"].copy(data=noise)
        for noise in np.random.default_rng(0).normal(size=(2, *survey["p"].shape))
    ]
    fields = [each.rename(name) for each, name in zip(rough, ("down", "up"), strict=True)]
    with pytest.raises(InputError, match="Allow conditioning"):
        mdd_dask.deconvolve(*fields, method="updown", conditioning=False)
    with pytest.raises(InputError, match="shots do not predict each other"):
        mdd_dask.deconvolve(*fields, method="updown").compute()


def test_other_options_keep_the_solve_over_the_receivers(survey):
    for options in ({"tol": 0.02}, {"conditioning": False}, {"skip": "nodes"}, {"grid": 100}):
        planned = mdd_dask.deconvolve(survey["p"], survey["vz"], fields="pz", **options)
        assert planned.attrs["method"] in ("dense", "usv")
    with pytest.raises(InputError, match="positions of at least three shots"):
        mdd_dask.deconvolve(
            survey["p"].values, survey["vz"].values, dt=0.028, dr=9, method="updown"
        )
