"""What a user of PyLops tries first."""

import inspect

import numpy as np
import pylops
import pytest
import scipy.io
import scipy.sparse.linalg
import segyio
from reference import causal, decibels, labelled, opened, spike_survey

import mdd_dask
from mdd_dask import InputError
from mdd_dask.errors import MddWarning

SAMPLING = {"dt": 0.004, "dr": 12.5}
EXACT = {"damping": 1e-6, "fmax": 125}
DOWN, UP, RESPONSE = spike_survey(samples=48)


def is_column_3(result, position):
    assert result["virtual_source_x"].values.tolist() == [position]
    return decibels(causal(result, 48), RESPONSE[:, 3:4]) > 60


def test_up_of_source_and_time_is_one_virtual_source():
    with pytest.warns(MddWarning, match="x=0.*up_receivers"):
        assert is_column_3(mdd_dask.deconvolve(DOWN, UP[:, 3], **SAMPLING, **EXACT), 0)
        with pytest.raises(InputError, match="velocity needs"):
            mdd_dask.deconvolve(DOWN, UP[:, 3], velocity=1500, **SAMPLING)
    placed = {"up_receivers": [37.5], "axes": "time,receiver,source"}
    assert is_column_3(mdd_dask.deconvolve(DOWN.T, UP[:, 3].T, **placed, **SAMPLING, **EXACT), 37.5)
    gather = labelled(UP).isel(receiver=3).T.chunk(source=9)
    assert is_column_3(mdd_dask.deconvolve(labelled(DOWN), gather, **EXACT), 37.5)
    with pytest.raises(InputError, match="dimensions"):
        mdd_dask.deconvolve(labelled(DOWN), labelled(UP).isel(source=3))


@pytest.mark.parametrize("name", ["up.npy", "up.mat"])
def test_one_virtual_source_in_a_file(name, tmp_path):
    np.save(tmp_path / "up.npy", UP[:, 3])
    scipy.io.savemat(tmp_path / "up.mat", {"d": UP[:, 3], "receiver_x": np.arange(9.0)})
    out = tmp_path / "out.zarr"
    mdd_dask.run(DOWN, tmp_path / name, out, up_receivers=[37.5], **SAMPLING, **EXACT)
    assert is_column_3(opened(out), 37.5)


def test_every_keyword_of_pylops_gets_a_hint():
    functions = pylops.waveeqprocessing.MDD, scipy.sparse.linalg.lsqr, pylops.lsqr, pylops.cgls
    theirs = {
        name
        for function in functions
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.default is not parameter.empty
    }
    for name in theirs - set(inspect.signature(mdd_dask.deconvolve).parameters):
        with pytest.raises(InputError, match=f"'{name}' is a keyword of PyLops"):
            mdd_dask.deconvolve(DOWN, UP, **{name: 1})
    with pytest.raises(InputError, match=r"iterations.*\n.*wavelet.*\n.*fmax"):
        mdd_dask.run(DOWN, UP, "out.zarr", iter_lim=10, wav=[1], nfmax=30)


def test_the_point_spread_function_deblurs_the_image_to_true_amplitude(tmp_path):
    blur, image = mdd_dask.point_spread(DOWN, **SAMPLING), mdd_dask.correlate(DOWN, UP, **SAMPLING)
    how = EXACT | {"reciprocity": False}
    result = mdd_dask.deconvolve(blur, image, **how).compute()
    assert decibels(causal(result, 48), RESPONSE) > 60
    assert decibels(mdd_dask.convolve(blur, result), image) > 30
    assert is_column_3(mdd_dask.deconvolve(blur, image.isel(virtual_source=3), **how), 37.5)
    image.to_netcdf(tmp_path / "image.nc")
    mdd_dask.run(blur, tmp_path / "image.nc", tmp_path / "out.zarr", **how)
    assert decibels(causal(opened(tmp_path / "out.zarr"), 48), RESPONSE) > 60


def test_a_first_trace_that_both_fields_lack_does_not_make_them_the_same(tmp_path):
    words = segyio.TraceField
    for name, values in (("down", DOWN), ("up", UP)):
        spec = segyio.spec()
        spec.format, spec.samples, spec.tracecount = 5, 4.0 * np.arange(48), 30 * 9 - 1
        with segyio.create(tmp_path / f"{name}.sgy", spec) as file:
            for number, (s, r) in enumerate(list(np.ndindex(30, 9))[1:]):
                file.header[number] = {words.SourceX: 10 * s + 5, words.GroupX: 10 * r + 5}
                file.trace[number] = values[s, r]
    mdd_dask.deconvolve(tmp_path / "down.sgy", tmp_path / "up.sgy")
    with pytest.raises(mdd_dask.InputError, match="same data"):
        mdd_dask.deconvolve(tmp_path / "down.sgy", tmp_path / "down.sgy")
