"""The calibration of shots, held against the errors that were put in. Nothing is solved."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from reference import decibels

from mdd_dask import synthetic
from mdd_dask.backend.runtime import machine
from mdd_dask.calibration.by_node import jitter, sail_lines, shot_misfit, water_column
from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.calibration.model.optimiser import Quadratic, minimise
from mdd_dask.options.requests import Deconvolve
from mdd_dask.pipeline import route
from mdd_dask.pipeline.nodes import calibrate, read
from mdd_dask.pipeline.nodes.tasks import Eager
from mdd_dask.pipeline.nodes.traces import Reader
from mdd_dask.preprocessing.kriging.circles import Gather
from mdd_dask.survey.recording import Layout, Packed
from mdd_dask.survey.shot_log import ShotLog

DT = 0.012


@cache
def drawn(seed, **flaws):
    """Return a survey whose water, nodes and shots depend on the `seed`."""
    rng = np.random.default_rng(seed)
    depth, spacing = rng.uniform(180, 330), rng.uniform(34, 42)
    shape = {"spacing": spacing, "line_spacing": rng.uniform(1.5, 2) * spacing, "max_offset": 720}
    shape |= {"water_depth": depth, "slope": rng.uniform(-1.5, 1.5), "noise": 0.003}
    nodes = rng.normal(0, 20, (3, 2)) + np.array([[0, 0], [170, 0], [80, 150]])
    survey = synthetic.rolling_spread(
        nodes, samples=110, dt=DT, peak=11, seed=seed, **shape | flaws
    )
    survey = survey.drop_dims("virtual_source").drop_vars(["down", "up"]).load()
    lines = np.round(survey["source_y"].values / shape["line_spacing"]).astype(int)
    return survey, lines - lines.min()


def found(survey, log=None):
    """Return the firing and the nodes, in the order of the survey."""
    request = Deconvolve(survey["p"], survey["vz"], fields="pz", method="updown")
    recording = route.open_input(request)
    layout = recording.layout
    stated = survey["source_x"].values + 1j * survey["source_y"].values
    rows = abs((layout.shots @ [1, 1j])[:, None] - stated).argmin(axis=1)
    recording = replace(recording, layout=replace(layout, log=log[rows] if log else layout.log))
    nodes, tasks = read.open_nodes(request, recording).survey, Eager(machine.local(None), False)
    estimate = calibrate.of_shots(tasks, nodes, Reader(recording), nodes.setup, 1)[0]
    order = abs(layout.nodes[:, 0] - survey["receiver_x"].values[:, None]).argmin(axis=1)
    return estimate.firing.of(rows.argsort()), estimate.nodes[order]


def delayed(survey, seconds):
    turns = np.exp(-2j * np.pi * scipy.fft.rfftfreq(400, DT) * seconds[..., None])
    moved = {n: scipy.fft.irfft(scipy.fft.rfft(survey[n].values, 400) * turns) for n in ("p", "vz")}
    return survey.assign(
        {n: survey[n].copy(data=v[..., :110].astype("f4")) for n, v in moved.items()}
    )


def untouched(firing, *but):
    flaws = {"seas": firing.seas, "shifts": firing.shifts, "gains": firing.shots.gains - 1}
    flaws |= {"guns": firing.shots.guns, "late": firing.shots.late, "live": ~firing.shots.live}
    return {name for name, values in flaws.items() if values.any()} <= set(but)


@pytest.mark.parametrize("seed", range(3))
def test_clean_shots_are_left_alone(seed):
    firing, nodes = found(drawn(seed)[0])
    assert untouched(firing) and not nodes.late.any() and not nodes.shifts.any()


@pytest.mark.parametrize(("seed", "guns"), [(3, 2), (4, 3)])
def test_the_sea_the_guns_and_the_clocks_are_found_together(seed, guns):
    survey, lines = drawn(seed, tide=1.5, water_change=5, guns=guns)
    rng = np.random.default_rng(seed)
    times = 3600.0 * rng.permutation(lines.max() + 1)[lines] + survey["source_x"].values / 2
    log = ShotLog(np.arange(len(lines)), times, lines + 1, 0 * lines, True)
    drifts, strengths = rng.uniform(-6e-3, 6e-3, 3), rng.normal(1, 0.05, len(lines))
    survey = delayed(survey, np.outer(log.progress, drifts))
    survey = survey.assign(
        {n: survey[n] * strengths[:, None, None].astype("f4") for n in ("p", "vz")}
    )
    firing, nodes = found(survey, log)
    pairs = set(zip(firing.shots.guns, survey["shot_gun"].values, strict=True))
    assert len(pairs) == len(firing.guns.filters) == guns
    near = abs(survey["source_y"].values - 60) < 350
    for estimate, name in zip(firing.seas, ("tide", "water_speed_change"), strict=True):
        assert np.std((estimate - survey[name].values)[near]) < 0.35 * np.std(survey[name].values)
    np.testing.assert_allclose(nodes.late[:, 1], drifts, atol=6e-4)
    assert np.std(np.log(firing.shots.gains * strengths)[firing.shots.guns == 0]) < 0.025
    assert untouched(firing, "seas", "gains", "guns")


def test_late_shots_are_put_on_time_and_noisy_ones_left_out():
    (survey, lines), rng = drawn(5), np.random.default_rng(5)
    kinds = rng.choice(3, len(lines), p=[0.77, 0.03, 0.2])
    lags = rng.uniform(0.08, 0.3, len(lines)) * (kinds == 1)
    survey = delayed(survey, lags[:, None])
    noise = rng.standard_normal(survey["p"].shape) * (kinds == 2)[:, None, None]
    survey["p"] = survey["p"] + (0.01 * float(abs(survey["p"]).max()) * noise).astype("f4") * (
        survey["p"] != 0
    )
    firing, _ = found(survey)
    # A late shot lacks the end of its record, and may be left out for that.
    assert firing.shots.live[kinds == 0].all() and firing.shots.live[kinds == 2].mean() < 0.03
    assert np.quantile(abs(firing.shots.late - lags)[kinds == 1], 0.8) < 2e-3
    assert untouched(firing, "late", "live")


def test_positions_of_the_antenna_are_moved_to_the_guns():
    survey, lines = drawn(6)
    ahead = 85.0 * (-1) ** lines
    firing, nodes = found(survey.assign_coords(source_x=survey["source_x"] + ahead))
    assert np.sqrt(np.mean(np.square(firing.shifts[:, 0] + ahead))) < 3
    assert abs(firing.shifts[:, 1]).mean() < 2 and not nodes.shifts.any()
    assert untouched(firing, "shifts")


def test_statics_move_each_event_by_its_own_angle():
    times, offset, depth = 0.004 * np.arange(500), 600.0, 250.0

    def trace(tide, velocity):
        rises = np.array([[depth], [900.0], [1900.0]])
        paths = np.hypot(offset, rises + tide)
        late = paths * (1 / 1500 + depth / rises * (1 / velocity - 1 / 1500))
        return np.exp(-np.square((times - late) / 0.01)).sum(axis=0)

    seas, spoilt = np.array([[1.2], [-3.0]]), trace(1.2, 1497)
    moved = water_column.at_mean_sea(spoilt[None], times, np.array([offset]), seas, depth, 1500)
    assert decibels(moved[0], trace(0, 1500)) > 38 > 20 > decibels(spoilt, trace(0, 1500))


@pytest.mark.parametrize("in_order", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_sail_lines_are_told_without_headers(seed, in_order):
    rng = np.random.default_rng(seed)
    lines, along = np.repeat(rng.permutation(12), 40), 25.0 * np.tile(np.arange(40), 12)
    along = np.where(rng.random(12)[lines] < 0.5, along, 975 - along)
    places = along + 1j * (60 * lines + 3 * np.sin(along / 200 + lines) + rng.normal(0, 1, 480))
    kept = np.flatnonzero(rng.random(480) > 0.05)
    places = (places * np.exp(2j * np.pi * rng.random()))[kept, None].view(float)
    log, one = replace(ShotLog.blank(kept + 1), stated=in_order), np.zeros(1)
    layout = Layout(places[:1], places, [Packed.of(np.arange(len(kept)))], one, one, one, log)
    numbers = sail_lines.numbers(layout)
    assert len(set(numbers)) == len(set(zip(numbers, lines[kept], strict=True))) == 12


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_a_step_is_the_likeliest_under_its_prior(kind):
    rng = np.random.default_rng(0)
    design, rest, taken = rng.normal(size=(20, 5)), rng.normal(size=20), rng.normal(size=5)
    spreads = np.array([1, 0.1, 0, 3, 0.5])
    step = Quadratic(kind(design.T @ design), design.T @ rest).step(spreads, taken)
    prior = np.diag(1 / np.maximum(spreads, 1e-7))
    wanted = -np.linalg.lstsq(np.vstack([design, prior]), np.append(rest, prior @ taken))[0]
    np.testing.assert_allclose(step, wanted, atol=1e-6)


def test_no_step_raises_the_misfit():
    def from_ten(step):
        return minimise(10.0, lambda x: x * x, lambda x: step * x, lambda x, s: x + s, 20)

    assert abs(from_ten(-3.6)) < 0.1 and from_ten(1.0) == 10


@pytest.mark.parametrize("seconds", [0, 2e-3])
def test_traces_that_were_cut_at_the_nearest_sample_are_timed(seconds):
    survey = drawn(0)[0].isel(receiver=[0])
    late = np.random.default_rng(0).uniform(-seconds, seconds, (survey.sizes["source"], 1))
    spectra = scipy.fft.rfft(delayed(survey, late)["p"].values)[..., 7:23].astype("c8")
    offsets = np.column_stack([survey[f"source_{a}"] - survey[f"receiver_{a}"][0] for a in "xy"])
    k, live = 2 * np.pi * scipy.fft.rfftfreq(110, DT)[7:23] / 1500, spectra.any(axis=(1, 2))
    gather = Gather(spectra, offsets, survey.attrs["water_depth"], k).some(live)
    estimate, left = jitter.delays(gather, shot_misfit.covariance_of([gather]), 1500)
    assert improves_fit(1, left) == bool(seconds)
    assert not seconds or np.std(estimate - late[live, 0]) < 0.5 * late.std()
