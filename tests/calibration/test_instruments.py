"""Flawed nodes are calibrated to what was done to them, and perfect ones are left alone."""

from functools import cache

import numpy as np
import pytest
from benchmarks import cases
from reference import decibels
from spoilt import DT, PEAK, line, pair

import mdd_dask
from mdd_dask import MddWarning, plot, synthetic
from mdd_dask.calibration.model.acceptance import independent
from mdd_dask.preprocessing.traces import clipping, horizontals, hum
from mdd_dask.survey.fourier import Sampling

pytestmark = pytest.mark.filterwarnings("ignore::mdd_dask.MddWarning")


def survey():
    return line(fields="pz", delay=0.12)


def solve(spoilt, **options):
    return mdd_dask.deconvolve(*pair(spoilt), fields="pz", source_type="line", **options).compute()


def later(result):
    truth = survey()["reflectivity"].sel(time=slice(1.2))
    where = {name: truth[name] for name in ("receiver_x", "virtual_source_x")}
    return synthetic.scores(result["reflectivity"].assign_coords(where), truth, peak=PEAK)["later"]


@cache
def perfect():
    return solve(survey())


def test_perfect_nodes_are_left_alone():
    found = perfect()
    for name in ("clock_error", "clock_drift", "geophone_tilt", "shear_leakage", "node_left_out"):
        assert not found[name].any()
    assert found["clipped"] == found["hum_tones"] == 0
    assert np.array_equal(found["node_x"], found["station_x"])
    assert later(found) > 27


def test_clocks_and_positions_are_found_and_mapped():
    spoilt = synthetic.spoil(survey(), "clock_errors", seconds=0.005)
    found = solve(synthetic.spoil(spoilt, "misplaced_nodes", seed=1, metres=3))
    late = np.random.default_rng(0).normal(0, 0.005, 40)
    assert np.std(found["clock_error"].values - late) < 2e-4
    assert np.std(found["node_x"].values - survey()["receiver_x"].values) < 0.3
    assert later(found) > later(perfect()) - 2.1
    drawn = {ax.get_title(): ax for ax in plot.conditioning(found).axes}["Clock error (ms)"]
    np.testing.assert_allclose(drawn.lines[0].get_ydata(), 1e3 * found["clock_error"])


def test_positions_are_fitted_again_once_a_leak_is_gone():
    leaky = synthetic.spoil(survey(), "shear", share=0.15)
    found = solve(synthetic.spoil(leaky, "misplaced_nodes", seed=1, metres=1))
    assert np.std(found["node_x"].values - survey()["receiver_x"].values) < 0.3


def test_a_correction_can_be_skipped():
    found = solve(synthetic.spoil(survey(), "clock_errors"), skip="clocks,positions,leakage")
    assert not found["clock_error"].any()
    assert later(found) < later(perfect()) - 6


@pytest.mark.parametrize(("flaw", "most"), [("clock_drift", 1.5), ("tilt", 2), ("shear", 2.5)])
def test_a_flaw_costs_little(flaw, most):
    assert later(solve(synthetic.spoil(survey(), flaw))) > later(perfect()) - most


def test_a_node_that_is_a_second_late_is_left_out_and_named():
    spoilt = synthetic.spoil(survey(), "late_node", seconds=1.0)
    (node,) = np.flatnonzero((spoilt["p"] != survey()["p"]).any(["source", "time"]))
    with pytest.warns(MddWarning, match=f"Left out receiver {node} at"):
        found = solve(spoilt)
    assert np.flatnonzero(found["node_left_out"]).tolist() == [node]
    assert later(found) > later(perfect()) - 2


@pytest.mark.parametrize("share", [0.5, 0.7])
def test_clipped_peaks_are_restored(share):
    true, cut = survey()["p"].values, synthetic.spoil(survey(), "clipping", share=share)["p"].values
    found = clipping.find([cut], [cut[::4]], Sampling(np.zeros(1), range(1)))
    assert found.clipped == pytest.approx(np.mean(true != cut), rel=0.1)
    assert decibels(clipping.restore(cut, found), true) > decibels(cut, true) + 15
    assert not clipping.find([true], [true[::4]], Sampling(np.zeros(1), range(1))).clipped


@pytest.mark.parametrize("hertz", [16.7, 33.0])
def test_hum_is_found_and_subtracted(hertz):
    true, loud = survey()["vz"].values, synthetic.spoil(survey(), "hum", hertz=hertz)["vz"].values
    tones = hum.find([loud], DT)
    assert tones == pytest.approx((hertz,), abs=0.02)
    assert decibels(hum.remove(loud, tones, DT), true) > 35
    assert hum.find([true], DT) == ()


def test_shear_that_x_and_y_record_is_taken_from_vz():
    rng = np.random.default_rng(0)
    p, x, y = rng.standard_normal((3, 2, 6, 100, 2)) @ [1, 1j]
    vz = 0.7 * p + (0.3 - 0.1j) * x - 0.2 * y
    filters, errors = horizontals.fit(np.stack([p, vz, x, y]), np.outer(np.arange(6), [20.0, 0]))
    np.testing.assert_allclose(filters[0], 0.3 - 0.1j, atol=0.005)
    np.testing.assert_allclose(filters[1], -0.2, atol=0.005)
    assert (errors[:, 1] < 0.01 * errors[:, 0]).all()


def test_the_nodes_of_a_small_area_are_not_drawn_together():
    how = {"spacing": 39, "samples": 130, "dt": 0.016, "peak": 7.4, "delay": 0.18}
    area = synthetic.ocean_bottom((11, 11), (9, 8), water_depth=300, fields="pz", **how)
    found = mdd_dask.separate(area["p"].load(), area["vz"].load(), receiver_depth=290)
    found = found.drop_vars(["down", "up"]).compute()
    assert float(found["water_speed"]) == pytest.approx(1500, abs=30)
    assert abs(found["node_x"] - found["station_x"]).max() < 3
    assert not found["geophone_tilt"].any()


def test_a_short_line_is_not_stretched_to_excuse_its_clocks():
    case = cases.draw(6064)
    assert case.name.startswith("line 29 x 21") and case.name.endswith("clock_errors 0.0069")
    found = mdd_dask.deconvolve(*case.fields, **case.options, source_type="line").compute()
    assert abs(found["node_x"] - found["station_x"]).max() < 1 and not found["clock_drift"].any()


def test_a_coil_is_found_beneath_scholte_waves():
    case = cases.draw(2140)
    assert case.name.endswith("coil 5.7, slow_waves 0.26")
    found = mdd_dask.deconvolve(*case.fields, **case.options, source_type="line").compute()
    assert float(found["geophone_frequency"]) == pytest.approx(5.7, rel=0.15)
    assert float(found["water_speed"]) == pytest.approx(1500, abs=5)


def test_errors_that_grow_across_the_spread_are_not_independent():
    rng, places = np.random.default_rng(0), np.arange(30.0)[:, None]
    errors = rng.standard_normal((300, 30))
    assert np.mean([independent(each, places) for each in errors]) > 0.99
    assert not any(independent(each + 0.2 * places[:, 0], places) for each in errors)
