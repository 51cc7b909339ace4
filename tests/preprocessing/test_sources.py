"""The kind of source on a line, and the correction of points against modelled lines."""

import numpy as np
import pytest
import scipy.fft
from reference import decibels
from spoilt import DT, PEAK, line, mixed, pair, slices

import mdd_dask
from mdd_dask import InputError, synthetic
from mdd_dask.calibration.by_shot import hypotheses
from mdd_dask.options.requests import Deconvolve
from mdd_dask.pipeline import transform
from mdd_dask.pipeline.receivers.read import open_job
from mdd_dask.preprocessing.sources import source_type
from mdd_dask.preprocessing.traces import drift

pytestmark = pytest.mark.filterwarnings("ignore::mdd_dask.MddWarning")


def opened(fields, **options):
    """Return the survey and its transform, which is settled without a solve."""
    pz = {"fields": "pz"} if fields[0].name == "p" else {}
    survey, job, *_ = open_job(Deconvolve(*fields, **pz, **options))
    return survey, job.sampling


@pytest.mark.parametrize("kind", ["line", "point"])
@pytest.mark.parametrize("earth", [{"fields": "pz"}, {"water_depth": 50.0, "bubble": 0.3}])
def test_the_kind_of_source_is_found_in_flawed_and_uncalibrated_data(kind, earth):
    first, second = mixed(pair(line(**earth, **({"source_type": kind} if kind == "point" else {}))))
    sampling = opened([first, second * (-3e4 if "fields" in earth else 1)])[1]
    assert sampling.source_told and (sampling.shot_time is not None) == (kind == "point")


@pytest.mark.parametrize("kind", ["line", "point"])
def test_scholte_waves_do_not_pass_for_a_point_source(kind):
    survey = line(fields="pz", **({"source_type": kind} if kind == "point" else {}))
    sampling = opened(pair(synthetic.spoil(survey[["p", "vz"]], "slow_waves", share=1.0)))[1]
    assert sampling.source_told and (sampling.shot_time is not None) == (kind == "point")


@pytest.mark.parametrize(("kind", "depth", "delay"), [("line", 35, 0.1), ("point", 60, 0)])
def test_very_shallow_water_passes_for_no_other_source_and_no_gain(kind, depth, delay):
    how = {"water_depth": depth, "delay": delay, "source_type": kind, "fields": "pz"}
    survey = synthetic.ocean_bottom(81, 61, samples=400, dt=0.008, **how)[["p", "vz"]].load()
    sampling = opened([survey["p"], survey["vz"]])[1]
    assert sampling.source_told and (sampling.shot_time is not None) == (kind == "point")


def test_bias_is_found_wherever_the_direct_wave_lies():
    time, rng = DT * np.arange(200), np.random.default_rng(0)
    for arrival in np.linspace(0.1, 0.3, 21):
        phase = (np.pi * PEAK * (time - arrival - 0.01 * rng.random((50, 1)))) ** 2
        traces = ((1 - 2 * phase) * np.exp(-phase)).astype("f4")
        assert drift.choose(traces) == 0
        assert drift.choose(traces + 0.03 * rng.standard_normal((50, 1), "f4")) == 1


def test_a_noisy_vz_is_not_taken_for_a_horizontal_component():
    rng, x = np.random.default_rng(0), np.arange(-20, 21) - np.arange(-12, 12)[:, None]
    p = np.exp(-0.3j * np.hypot(x, 6)) * 36 / (x**2 + 36) * np.array([0, 1, 1, 0, 0])[:, None, None]
    noise = 0.3 * rng.standard_normal((5, 24, 82, 2)) @ [1, 1j]
    hypotheses.require_vertical(np.dstack([p, p]) + noise)
    with pytest.raises(InputError, match="horizontal component"):
        hypotheses.require_vertical(np.dstack([p, p * x / np.hypot(x, 6)]) + noise)


def test_corrected_points_are_the_fields_of_line_sources():
    points, lines = line(fields="pz", source_type="point"), line(fields="pz")
    survey, sampling = opened(pair(points))
    places = transform.Places.of(survey, "down", slice(None))
    found = transform.transform(survey.down.samples, 0.0, sampling, (), places).T
    damped = DT * lines["p"].values * np.exp(-sampling.decay * lines["time"].values)
    exact = scipy.fft.rfft(damped, sampling.nfft)[..., sampling.bins.start : sampling.bins.stop]
    exact *= np.sqrt(1j * sampling.frequencies + sampling.decay / (2 * np.pi)) / 1500
    assert decibels(found, exact) > 28
    assert 1700 < sampling.sediment_speed < 2100


def test_points_to_either_side_of_a_line_are_solved_as_lines(tmp_path):
    x = 20.0 * np.arange(-28, 28)
    shots = np.column_stack([x, 15.0 * (-1) ** np.arange(56)])
    nodes = np.column_stack([x[8:48] + 10, np.zeros(40)])
    survey = synthetic.ocean_bottom(shots, nodes, samples=200, dt=DT, peak=PEAK, water_depth=200)
    fields = [each.load() for each in pair(survey)]
    mdd_dask.ingest(*fields, tmp_path / "survey.zarr")
    mdd_dask.solve(tmp_path / "survey.zarr", tmp_path / "solution.zarr")
    result = mdd_dask.deconvolve(*fields).compute()
    stored = mdd_dask.open_solution(tmp_path / "solution.zarr")
    assert decibels(stored["reflectivity"].values, result["reflectivity"].values) > 50
    for each in (result, stored):
        assert "points, by their direct wave" in mdd_dask.summarise(each)
    truth = line()["reflectivity"].sel(time=slice(1.2))
    assert synthetic.scores(result["reflectivity"], truth, peak=PEAK)["later"] > 15
    one = opened(fields, virtual_sources=[3])[1]
    assert one.sediment_speed == result["sediment_speed"]


def test_data_that_fit_both_kinds_alike_are_not_guessed(monkeypatch):
    fields = pair(line(fields="pz"))
    monkeypatch.setattr(source_type, "evidence", lambda *_: (0.52, 0.01))
    with pytest.raises(InputError, match="source-type"):
        opened(fields)
    assert opened(fields, source_type="point")[1].shot_time is not None


def test_fields_with_no_water_layer_are_taken_as_lines():
    rng = np.random.default_rng(0)
    fields = [f.copy(data=rng.standard_normal(f.shape, np.float32)) for f in pair(line())]
    sampling = opened(fields)[1]
    assert not sampling.source_told and sampling.shot_time is None


def test_a_source_type_that_cannot_apply_is_refused():
    with pytest.raises(InputError, match="along a line"):
        mdd_dask.deconvolve(*pair(slices((6, 5), (5, 4))), source_type="line")
    with pytest.raises(InputError, match="input in time"):
        mdd_dask.deconvolve(*pair(slices(16, 12)), source_type="point")
    with pytest.raises(InputError, match="shots cover an area"):
        mdd_dask.deconvolve(*pair(slices((6, 5), (5, 1))), source_type="point")


def test_one_field_given_twice_is_refused():
    lazy = synthetic.ocean_bottom(8, 6, samples=40)["down"]
    for fields in ([lazy, lazy], [line()["down"], line()["down"].copy()]):
        with pytest.raises(InputError, match="same data"):
            mdd_dask.deconvolve(*fields).compute()
