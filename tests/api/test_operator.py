"""`operator` against sums in time, its own adjoint, and PyLops."""

import numpy as np
import pylops
import pytest
from reference import decibels, labelled, spectra, spike_survey
from scipy.sparse.linalg import LinearOperator, lsqr

import mdd_dask
from mdd_dask import BudgetError, InputError, synthetic

SAMPLING = {"dt": 0.004, "dr": 12.5}


def test_it_gives_the_sums_in_time_and_a_solver_undoes_it():
    down, up, response = spike_survey(samples=32)
    operator = mdd_dask.operator(down, **SAMPLING)
    assert isinstance(operator, LinearOperator)
    assert (operator.dims, operator.dimsd) == (response.shape, up.shape)
    assert decibels(operator @ response.ravel(), up.ravel()) > 100
    assert decibels(lsqr(operator, up.ravel(), iter_lim=60)[0], response.ravel()) > 25


@pytest.mark.parametrize("seed", range(8))
def test_dot_test(seed):
    rng = np.random.default_rng(seed)
    down = rng.standard_normal(rng.integers(2, 14, 3)).astype("f4")
    samples = int(rng.integers(1, 30))
    options = [{}, {"rank": 1}, {"fmax": 70}, {"nfft": 30 + seed // 4}][seed % 4]
    operator = mdd_dask.operator(
        down, samples=samples, virtual_sources=1 + seed % 3, dtype="float64", **SAMPLING, **options
    )
    x, y = (rng.standard_normal(size) for size in operator.shape[::-1])
    assert y @ (operator @ x) == pytest.approx(x @ (operator.H @ y), rel=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_pylops_takes_it_and_its_own_agrees():
    down, _, _ = spike_survey(samples=32)
    ours = pylops.aslinearoperator(mdd_dask.operator(down, nfft=32, dtype=np.float64, **SAMPLING))
    assert pylops.utils.dottest(ours, rtol=1e-5)
    kernel = np.fft.rfft(down).transpose(2, 0, 1) / np.sqrt(32)
    theirs = pylops.waveeqprocessing.MDC(kernel, 32, 9, twosided=False, **SAMPLING)
    model = np.random.default_rng(0).standard_normal(ours.dims)
    expected = (theirs @ model.transpose(2, 0, 1).ravel()).reshape(32, 30, 9).transpose(1, 2, 0)
    chained = ours @ pylops.Diagonal(np.full(ours.dims, 2.0))
    assert decibels(chained @ model, 2 * expected) > 100


def test_waves_are_compressed_within_the_tolerance():
    survey = synthetic.ocean_bottom(61, 51, spacing=10, samples=100, dt=0.008).load()
    operator, response = mdd_dask.operator(survey["down"]), survey["reflectivity"]
    expected = mdd_dask.convolve(survey["down"], response).values
    assert decibels(operator @ response.values.ravel(), expected.ravel()) > 45
    assert operator.nbytes < 0.6 * mdd_dask.operator(survey["down"], tol=0).nbytes


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"dtype": "complex64"}, InputError, "float32 or float64"),
        ({"nfft": 5}, InputError, "shorter"),
        ({"rank": 2, "tol": 0.1}, InputError, "only one"),
        ({"twosided": True}, InputError, "keyword of PyLops"),
        ({"memory": "100MB"}, BudgetError, "needs about"),
    ],
)
def test_refusals(options, error, cause):
    with pytest.raises(error, match=cause):
        mdd_dask.operator(labelled(spike_survey(samples=32)[0]), **options)


def test_spectra_are_refused():
    with pytest.raises(InputError, match="in time"):
        mdd_dask.operator(spectra(np.ones((4, 3, 2), "c8")))
