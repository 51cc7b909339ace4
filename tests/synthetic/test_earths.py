"""A sloping seabed, a bubble, point sources on a line, and the three scores."""

import numpy as np
import pytest
from reference import decibels
from scipy.special import hankel2

from mdd_dask import InputError
from mdd_dask.synthetic import ocean_bottom, scores

SMALL = {"samples": 100, "dt": 0.012, "peak": 10.0, "water_depth": 150.0, "fields": "pz"}


def test_a_faint_slope_is_the_level_seabed():
    level, sloping = (ocean_bottom(7, 5, slope=slope, **SMALL).load() for slope in (0, 1e-4))
    for name in ("down", "up", "vz", "reflectivity"):
        assert decibels(sloping[name], level[name]) > 40


def test_the_direct_wave_reaches_each_receiver_at_its_own_depth():
    survey = ocean_bottom([0.0, 50], [-300.0, 0, 300], slope=8, **SMALL | {"water_depth": 400.0})
    depths = 390 + survey["receiver_x"].values * np.tan(np.radians(8))
    hertz = np.fft.rfftfreq(1024, 0.012)[1:]
    k, x = (2 * np.pi * hertz - 0.1j) / 1500, survey["receiver_x"].values
    gun, image = (hankel2(0, np.outer(np.hypot(x, depths + z), k)) for z in (-10, 10))
    spectra = -1j * (gun - image) * hertz**2 * np.exp(-((hertz / 10) ** 2))
    direct = np.fft.irfft(np.pad(spectra, [(0, 0), (1, 0)]))[:, :48]
    found = survey["down"].values[0, :, :48]
    assert decibels(found, direct * np.linalg.norm(found) / np.linalg.norm(direct)) > 25


def test_a_bubble_repeats_the_pulse():
    options = {"frequencies": [7.0, 13.0], "water_depth": 150.0}
    plain, ringing = (ocean_bottom(5, 4, bubble=b, **options).load() for b in (0, 0.4))
    train = sum(0.4**n * np.exp(-2j * np.pi * np.array([7, 13]) * 0.11 * n) for n in range(30))
    assert decibels(ringing["up"], plain["up"] * train) > 80
    assert decibels(ringing["reflectivity"], plain["reflectivity"]) > 80


def test_points_on_a_line_have_the_fields_of_an_area_and_the_response_of_a_line():
    x, options = np.array([-90.0, 0, 140]), {"frequencies": [12.0]}
    points, lines = (ocean_bottom(x, x, source_type=k, **options) for k in ("point", "line"))
    area = ocean_bottom(*[np.column_stack([0.6 * x, 0.8 * x])] * 2, **options)
    assert decibels(points["up"].values, area["up"].values) > 50
    assert decibels(points["reflectivity"].values, lines["reflectivity"].values) > 50


@pytest.mark.parametrize(
    "options", [{"slope": 5}, {"bubble": 1}, {"slope": 40, "fields": "pz"}, {"source_type": "gun"}]
)
def test_an_earth_that_cannot_be_modelled_is_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        ocean_bottom(5, 4, **options)


def test_each_score_sees_only_its_own_errors():
    truth = ocean_bottom(3, 41, **SMALL)["reflectivity"].load()
    assert scores(0.9 * truth, truth) == pytest.approx({"whole": 20, "angles": 20, "later": 20})
    noise = 1e-3 * truth.copy(data=np.random.default_rng(0).standard_normal(truth.shape))
    usual = truth + noise * truth.std()
    early = scores(usual + 0.1 * truth * (truth["time"] < 0.05), truth)
    assert early["later"] > early["angles"] + 15
    signs = truth["receiver_x"].copy(data=(-1.0) ** np.arange(41))
    rough = scores(usual + 0.1 * truth * signs, truth)
    assert rough["angles"] > rough["whole"] + 10


def test_a_delay_shifts_the_fields_and_not_the_response():
    options = {"samples": 120, "dt": 0.008, "fields": "pz"}
    plain, late = (ocean_bottom(5, 4, delay=d, **options).load() for d in (0, 0.08))
    assert decibels(late["vz"].values[..., 10:], plain["vz"].values[..., :-10]) > 50
    assert np.array_equal(late["reflectivity"], plain["reflectivity"])
