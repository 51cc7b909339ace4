"""A gain in time is found from the water layer, never on true amplitudes, and can be undone."""

from functools import cache

import numpy as np
import pytest
from rewrites import Traces, write
from spoilt import line

from mdd_dask import InputError, synthetic
from mdd_dask.io.inputs.node_files import open_node_files
from mdd_dask.io.inputs.opening import open_survey
from mdd_dask.options.conditioning import Cleaning
from mdd_dask.options.part import Part
from mdd_dask.options.reading import Reading
from mdd_dask.preprocessing.checks import gain_check


@cache
def area():
    return synthetic.node_survey((29, 29), (1, 1), samples=64, water_depth=130)[["p", "vz"]].load()


def on_line(**changes):
    return line(40, 4, fields="pz", samples=130, **changes)[["p", "vz"]]


def gained(survey, power):
    return (survey * survey["time"] ** power).astype("f4").assign_attrs(survey.attrs)


def opened(survey, **keywords):
    reading = Reading(fields="pz", **keywords)
    return open_survey(survey["p"], survey["vz"], reading, None, Cleaning(), announce=False)


@pytest.mark.parametrize("survey", [on_line, area])
@pytest.mark.parametrize("power", [0, 0.5, 1, 2])
def test_the_power_is_found(survey, power):
    fields = opened(gained(survey(), power), time_gain=0)
    found = gain_check.misfits(fields.down, fields.up, 0, 8, 1500)
    assert abs(found.power - power) <= 0.25 and found.undone < -30


@pytest.mark.parametrize(
    "earth",
    [{"water_depth": 60.0, "bubble": 0.4}, {"slope": 4.0}, {"source_type": "point"}],
    ids=str,
)
def test_true_amplitudes_pass_under_any_noise(earth):
    clean, rng = on_line(**earth), np.random.default_rng(0)
    for level in (0, 0.1, 0.3, 1, 3):
        noise = level * clean.std() * clean.map(lambda v: v.copy(data=rng.standard_normal(v.shape)))
        assert not any("time gain" in note for note in opened(clean + noise).notes)


def test_node_files_are_refused_by_name_and_the_option_undoes_the_gain(tmp_path):
    survey = opened(gained(area(), 2), time_gain=0)
    for code, field in enumerate((survey.down, survey.up), 11):
        traces = Traces.of(field.samples.read(), field.sources, field.receivers, field.dt)
        write(tmp_path / f"{code}.su", traces, words={29: ("i2", code)})

    def recording(**keywords):
        how = Reading(fields="pz", **keywords), Cleaning(), Part(), lambda _: lambda _: None
        return open_node_files((tmp_path, None), *how)

    with pytest.raises(InputError, match=r"time gain.* about t\^2\. .*--time-gain"):
        recording()
    kept, undone = recording(time_gain=0), recording(time_gain=2)
    assert kept.source.fingerprint() != undone.source.fingerprint()
    true = opened(area()).down.samples.read()
    assert np.allclose(undone.excerpt(1).down.samples.read()[..., 1:], true[..., 1:], 1e-5, 0)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_option_undoes_the_gain_of_arrays(lazy):
    survey = gained(area(), 2)
    if not lazy:
        with pytest.raises(InputError, match="time gain"):
            opened(survey)
    samples = opened(survey.chunk() if lazy else survey, time_gain=2).up.samples
    found = samples.as_dask()[..., 1:] if lazy else samples.select(samples=slice(1, None)).read()
    assert np.allclose(found, opened(area()).up.samples.read()[..., 1:], 1e-5, 0)


@pytest.mark.parametrize("power", ["2", True, np.nan, 40])
def test_the_power_must_be_a_small_number(power):
    with pytest.raises(InputError, match="must be a power of time"):
        Reading(time_gain=power)


def test_an_exponential_gain_is_found():
    survey = line(80, 4, fields="pz", samples=160, delay=0.12)[["p", "vz"]]
    fields = opened((survey * np.exp(survey["time"])).astype("f4"), time_gain=0)
    found = gain_check.misfits(fields.down, fields.up, 0, 8, 1500)
    assert (found.power, found.rate) == (0, 1)
