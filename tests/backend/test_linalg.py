import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import noise
from threadpoolctl import threadpool_info

from mdd_dask import InputError
from mdd_dask.backend import blas, cpu, linalg, threads
from mdd_dask.backend.compiling import compiled
from mdd_dask.deconvolution.solvers import norm
from mdd_dask.deconvolution.solvers.norm import FINE_STEPS, largest_squared

quick = settings(max_examples=150, derandomize=True, deadline=None)
sizes = st.integers(0, 9)
layouts = st.sampled_from(["C", "F", "rows", "columns", "strided", "reversed"])


def matrix(rng, rows, columns, layout, real=False):
    whole = noise(rng, 2 * rows + 1, 2 * columns + 1)
    whole = whole.real.copy() if real else whole
    return {
        "C": whole[:rows, :columns].copy(),
        "F": np.asfortranarray(whole[:rows, :columns]),
        "rows": whole[:rows, :columns],
        "columns": np.asfortranarray(whole)[:rows, :columns],
        "strided": whole[1::2, 1::2],
        "reversed": whole[:rows, :columns][::-1, ::-1],
    }[layout]


@quick
@given(sizes, sizes, sizes, layouts, layouts, st.booleans(), st.booleans())
def test_products_hold_for_any_layout(m, k, n, first, second, a_real, b_real):
    rng = np.random.default_rng(0)
    a, b = matrix(rng, m, k, first, a_real), matrix(rng, k, n, second, b_real)
    np.testing.assert_allclose(linalg.product(a, b), a @ b, atol=1e-4)
    c = matrix(rng, m, n, second, a_real)
    np.testing.assert_allclose(linalg.inner(a, c), a.conj().T @ c, atol=1e-4)
    np.testing.assert_allclose(np.tril(linalg.gram(a)), np.tril(a.conj().T @ a), atol=1e-4)


@quick
@given(sizes, sizes, layouts, layouts)
def test_real_gram_and_dot(m, n, first, second):
    rng = np.random.default_rng(1)
    a, b = matrix(rng, m, n, first), matrix(rng, m, n, second)
    expected = np.tril((a.conj().T @ a).real)
    np.testing.assert_allclose(np.tril(linalg.real_gram(a)), expected, atol=1e-4)
    assert linalg.dot(a, b) == pytest.approx(np.vdot(a, b).real, abs=1e-4)


@quick
@given(sizes, sizes, layouts, layouts, st.booleans())
def test_a_scaled_sum_is_in_place_for_any_layout(m, n, first, second, real):
    rng = np.random.default_rng(4)
    y, x = matrix(rng, m, n, first), matrix(rng, m, n, second, real)
    expected = y - 3 * x
    linalg.add_scaled(y, -3, x)
    np.testing.assert_allclose(y, expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (3, 7), (150, 90), (20, 200)])
def test_decompositions_stay_in_single_precision(shape):
    a = noise(np.random.default_rng(2), *shape)
    u, s, v = linalg.svd(a)
    np.testing.assert_allclose((u * s) @ v, a, atol=1e-3)
    values, vectors = linalg.eigh(linalg.gram(a))
    np.testing.assert_allclose((vectors * values) @ vectors.conj().T, a.conj().T @ a, atol=2e-2)
    assert {u.dtype, vectors.dtype} == {np.dtype("c8")}
    assert largest_squared(a[None], FINE_STEPS)[0] == pytest.approx(s[0] ** 2, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-30, 1e-20, 1e-5, 1, 1e7, 1e18, 1e30])
def test_balance_is_exact_at_any_amplitude(unit):
    a = noise(np.random.default_rng(3), 6, 5) * np.float32(unit)
    b, scale, energy = linalg.balance(a)
    np.testing.assert_array_equal(b.astype(complex) * scale, a)
    assert energy * scale**2 == pytest.approx(np.linalg.norm(a.astype(complex)) ** 2, rel=1e-5)
    assert 1e-8 < energy < 1e12


def test_tasks_never_oversubscribe_the_cores():
    before = [pool["num_threads"] for pool in threadpool_info()]
    lock, running, loads = threading.Lock(), [], []

    def task(tasks):
        with threads.share(4, tasks):
            with lock:
                running.append(threadpool_info()[0]["num_threads"])
            linalg.gram(noise(np.random.default_rng(0), 200, 200))
            with lock:
                loads.append((sum(running), threadpool_info()[0]["num_threads"] * tasks))
                running.pop()

    workers = [threading.Thread(target=task, args=(n,)) for n in [1, 2, 4, 4, 2, 4] * 4]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert len(loads) == 24
    assert all(used <= 4 and offered == 4 for used, offered in loads)
    assert [pool["num_threads"] for pool in threadpool_info()] == before


class Library:
    """A BLAS that keeps its thread count in `place`: one for all threads, or one for each."""

    def __init__(self, place):
        self.place = place

    def get_num_threads(self):
        return getattr(self.place, "count", 8)

    def set_num_threads(self, count):
        self.place.count = count


def test_counts_that_belong_to_a_thread_are_set_and_restored_in_each(monkeypatch):
    libraries = [Library(threading.local()), Library(SimpleNamespace())]
    monkeypatch.setattr(threads, "_blas", lambda: libraries)
    together = threading.Barrier(2, timeout=30)

    def counts(_=None):
        return [library.get_num_threads() for library in libraries]

    def task(_):
        with threads.share(4, 2):
            together.wait()
            inside = counts()
        together.wait()
        return inside, counts()

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(task, range(2))) == [([2, 2], [8, 8])] * 2
    with threads.share(4, 1):
        assert threads.side_by_side(counts, range(6)) == [[1, 1]] * 6
        assert counts() == [4, 4]
        with threads.small_matrices():
            assert threads.side_by_side(counts, range(2)) == [[1, 1]] * 2
            assert counts() == [1, 1]
        assert counts() == [4, 4]
    assert counts() == [8, 8]


@pytest.mark.parametrize("shape", [(150, 90), (90, 150), (100, 100)])
def test_no_workspace_outgrows_the_integers_of_lapack(shape, monkeypatch):
    def checked(name, *arguments):
        assert max(a.size for a in arguments if isinstance(a, np.ndarray) and a.ndim == 1) <= 25000
        blas.lapack(name, *arguments)

    monkeypatch.setattr(cpu, "LARGEST", 25000)
    monkeypatch.setattr(cpu, "lapack", checked)
    a = noise(np.random.default_rng(2), *shape)
    u, s, v = linalg.svd(a)
    np.testing.assert_allclose((u * s) @ v, a, atol=1e-3)
    for b in (a, a.real.copy()):
        values, vectors = linalg.eigh(linalg.gram(b))
        np.testing.assert_allclose((vectors * values) @ vectors.conj().T, b.conj().T @ b, atol=2e-2)
        assert (np.diff(values) >= 0).all()


@pytest.mark.parametrize("size", [0, 1, 2, 30, 150])
@pytest.mark.parametrize("real", [False, True])
def test_vectors_on_demand_are_those_of_the_lowest_values(size, real):
    a = noise(np.random.default_rng(size), 2 * size + 1, size)
    a = a.real.copy() if real else a
    whole = a.conj().T.astype(complex) @ a
    values, first = linalg.eigh_on_demand(linalg.gram(a))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(whole), rtol=1e-4)
    for count in (0, size // 3, size):
        vectors = first(count)
        assert (vectors.shape, vectors.dtype) == ((size, count), a.dtype)
        np.testing.assert_allclose(whole @ vectors, vectors * values[:count], atol=1e-2)
        np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(count), atol=1e-5)


@pytest.mark.parametrize("size", [1, 64, 65, 203])
def test_the_inverse_of_a_positive_matrix_and_its_volume(size):
    a = noise(np.random.default_rng(size), 2 * size, size)
    whole = a.conj().T.astype(complex) @ a
    inverse, volume = linalg.invert_positive(linalg.gram(a))
    np.testing.assert_allclose(inverse @ whole, np.eye(size), atol=1e-4)
    assert volume == pytest.approx(np.linalg.slogdet(whole)[1], abs=1e-3)


@pytest.mark.parametrize("rows", [0, 1, 7])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("real", [False, True])
def test_a_product_fills_some_columns_and_no_others(rows, order, real):
    rng = np.random.default_rng(rows)
    a, b, out = noise(rng, rows, 5), noise(rng, 5, 3), np.ones((rows, 6), "c8", order)
    b = b.real.copy() if real else b
    linalg.product_into(a, b, out[:, 2:5])
    np.testing.assert_allclose(out[:, 2:5], a @ b, atol=1e-5)
    assert (out[:, [0, 1, 5]] == 1).all()


def test_sizes_beyond_32_bits_are_refused():
    with pytest.raises(InputError, match="50000 x 50000"):
        linalg.svd(np.broadcast_to(np.complex64(0), (50000, 50000)))
    with pytest.raises(OverflowError):
        blas.call("sscal", 2**31, 1.0, np.ones(1, "f4"), 1)


@pytest.mark.parametrize("seed", range(5))
def test_only_matrices_below_a_floor_are_said_to_be(seed):
    rng = np.random.default_rng(seed)
    tall, wide = (
        rng.standard_normal((12, n, 2 * m), "f4").view("c8") for n, m in ((40, 9), (9, 30))
    )
    stack = tall @ wide * np.geomspace(1e-14, 1e-12, 12, dtype="f4")[:, None, None]
    largest = np.linalg.norm(stack.astype(complex), 2, axis=(1, 2)) ** 2
    found = norm.exceeds(stack, floor := 0.99 * largest[6])
    assert found[largest > floor].all()
    assert not found[largest < 0.5 * floor].any()


def test_a_trace_is_live_if_any_part_of_any_frequency_is():
    stack = np.zeros((3, 2, 4), "c8")
    stack[0, 0, 0], stack[2, 1, 3], stack[1, 0, 2] = 1j, 1e-40, -0.0
    assert np.argwhere(linalg.live(stack)).tolist() == [[0, 0], [1, 3]]


def test_a_loop_compiles_where_its_code_cannot_be_kept():
    loops = {}
    # Numba finds no folder for a function without a file, as for one in a read-only container.
    exec("def twice(x):\n    return 2 * x", loops)
    assert compiled(loops["twice"])(21) == 42


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("rows", [0, 1, 9])
def test_sums_of_products_are_added_in_place(rows, order):
    rng = np.random.default_rng(rows)
    a, b, start = (rng.standard_normal((n, 10), "f4").view("c8") for n in (rows, rows, 5))
    a, gram, inner = np.asarray(a, order=order), start.copy("F"), start.copy("F")
    gram[np.diag_indices(5)] = inner[np.diag_indices(5)] = start[np.diag_indices(5)] = 1
    linalg.add_gram(gram, a)
    linalg.add_inner(inner, a, b)
    np.testing.assert_allclose(np.tril(gram), np.tril(start + a.conj().T @ a), atol=1e-5)
    np.testing.assert_allclose(inner, start + a.conj().T @ b, atol=1e-5)
    with pytest.raises(ValueError, match="column-major"):
        linalg.add_inner(start, a, b)
