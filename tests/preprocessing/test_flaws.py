"""Spoilt surveys are recovered, sound ones are left alone, and the result says which."""

import re

import numpy as np
import pytest
from reference import decibels, spike_survey
from spoilt import DT, line, missing, mixed, noisy, pair, scaled, score, slices

import mdd_dask
from mdd_dask import InputError, MddWarning
from mdd_dask.survey.trace_states import ABSENT, BAD, LEFT_OUT

pytestmark = pytest.mark.filterwarnings("ignore::mdd_dask.MddWarning")
LINE = 56, 40, (8, 12, 16, 20)


def solve(fields, **options):
    return mdd_dask.deconvolve(*fields, **options).compute()


def said(result):
    """Return what the summary says of each step: what it did, or why it was not run."""
    rows = {row[:9].strip(): row[10:] for row in mdd_dask.summarise(result).splitlines()}
    idle = re.findall(r"([a-z, ]+) \((.*?)\)(?:; |$)", rows.get("not run", ""))
    return rows | {step: why for steps, why in idle for step in steps.split(", ")}


@pytest.mark.parametrize(
    "options",
    [
        {"method": "dense"},
        {"method": "dense", "solver": "lsqr"},
        {"method": "lr"},
        {"method": "usv"},
        {"method": "h2", "leaf_size": 16},
        {"method": "h2", "leaf_size": 16, "near": 100, "iterations": 20},
        {"reciprocity": False},
    ],
)
def test_every_method_gains(options):
    survey = slices(*LINE)
    before, after = (solve(pair(survey), conditioning=c, **options) for c in (False, True))
    assert score(after, survey) > score(before, survey) + 3


def test_a_survey_with_every_flaw_is_recovered_in_time():
    fields = mixed(pair(line()))
    result = solve(fields, method="time")
    assert score(result, line()) > 16
    assert np.flatnonzero(result["up_gain"] < 0).tolist() == [7]
    assert np.flatnonzero(result["up_state"][:, 0] == LEFT_OUT).tolist() == [11]
    absent = np.delete(~fields[1].values.any(axis=2), 11, axis=0)
    np.testing.assert_array_equal(np.delete(result["up_state"].values == ABSENT, 11, 0), absent)


def test_gaps_do_not_hide_reversed_receivers_and_shots():
    survey, signs = slices(*LINE), np.ones((56, 40))
    signs[:, [7, 20, 21]] *= -1
    signs[30] *= -1
    result = solve(missing(scaled(pair(survey), signs)))
    assert np.flatnonzero(result["down_gain"] < 0).tolist() == [7, 20, 21]
    assert np.flatnonzero(result["shot_gain"] < 0).tolist() == [30]
    assert score(result, survey) > score(solve(pair(survey)), survey) - 1


def test_spikes_and_swell_cost_little():
    down, up = (field.copy() for field in pair(line()))
    peak = float(abs(down).max())
    down[20, 9, 70] = up[33, 25, 120] = 20 * peak
    phases = np.random.default_rng(0).uniform(0, 7, (56, 40, 1))
    swell = (0.1 * peak * np.sin(2 * down["time"].values + phases)).astype(np.float32)
    result = solve([down + swell, up + swell])
    assert np.argwhere(result["down_state"].values == BAD).tolist() == [[20, 9]]
    assert np.argwhere(result["up_state"].values == BAD).tolist() == [[33, 25]]
    assert "swell removed" in said(result)["drift"]
    assert score(result, line()) > 20


def test_short_records_gain_up_to_their_end():
    survey = line()
    cut = [field[..., :75] for field in pair(survey)]
    damped, plain = solve(cut), solve(cut, skip="records")
    assert damped["decay"] > 0
    assert score(damped, survey, 0.5) > score(plain, survey, 0.5) + 3
    assert score(damped, survey, 75 * DT) > score(plain, survey, 75 * DT)


@pytest.mark.parametrize("scale", [0.2, 4.0])
def test_the_velocity_comes_from_the_data(scale):
    survey = slices(*LINE)
    other = survey.assign_coords(frequency=survey["frequency"] * scale)
    result = solve(missing(pair(other)))
    np.testing.assert_allclose(result["wave_velocity"], 1500 * scale, rtol=0.25)
    assert score(result, survey) > score(solve(pair(survey)), survey) - 2


def test_sparse_nodes_get_virtual_ones():
    survey = slices(90, 64, (8, 12, 16))
    fields = [field[:, ::5] for field in pair(survey)]
    result, plain = solve(fields), solve(fields, skip="nodes")
    assert score(result, survey) > max(14, score(plain, survey) + 5)
    assert "a left-out node is predicted" in said(result)["nodes"]
    even = solve(fields, grid=20)
    np.testing.assert_allclose(even["receiver_x"], survey["receiver_x"][:61], atol=1e-6)
    assert score(even, survey) > 14


def test_an_area_is_recovered_on_an_even_grid():
    survey = slices((16, 14), (12, 10), (14,))
    fields = missing(pair(survey), 0.1)
    result = solve(fields, grid=40)
    np.testing.assert_allclose(np.diff(np.unique(result["receiver_y"].round(3))), 40)
    assert score(result, survey) > score(solve(fields, conditioning=False), survey) + 4


def test_random_fields_are_left_alone():
    fields, options = spike_survey(symmetric=True)[:2], {"dt": 0.004, "dr": 12.5, "damping": 1e-4}
    before, after = (solve(fields, conditioning=c, **options) for c in (False, True))
    assert decibels(after["reflectivity"], before["reflectivity"]) > 80
    assert "do not predict each other" in said(after)["grid"]
    with pytest.raises(InputError, match="do not predict each other"):
        solve(fields, grid=5, **options)


@pytest.mark.parametrize("level", [0, 0.05])
def test_exact_discrete_data_lose_nothing(level):
    survey = slices(*LINE)
    up = np.einsum("sif,ijf->sjf", 20 * survey["down"].values, survey["reflectivity"].values)
    fields = noisy([survey["down"], survey["up"].copy(data=up)], level)
    before, after = (solve(fields, conditioning=c) for c in (False, True))
    assert score(after, survey) > min(score(before, survey) - 0.5, 55)


def test_a_few_virtual_sources_lose_nothing():
    options = {"virtual_sources": [3, 20]}
    before, after = (solve(pair(line()), conditioning=c, **options) for c in (False, True))
    assert score(after, line()) > score(before, line()) - 0.5 > 6
    assert "does not lie on all the receivers" in said(after)["ends"]
    with pytest.raises(InputError, match="all the receivers of down"):
        solve(pair(line()), grid=10, **options)


@pytest.mark.parametrize(
    ("step", "variable", "idle"),
    [
        ("outliers", "up_state", ABSENT),
        ("gains", "shot_gain", 1),
        ("denoise", "denoised", 0),
        ("ends", "end_nodes", 0),
    ],
)
def test_a_skipped_step_does_nothing(step, variable, idle):
    fields = noisy(mixed(pair(slices(56, 40, (12,)))), 0.05)
    done, skipped = solve(fields), solve(fields, skip=step)
    assert done[variable].max() > idle >= skipped[variable].max()
    assert said(skipped)[step] == "skipped"
    assert said(done)[step] != "skipped"
    assert "drift, records (the input is in frequency)" in mdd_dask.summarise(done)


def test_gaps_that_stay_get_a_warning():
    with pytest.warns(MddWarning, match="stay zero, because that step is skipped"):
        assert said(solve(missing(pair(slices(*LINE))), skip="gaps"))["gaps"] == "skipped"


def test_unrelated_fields_get_a_warning():
    fields = noisy(missing(pair(slices(*LINE))), 30)
    result = solve(missing(fields))
    assert "no trace predicts its neighbours" in mdd_dask.summarise(result)
    assert mdd_dask.summarise(result).startswith("verdict   poor")
