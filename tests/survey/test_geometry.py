"""Neighbours, order and integration weights."""

import numpy as np
import pytest
from rewrites import on_x, to_utm

from mdd_dask.survey import trace_states
from mdd_dask.survey.positions import line_order, match, nearest, sort_order
from mdd_dask.survey.weights import distance_along, edge_taper, integration_weights

AZIMUTHS = [0, 17, 45, 90, 133]


def grid(nx, ny, dx, dy):
    return np.indices((nx, ny)).reshape(2, -1).T * np.array([dx, dy], float)


@pytest.mark.parametrize("degrees", AZIMUTHS)
@pytest.mark.parametrize(
    ("layout", "weight"),
    [
        ((2, 1, 15, 0), 15),
        ((40, 1, 12.5, 0), 12.5),
        ((2, 2, 10, 10), 100),
        ((30, 2, 100, 10), 1000),
        ((9, 7, 20, 30), 600),
        ((40, 4, 25, 400), 10000),
    ],
)
def test_regular_layouts_have_one_weight(layout, weight, degrees):
    points = np.random.default_rng(0).permutation(to_utm(grid(*layout), degrees))
    weights = integration_weights(points)
    assert len(set(weights)) == 1
    assert weights[0] == pytest.approx(weight, 1e-9)


def test_an_uneven_line_in_any_order():
    weights = integration_weights(on_x([30.0, 0, 10, 60, 20, 70, 45]))
    assert weights.tolist() == [12.5, 10, 10, 12.5, 10, 10, 15]


def test_a_wide_gap_is_not_bridged():
    weights = integration_weights(on_x(10.0 * np.r_[0:10, 100:110]))
    assert weights.tolist() == [10] * 9 + [30, 30] + [10] * 9


def test_crooked_and_jittered_lines_get_lengths():
    angles = np.linspace(0, np.pi / 2, 101)
    arc = 1000 * np.column_stack([np.cos(angles), np.sin(angles)])
    assert np.allclose(integration_weights(arc), 5 * np.pi, 1e-3)
    jittered = grid(200, 1, 15, 0) + np.random.default_rng(0).normal(0, [0.5, 2.5], (200, 2))
    assert integration_weights(to_utm(jittered, 70)).mean() == pytest.approx(15, 0.01)


@pytest.mark.parametrize("degrees", AZIMUTHS)
@pytest.mark.parametrize(("count", "step", "scatter"), [(61, 20, 25), (61, 20, 60), (300, 6, 25)])
def test_a_scattered_line_is_a_line(count, step, scatter, degrees):
    points = grid(count, 1, step, 0)
    points[:, 1] = np.random.default_rng(degrees).uniform(-scatter, scatter, count)
    points = to_utm(points, degrees)
    assert np.allclose(integration_weights(points), step, 0.1)
    assert np.ptp(distance_along(points)) == pytest.approx(step * (count - 1), 0.005)


@pytest.mark.parametrize("jitter", [0, 1])
@pytest.mark.parametrize("stagger", [0, 0.5])
@pytest.mark.parametrize("layout", [(60, 2, 25, 50), (40, 3, 25, 40), (8, 2, 20, 40), (4, 4, 9, 9)])
def test_cables_and_small_grids_are_areas(layout, stagger, jitter):
    points = grid(*layout)
    points[:, 0] += stagger * layout[2] * (points[:, 1] / layout[3] % 2)
    points += np.random.default_rng(0).normal(0, jitter, points.shape)
    assert line_order(to_utm(points, 30)) is None
    assert distance_along(points) is None


@pytest.mark.parametrize("stagger", [0, 25])
def test_loosely_laid_cables_are_an_area(stagger):
    points = grid(60, 2, 50, 40) + np.random.default_rng(0).normal(0, 7, (120, 2))
    points[::2, 0] += stagger
    assert line_order(points) is None


@pytest.mark.parametrize("noise", [0, 0.5, 3])
@pytest.mark.parametrize("dip", [0, 10, 30])
def test_a_line_is_measured_along_the_seabed_but_not_its_noise(dip, noise):
    rng = np.random.default_rng(0)
    along = rng.permutation(15.0 * np.arange(80))
    points = to_utm(on_x(along * np.cos(np.radians(dip))), 40)
    depths = 100 + along * np.sin(np.radians(dip)) + rng.normal(0, noise, 80)
    assert np.allclose(integration_weights(points, depths), 15, 0.01)
    assert np.allclose(distance_along(points, depths), along, 0.005)
    if not dip:
        assert np.array_equal(integration_weights(points, depths), integration_weights(points))


def test_a_hilly_seabed_is_followed():
    x = 10.0 * np.arange(100)
    depths = 200 + 20 * np.sin(x / 40)
    length = np.hypot(10, np.diff(depths)).sum()
    assert distance_along(on_x(x), depths)[-1] == pytest.approx(length, 1e-3)


def test_neighbours_share_the_area_of_a_lost_receiver():
    weights = integration_weights(np.delete(grid(7, 7, 10, 10), 24, axis=0))
    assert sorted(weights.round(6)) == [100] * 44 + [125] * 4


def test_no_receiver_stands_for_a_bay_or_for_far_ground():
    points = grid(30, 30, 10, 10)
    points = np.vstack([points[(points < 100).any(axis=1)], [[5000, 5000]]])
    weights = integration_weights(points)
    assert np.median(weights) == pytest.approx(100)
    assert weights.max() < 300
    assert weights.sum() == pytest.approx(100 * len(points), 0.02)


def test_scattered_receivers_integrate_a_smooth_function():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.uniform(-500, 500, (900, 2)), rng.uniform(-150, 150, (900, 2))])
    weights = integration_weights(points)
    assert weights.min() > 0
    assert weights.sum() == pytest.approx(1e6, 0.1)
    bell = np.exp(-np.sum(points**2, axis=1) / (2 * 120**2))
    assert weights @ bell == pytest.approx(2 * np.pi * 120**2, 0.02)


def test_the_taper_of_a_grid_rises_from_its_edges():
    taper = edge_taper(to_utm(grid(9, 9, 10, 10), 30), 25).reshape(9, 9)
    assert np.allclose(taper[2:-2, 2:-2], 1)
    assert np.allclose([taper[0], taper[-1], taper[:, 0]], np.sin(np.pi / 10) ** 2)


@pytest.mark.parametrize("width", [0, 3, 1000])
def test_nearest_agrees_with_trying_all(width):
    points, targets = np.random.default_rng(0).uniform(0, [1000, width], (2, 200, 2))
    distances = np.linalg.norm(points[:, None] - targets, axis=2)
    assert np.array_equal(nearest(points, targets)[1], distances.argmin(axis=1))
    own = np.linalg.norm(points[:, None] - points, axis=2) + np.diag([np.inf] * 200)
    assert np.allclose(nearest(points)[0], own.min(axis=1))


def test_matching_is_one_to_one_and_within_the_tolerance():
    points, targets = on_x([0.0, 10, 11, 20, 30, 40]), on_x([40.0, 24, 10.9, 0.5])
    assert match(points, targets, None).tolist() == [3, -1, 2, -1, -1, 0]
    assert match(points, targets, 4.5).tolist() == [3, -1, 2, 1, -1, 0]


@pytest.mark.parametrize("degrees", [0, 60, 90, 91, -60])
def test_lines_are_sorted_eastward_or_northward(degrees):
    assert sort_order(to_utm(on_x([20.0, 0, 30, 10]), degrees)).tolist() == [1, 3, 0, 2]


@pytest.mark.parametrize("state", range(4))
def test_one_state_spread_over_a_table_counts_as_the_table_does(state):
    spread = np.broadcast_to(np.int8(state), (5, 3))
    for states in (spread, spread.copy()):
        assert trace_states.count(states, trace_states.ABSENT) == 15 * (state == 1)
        gathers = [trace_states.left_out(states, axis) for axis in (0, 1)]
        assert gathers == [3 * (state == 3), 5 * (state == 3)]
