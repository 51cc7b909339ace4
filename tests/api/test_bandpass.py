"""The band-pass is the stated filter, and the same on every route."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import segyio
import xarray as xr
from reference import decibels, labelled, opened, spike_survey

import mdd_dask
from mdd_dask import InputError
from mdd_dask.api.summary import stated
from mdd_dask.cli import main
from mdd_dask.io.location import Location

pytestmark = pytest.mark.filterwarnings("ignore::mdd_dask.MddWarning")
PAIR = [labelled(field) for field in spike_survey(20, 5, samples=48, symmetric=True)[:2]]
QUICK = {"damping": 1e-3, "conditioning": False}


def test_its_spectrum_follows_the_corners_and_has_no_phase():
    time = 0.004 * np.arange(-1000, 1000)
    spike = xr.DataArray(1.0 * (time == 0), {"time": time}, "time")
    spike = spike.expand_dims(receiver=1, virtual_source=1).astype("f4")
    passed = mdd_dask.shape(spike, bandpass=(3, 6, 60, 70)).values.ravel()
    found = np.fft.rfft(np.roll(passed, -1000))[[8 * f for f in (2, 3, 4, 6, 30, 60, 65, 70, 90)]]
    np.testing.assert_allclose(found, [0, 0, 0.25, 1, 1, 1, 0.5, 0, 0], atol=2e-3)


def test_every_output_has_it_and_says_so(tmp_path):
    raw = mdd_dask.deconvolve(*PAIR, **QUICK).compute()
    expected = mdd_dask.shape(raw, bandpass="10,20,60,70")
    assert decibels(raw["reflectivity"], expected) < 10
    mdd_dask.run(*PAIR, tmp_path / "out.zarr", bandpass=[10, 20, 60, 70], work=tmp_path, **QUICK)
    for result in (
        opened(tmp_path / "out.zarr"),
        mdd_dask.deconvolve(*PAIR, bandpass=(10, 20, 60, 70), **QUICK),
        mdd_dask.open_solution(tmp_path / "solution.zarr", bandpass="10,20,60,70"),
    ):
        assert decibels(result["reflectivity"].values, expected) > 80
        assert result.attrs["bandpass"] == "10,20,60,70" and "shaped" not in result.attrs
    command = ["export", str(tmp_path / "solution.zarr"), str(tmp_path / "out.sgy"), "--bandpass"]
    assert main([*command, "10,20,60,70"]) == 0
    with segyio.open(tmp_path / "out.sgy", ignore_geometry=True) as file:
        assert decibels(file.trace.raw[:5], expected[:, 0]) > 80
    assert "band-pass 10,20,60,70 Hz" in stated(Location.of(tmp_path / "out.sgy"))["wavelet"]
    assert main([*command, "10,20,60,80"]) == 2


def test_gathers_at_the_shots_have_it(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "data/format-6.zip", tmp_path)
    raw, passed = (
        mdd_dask.open_solution(tmp_path / "rolling.zarr", bandpass=each)["reflectivity"].fillna(0)
        for each in (None, "2,4,6,8")
    )
    assert decibels(passed.values, mdd_dask.shape(raw, bandpass="2,4,6,8").values) > 80
    assert decibels(passed.values, raw.values) < 20


@pytest.mark.parametrize("given", ["3,6,60", "6,3,60,70", "3,6,6,9", "-1,6,60,70", "3-6-60-70", 5])
def test_what_is_no_band(given):
    with pytest.raises(InputError, match="four rising corners"):
        mdd_dask.deconvolve(*PAIR, bandpass=given)


def test_a_band_beyond_the_samples_is_refused():
    with pytest.raises(InputError, match="nothing above 125 Hz"):
        mdd_dask.deconvolve(*PAIR, bandpass="3,6,120,140")
