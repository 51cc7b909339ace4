"""Bin grids, and a stack on one as segyio reads it."""

import numpy as np
import pytest
import segyio

from mdd_dask.errors import InputError, StoreError
from mdd_dask.io.location import Location
from mdd_dask.io.stores.stack_file import write_stack
from mdd_dask.survey.bins import BinGrid

JOB = "0123456789abcdef"


@pytest.mark.parametrize(("across", "side"), [(25, 1), (-25, -1)])
def test_a_grid_follows_its_azimuth(across, side):
    grid = BinGrid.of(f"500000,6400000,30,12.5,{across},1001,2001")
    ahead, left = np.array([0.5, 0.75**0.5]), np.array([-(0.75**0.5), 0.5])
    point = [500000, 6400000] + 4 * 12.5 * ahead + side * 3 * 25 * left
    assert grid.lines(point + 4) == (1004, 2005)
    np.testing.assert_allclose(grid.centres(np.array(1004), np.array(2005)), point, 0, 1e-6)
    with pytest.raises(InputError, match="bins from its origin"):
        grid.require(np.zeros((1, 2)))


@pytest.mark.parametrize(
    "given", ["1,2,3", "0,0,0,0,25", "0,0,0,25,25,1", "0,0,0,25,25,1.5,1", "0,0,nan,25,25", 7, "a"]
)
def test_what_is_no_grid(given):
    with pytest.raises(InputError, match="X,Y,AZIMUTH"):
        BinGrid.of(given)


def test_segyio_opens_a_stack_as_a_cube(tmp_path):
    cube = np.random.default_rng(0).standard_normal((3, 4, 9)).astype("f4")
    cube[1, 2] = np.nan
    grid, path = BinGrid.of([500000, 6400000, 90, 12.5, 25]), tmp_path / "stack.sgy"
    stack = Location.of(path), cube, grid, (11, 21), (0.004, -0.008)
    write_stack(*stack, JOB, fold=np.full((3, 4), 7))
    with segyio.open(path) as file:
        assert (file.ilines.tolist(), file.xlines.tolist()) == ([11, 12, 13], [21, 22, 23, 24])
        assert np.array_equal(segyio.tools.cube(file), np.nan_to_num(cube))
        assert [file.header[6][byte] for byte in (21, 29, 33, 109)] == [120023, 2, 7, -8]
        assert [file.header[6][byte] for byte in (181, 185)] == [50027500, 640027500]
        assert b"ORIGIN X 500000.00 Y 6400000.00" in file.text[0]
        assert b"AZIMUTH 90.0000" in file.text[0]
    with pytest.raises(StoreError, match="another job"):
        write_stack(*stack, JOB[::-1])
