"""The pieces of a solve over the shots, against plane waves and plain sums."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from reference import decibels

from mdd_dask.carpet import gathers, leaks
from mdd_dask.carpet.deconvolution import Slice
from mdd_dask.carpet.layout import Layout
from mdd_dask.carpet.patch import Patch
from mdd_dask.carpet.shots import Shots
from mdd_dask.carpet.waves import Waves
from mdd_dask.conditioning.spread import Spread


def lattice(counts, steps):
    return np.indices(counts).reshape(2, -1).T * np.array(steps, float)


def random(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


@pytest.fixture
def patch():
    shots = Shots(Spread.of(lattice((21, 19), (40, 40))))
    places = 200 + lattice((3, 3), (170, 150))
    whole = {"own": np.arange(9), "scale": np.eye(2) / 160, "reach": 1e4}
    return replace(Patch.of(shots, np.arange(9), places), **whole)


@pytest.mark.parametrize("seed", range(4))
def test_uneven_shots_go_to_the_grid_and_back(seed):
    rng = np.random.default_rng(seed)
    places = lattice((30, 22), (25, 40)) + rng.normal(0, 4, (660, 2))
    turn = np.exp(1j * rng.uniform(0, 1.5))
    on_map = (places @ [1, 1j] * turn + 5e5)[rng.random(660) > 0.1]
    shots = Shots.of(Spread.of(np.column_stack([on_map.real, on_map.imag])))
    assert shots.steps.prod() == pytest.approx(25 * 40, rel=0.12)
    assert shots.steps.max() == pytest.approx(40, rel=0.01)
    vectors = rng.uniform(-0.03, 0.03, (5, 2))
    field, even = (np.exp(1j * vectors @ p.T) for p in (shots.places, shots.cells * shots.steps))
    moved = shots.to_grid(field.astype("c8"), 0.045 * shots.steps / np.pi)
    within = shots.taper[tuple(shots.cells.T)] == 1
    assert decibels(moved[:, within], even[:, within]) > 35
    assert decibels(shots.from_grid(even.astype("c8"), 0.045 * shots.steps / np.pi), field) > 30


@pytest.mark.parametrize("shape", [(24,), (15, 20)])
def test_the_transforms_are_a_sum_of_plane_waves(shape):
    waves = Waves(shape, np.full(len(shape), 30.0), 0.06 - 1e-4j)
    spectra = random(np.random.default_rng(0), 3, len(waves))
    points = 30.0 * np.indices(shape).reshape(len(shape), -1).T
    expected = spectra @ np.exp(1j * waves.vectors @ points.T) / waves.lengths.prod()
    level = np.zeros(len(points)), np.zeros(len(shape))
    assert decibels(waves.boxes(spectra).reshape(3, -1), expected) > 100
    assert decibels(waves.sampled(spectra, points, *level).T, expected) > 90
    assert decibels(waves.spectra(waves.boxes(spectra)), spectra) > 100


def test_the_steps_reach_a_dense_solve(patch):
    rng = np.random.default_rng(0)
    waves = Waves(patch.shape, patch.shots.steps, 0.02 - 1e-4j)
    own = 1 + 0.15 * random(rng, 9, 1) + 0.05 * random(rng, 9, len(waves))
    down = (own * np.exp(-1j * patch.places @ waves.vectors.T)).astype("c8")
    each = Slice(down, up := random(rng, 9, len(waves)), patch, waves)
    # W, as the sum over the cells of the box of the interpolated down times a plane wave.
    points = each._cells[1]
    phases = np.exp(1j * points @ waves.vectors.T)
    matrix = ((patch.shares(points) @ own) / phases).T @ phases / len(points)
    estimates = list(islice(each.estimates(0.0), 13))
    assert decibels(estimates[0].response, waves.fade * up / own) > 80
    assert decibels(estimates[-1].up, estimates[-1].response @ matrix.T) > 80
    for j in range(9):
        inverse = waves.fade / own[j]
        system = np.eye(len(waves)) + inverse[:, None] * (matrix - np.diag(own[j]))
        assert decibels(estimates[-1].response[j], np.linalg.solve(system, inverse * up[j])) > 50


def test_a_gather_goes_on_as_those_of_other_nodes_do(patch):
    waves = Waves(patch.shape, patch.shots.steps, 0.04 - 1e-4j)
    offsets = patch.shots.places - patch.places[:, None]
    field = np.exp(-np.square(offsets).sum(axis=2) / (2 * 200**2)).astype("c8")
    bell = 2 * np.pi * 200**2 * np.exp(-np.square(200 * waves.vectors).sum(axis=1) / 2)
    expected = bell * np.exp(-1j * patch.places @ waves.vectors.T)
    cut, extended = (gathers.transformed([field], patch, waves, on)[0] for on in (False, True))
    assert decibels(extended, expected) > max(22, decibels(cut, expected) + 10)


def test_shear_is_told_from_an_even_response(patch):
    waves, rng = Waves(patch.shape, patch.shots.steps, 0.04 - 1e-4j), np.random.default_rng(1)
    down = random(rng, 4, len(waves))
    up = down * 0.3 * np.cos(40 * np.linalg.norm(waves.vectors, axis=1))
    p, vz = (down + up).astype("c8"), ((down - up) / waves.secants).astype("c8")
    leaky = vz + p * (0.2 * random(rng, 4, 2) @ waves.vectors.T / 0.04).astype("c8")
    assert decibels(leaky, vz) < 15
    assert decibels(leaks.without_shear(p, leaky, p, waves), vz) > 35


def test_patches_hold_each_node_once_and_stay_small():
    shots = Shots(Spread.of(lattice((120, 120), (37.5, 37.5))))
    layout = Layout(shots, 200 + lattice((20, 20), (200, 200)))
    assert sorted(np.concatenate(layout.groups)) == list(range(400))
    for own, read in zip(layout.groups, layout.reads, strict=True):
        assert set(own) < set(read)
        assert len(read) < 90
