"""From pressure and vertical velocity to the two fields, the response and the figures."""

import numpy as np
import pytest
from reference import decibels, snapshot
from spoilt import DT, in_water_of, line, mixed, pair, score, slices

import mdd_dask
from mdd_dask import InputError, MddWarning, plot
from mdd_dask.pipeline.receivers import footprint, pieces

pytestmark = pytest.mark.filterwarnings("ignore::mdd_dask.MddWarning")


@pytest.fixture(scope="module")
def survey():
    return line(fields="pz")


@pytest.fixture(scope="module")
def separated(survey):
    return mdd_dask.separate(*pair(survey)).compute()


def test_the_fields_are_the_true_ones(survey, separated):
    assert decibels(separated["down"], survey["down"]) > 27
    assert decibels(separated["up"], survey["up"]) > 21
    summary = mdd_dask.summarise(separated)
    assert "positive down" in summary
    assert "solved on" not in summary


def test_the_geophone_is_calibrated_from_the_data(survey):
    late = np.exp(-2j * np.pi * np.fft.rfftfreq(400, DT) * 0.003)
    counts = np.fft.irfft(-4e7 * np.fft.rfft(survey["vz"].values, 400) * late)[..., :200]
    result = mdd_dask.deconvolve(survey["p"], survey["vz"].copy(data=counts), fields="pz").compute()
    np.testing.assert_allclose(result["geophone_gain"], -1 / 4e7, rtol=0.04)
    assert float(result["geophone_delay"]) == pytest.approx(0.003, abs=1e-3)
    assert np.nanmedian(result["receiver_depth"]) == pytest.approx(190, abs=3)
    assert score(result, survey) > 13.5


@pytest.mark.parametrize("speed", [1465, 1540])
def test_the_velocity_of_the_water_is_measured(speed):
    survey = in_water_of(speed, line(fields="pz", water_depth=400.0))
    found = mdd_dask.separate(*pair(survey), source_type="line").compute()
    assert float(found["water_speed"]) == pytest.approx(speed, abs=10)
    assert decibels(found["up"].values, survey["up"].values) > 20
    assert "from the direct wave" in mdd_dask.summarise(found)


@pytest.mark.parametrize("speed", [1450, 1545])
def test_other_water_does_not_pass_for_wrong_clocks_or_places(speed):
    # The shots end with the receivers, so the outer nodes hear them from one side only.
    survey = line(61, 61, fields="pz", water_depth=150.0, dt=0.008, peak=15.0)
    found = mdd_dask.separate(*pair(in_water_of(speed, survey))).compute()
    assert float(found["water_speed"]) == pytest.approx(speed, abs=4)
    np.testing.assert_allclose(found["node_x"], found["station_x"], atol=0.1)
    assert not found["clock_error"].any()


def test_a_stated_velocity_is_kept_and_shallow_water_is_measured(survey):
    stated = mdd_dask.separate(*pair(survey), water_velocity=1510, source_type="line").compute()
    shallow = line(fields="pz", water_depth=40.0, delay=0.12)
    shallow = mdd_dask.separate(*pair(shallow), source_type="line").compute()
    assert stated["water_speed"] == 1510 and abs(shallow["water_speed"] - 1500) < 3
    shallow = mdd_dask.separate(*pair(line(fields="pz", water_depth=40.0))).compute()
    # Its records start within the direct wave, which is no drift.
    assert not shallow["drift_terms"]


def test_exchanged_components_are_refused(survey):
    with pytest.raises(InputError, match="exchange them"):
        mdd_dask.separate(survey["vz"].rename(None), survey["p"].rename(None)).compute()


def test_a_store_resumes_and_is_not_written_twice(survey, separated, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyError("interrupted")

    out = tmp_path / "fields.zarr"
    with monkeypatch.context() as patch, pytest.raises(KeyError, match="interrupted"):
        patch.setattr(pieces, "_write", interrupt)
        mdd_dask.separate(*pair(survey), out)
    monkeypatch.setattr(pieces, "spectra", interrupt)
    assert decibels(mdd_dask.separate(*pair(survey), out)["up"], separated["up"]) > 60
    before = snapshot(tmp_path)
    mdd_dask.separate(*pair(survey), out)
    assert snapshot(tmp_path) == before
    assert [path.name for path in tmp_path.iterdir()] == ["fields.zarr"]


def test_large_slices_are_separated_by_tile(tmp_path, monkeypatch):
    monkeypatch.setattr(footprint, "_LARGE", 100)
    survey = slices(60, 500, (12,), fields="pz")
    lazy = mdd_dask.separate(*pair(survey)).compute()
    stored = mdd_dask.separate(*pair(survey), tmp_path / "fields.zarr")
    assert decibels(stored["up"], lazy["up"]) > 60
    assert decibels(lazy["up"], survey["up"]) > 20


def test_without_source_positions_vz_is_taken_as_it_is_labelled(survey):
    with pytest.warns(MddWarning, match="cannot be calibrated without"):
        found = mdd_dask.separate(*(f.values for f in pair(survey)), dt=DT, dr=20.0).compute()
    assert decibels(found["up"].values, survey["up"].values) > 15


def titles(figure):
    return [ax.get_title() for ax in figure.axes]


def test_the_figure_of_the_separation_shows_the_ghost(survey, separated):
    fit = f"The ghost fits to {float(separated['ghost_fit']):.1f} dB"
    assert titles(plot.separation(*pair(survey)))[:4] == ["Pressure", "Down", "Up", fit]


def test_the_figure_of_conditioning_takes_fields_or_a_result():
    shown = titles(plot.conditioning(*mixed(pair(line())), gather=11))
    assert shown[3:6] == ["Up, shot 11", "Conditioned", "Change"]
    spectra = mixed(pair(slices(56, 40, (12,))))
    result = mdd_dask.deconvolve(*spectra).compute()
    gains = plot.conditioning(result).axes[1].lines[0].get_ydata()
    np.testing.assert_array_equal(gains, result["down_gain"])
    with pytest.raises(InputError, match="input in time"):
        plot.conditioning(*spectra)
    with pytest.raises(InputError, match="made with conditioning"):
        plot.conditioning(mdd_dask.deconvolve(*spectra, conditioning=False))
