"""`deconvolve` as a user calls it: conventions, laziness, invariance and refusals."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.utils import key_split
from reference import band_solve, causal, decibels, labelled, noise, spectra, spike_survey

import mdd_dask
from mdd_dask import BudgetError, InputError, MddWarning, synthetic
from mdd_dask.pipeline.receivers import footprint

SAMPLING = {"dt": 0.004, "dr": 12.5}


def refuse_to_compute(*_, **__):
    raise AssertionError("building a graph computed something")


@pytest.fixture(scope="module")
def line():
    survey = synthetic.ocean_bottom(81, 70, samples=200, dt=0.008).load()
    return survey, mdd_dask.deconvolve(survey.down, survey.up).compute()


@pytest.mark.parametrize("method", ["auto", "usv", "h2", "lr"])
def test_recovers_an_asymmetric_response_in_true_amplitude(method):
    down, up, response = spike_survey()
    result = mdd_dask.deconvolve(down, up, **SAMPLING, method=method, reciprocity=False).compute()
    reflectivity = result["reflectivity"]
    assert (reflectivity.dims, reflectivity.dtype) == (("receiver", "virtual_source", "time"), "f4")
    assert result["time"][0] < 0
    np.testing.assert_array_equal(result["receiver_x"], 12.5 * np.arange(9))
    assert decibels(causal(result, 96), response) > 40


def test_delays_record_lengths_axis_order_and_uneven_weights():
    down, up, response = spike_survey()
    weights = np.linspace(5, 20, 9)
    first = labelled((down * (12.5 / weights)[:, None]).astype("f4")[..., :60], t0=0.1)
    second = labelled(np.pad(up, [(0, 0), (0, 0), (5, 0)]), t0=0.08)
    second = second.transpose("time", "receiver", "source").isel(source=slice(None, None, -1))
    result = mdd_dask.deconvolve(first, second, weights=weights, reciprocity=False).compute()
    assert decibels(causal(result, 96), response) > 50


@pytest.mark.parametrize("unit", [1e-20, 1e-7, 1e18])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "dense", "reciprocity": False},
        {"method": "lr", "iterations": 5},
        {"method": "usv", "basis": "upgoing", "rank": 5},
        {"method": "h2", "leaf_size": 4},
        {"method": "h2", "leaf_size": 4, "near": 60, "iterations": 5},
        {"method": "time", "iterations": 3},
    ],
)
def test_the_amplitude_unit_does_not_matter(unit, options):
    down, up = (labelled(field) for field in spike_survey(samples=32, symmetric=True)[:2])
    plain, scaled = (
        mdd_dask.deconvolve(down * np.float32(u), up * np.float32(u), **options).compute()
        for u in (1, unit)
    )
    assert decibels(scaled["reflectivity"], plain["reflectivity"]) > 60
    assert scaled["damping"] == plain["damping"]


@pytest.mark.parametrize(
    ("chunks", "scheduler"),
    [({"source": 7}, "threads"), ({"receiver": 30, "time": 64}, "sync"), (None, "processes")],
)
def test_chunking_and_scheduler_do_not_matter(line, chunks, scheduler):
    survey, expected = line
    survey = survey if chunks is None else survey.chunk(chunks)
    with dask.config.set(scheduler=refuse_to_compute):
        result = mdd_dask.deconvolve(survey.down, survey.up)
    result = result.compute(scheduler=scheduler)
    assert decibels(result["reflectivity"], expected["reflectivity"]) > 60
    for name in ("damping", "band"):
        np.testing.assert_allclose(result[name], expected[name])


def test_defaults_recover_the_truth_and_can_be_repeated(line):
    survey, result = line
    assert synthetic.score(result["reflectivity"], survey["reflectivity"]) > 12
    again = mdd_dask.deconvolve(survey.down, survey.up, damping=result["damping"].item())
    assert decibels(again["reflectivity"], result["reflectivity"]) > 80
    assert (result.attrs["method"], result.attrs["damping"]) == ("usv", "auto")
    assert "usv, with reciprocity" in mdd_dask.summarise(result)


def test_a_result_survives_netcdf(line, tmp_path):
    line[1].to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), line[1])


def test_stages_are_named_in_the_optimised_graph(line):
    survey, _ = line
    (array,) = dask.optimize(mdd_dask.deconvolve(survey.down, survey.up)["reflectivity"].data)
    assert {"compress", "solve", "assemble"} <= {key_split(key) for key in array.dask}


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("options", [{"method": "dense"}, {"tol": 0, "leaf_size": 200}])
def test_large_slices_split_into_panels_give_the_dense_answer(monkeypatch, chunked, options):
    monkeypatch.setattr(footprint, "_LARGE", 100)
    rng = np.random.default_rng(0)
    pair = [spectra(noise(rng, 40, 520, 2)) for _ in range(2)]
    given = [field.chunk(frequency=1, receiver=150) for field in pair] if chunked else pair
    result = mdd_dask.deconvolve(*given, damping=1e-2, reciprocity=False, **options)
    assert decibels(result["reflectivity"], band_solve(*pair, 10.0, 1e-2, False)) > 60


def test_lazy_input_beyond_the_budget_is_computed_again_rather_than_held():
    rng = np.random.default_rng(1)
    pair = [spectra(noise(rng, 200, 100, 160)) for _ in range(2)]
    reads = []

    def counted(block):
        reads.append(block.size)
        return block

    down = pair[0].chunk(frequency=10)
    down = down.copy(data=down.data.map_blocks(counted, meta=down.data._meta))
    options = {"method": "dense", "damping": 1e-2, "reciprocity": False}
    result = mdd_dask.deconvolve(down, pair[1], memory="200MB", **options)["reflectivity"].values
    assert sum(reads) == 2 * down.size
    assert decibels(result, mdd_dask.deconvolve(*pair, **options)["reflectivity"]) > 100


def test_the_papers_3d_graph_computes_nothing():
    frequencies = np.linspace(0.2, 44, 200)
    survey = synthetic.ocean_bottom((217, 120), (177, 90), frequencies=frequencies)
    with dask.config.set(scheduler=refuse_to_compute):
        result = mdd_dask.deconvolve(survey.down, survey.up, memory="64GB")
        with pytest.raises(BudgetError, match=r"needs about \d.* GB.*lower fmax"):
            mdd_dask.deconvolve(survey.down, survey.up, memory="8GB")
    assert result["reflectivity"].shape == (15930, 15930, 200)
    assert result.attrs["method"] == "h2"


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("field", [0, 1])
@pytest.mark.parametrize(
    ("where", "value", "message"),
    [((3, 4, 5), np.nan, "NaN"), ((3, 4, 5), np.inf, "infinite"), (..., 0, "zero")],
)
def test_bad_samples_are_refused(lazy, field, where, value, message):
    pair = list(spike_survey()[:2])
    pair[field][where] = value
    pair = [da.from_array(each) for each in pair] if lazy else pair
    with pytest.raises(InputError, match=message):
        mdd_dask.deconvolve(*pair, **SAMPLING).compute()


def test_a_dead_shot_in_lazy_input_is_reported():
    down, up, _ = spike_survey()
    up[4] = 0
    with pytest.warns(MddWarning, match="source 4"):
        mdd_dask.deconvolve(da.from_array(down), da.from_array(up), **SAMPLING).compute()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": None}, "dt"),
        ({"dr": None}, "dr"),
        ({"method": "svd"}, "Choose from"),
        ({"rank": 0}, "at least 1"),
        ({"rank": 2.5}, "whole number"),
        ({"rank": 3, "tol": 0.1}, "only one"),
        ({"tol": 1}, "below 1"),
        ({"damping": -1}, "at least 0"),
        ({"damping": float("nan")}, "a number"),
        ({"damping": "high"}, "'auto' or a number"),
        ({"method": "dense", "rank": 3}, "does not apply"),
        ({"method": "usv", "leaf_size": 3}, "does not apply"),
        ({"method": "usv", "velocity": 1500}, "does not apply"),
        ({"velocity": 1500, "rank": 3}, "does not apply"),
        ({"iterations": 3}, "applies to LSQR"),
        ({"near": 50}, "positions"),
        ({"fmin": 30, "fmax": 10}, "above fmax"),
        ({"fmax": 500}, "Nyquist"),
        ({"fmin": 10.01, "fmax": 10.02}, "No frequency"),
        ({"nfft": 50}, "shorter"),
        ({"memory": "lots"}, "not a size"),
        ({"virtual_sources": [99]}, "indices"),
        ({"tapper": 3}, "Did you mean 'taper'"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises(InputError, match=message):
        mdd_dask.deconvolve(*spike_survey()[:2], **SAMPLING | options)


def test_mismatched_fields_are_refused():
    down, up, _ = spike_survey()
    with pytest.raises(InputError, match=r"shape|sources"):
        mdd_dask.deconvolve(down, up[1:], **SAMPLING)
    slower = labelled(up).assign_coords(time=0.008 * np.arange(96))
    with pytest.raises(InputError, match=r"0\.008|8 ms"):
        mdd_dask.deconvolve(labelled(down), slower)


def test_time_refuses_up_front_what_will_not_fit():
    field = da.ones((2000, 2000, 1000), dtype="f4")
    with dask.config.set(scheduler=refuse_to_compute), pytest.raises(BudgetError, match="usv"):
        mdd_dask.deconvolve(field, field, **SAMPLING, method="time", memory="8GB")


@pytest.mark.parametrize(("samples", "noise"), [(110, 0), (300, 0), (300, 0.3)])
def test_automatic_damping_is_near_the_best_on_short_long_and_noisy_records(samples, noise):
    survey = synthetic.ocean_bottom(
        81, 81, samples=samples, dt=0.008, water_depth=80, noise=noise
    ).load()

    def score(damping):
        result = mdd_dask.deconvolve(survey.down, survey.up, damping=damping)
        return synthetic.score(result["reflectivity"], survey["reflectivity"])

    assert score("auto") > max(map(score, [1e-5, 1e-4, 1e-3, 1e-2])) - 1.5


@pytest.mark.parametrize("dim", ["source", "receiver"])
@pytest.mark.parametrize("kind", [int, float, str])
def test_labels_that_contradict_the_order_are_refused(dim, kind):
    down, up = (xr.DataArray(f, dims=("source", "receiver", "time")) for f in spike_survey()[:2])
    labels = {dim: np.arange(down.sizes[dim]).astype(kind)}
    down, up = down.assign_coords(labels), up.assign_coords(labels)
    mdd_dask.deconvolve(down, up, **SAMPLING)
    with pytest.raises(InputError, match=f"same {dim}s in the same order"):
        mdd_dask.deconvolve(down, up.isel({dim: slice(None, None, -1)}), **SAMPLING)


def test_killed_traces_are_reported():
    down, up, _ = spike_survey()
    up[np.random.default_rng(0).random(up.shape[:2]) < 0.1] = 0
    with pytest.warns(MddWarning, match="traces of up are all zero"):
        assert "all zero" in mdd_dask.deconvolve(down, up, **SAMPLING).attrs["notes"]


def test_the_summary_says_when_the_residual_is_partial():
    down, up, _ = spike_survey()
    for basis, partial in (("joint", False), ("upgoing", True)):
        result = mdd_dask.deconvolve(down, up, basis=basis, **SAMPLING)
        assert ("compressed system only" in mdd_dask.summarise(result)) == partial


def test_likely_mistakes_are_named():
    down, up, _ = spike_survey()
    with pytest.raises(InputError, match="Did you mean 'damping'"):
        mdd_dask.deconvolve(down, up, dampng=1, **SAMPLING)
    with pytest.raises(InputError, match="past the middle"):
        mdd_dask.deconvolve(down, up, taper=500, **SAMPLING)
    with pytest.warns(MddWarning, match="4 seconds"):
        mdd_dask.deconvolve(down, up, dt=4, dr=12.5)
    for damping, poor in ((1e-4, False), (10, True)):
        result = mdd_dask.deconvolve(down, up, damping=damping, reciprocity=False, **SAMPLING)
        assert ("verdict   poor" in mdd_dask.summarise(result)) == poor
    with pytest.raises(InputError, match="longer than the traces"):
        mdd_dask.shape(result, ricker=0.015)
