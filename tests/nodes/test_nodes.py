"""Nodes under a carpet of shots, over an earth with lateral structure, as users solve them."""

import shutil

import numpy as np
import pytest
import segyio
from reference import decibels, opened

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


def again(work, out, **options):
    """Solve nodes that are calibrated and compressed already, which is most of the work."""
    mdd_dask.solve(work / "survey.zarr", out, **options)
    return mdd_dask.open_solution(out).compute()


def spoilt(survey, **flaws):
    survey = survey[["p", "vz"]]
    for flaw, amount in flaws.items():
        survey = synthetic.spoil(survey, flaw, **amount)
    return survey


def later(result, survey):
    return synthetic.node_scores(result["reflectivity"], survey)["later"]


@pytest.fixture(scope="module")
def survey():
    return make()


@pytest.fixture(scope="module")
def folder(survey, tmp_path_factory):
    nodes = tmp_path_factory.mktemp("nodes")
    for n in range(16):
        synthetic.write_segy(survey.isel(receiver=[n]), nodes / f"node{n}.sgy")
    return nodes


@pytest.fixture(scope="module")
def work(folder, tmp_path_factory):
    """The stores and the result of the node files."""
    work = tmp_path_factory.mktemp("work")
    mdd_dask.run(folder, work / "out.zarr", fields="pz", work=work)
    return work


@pytest.fixture(scope="module")
def result(work):
    return opened(work / "out.zarr")


def test_the_default_beats_up_down_deconvolution(survey, work, result, tmp_path):
    plain = again(work, tmp_path / "plain.zarr", method="updown")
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


def test_held_out_nodes_keep_mdd_from_harm(survey, tmp_path):
    mdd_dask.ingest(spoilt(survey, noise={"share": 0.5}), tmp_path / "survey.zarr", fields="pz")
    ours, plain = (again(tmp_path, tmp_path / f"{m}.zarr", method=m) for m in ("auto", "updown"))
    assert ours["damping"] > 1e-4
    assert later(ours, survey) > later(plain, survey)


def test_a_coil_clocks_and_positions_are_found_and_cost_little(survey, result):
    flaws = {"clock_errors": {"seconds": 0.006}, "misplaced_nodes": {"metres": 10, "seed": 1}}
    found = solve(spoilt(survey, coil={"hertz": 4.5}, **flaws))
    assert float(found["geophone_frequency"]) == pytest.approx(4.5, rel=0.1)
    late = np.random.default_rng(0).normal(0, 0.006, 16)
    assert np.std(found["clock_error"].values - late) < 0.001
    assert np.std(found["node_x"].values - survey["receiver_x"].values) < 2
    assert later(found, survey) > later(result, survey) - 1.5


def test_tilts_and_guns_are_found_and_cost_little(survey, result):
    found = solve(spoilt(survey, tilt={}, shot_strength={}))
    assert np.std(np.log(found["shot_gain"].values)) == pytest.approx(0.5, rel=0.1)
    assert found["geophone_tilt"].any()
    assert later(found, survey) > later(result, survey) - 1.5


def test_scholte_waves_are_subtracted(survey, result):
    found = solve(synthetic.spoil(survey[["p", "vz"]], "slow_waves"))
    assert (result["scholte_share"], found["scholte_speed"]) == (0, pytest.approx(380, rel=0.05))
    assert later(found, survey) > later(result, survey) - 3


@pytest.mark.parametrize(("share", "least"), [(0.3, 16.3), (0.6, 12)])
def test_shear_is_removed_and_not_taken_for_a_coil(survey, share, least):
    found = solve(spoilt(survey, shear={"share": share}))
    assert found["shear_leakage"].any() and found["geophone_frequency"] == 0
    assert later(found, survey) > least


@pytest.fixture(scope="module")
def crippled(survey):
    """The result of a survey in which node 12 is far too late, and node 6 stops early."""
    flawed = spoilt(survey, late_node={"seconds": 0.9})
    flawed["vz"].values[survey["source_x"].values > -300, 5] = 0
    with pytest.warns(mdd_dask.MddWarning, match=r"Left out node 12 at .*: the direct wave"):
        return solve(flawed)


def test_a_lost_node_is_told_by_the_others(crippled, result):
    assert np.flatnonzero(crippled["node_left_out"]).tolist() == [11]
    assert decibels(crippled["reflectivity"].values, result["reflectivity"].values) > 18


def test_a_node_that_stops_early_is_named_and_not_corrected(survey, crippled, result):
    assert np.flatnonzero(crippled["shots_lacking"]).tolist() == [5]
    assert "stopped early: 6" in mdd_dask.summarise(crippled)
    assert crippled["geophone_gain"].values == pytest.approx(1, abs=1e-6)
    assert not crippled["geophone_tilt"].any()
    live = dict.fromkeys(("receiver", "virtual_source"), np.delete(np.arange(16), 11))
    assert later(crippled.isel(live), survey) > later(result.isel(live), survey) - 3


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
    found = solve(other := make(**earth))
    drop = np.tan(np.radians(earth.get("slope", 0))) * found["node_x"].values
    depths = other.attrs["receiver_depth"] + drop
    assert found["receiver_depth"].values == pytest.approx(depths, abs=3)
    assert (found["up_state"] == 0).all()
    assert later(found, other) > later(result, survey) - 2.5


def test_order_laziness_and_files_change_nothing(survey, result):
    rng = np.random.default_rng(0)
    shots, nodes, some = rng.permutation(27 * 27), rng.permutation(16), rng.permutation(16)[:12]
    mingled = survey[["p", "vz"]].isel(source=shots, receiver=nodes).chunk(source=300)
    found = solve(mingled, virtual_sources=some)
    expected = result["reflectivity"].isel(receiver=nodes, virtual_source=nodes[some])
    assert decibels(found["reflectivity"].values, expected.values) > 50


def test_a_few_virtual_sources_are_those_of_the_whole(work, result, tmp_path):
    few = again(work, tmp_path / "few.zarr", virtual_sources=[9, 2])["reflectivity"]
    assert decibels(few.values, result["reflectivity"].values[:, [9, 2]]) > 100


def test_gathers_at_the_shots_from_node_files(survey, work, tmp_path):
    out, scores = tmp_path / "out.zarr", {}
    for method in ("updown", "auto"):
        options = ["--gathers-at", "shots", "--method", method, "--overwrite"]
        assert main(["solve", str(work / "survey.zarr"), str(out), *options]) == 0
        found = mdd_dask.open_solution(out).compute()
        scores[method] = later(found, survey)
    assert found["reflectivity"].shape[:2] == (27 * 27, 16)
    assert scores["auto"] > max(scores["updown"] + 1, 10)

    stores = work / "survey.zarr", tmp_path / "solution.zarr"
    assert mdd_dask.solve(*stores, gathers_at="shots", virtual_sources=[5]).worked
    assert not mdd_dask.solve(*stores, gathers_at="shots", virtual_sources=[5]).worked
    mdd_dask.export(stores[1], tmp_path / "out.sgy")
    with segyio.open(tmp_path / "out.sgy", ignore_geometry=True) as file:
        by_place = np.lexsort([file.attributes(word)[:] for word in (segyio.su.sy, segyio.su.sx)])
        assert decibels(file.trace.raw[:][by_place], found["reflectivity"].values[:, 5]) > 60


def test_a_repeat_mends_a_solution(work, result, tmp_path):
    solution = shutil.copytree(work / "solution.zarr", tmp_path / "solution.zarr")
    (solution / "factors/3/0.bin").unlink()
    assert mdd_dask.solve(work / "survey.zarr", solution).worked
    mended = mdd_dask.open_solution(solution)["reflectivity"].values
    assert decibels(mended, result["reflectivity"].values) > 90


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
