"""The verdict against true scores, and its measurements against known answers."""

import warnings

import numpy as np
import pytest
from benchmarks import cases, verdicts
from reference import decibels

import mdd_dask
from mdd_dask import MddWarning, synthetic
from mdd_dask.deconvolution.methods import probing
from mdd_dask.deconvolution.solvers import direct
from mdd_dask.deconvolution.solvers.damping import Damping
from mdd_dask.qc import appraisal, later
from mdd_dask.qc.beams import Aperture
from mdd_dask.qc.resolution import Illumination, with_resolution
from mdd_dask.qc.window import Window
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import Geometry

LINE = {"spacing": 25, "samples": 170, "dt": 0.012, "peak": 10, "delay": 0.12}
POINTS = np.column_stack([20.0 * np.arange(120), np.zeros(120)])


def solved(survey, spoilt=None, **options):
    """Return the result, its true score and what it warned of."""
    spoilt = survey if spoilt is None else spoilt
    fields = [spoilt[n].load() for n in (("p", "vz") if "fields" in options else ("down", "up"))]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = mdd_dask.deconvolve(*fields, **options).compute()
    truth, peak = survey["reflectivity"], survey.attrs["peak"]
    score = synthetic.scores(result["reflectivity"], truth, peak=peak, within=result)["later"]
    return result, score, [str(each.message) for each in said if each.category is MddWarning]


@pytest.fixture(scope="module")
def line():
    return synthetic.ocean_bottom(53, 41, water_depth=150, fields="pz", **LINE).load()


def test_a_good_result_is_called_good_in_few_lines(line):
    result, score, said = solved(line)
    lines = mdd_dask.summarise(result).splitlines()
    assert score > 20 and not said and result["verdict"] == 0
    assert lines[0].startswith("verdict   good: ") and lines[1].startswith(
        "supports  offsets up to 1000 m"
    )
    assert mdd_dask.verdict_of(result) == "good" and lines[2].startswith("bands     ")
    assert sum("nothing" in each for each in lines) == 1


@pytest.mark.parametrize(
    ("flaw", "amount", "options", "cause"),
    [
        ("noise", {"share": 1.5}, {}, "noise drowns"),
        ("missing", {"share": 0.4}, {"conditioning": False}, "is not predicted"),
        (
            "slow_waves",
            {"share": 0.6},
            {"fields": "pz", "source_type": "line", "skip": "leakage"},
            "slow waves",
        ),
    ],
)
def test_what_cannot_be_mended_is_named_and_warned_of(line, flaw, amount, options, cause):
    result, score, said = solved(line, synthetic.spoil(line, flaw, **amount), **options)
    assert score < 12 and result["verdict"] > 0
    (warning,) = [each for each in said if each.startswith("The result is")]
    assert cause in warning and mdd_dask.verdict_of(result) in warning
    assert mdd_dask.summarise(result).splitlines()[0][10:] in warning


def test_fields_that_predict_each_other_but_break_the_water_layer_are_not_good(line):
    gained = (line[["p", "vz"]] * np.exp(line["time"])).astype("f4")
    result, score, said = solved(line, gained, fields="pz", source_type="line", time_gain=0)
    assert score < 6 and result["held_out"] > 20 and result["verdict"] > 0
    assert any("do not obey the water layer" in each for each in said)


def test_point_sources_are_judged_with_the_error_of_their_correction():
    """Short offsets over fast ground cut the integral across the line short."""
    layers = [(200, 1900, 2000), (250, 2200, 2300), (250, 2500, 2100), (300, 2800, 2400)]
    how = LINE | {"samples": 200, "layers": layers, "source_type": "point"}
    result, score, said = solved(synthetic.ocean_bottom(37, 29, water_depth=180, **how))
    assert result["expected_score"] == pytest.approx(score, abs=3)
    assert "turn point sources into lines" in said[-1]


def test_one_figure_has_one_word_and_errors_alone_score_nothing():
    axis = np.fft.rfftfreq(256, 0.008)
    sampling = Sampling(axis, range(1, 100), 0.008, 256, 8, 256)
    window = Window(sampling, 15.0, 45.0, 1500.0, 500.0, 1.5)

    def judged(**shares):
        return appraisal.judged(window, {n: np.full(4, e) for n, e in shares.items()}, "")

    each = [judged(aperture=share) for share in np.geomspace(1e-3, 1, 200)]
    words = {(float(found["expected_score"]), found["verdict"]) for found in each}
    assert len(words) == len(dict(words)) == 31
    assert [dict(words)[score] for score in (18, 17, 9, 8)] == [0, 1, 1, 2]
    for shares in ({"noise": 0.5}, {"aperture": 2, "noise": 0.1}):
        assert judged(**shares)["expected_score"] == 0


def test_halves_of_the_shots_measure_the_error_that_noise_makes():
    rng, damping = np.random.default_rng(0), 0.3

    def white(*shape):
        return (rng.standard_normal((*shape, 2)) @ [1, 1j]).astype("c8")

    down, truth, beams = white(90, 30), white(30, 30), np.eye(30, dtype="c8")
    clean, noise = down @ (truth + truth.T), 2 * white(90, 30)

    def dense(up, damping):
        gram, one = down.conj().T @ down, np.eye(30)
        normal = np.kron(gram, one) + np.kron(one, gram) + 2 * damping * np.eye(900)
        rhs = down.conj().T @ up
        return np.linalg.solve(normal, (rhs + rhs.T).ravel()).reshape(30, 30)

    system = direct.factorise(down, clean + noise, True)
    signs = rng.choice([-1, 1], (90, 1)).astype("f4")
    found, half, taken = probing.moves(system, damping, down, clean + noise, signs, beams)
    assert decibels(found, dense(clean + noise, damping)) > 80
    assert np.linalg.norm(half) == pytest.approx(np.linalg.norm(dense(noise, damping)), rel=0.1)
    assert decibels(taken, dense(clean + noise, 0) - dense(clean + noise, damping)) > 35


def test_a_small_patch_is_not_good_however_well_it_predicts():
    survey = synthetic.ocean_bottom((9, 8), (7, 6), water_depth=150, **LINE)
    result, score, said = solved(survey)
    assert score < float(result["held_out"]) == pytest.approx(14.7, abs=1)
    assert "the aperture is small" in said[-1]
    assert result["expected_score"] == pytest.approx(score, abs=3)
    with pytest.warns(MddWarning, match="The result is doubtful"):
        mdd_dask.deconvolve(survey["down"], survey["up"])["reflectivity"].compute()


def test_deep_water_lights_only_steep_angles():
    survey = synthetic.ocean_bottom(45, 41, water_depth=1200, **LINE | {"samples": 220})
    angle = solved(survey)[0]["supported_angle"]
    assert angle == pytest.approx(np.degrees(np.arctan(550 / 1200)), abs=10)


def test_short_records_support_short_offsets():
    survey = synthetic.ocean_bottom(101, 91, water_depth=150, **LINE | {"samples": 90})
    result, score, _ = solved(survey)
    assert 500 < result["supported_offset"] < 1500 * result["supported_time"] < 1500 * 90 * 0.012
    assert score > 15


@pytest.mark.parametrize("degrees", [25, 45, 65])
def test_the_supported_angle_is_that_of_the_waves_in_down(degrees):
    aperture, sines = (
        Aperture.of(POINTS, 1500),
        np.sin(np.radians(degrees)) * np.linspace(-1, 1, 300),
    )
    down = np.exp(2j * np.pi * 20 / 1500 * np.outer(sines, POINTS[:, 0]))
    values, vectors = np.linalg.eigh(down.conj().T @ down)
    power = abs(aperture.beams(POINTS, 20) @ vectors) ** 2
    lit = Illumination.of(np.maximum(values, 1e-9), power, aperture.shape)
    found = with_resolution(Damping(values[-1], 1e-2), [lit], 0.0, True)
    assert np.sin(np.radians(found.angle)) == pytest.approx(sines[-1] - 0.1, abs=0.08)


def test_the_later_reflectivity_is_that_of_a_plane_reflector():
    axis = np.fft.rfftfreq(256, 0.008)
    sampling = Sampling(axis, range(1, 75), 0.008, 256, 8, 256)
    geometry, hertz = Geometry(None, POINTS, POINTS, np.full(120, 20.0)), sampling.frequencies
    sines = np.linspace(-0.9, 0.9, 901)[:, None, None]
    offsets = POINTS[:, :1] - POINTS[later.probes(geometry), 0]
    paths = sines * offsets + 2 * 400 * np.sqrt(1 - sines**2)
    spectra = [
        0.2 * np.exp(-2j * np.pi * f / 1500 * paths).sum(0) * f / 1500 * 0.002 for f in hertz
    ]
    energy = np.exp(-(((hertz - 12) / 4) ** 2))
    found = later.measure(
        np.array(spectra, "c8"), energy, geometry, sampling, Aperture.of(POINTS, 1500)
    )
    assert found == pytest.approx(0.2, rel=0.05)


def test_shallow_shots_above_the_receivers_are_not_taken_for_noisy_ones():
    survey = synthetic.ocean_bottom(
        99, 59, spacing=18, samples=200, dt=0.008, water_depth=83, fields="pz", delay=0.09
    )
    spoilt = synthetic.spoil(survey[["p", "vz"]].load(), "receiver_gains", spread=0.054)
    result, score, _ = solved(survey, spoilt, fields="pz", source_type="line")
    assert score > 20 and not (result["down_state"] == 3).any()


def test_a_multiple_that_all_shots_share_is_measured(line):
    """No residual shows it, since it is a response like any other."""
    leaky = line.assign(up=line["up"] + 0.06 * line["down"].shift(time=33, fill_value=0))
    result, score, said = solved(line, leaky)
    assert score < 12 and result["held_out"] > 18
    assert result["expected_score"] == pytest.approx(score, abs=3)
    assert "water multiples remain" in said[-1]


@pytest.mark.parametrize(
    ("flaws", "skip", "cause"),
    [
        ({"guns": 2}, "guns", "two gun arrays.*Do not skip the step guns"),
        ({"tide": 3, "water_change": 10}, "tides,clocks,positions", "tides.*the step tides"),
    ],
)
def test_the_sea_and_the_guns_are_named(flaws, skip, cause):
    shape = {"max_offset": 600, "samples": 150, "dt": 0.008, "peak": 14}
    survey = synthetic.rolling_spread((2, 1), **shape, **flaws)
    with pytest.warns(MddWarning, match=cause):
        mdd_dask.deconvolve(
            survey[["p", "vz"]], fields="pz", gathers_at="shots", skip=skip
        ).compute()


def test_a_shallow_node_with_no_shot_above_it_is_not_called_poor():
    case = cases.draw(7085)
    assert case.name.startswith("rolling 6 nodes, 67 m")
    result = verdicts.solve(*case.fields, **case.options)
    assert verdicts.later(result, case.survey) > 18 and mdd_dask.verdict_of(result) == "good"
