"""Conditioning gives one answer, whatever the form of the input and wherever its tasks run."""

import dask
import numpy as np
import pytest
from distributed import Client
from reference import decibels, opened, snapshot
from spoilt import DT, line, missing, mixed, pair, score, slices

import mdd_dask
from mdd_dask import synthetic
from mdd_dask.deconvolution.methods import nested
from mdd_dask.deconvolution.wavefields import Regularisation
from mdd_dask.pipeline.receivers import footprint
from mdd_dask.pipeline.receivers.condition import Condition
from mdd_dask.preprocessing.editing import scattered

pytestmark = pytest.mark.filterwarnings("ignore::mdd_dask.MddWarning")
LINE = 72, 48, (10, 16)
H2 = {"method": "h2", "leaf_size": 24}


def solve(fields, /, **options):
    return mdd_dask.deconvolve(*fields, **options).compute()


def agree(first, second, least=60):
    assert decibels(first["reflectivity"], second["reflectivity"]) > least
    for name in ("down_state", "up_state", "grid_nodes", "end_nodes", "denoised"):
        np.testing.assert_array_equal(first[name], second[name])


@pytest.fixture(scope="module")
def fields():
    return mixed(pair(slices(*LINE)))


@pytest.fixture(scope="module")
def expected(fields):
    return solve(fields)


@pytest.fixture(scope="module", params=["flaws", "uneven", "nodes", "pz", "area"])
def case(request):
    name, options = request.param, H2
    survey = slices(*LINE, fields="pz" if name == "pz" else "separated")
    fields = mixed(pair(survey))
    if name == "uneven":
        places = survey["receiver_x"].values + np.random.default_rng(0).uniform(-7, 7, 48)
        survey = synthetic.ocean_bottom(
            survey["source_x"].values, places, frequencies=LINE[2]
        ).load()
        fields = missing(pair(survey))
    elif name == "nodes":
        fields = missing([field[:, ::5] for field in pair(survey)], 0.05)
    elif name == "pz":
        options = H2 | {"fields": "pz", "skip": "geophone"}
    elif name == "area":
        survey, options = slices((14, 12), (10, 8), (14,)), H2 | {"leaf_size": 48}
        fields = missing(pair(survey), 0.05)
    return survey, fields, options, solve(fields, **options)


def test_the_gpu_matches_the_cpu(case, gpu):
    _, fields, options, result = case
    agree(solve(fields, device="gpu", **options), result, 50)
    assert gpu is None or gpu.transfers


def test_the_gpu_fills_scattered_gaps_as_the_cpu_does(gpu, monkeypatch):
    monkeypatch.setattr(scattered, "_FEWEST", 0)
    fields = missing(pair(slices((20, 17), (19, 16), (14,))), 0.05)
    agree(solve(fields, device="gpu"), solve(fields), 50)


@pytest.mark.parametrize(("scatter", "method"), [(0, "auto"), (6, "auto"), (6, "usv")])
def test_transfers_do_not_grow_with_the_size_of_a_chunk(stand_in, monkeypatch, scatter, method):
    monkeypatch.setattr(footprint, "_CHUNKS", (4, 4))
    places = 20 * (np.arange(40) - 19.5) + np.random.default_rng(0).uniform(-1, 1, 40) * scatter
    fields, counts = pair(line(receivers=tuple(places.round()))), []
    for nfft in (256, 768):
        stand_in.transfers.clear()
        lazy = mdd_dask.deconvolve(*fields, device="gpu", method=method, fmax=18, nfft=nfft)
        assert lazy.compute()["end_nodes"] > 0
        counts.append(len(stand_in.transfers))
    assert counts[1] < 1.15 * counts[0], counts


def test_large_slices_score_the_same_through_stores(case, monkeypatch, tmp_path):
    survey, fields, options, result = case
    monkeypatch.setattr(footprint, "_LARGE", 100)
    mdd_dask.run(*fields, tmp_path / "out.zarr", work=tmp_path / "work", **options)
    # The area gets another damping and rank, which costs it 1 dB give or take the BLAS kernel.
    assert score(opened(tmp_path / "out.zarr"), survey) > score(result, survey) - 1.2


def test_a_cluster_agrees(fields, expected, tmp_path):
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None):
        agree(solve(fields), expected)
        mdd_dask.run(*fields, tmp_path / "out.zarr")
    agree(opened(tmp_path / "out.zarr"), expected)


def test_the_stages_agree_and_leave_the_input_alone(tmp_path):
    fields = mixed(pair(line()))
    copies, expected = [field.copy() for field in fields], solve(fields, fmax=20)
    survey, solution, out = (tmp_path / name for name in ("s.zarr", "r.zarr", "out.su"))
    mdd_dask.ingest(*fields, survey, fmax=20)
    assert "polarity of 1 receiver reversed" in mdd_dask.solve(survey, solution).summary
    agree(mdd_dask.open_solution(solution), expected)
    mdd_dask.export(solution, out, virtual_sources=[3, 20])
    gathers = np.fromfile(out, "<f4").reshape(2, 40, -1)[..., 60:].swapaxes(0, 1)
    assert decibels(gathers, expected["reflectivity"][:, [3, 20]]) > 60
    assert all(field.equals(copy) for field, copy in zip(fields, copies, strict=True))


@pytest.mark.parametrize("damaged", ["factors", "learnt"])
def test_a_damaged_solution_is_mended_with_the_same_findings(fields, expected, tmp_path, damaged):
    survey, solution = tmp_path / "survey.zarr", tmp_path / "solution.zarr"
    mdd_dask.ingest(*fields, survey)
    mdd_dask.solve(survey, solution)
    files = [p for p in snapshot(solution) if damaged in str(p.relative_to(solution))]
    max(files, key=lambda path: path.stat().st_size).write_bytes(b"damaged")
    assert mdd_dask.solve(survey, solution).worked
    agree(mdd_dask.open_solution(solution), expected)


def test_building_the_graph_computes_nothing():
    def refuse(*_, **__):
        raise AssertionError("something was computed")

    lazy = [field.chunk(source=20) for field in mixed(pair(line()))]
    with dask.config.set(scheduler=refuse):
        result = mdd_dask.deconvolve(*lazy)
    assert score(result.compute(), line()) > 17


def test_bare_arrays_need_no_source_positions():
    result = solve([field.values for field in missing(pair(line()), 0.05)], dt=DT, dr=20.0)
    from_zero = line()["receiver_x"] - line()["receiver_x"][0]
    assert score(result, line().assign_coords(receiver_x=from_zero)) > 20


def test_the_order_and_the_map_do_not_matter(fields, expected):
    rng = np.random.default_rng(0)
    shots, receivers = rng.permutation(72), rng.permutation(48)
    utm = {
        f"{dim}_{axis}": (dim, origin + share * fields[0][f"{dim}_x"].values)
        for dim in ("source", "receiver")
        for axis, origin, share in (("x", 5e5, 0.6), ("y", 6e6, -0.8))
    }
    result = solve([field.assign_coords(utm)[shots][:, receivers] for field in fields])
    assert decibels(result["reflectivity"], expected["reflectivity"][receivers][:, receivers]) > 45


@pytest.mark.parametrize("peak", [1e-15, 1e15])
def test_the_unit_does_not_matter(fields, expected, peak):
    factor = np.float32(peak / abs(fields[0]).max())
    agree(solve([field * factor for field in fields]), expected, 40)


@pytest.mark.parametrize(("shots", "receivers"), [(1, 8), (2, 2), (3, 3), (72, 2), (2, 48), (8, 8)])
def test_tiny_surveys_and_zero_hertz_are_solved(fields, shots, receivers):
    result = solve([f[-shots:, -receivers:].assign_coords(frequency=[0, 16]) for f in fields])
    assert result["reflectivity"].shape == (receivers, receivers, 2)
    assert np.isfinite(result["reflectivity"]).all()
    assert "gaps" in mdd_dask.summarise(result)


def test_a_survey_that_is_large_nested_and_conditioned_at_once(monkeypatch, tmp_path):
    survey = slices((26, 22), (22, 18), (12, 15))
    fields = missing(pair(synthetic.spoil(survey, "noise", share=0.05)), 0.05)
    fields[1][200, 150] = 50 * abs(fields[1]).max()
    plain, depths, nest = solve(fields, method="dense"), [], nested.nest

    def watched(*arguments):
        depths.append(len((found := nest(*arguments))[2]))
        return found

    monkeypatch.setattr(footprint, "_LARGE", 100)
    monkeypatch.setattr("mdd_dask.deconvolution.methods.problem._NESTED_FROM", 100)
    monkeypatch.setattr(nested, "nest", watched)
    mdd_dask.run(*fields, tmp_path / "out.zarr", work=tmp_path / "work", leaf_size=50)
    for result in (opened(tmp_path / "out.zarr"), solve(fields, leaf_size=50)):
        assert result["up_state"][200, 150] == 2 and result["end_nodes"] > 0
        assert score(result, survey) > score(plain, survey) - 1 > 16
    assert max(depths) >= 1


def test_a_panel_reads_only_the_receivers_that_it_needs(monkeypatch):
    monkeypatch.setattr(footprint, "_LARGE", 100)
    fields = pair(slices((26, 22), (22, 18), (14,)))
    options, widths, apply = H2 | {"leaf_size": 100}, [], Condition.apply

    def counted(self, estimated, stacks, where):
        widths.append(stacks[0].shape[1])
        return apply(self, estimated, stacks, where)

    monkeypatch.setattr(Condition, "apply", counted)
    narrow, count = solve(fields, **options), sum(widths)
    monkeypatch.setattr(Condition, "needs", lambda self, estimated, where: where.columns)
    agree(narrow, solve(fields, **options), 80)
    assert narrow["end_nodes"] > 0
    assert count < 0.8 * (sum(widths) - count)


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_a_slice_of_few_panels_is_conditioned_once(monkeypatch, stand_in, device):
    monkeypatch.setattr(footprint, "_LARGE", 100)
    survey = slices((18, 15), (14, 12), tuple(range(10, 18)))
    fields, widths, apply = missing(pair(survey), 0.05), [], Condition.apply

    def counted(self, estimated, stacks, where):
        widths.append(stacks[0].shape[1])
        return apply(self, estimated, stacks, where)

    monkeypatch.setattr(Condition, "apply", counted)
    whole, count = solve(fields, leaf_size=60, device=device), len(widths)
    monkeypatch.setattr(footprint, "_FEW_PANELS", 0)
    apart = solve(fields, leaf_size=60)
    assert count < len(widths) - count
    agree(whole, apart, 30)
    assert score(whole, survey) > score(apart, survey) - 0.1


def test_frequencies_below_the_damping_are_not_conditioned(monkeypatch):
    fields = pair(slices(72, 48, (10, 13, 16, 19)))
    faint = [
        (field * np.array([1, 1, 1e-3, 0.1], "f4")).assign_attrs(field.attrs) for field in fields
    ]
    solved, compress = [], Regularisation.__call__

    def counted(self, stacks, frequencies, *more):
        solved.extend(frequencies)
        return compress(self, stacks, frequencies, *more)

    monkeypatch.setattr(Regularisation, "__call__", counted)
    found, times = solve(faint, method="usv", damping=1e-4), solved.count(16)
    assert (found["rank"].values > 0).tolist() == [True, True, False, True]
    # A tolerance asks for every frequency, and shows what was left out.
    whole = solve(faint, method="usv", damping=1e-4, tol=0.01)["reflectivity"]
    assert solved.count(16) - times == times + 1
    assert abs(whole[..., 2]).max() < 0.02 * abs(whole[..., 1]).max()
