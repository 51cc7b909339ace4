"""Each piece of conditioning against an answer that it had no part in."""

import numpy as np
import pytest
import scipy.integrate
from reference import decibels

from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.preprocessing.corrections.gains import Roughness
from mdd_dask.preprocessing.editing import outliers, patch_loops, scattered, smoothest
from mdd_dask.preprocessing.editing.gaps import Filler
from mdd_dask.preprocessing.examination import examined
from mdd_dask.preprocessing.kriging import plain
from mdd_dask.preprocessing.kriging.plain import SpatialCovariance
from mdd_dask.preprocessing.kriging.prediction import Plain, Predictor
from mdd_dask.preprocessing.regularisation import virtual_nodes
from mdd_dask.preprocessing.traces import drift, short_records
from mdd_dask.survey.grid import Grid
from mdd_dask.survey.spread import Spread, plane, reach_of
from mdd_dask.survey.strips import strip

HERTZ, STEP, SLOWNESS = 15.0, 20.0, 1 / 1500
K = 2 * np.pi * HERTZ * SLOWNESS
SINES = np.linspace(-0.8, 0.8, 33)


def lattice(*counts):
    return STEP * np.stack(np.indices(counts), axis=-1).reshape(-1, len(counts))


def side(points):
    return SpatialCovariance(points, STEP, SLOWNESS)


def waves(points):
    """Return (wave, point) plane waves, which on an area come from all directions."""
    azimuths = np.arange(len(SINES)) * (points.shape[1] - 1)
    directions = np.column_stack([np.cos(azimuths), np.sin(azimuths)]) * SINES[:, None]
    return np.asfortranarray(np.exp(1j * K * directions @ plane(points).T), np.complex64)


@pytest.mark.parametrize("axes", [1, 2])
def test_the_covariance_is_the_mean_of_plane_waves(axes):
    def mean(d):
        if axes == 1:
            return scipy.integrate.quad(lambda k: np.cos(k * d), 0, K)[0] / K
        disc = scipy.integrate.dblquad(lambda k, a: k * np.cos(k * d * np.cos(a)), 0, np.pi, 0, K)
        return 2 * disc[0] / (np.pi * K**2)

    points = np.array([0, 7.0, 45, 160])[:, None] * np.ones(axes) / np.sqrt(axes)
    found = plain.covariance(points[:1], points, K)[0]
    np.testing.assert_allclose(found, [mean(d) for d in (0, 7, 45, 160)], atol=1e-6)


def test_the_fill_equals_a_dense_solve():
    shots, receivers, nu = side(lattice(24)), side(lattice(18)), 1e-3
    truth = waves(shots.points).T @ waves(receivers.points)
    absent = np.random.default_rng(0).random(truth.shape) < 0.25
    along, across = (each.roughness(HERTZ, nu).astype(float) for each in (shots, receivers))
    whole = np.kron(along, np.eye(18)) + np.kron(np.eye(24), across)
    gaps, field = absent.ravel(), np.asfortranarray(truth * ~absent)
    expected = np.linalg.solve(whole[gaps][:, gaps], -whole[gaps] @ field.ravel())
    Filler(absent, shots, receivers, np.array([STEP]), nu)(field, HERTZ, 1.0)
    assert decibels(field[absent], expected) > 35
    assert decibels(field[absent], truth[absent]) > 20
    np.testing.assert_array_equal(field[~absent], truth[~absent])


@pytest.mark.parametrize("counts", [(40,), (600,), (14, 12)])
def test_uneven_receivers_predict_plane_waves_on_a_grid(counts):
    even = lattice(*counts)
    uneven = even + np.random.default_rng(0).uniform(-7, 7, even.shape)
    out = np.empty_like(waves(even))
    steps, model = np.full(len(counts), STEP), Plain(side(uneven), even, [waves(uneven)])
    Predictor(uneven, even, steps, reach_of(steps))(model, [waves(uneven)], HERTZ, [out], False)
    assert decibels(out, waves(even)) > 40


@pytest.mark.parametrize("counts", [(40,), (16, 14)])
def test_taps_interpolate_plane_waves(counts):
    grid = Grid.over(Spread.of(plane(lattice(*counts))))
    wanted = grid.points.mean(axis=0) + np.random.default_rng(0).uniform(-40, 40, (9, len(counts)))
    assert decibels(waves(grid.points) @ grid.taps(wanted).matrix(len(grid)), waves(wanted)) > 40


def test_virtual_nodes_are_exact_over_flat_ground():
    def gathers(nodes):
        return np.exp(-np.square((shots[:, :1] - nodes[:, 0]) / 90)).astype(np.complex64, order="F")

    shots, nodes = plane(lattice(90)), plane(np.array([[600.0], [810], [1100]]))
    wanted = plane(np.linspace(600, 1100, 12)[:, None])
    mix = virtual_nodes.mixing(nodes[:, :1], wanted[:, :1])
    borrower = virtual_nodes.ReceiverInterpolator(
        Spread.of(shots), side(shots[:, :1]), nodes, wanted, mix
    )
    assert decibels(borrower(gathers(nodes), HERTZ), gathers(wanted)) > 60


def test_virtual_nodes_do_not_ring_at_the_last_shots():
    def gathers(nodes):
        return np.exp(0.5j * K * (shots[:, :1] - nodes[:, 0])).astype(np.complex64, order="F")

    shots, nodes, wanted = (
        plane(x) for x in (lattice(50), lattice(20) * 2.5, lattice(19) * 2.5 + 23)
    )
    mix = virtual_nodes.mixing(nodes[:, :1], wanted[:, :1])
    borrower = virtual_nodes.ReceiverInterpolator(
        Spread.of(shots), side(shots[:, :1]), nodes, wanted, mix
    )
    assert decibels(borrower(gathers(nodes), HERTZ), borrower.taper * gathers(wanted)) > 40


def test_polarities_and_gains_undo_those_of_the_receivers():
    points, signs = lattice(40), np.where(np.isin(np.arange(40), [0, 11, 12, 30]), -1, 1)
    gains = 1 + 0.1 * (-1) ** np.arange(40)

    def rough(factors):
        return Roughness.of({HERTZ: (waves(points) * factors).astype(np.complex64)}, side(points))

    np.testing.assert_array_equal(rough(signs).polarities(), signs)
    # Smooth changes of gain are hard to see, most of all at the ends.
    assert np.abs(np.diff(rough(gains).gains() * gains))[3:-3].max() < 0.04
    np.testing.assert_array_equal(rough(1).gains(), 1)


def test_a_turned_area_finds_its_lattice():
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    positions = (lattice(12, 5) * [1, 3]) @ turn + [5e5, 6e6]
    spread = Spread.of(positions)
    np.testing.assert_allclose(np.sort(spread.steps), [20, 60], rtol=1e-6)
    np.testing.assert_allclose(spread.on_map(spread.points), positions, rtol=0, atol=1e-4)


@pytest.mark.parametrize(("counts", "again"), [((12, 5), 12), ((12,), 12), ((12,), 1)])
def test_shots_that_were_fired_again_keep_the_lattice(counts, again):
    once = plane(lattice(*counts))
    spread = Spread.of(positions := np.vstack([once, once[:again]]))
    np.testing.assert_allclose(spread.steps, STEP)
    np.testing.assert_allclose(spread.on_map(spread.points), positions, atol=1e-6)
    assert sorted(spread.rank) == list(range(len(positions)))
    np.testing.assert_array_equal(strip(positions, 9), strip(once, 9))


def arrivals(*seconds):
    lags = np.arange(300) * 0.008 - np.linspace(0, 0.2, 30)[:, None]
    phases = [(np.pi * 15 * (lags - each)) ** 2 for each in seconds]
    return sum((1 - 2 * phase) * np.exp(-phase) for phase in phases).astype(np.float32)


def test_drift_is_removed_only_where_there_is_some():
    clean = arrivals(0.5, 1.1)
    swell = np.sin(np.linspace(0, 6, 300) + np.arange(30)[:, None]).astype(np.float32)
    assert drift.choose(clean) == 0
    assert decibels(drift.remove(clean + swell, drift.choose(clean + swell)), clean) > 25


def test_swell_is_found_in_a_short_record():
    rng, time = np.random.default_rng(0), 0.018 * np.arange(78)
    phases = np.square(np.pi * 7 * (time - rng.uniform(0.3, 0.8, (200, 1))))
    clean = ((1 - 2 * phases) * np.exp(-phases)).astype("f4")
    swell = np.cos(rng.uniform(0.6, 3.8, (200, 1)) * time + rng.uniform(0, 7, (200, 1)))
    assert drift.choose(clean) == 0
    both = clean + swell.astype("f4")
    assert decibels(drift.remove(both, drift.choose(both)), clean) > 18


def test_only_records_that_end_in_signal_are_damped():
    white = 0.1 * np.random.default_rng(0).standard_normal((30, 300))
    assert short_records.choose(arrivals(0.5, 1.1), 0.008) == 0
    assert short_records.choose(arrivals(0.5, 1.1) + white, 0.008) == 0
    assert short_records.choose(arrivals(0.5, 1.1, 2.2), 0.008) > 0


def test_frequencies_are_examined_where_the_signal_is():
    power = np.zeros(100)
    power[20:80] = 1
    assert examined(power).tolist() == [24, 34, 44, 54, 64, 74]
    assert examined(power[:23]).tolist() == [20, 21, 22]


def test_a_step_acts_on_a_clear_gain_in_any_unit():
    for unit in (1e-20, 1.0, 1e20):
        assert improves_fit(unit * np.ones(2), unit * np.array([0.5, 1.1]))
        assert not improves_fit(unit, 0.95 * unit)


def test_a_spike_among_many_shots_is_found():
    shots, points = lattice(40, 30), lattice(9, 8)
    field = np.asfortranarray(waves(shots).T @ waves(points).conj() / 4)
    recorded, sides = np.ones(field.shape, bool), (side(shots), side(points))
    sides = *sides, tuple(map(np.arange, field.shape))
    assert not outliers.find({HERTZ: field}, recorded, *sides).any()
    field[700, 30] += 20
    assert np.argwhere(outliers.find({HERTZ: field}, recorded, *sides)).tolist() == [[700, 30]]


@pytest.mark.parametrize("sides", ["shots", "receivers", "both"])
@pytest.mark.parametrize("sparse", [0, 1])
def test_scattered_gaps_get_the_values_of_a_dense_solve(sides, sparse, monkeypatch):
    monkeypatch.setattr(smoothest, "_SPARSE", sparse)
    rng = np.random.default_rng(0)
    block = rng.standard_normal((23, 34), "f4").view("c8")
    along, across = (side(lattice(n)).roughness(HERTZ, 0.1) for n in block.shape)
    along, across = along * (sides != "receivers"), across * (sides != "shots")
    absent = rng.random(block.shape) < 0.15
    block[absent] = 0
    given = [each if each.any() else None for each in (along, across)]
    found = smoothest.smoothest(block, smoothest.Places(*np.nonzero(absent)), *given, 1e-12)
    whole = (np.kron(along, np.eye(17)) + np.kron(np.eye(23), across))[absent.ravel()]
    assert decibels(found, np.linalg.solve(whole[:, absent.ravel()], -whole @ block.ravel())) > 80


@pytest.mark.parametrize("seed", range(3))
def test_the_gaps_of_each_pair_of_patches_get_the_values_of_a_dense_solve(seed):
    rng = np.random.default_rng(seed)
    field = rng.standard_normal((17, 46), "f4").view("c8")
    absent = rng.random(field.shape) < 0.2
    absent[3] = True
    field[absent] = 0
    sides, wholes = [], []
    for count, size in ((23, 9), (17, 7)):
        members, edges = rng.permutation(count), np.append(np.arange(0, count, size), count)
        rough, whole = np.zeros((len(edges) - 1, size, size), "f4"), np.zeros((count, count))
        for own, group in zip(rough, np.split(members, edges[1:-1]), strict=True):
            part = side(lattice(len(group))).roughness(HERTZ, 0.1)
            own[: len(group), : len(group)] = whole[np.ix_(group, group)] = part
        sides.append((members, edges, rough))
        wholes.append(whole)
    whole = (np.kron(wholes[1], np.eye(23)) + np.kron(np.eye(17), wholes[0]))[absent.ravel()]
    expected = field.copy()
    expected[absent] = np.linalg.solve(whole[:, absent.ravel()], -whole @ field.ravel())
    patch_loops.fill(field, absent, *sides, 1e-12)
    assert decibels(field, expected) > 80


@pytest.mark.parametrize("seed", range(4))
def test_sums_of_shots_show_what_checking_each_shows(seed, monkeypatch):
    rng, shots, receivers = np.random.default_rng(seed), lattice(1503), lattice(48)
    field = np.asfortranarray(waves(shots).T @ waves(receivers)[rng.permutation(33)]) / 6
    field += 0.01 * rng.standard_normal((1503, 96), "f4").view("c8")
    # Neighbours in one sum, with errors that are equal or opposite, and the last shot.
    rows = np.array([400, 403, 800, 801, 1502, *rng.integers(900, 1400, 3)])
    columns = np.array([9, 9, 30, 30, 20, *rng.integers(3, 45, 3)])
    field[rows, columns] += [3, 3, 3, -3, 3, 3, 3j, -3]
    ranks = np.arange(1503), np.arange(48)
    checked = outliers._worth_checking({HERTZ: field}, side(receivers), ranks[0])
    assert set(rows) <= set(checked)
    assert len(checked) < 500
    how = {HERTZ: field}, np.ones(field.shape, bool), side(shots), side(receivers), ranks
    found = outliers.find(*how)
    monkeypatch.setattr(outliers, "_worth_checking", lambda *_: ranks[0])
    np.testing.assert_array_equal(found, outliers.find(*how))
    assert found[rows, columns].sum() >= 6


@pytest.mark.parametrize(("hertz", "least"), [(15.0, 40), (31.0, 15)])
def test_scattered_gaps_and_a_dead_receiver_of_an_area_are_filled(hertz, least, monkeypatch):
    monkeypatch.setattr(scattered, "_FEWEST", 0)
    shots, receivers = lattice(24, 20), lattice(19, 17)
    down, across = (waves(points * hertz / HERTZ) for points in (shots, receivers))
    truth = np.asfortranarray(down.T @ across[::-1])
    absent = np.random.default_rng(0).random(truth.shape) < 0.05
    absent[:, 160] = True
    filler = Filler(absent, side(shots), side(receivers), np.full(2, STEP), 1e-4)
    # Only the dead receiver needs the large tiles.
    assert np.flatnonzero(filler.scattered.crowded.any(axis=0)).tolist() == [160]
    for factor in (1, 1e-12j):
        field = np.asfortranarray(truth * ~absent * np.complex64(factor))
        filler(field, hertz, 1.0)
        field /= np.complex64(factor)
        assert decibels(field[absent], truth[absent]) > least
        assert decibels(field[:, 160], truth[:, 160]) > least
        assert decibels(field[~absent], truth[~absent]) > 120
