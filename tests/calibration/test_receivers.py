"""The calibration over the receivers finds what was done to a line, with no solve."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from reference import decibels
from spoilt import slices

from mdd_dask.calibration.by_shot import corrections, stopped, tables
from mdd_dask.calibration.by_shot.trace_delays import TraceDelays
from mdd_dask.calibration.model.geophone import OWN, Geophone
from mdd_dask.calibration.model.parameters import Calibration, Firing, Nodes, Water
from mdd_dask.deconvolution.wavefields import Regularisation
from mdd_dask.options.conditioning import STEPS
from mdd_dask.pipeline.receivers import rounds
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.editing import edit
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.survey.shot_log import ShotLog
from mdd_dask.survey.wavefield import ALL, Geometry

SHOTS, NODES, HERTZ = 32, 24, np.array([9.0, 12, 15, 18, 21, 24])
S = 2j * np.pi * HERTZ[:, None, None]


def survey(depth=100.0):
    return slices(SHOTS, NODES, tuple(HERTZ), fields="pz", water_depth=depth)


def stacks(names=("p", "vz"), depth=100.0):
    """Return (field, frequency, receiver, shot)."""
    return np.array([survey(depth)[name].values.T for name in names])


def calibrated(both, prior=None, log=None):
    """Return the calibration, the findings and the separated up."""
    shots, nodes = (np.outer(survey()[f"{n}_x"], [1, 0]) for n in ("source", "receiver"))
    geometry = Geometry(shots, nodes, nodes, np.gradient(nodes[:, 0]), log)
    known = Acquisition(geometry, SHOTS, HERTZ[-1], frozenset(STEPS), pz=True, prior=prior)
    everyone, found = np.arange(NODES), tables.imposed(known, Estimates().plus(Spectrum(HERTZ)))

    def source(hertz, which, shots=ALL):
        return both[which][HERTZ.searchsorted(hertz)][..., shots].astype("c8", "C")

    for turn in rounds.ROUNDS[:-2]:
        found = turn.joined([turn.run(source, known.centre, known, found)], known, found)
    read = corrections.corrected(source, everyone, known, found)
    fields = [read(HERTZ, which) for which in (0, 1)]
    silent = stopped.find(fields, known, found)
    fields = edit.edit_both(fields, HERTZ, known.everything, known, found)
    up = Regularisation(known, found, everyone, everyone, in_place=True)(fields, HERTZ, silent)[1]
    return tables.calibration_of(known, found), found, up


@cache
def clean(depth=100.0):
    return calibrated(stacks(depth=depth))


def blank(**columns):
    nodes = replace(Nodes.perfect(np.zeros(NODES)).unknown(), **columns)
    return Calibration(Water(np.nan), Geophone(), nodes)


@pytest.mark.parametrize("depth", [100.0, 240.0])
def test_a_clean_line_is_left_alone(depth):
    calibration, found, _ = clean(depth)
    nodes, perfect = calibration.nodes, Nodes.perfect(calibration.nodes.depths)
    for name in vars(nodes).keys() - {"dips"}:
        np.testing.assert_array_equal(getattr(nodes, name), getattr(perfect, name), name)
    np.testing.assert_allclose(nodes.depths, depth - 10, rtol=0.01)
    assert not found[TraceDelays].own and calibration.firing.shots.live.all()


def test_a_bow_follows_the_order_of_firing_and_moves_no_node():
    rng = np.random.default_rng(1)
    order, bows = np.roll(np.arange(SHOTS), 11), rng.normal(0, 0.003, NODES)
    late = np.outer(bows, 4 * order / (SHOTS - 1) * (1 - order / (SHOTS - 1)))
    log = replace(ShotLog.blank(order + 1), stated=True)
    nodes = calibrated(stacks() * np.exp(-S * late), log=log)[0].nodes
    assert np.std(nodes.late[:, 2] - bows) < 1e-4
    assert not nodes.shifts.any()


@pytest.mark.parametrize(("name", "gain", "seed"), [("resonance", 1, 0), ("coil", 300, 1)])
def test_nodes_with_a_response_of_their_own_are_found(name, gain, seed):
    rng, both = np.random.default_rng(seed), stacks()
    some = np.sort(rng.choice(NODES, 9, replace=False))
    hertz = rng.uniform(20, 35, 9) if name == "resonance" else np.full(9, 10.0)
    u = S / (2 * np.pi * hertz[:, None])
    coil, rocking = u**2 / (u**2 + 1.4 * u + 1), (1 + 0.6 * u) / (u**2 + 0.6 * u + 1)
    both[1][:, some] *= gain * (coil if name == "coil" else rocking)
    calibration, _, up = calibrated(both)
    own = calibration.nodes.responses
    assert np.array_equal(np.flatnonzero(own.any(axis=1)), some)
    np.testing.assert_allclose(own[some, OWN.index(name)], hertz, rtol=0.05)
    np.testing.assert_allclose(calibration.nodes.geophones[some], 1 / gain, rtol=0.04)
    assert decibels(up, clean()[2]) > 28


def test_delays_of_single_traces_are_found():
    late = np.random.default_rng(2).uniform(-1e-3, 1e-3, (NODES, SHOTS))
    found = calibrated(stacks() * np.exp(-S * late))[1]
    error = 1e-3 * found[TraceDelays].milliseconds.astype(float) - late
    assert np.std(error - error.mean(axis=0)) < 0.2 * late.std()


def test_geophones_that_stop_are_filled_from_the_water_layer():
    both = stacks()
    both[1, :, 0, 10:] = both[1, :, 13:15, 15:] = 0
    assert decibels(calibrated(both)[2], clean()[2]) > 28


def test_what_a_prior_states_is_applied_first_and_held():
    rng, both = np.random.default_rng(3), stacks()
    late, fired, gains = np.zeros((NODES, 3)), np.zeros(SHOTS), np.exp(rng.normal(0, 0.2, NODES))
    late[:, 0], late[5, 0], fired[7] = rng.normal(0, 0.002, NODES), 0.4321, 0.03
    both = both * np.exp(-S * (late[:, :1] + fired)) / gains[:, None]
    stated = np.where(np.arange(NODES) % 5, np.nan, 1)
    prior = blank(late=late * stated[:, None], gains=gains * stated, live=np.full(NODES, np.nan))
    prior.nodes.live[11], firing = 0, Firing.perfect(np.ones(SHOTS, int))
    shots = replace(firing.shots, late=fired, live=np.arange(SHOTS) != 20)
    found = calibrated(both, replace(prior, firing=replace(firing, shots=shots)))[0]
    nodes, live = found.nodes, np.arange(NODES) != 11
    assert np.array_equal(nodes.late[::5], late[::5]) and np.array_equal(nodes.live, live)
    assert np.array_equal(nodes.gains[::5], gains[::5])
    np.testing.assert_allclose(nodes.late[live], late[live], atol=1.5e-4)
    np.testing.assert_allclose(nodes.gains[live], gains[live], rtol=0.02)
    assert np.array_equal(found.firing.shots.live, shots.live)


def test_a_calibration_that_is_given_back_gives_the_same_fields():
    rng, both = np.random.default_rng(4), stacks()
    both[1] *= np.exp(rng.normal(0, 0.2, (NODES, 1))) * -2e5
    both = both * np.exp(-S * rng.normal(0, 0.002, (NODES, 1)) + rng.normal(0, 0.2, SHOTS))
    first, _, up = calibrated(both)
    second, _, again = calibrated(both, first)
    for name, values in vars(first.nodes).items():
        np.testing.assert_allclose(getattr(second.nodes, name), values, err_msg=name)
    assert second.water.velocity == first.water.velocity
    assert decibels(again, up) > 40


def test_columns_that_cannot_apply_are_named():
    firing, places = Firing.perfect(np.ones(SHOTS, int)), np.outer(np.arange(NODES), [20.0, 0])
    tidal = replace(firing, lines=replace(firing.lines, tides=np.ones(1)))
    known = Acquisition(Geometry(None, places, places, np.ones(NODES)), SHOTS, 24, frozenset())
    assert not tables.cautions(replace(known, prior=replace(blank(), firing=firing)))
    assert "the tides" in tables.cautions(replace(known, prior=replace(blank(), firing=tidal)))[0]
