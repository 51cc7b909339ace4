"""Bases over several levels, against one level, a dense solve and the true response."""

import numpy as np
import pytest
from reference import decibels, noise

import mdd_dask
from mdd_dask import synthetic
from mdd_dask.backend import linalg
from mdd_dask.deconvolution.methods import nested, problem
from mdd_dask.deconvolution.methods.bases import Cut


@pytest.fixture(scope="module")
def survey():
    return synthetic.ocean_bottom((40, 30), (24, 16), frequencies=[14.0]).load()


@pytest.mark.parametrize("reciprocity", [True, False])
def test_nesting_shrinks_the_core_at_the_same_score(survey, monkeypatch, reciprocity):
    def solved(**options):
        options |= {"damping": 1e-3, "conditioning": False, "reciprocity": reciprocity}
        return mdd_dask.deconvolve(survey["down"], survey["up"], **options).compute()

    dense, flat = solved(method="dense"), solved(method="h2", leaf_size=24)
    monkeypatch.setattr(problem, "_NESTED_FROM", 0)
    deep = solved(method="h2", leaf_size=24)
    assert deep["rank"].item() < 0.7 * flat["rank"].item()
    close = [decibels(each["reflectivity"], dense["reflectivity"]) for each in (deep, flat)]
    assert close[0] > close[1] - 3 > 12
    scores = [decibels(each["reflectivity"], survey["reflectivity"]) for each in (deep, dense)]
    assert scores[0] == pytest.approx(scores[1], abs=0.2)


@pytest.mark.parametrize("seed", range(6))
def test_nested_bases_hold_fields_of_low_rank_exactly(seed):
    rng = np.random.default_rng(seed)
    ranks = rng.integers(0, 9, rng.integers(5, 40)).tolist()
    shared = rng.standard_normal((3, sum(ranks))).astype("f4")
    fields = [np.asfortranarray(noise(rng, 300, 3) @ shared) for _ in range(2)]
    cut = Cut(tol=2e-3, sampled=bool(seed % 2))
    *sides, levels = nested.nest(*map(np.copy, fields), ranks, cut)
    assert sides[0].shape[1] <= 3 * len(levels[-1])
    for side, field in zip(sides, fields, strict=True):
        assert decibels(nested.out_of(side, levels), field) > 50


@pytest.mark.parametrize("size", [5, 384, 401, 1700])
@pytest.mark.parametrize("adjoint", [True, False])
def test_half_a_symmetric_product_gives_all_of_it(size, adjoint):
    b = np.asfortranarray(noise(np.random.default_rng(size), 7, size))
    found = linalg.symmetric_product(b.conj() if adjoint else b.T, b, adjoint)
    assert decibels(found, b.T @ b) > 100
