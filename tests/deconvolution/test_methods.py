"""Every method against a plain dense solve, and the degenerate cases."""

import itertools

import numpy as np
import pytest
from reference import band_solve, causal, decibels, noise, spectra, spike_survey

import mdd_dask
from mdd_dask import InputError, MddWarning, synthetic

FORMS = {
    "dense": {"method": "dense"},
    "lr": {"method": "lr", "tol": 0},
    "usv": {"method": "usv", "tol": 0},
    "usv upgoing": {"method": "usv", "tol": 0, "basis": "upgoing"},
    "h2": {"method": "h2", "tol": 0, "leaf_size": 5},
    "h2 upgoing": {"method": "h2", "tol": 0, "leaf_size": 5, "basis": "upgoing"},
    "h2 all near": {"method": "h2", "rank": 2, "leaf_size": 5, "near": 1e4},
    "h2 some near": {"method": "h2", "rank": 5, "leaf_size": 5, "near": 60},
    "h2 near upgoing": {"method": "h2", "rank": 5, "leaf_size": 5, "near": 60, "basis": "upgoing"},
}


def fields(sources=23, receivers=13, seed=0):
    rng = np.random.default_rng(seed)
    return spectra(noise(rng, sources, receivers, 3)), spectra(noise(rng, sources, receivers, 3))


def solved(down, up, **options):
    return mdd_dask.deconvolve(down, up, **options).compute()


@pytest.mark.parametrize(
    ("form", "solver", "reciprocity"),
    list(itertools.product(FORMS, ["direct", "lsqr"], [True, False])),
)
def test_methods_match_a_dense_solve(form, solver, reciprocity):
    # The published usv keeps only the range of B, which is everything when B is square.
    down, up = fields(sources=13 if form == "usv upgoing" else 23)
    options = FORMS[form] | {"solver": solver, "reciprocity": reciprocity, "damping": 1e-2}
    options |= {"iterations": 300} if solver == "lsqr" else {}
    if solver == "direct" and ("near" in options or (form == "lr" and reciprocity)):
        with pytest.raises(InputError, match="no closed form"):
            solved(down, up, **options)
        return
    result = solved(down, up, **options)
    expected = band_solve(down, up, 10.0, 1e-2, reciprocity)
    assert decibels(result["reflectivity"], expected) > 70
    misfit = np.einsum("sif,ijf->sjf", 10 * down.values, expected) - up.values
    residual = np.linalg.norm(misfit, axis=(0, 1)) / np.linalg.norm(up, axis=(0, 1))
    np.testing.assert_allclose(result["residual"], residual, atol=2e-3)
    if solver == "lsqr":
        last = result["residual_history"].values[np.arange(3), result["iterations"] - 1]
        np.testing.assert_allclose(last, residual, atol=2e-3)


def test_published_usv_solves_the_papers_small_system():
    down, up = fields()
    options = {"basis": "upgoing", "rank": 4, "reciprocity": False, "damping": 0}
    result = solved(down, up, method="usv", **options)
    u, sigma, v = np.linalg.svd(up.values[..., 0].astype(complex))
    u, v = u[:, :4], v[:4]
    core = np.linalg.solve(u.conj().T @ (10 * down.values[..., 0]) @ v.T, np.diag(sigma[:4]))
    assert decibels(result["reflectivity"][..., 0], v.T @ core @ v) > 60
    assert result["system_bytes"][0] == 2 * 4 * 4 * 8


@pytest.mark.parametrize("options", [{"method": "usv"}, {"method": "h2", "leaf_size": 60}])
def test_compression_approaches_dense_as_the_tolerance_shrinks(options):
    survey = synthetic.ocean_bottom((20, 16), (16, 14), frequencies=[12.0], shuffle=True).load()
    dense = solved(survey.down, survey.up, method="dense", damping=1e-3)["reflectivity"]
    results = [
        solved(survey.down, survey.up, tol=tol, damping=1e-3, **options)
        for tol in (1e-1, 1e-2, 1e-3, 1e-6)
    ]
    scores = [decibels(result["reflectivity"], dense) for result in results]
    assert scores == sorted(scores)
    assert scores[-1] > 60
    assert results[1]["rank"].item() < 0.6 * 16 * 14


@pytest.mark.parametrize("form", ["dense", "lr", "usv", "h2"])
def test_a_few_virtual_sources_or_other_receivers(form):
    down, up = fields()
    expected = band_solve(down, up, 10.0, 1e-2, False)
    with pytest.warns(MddWarning, match="Reciprocity is off"):
        few = solved(down, up, virtual_sources=[7, 2], damping=1e-2, **FORMS[form])
    assert decibels(few["reflectivity"], expected[:, [7, 2]]) > 70
    assert few["virtual_source_x"].values.tolist() == [70, 20]
    other = spectra(up.values[:, :8], receiver_x=5 + 10.0 * np.arange(8))
    with pytest.warns(MddWarning, match="Reciprocity is off"):
        elsewhere = solved(down, other, damping=1e-2, **FORMS[form])
    assert decibels(elsewhere["reflectivity"], expected[:, :8]) > 70
    with pytest.raises(InputError, match="Reciprocity needs"):
        solved(down, other, reciprocity=True)


@pytest.mark.parametrize(
    ("sources", "options"),
    [
        (23, {"method": "usv", "rank": 99}),
        (23, {"method": "lr", "rank": 99, "iterations": 300}),
        (23, {"method": "h2", "rank": 99, "leaf_size": 4}),
        (23, {"method": "h2", "tol": 0, "leaf_size": 999}),
        (23, {"method": "h2", "tol": 0, "leaf_size": 1}),
        (23, {"method": "h2", "leaf_size": 999, "near": 999, "iterations": 300}),
        (5, {"method": "dense"}),
        (5, {"method": "usv", "tol": 0}),
        (1, {"method": "h2", "tol": 0, "leaf_size": 4}),
    ],
)
def test_degenerate_sizes(sources, options):
    down, up = fields(sources)
    result = solved(down, up, damping=1e-2, **options)
    assert decibels(result["reflectivity"], band_solve(down, up, 10.0, 1e-2, True)) > 70


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("empty", [(0,), (1,), (0, 1)])
def test_an_empty_frequency_is_zero(form, empty):
    pair = fields()
    for field in empty:
        pair[field].values[..., 1] = 0
    result = solved(*pair, **FORMS[form])
    assert np.isfinite(result["reflectivity"]).all()
    assert result["reflectivity"].values.any(axis=(0, 1)).tolist() == [True, False, True]
    assert result["rank"][1] == 0


@pytest.mark.parametrize("reciprocity", [True, False])
def test_zero_damping(reciprocity):
    down, up = fields()
    result = solved(down, up, damping=0, reciprocity=reciprocity)
    assert decibels(result["reflectivity"], band_solve(down, up, 10.0, 0, reciprocity)) > 70
    with pytest.raises(InputError, match="singular"):
        solved(*fields(sources=12), damping=0, reciprocity=reciprocity)


def test_duplicate_positions_are_named():
    down, up = fields()
    twice = np.r_[0.0, 10.0 * np.arange(12)]
    with pytest.raises(InputError, match=r"(?i)same position|duplicate|share"):
        solved(*(spectra(field.values, receiver_x=twice) for field in (down, up)))


@pytest.mark.parametrize("warm_start", [True, False])
@pytest.mark.parametrize("symmetric", [True, False])
def test_time_recovers_a_causal_response(warm_start, symmetric):
    down, up, response = spike_survey(symmetric=symmetric)
    options = {"warm_start": warm_start, "reciprocity": symmetric, "iterations": 60}
    result = solved(down, up, dt=0.004, dr=12.5, method="time", damping=1e-6, **options)
    assert decibels(causal(result, 96), response) > 60
    assert not result["reflectivity"][..., :2].any()


def test_time_window_follows_offset():
    down, up, _ = spike_survey(symmetric=True)
    result = solved(down, up, dt=0.004, dr=12.5, method="time", velocity=500)["reflectivity"]
    onset = abs(result["receiver_x"] - result["virtual_source_x"]) / 500
    assert not result.where(result["time"] < onset + result["time"][0], 0).any()
    assert result.where(result["time"] > onset, 0).any("time").all()


@pytest.mark.parametrize(
    ("receivers", "options", "method"),
    [(13, {}, "dense"), (100, {}, "usv"), (700, {}, "h2"), (13, {"rank": 3}, "usv")],
)
def test_auto_picks_by_size_and_says_so(receivers, options, method, caplog):
    caplog.set_level("INFO", "mdd_dask")
    assert mdd_dask.deconvolve(*fields(4, receivers), **options).attrs["method"] == method
    assert f"Method {method}" in caplog.text


@pytest.fixture(scope="module")
def grid():
    sizes = (48, 40), (40, 32)
    survey = synthetic.ocean_bottom(*sizes, frequencies=[10.0, 20.0], shuffle=True)
    pair = survey.down.load(), survey.up.load()
    return pair, solved(*pair, method="dense", damping=1e-3)


def test_h2_in_3d_is_accurate_and_small(grid):
    pair, dense = grid
    result = solved(*pair, method="h2", tol=1e-2, damping=1e-3)
    for f in range(2):
        assert decibels(result["reflectivity"][..., f], dense["reflectivity"][..., f]) > 22
    assert (result["bytes"] <= dense["bytes"] / 4).all()


def test_h2_with_near_blocks_in_3d(grid):
    pair, dense = grid
    result = solved(*pair, method="h2", tol=1e-2, damping=1e-3, near=250, iterations=20)
    for f in range(2):
        assert decibels(result["reflectivity"][..., f], dense["reflectivity"][..., f]) > 14
