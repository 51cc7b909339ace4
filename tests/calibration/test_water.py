"""The model of the water layer, against plane waves, finite differences and modelled surveys."""

import tracemalloc

import numpy as np
import pytest
import scipy.special
import xarray as xr
from reference import decibels
from spoilt import DT, PEAK, line, mixed, pair, slices

import mdd_dask
from mdd_dask import InputError, synthetic
from mdd_dask.calibration.by_shot.likelihood import Estimate, Fit, Gathers
from mdd_dask.calibration.model import direct_wave, water
from mdd_dask.calibration.model.water import Layer, Separation

pytestmark = pytest.mark.filterwarnings("ignore::mdd_dask.MddWarning")
HERTZ, IMPEDANCE, ALONG_X = 12.0, 1.5e6, np.array([[1.0, 0]])


def solve(fields, /, **options):
    return mdd_dask.deconvolve(*fields, fields="pz", **options).compute()


def scores(result, survey):
    truth = survey["reflectivity"].sel(time=slice(1.2))
    return synthetic.scores(result["reflectivity"], truth, peak=PEAK)


@pytest.mark.parametrize("on_line", [True, False])
def test_the_direct_wave_is_the_greens_function_and_its_derivative(on_line):
    def pressure(depth):
        r = np.hypot(
            np.abs(x[:, None] - guns[:, 0]), np.array([depth - 8, depth + 8])[:, None, None]
        )
        waves = scipy.special.hankel2(0, k * r) if on_line else np.exp(-1j * k * r) / r
        return waves[0] - waves[1]

    k, x, guns = 0.05 - 3e-4j, np.linspace(-300, 300, 21), np.array([[0.0, 0], [170, 0]])
    places = np.column_stack([x, 0 * x, np.full(21, 120)])
    p, vz = np.split(direct_wave.sensed(k, guns, 8.0, -1.0, places, on_line), 2)
    assert decibels(p, pressure(120)) > 45
    assert decibels(vz, 1j / k * (pressure(120.01) - pressure(119.99)) / 0.02) > 45


@pytest.mark.parametrize(("axes", "count"), [(ALONG_X, 50), (np.eye(2), 150)])
def test_ghosted_plane_waves_are_separated_on_a_rough_slope(axes, count):
    rng, layer = np.random.default_rng(0), Layer(1490.0, 8.0, decay=0.3)
    width = 400 / len(axes) ** 1.5
    flat = rng.uniform(-width, width, (count, len(axes))) @ axes
    places = np.column_stack([flat, 150 + 0.08 * flat[:, 0] + rng.uniform(-2, 2, count)])
    k, sines = layer.wavenumber(HERTZ), rng.uniform(-0.5, 0.5, (9, len(axes))) @ axes
    kz = np.sqrt(k**2 - np.square(k.real * sines).sum(axis=1))[:, None]
    along = np.exp(1j * k.real * sines @ flat.T)
    up, down = along * np.exp(1j * kz * places[:, 2]), -along * np.exp(-1j * kz * places[:, 2])
    fields = [np.asfortranarray(f, np.complex64) for f in (down + up, (down - up) * kz / k)]
    model = Separation(layer, np.array([HERTZ]), np.full((1, 3), 1e-4), None, places, places, axes)
    found = model.means(fields, model.matrices(HERTZ, np.arange(count), np.arange(count)))
    assert min(decibels(found[0], down), decibels(found[1], up)) > 28


@pytest.mark.parametrize(
    "name", ["inline", "depth", "gain", "geophone", "velocity", "loss", "gun_depth", "phase"]
)
def test_the_gradient_is_that_of_the_likelihood(name):
    survey = slices(16, 24, (HERTZ,), fields="pz")
    rows = np.concatenate([survey["p"].values, IMPEDANCE * survey["vz"].values], axis=1)
    guns, nodes = (np.outer(survey[f"{n}_x"], [1, 0]) for n in ("source", "receiver"))
    values = (rows / abs(rows).max()).transpose(2, 0, 1).astype(np.complex64)
    gathers = Gathers(values, np.array([HERTZ]), guns, np.arange(24), np.zeros((24, 3)), ALONG_X)
    places = np.column_stack([nodes, np.full(24, 93.0)])
    places[:, 0] += np.random.default_rng(0).normal(0, 2, 24)
    estimate = Estimate.of(Layer(1480.0, 10.0, loss=0.1), places, 1)
    change = np.sin(np.arange(24.0)) + 0.3 if name in estimate.nodes else np.ones(1)
    design = np.resize(change, 48)[:, None].astype(np.float32)
    gradient = Fit(gathers, 0, estimate).normal_equations({name: design})[1]
    step = 0.2 if name in ("inline", "depth", "gun_depth", "velocity") else 0.005
    costs = [Fit(gathers, 0, estimate.moved(name, s * change)).cost for s in (-step, step)]
    assert 2 * gradient[0] / values.size == pytest.approx(np.diff(costs)[0] / (2 * step), rel=0.1)


def spread_of(metres):
    """Return random gathers of 60 nodes that lie so far apart, and an estimate for them."""
    rng, x = np.random.default_rng(0), metres * np.arange(60.0)
    values = rng.standard_normal((1, 8, 240), np.float32).view(np.complex64)
    gathers = Gathers.across(values, np.array([HERTZ]), np.outer(x[::8], [1, 0]), ALONG_X)
    places = np.column_stack([x, 0 * x, 90 + rng.uniform(-3, 3, 60)])
    return gathers, Estimate.of(Layer(1480.0, 10.0), places, 1)


def all_sums(gathers, estimate):
    """Return everything that is a sum over plane waves."""
    fit, every, places = Fit(gathers, 0, estimate), np.arange(60), estimate.places
    designs = dict.fromkeys(("inline", "depth", "velocity", "loss"), np.ones((120, 1), "f4"))
    fitted = estimate.layer, gathers.frequencies, estimate.variances, gathers.guns
    operator = Separation(*fitted, places, places, ALONG_X).matrices(HERTZ, every, every)[0]
    return fit.inverse, *fit.normal_equations(designs), fit.horizontal("inline"), operator


def test_plane_waves_give_the_same_in_blocks_as_all_at_once(monkeypatch):
    in_blocks = all_sums(*spread_of(150))
    monkeypatch.setattr(water, "_BLOCK", 10**6)
    assert min(map(decibels, in_blocks, all_sums(*spread_of(150)))) > 70


def test_sparse_nodes_take_no_more_memory_than_the_plan_allows_for_dense_ones():
    peaks = []
    for metres in (40, 800):
        tracemalloc.start()
        all_sums(*spread_of(metres))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


@pytest.mark.parametrize(
    ("earth", "least"),
    [
        ({"water_depth": 40.0, "delay": 0.12}, 22),
        ({"water_depth": 120.0, "bubble": 0.5}, 20),
        ({"water_depth": 260.0, "slope": -9.0}, 20),
        ({"water_depth": 700.0}, 18),
    ],
)
def test_a_perfect_geophone_is_left_alone_in_any_water(earth, least):
    survey = line(fields="pz", **earth)
    result = solve(pair(survey))
    slope = np.radians(earth.get("slope", 0))
    depths = earth["water_depth"] - 10 + survey["receiver_x"].values * np.tan(slope)
    np.testing.assert_allclose(result["receiver_depth"], depths, rtol=0.01, atol=1.5)
    np.testing.assert_allclose(result["geophone_gain"], 1, atol=0.01)
    assert "lines, by their direct wave" in mdd_dask.summarise(result)
    assert scores(result, survey)["later"] > least


@pytest.mark.parametrize("hertz", [10.0, np.inf])
def test_a_coil_and_an_accelerometer_are_undone(hertz):
    survey = line(fields="pz")
    s = 2j * np.pi * np.fft.rfftfreq(800, DT)
    natural = 2 * np.pi * hertz
    response = s if np.isinf(hertz) else s**2 / (s**2 + 1.4 * natural * s + natural**2)
    vz = np.fft.irfft(np.fft.rfft(survey["vz"].values, 800) * response)[..., :200]
    result = solve([survey["p"], survey["vz"].copy(data=vz)], source_type="line")
    assert float(result["geophone_frequency"]) == pytest.approx(hertz, rel=0.1)
    assert scores(result, survey)["later"] > 20


def test_shots_may_be_arrays_with_signatures_of_their_own():
    survey, rng = line(fields="pz"), np.random.default_rng(0)
    echoes = 0.3 * xr.DataArray(rng.standard_normal(56, np.float32), dims="source")
    arrays = [f + 0.6 * f.shift(source=1, fill_value=0) for f in pair(survey)]
    result = solve([f + echoes * f.shift(time=7, fill_value=0) for f in arrays])
    assert scores(result, survey)["later"] > 20


def test_records_with_no_sea_surface_are_separated():
    def wave(depth, velocity=False):
        k, r = 2 * np.pi * hertz / 1500, np.hypot(x - shots[:, None], depth)[..., None]
        values = (
            -1j * depth / r * scipy.special.hankel2(1, k * r)
            if velocity
            else scipy.special.hankel2(0, k * r)
        )
        wavelet = hertz**2 * np.exp(-((hertz / PEAK) ** 2) - 2j * np.pi * hertz * 0.15)
        return np.fft.irfft(np.pad(values * wavelet, [(0, 0), (0, 0), (1, 0)]), 512)[..., :160]

    x, shots, hertz = 20.0 * np.arange(40), 20.0 * np.arange(-4, 44), np.arange(1, 190) / (512 * DT)
    images = {-230.0: 0.3, -610.0: -0.15}
    up, rising = (sum(r * wave(z, v) for z, r in images.items()) for v in (False, True))
    fields = wave(170.0) + up, (wave(170.0, True) + rising) / IMPEDANCE
    found = mdd_dask.separate(*fields, dt=DT, sources=shots, receivers=x).compute()
    assert decibels(found["up"].values, up) > 25
    assert "no sea surface" in mdd_dask.summarise(found)


def test_a_horizontal_component_is_refused():
    p = line(fields="pz")["p"]
    vx = p.differentiate("receiver_x").cumsum("time").rename(None)
    with pytest.raises(InputError, match="horizontal component"):
        solve([p, vx], source_type="line")


@pytest.mark.parametrize("kind", ["separated", "pz"])
def test_flawed_data_give_one_answer_by_any_route_and_in_any_order(kind, tmp_path):
    fields, rng = mixed(pair(line(fields=kind))), np.random.default_rng(0)
    order = {"source": rng.permutation(56), "receiver": rng.permutation(40)}
    expected = mdd_dask.deconvolve(*fields, fields=kind)["reflectivity"].compute()
    lazy = mdd_dask.deconvolve(*(f.isel(order).chunk(source=20) for f in fields), fields=kind)
    lazy = lazy["reflectivity"].compute().sortby(["receiver_x", "virtual_source_x"])
    mdd_dask.run(*fields, tmp_path / "out.zarr", fields=kind, work=tmp_path / "work")
    stored = xr.open_zarr(tmp_path / "out.zarr", consolidated=False)["reflectivity"]
    assert min(decibels(each.values, expected.values) for each in (lazy, stored)) > 50
