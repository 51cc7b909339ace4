"""Dot tests of every operator, and LSQR against SciPy's."""

import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import decibels, dense_solve, noise

from mdd_dask.deconvolution.methods import lr, time_domain
from mdd_dask.deconvolution.solvers.block_sparse import Pattern, masked_operator
from mdd_dask.deconvolution.solvers.lsqr import constrained, lsqr, matrix_operator, symmetric
from mdd_dask.survey import clusters
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import Geometry

quick = settings(max_examples=40, derandomize=True, deadline=None)


def dot_test(operator, x, y):
    image = operator.forward(x)
    mismatch = np.vdot(y, image).real - np.vdot(operator.adjoint(y), x).real
    assert abs(mismatch) <= 1e-5 * np.linalg.norm(image) * np.linalg.norm(y)


def test_matrix_operators():
    rng = np.random.default_rng(0)
    w, x, y = noise(rng, 11, 7), noise(rng, 7, 7), noise(rng, 11, 7)
    dot_test(matrix_operator(w), x, y)
    dot_test(constrained(matrix_operator(w), symmetric), x, y)
    dot_test(lr.symmetric_operator(w, noise(rng, 7, 3)), noise(rng, 7, 3), y)


@pytest.mark.parametrize("velocity", [None, 1500.0])
@pytest.mark.parametrize(("nfft", "bins"), [(40, range(21)), (45, range(23)), (40, range(3, 12))])
def test_time_operator(velocity, nfft, bins):
    rng = np.random.default_rng(1)
    sampling = Sampling(np.fft.rfftfreq(nfft, 0.004), bins, 0.004, nfft, 6, 30)
    points = np.column_stack([20.0 * np.arange(5), np.zeros(5)])
    window = time_domain.Window(sampling, Geometry(None, points, points, np.ones(5)), velocity)
    operator = time_domain.windowed_operator(noise(rng, len(bins), 5, 8), window)
    x, y = noise(rng, len(bins), 5, 5), noise(rng, len(bins), 5, 8)
    dot_test(operator, x, y)
    dot_test(constrained(operator, symmetric), x, y)


def random_packed(rng, pattern):
    packed = noise(rng, pattern.size)
    pattern.unpack(packed)[1][:, : pattern.rank[0], : pattern.rank[1]] = 0
    return packed


@quick
@given(*[st.integers(1, 4)] * 4, *[st.integers(0, 3)] * 2, st.integers(0, 999))
def test_masked_product_is_the_dense_one_masked(rows, columns, q, r, u, t, seed):
    rng = np.random.default_rng(seed)
    near = rng.random((columns, columns)) < 0.3
    data = Pattern(rng.random((rows, columns)) < 0.5, (q, r), (q + u, r + t))
    model = Pattern(near | near.T | np.eye(columns, dtype=bool), (r, r), (r + t, r + t))
    a, x, y = (random_packed(rng, pattern) for pattern in (data, model, data))
    operator = masked_operator(a, data, model)
    expected = (data.expand(a) @ model.expand(x)) * (data.expand(y) != 0)
    np.testing.assert_allclose(data.expand(operator.forward(x)), expected, atol=1e-4)
    np.testing.assert_array_equal(model.expand(model.transpose(x)), model.expand(x).T)
    dot_test(operator, x, y)


@pytest.mark.parametrize("iterations", [1, 3, 6])
def test_lsqr_follows_scipy(iterations):
    rng = np.random.default_rng(2)
    w, b = noise(rng, 30, 20), noise(rng, 30, 1)
    outcome = lsqr(matrix_operator(w), b, 4.0, iterations)
    theirs = scipy.sparse.linalg.lsqr(w.astype(complex), b[:, 0], 2.0, 0, 0, iter_lim=iterations)
    assert decibels(outcome.value[:, 0], theirs[0]) > 80
    assert len(outcome.history) == iterations
    assert outcome.misfit == pytest.approx(np.linalg.norm(w @ outcome.value - b) ** 2, rel=1e-4)


def test_lsqr_reaches_the_same_answer_from_any_start():
    rng = np.random.default_rng(3)
    w, b = noise(rng, 30, 12), noise(rng, 30, 4)
    outcome = lsqr(matrix_operator(w), b, 9.0, 200, start=noise(rng, 12, 4))
    assert decibels(outcome.value, dense_solve(w, b, 9.0, False)) > 80
    assert len(outcome.history) < 200
    assert not lsqr(matrix_operator(w), 0 * b, 9.0, 5).value.any()


@quick
@given(st.integers(1, 200), st.integers(1, 50), st.integers(0, 999))
def test_clusters_partition_the_points_whatever_their_order(count, leaf, seed):
    rng = np.random.default_rng(seed)
    points, order = rng.random((count, 2)) * [900, 300], rng.permutation(count)
    found = clusters.split(points, leaf)
    assert sorted(np.concatenate(found)) == list(range(count))
    assert max(map(len, found)) <= leaf
    shuffled = clusters.split(points[order], leaf)
    np.testing.assert_array_equal(clusters.labels(shuffled), clusters.labels(found)[order])
