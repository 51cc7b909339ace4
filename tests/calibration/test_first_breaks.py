"""Clocks from the direct wave alone, on nodes that are too sparse to check each other."""

import numpy as np
import pytest

from mdd_dask import synthetic
from mdd_dask.calibration.by_node import first_breaks
from mdd_dask.calibration.first_arrivals import timed_shots
from mdd_dask.survey.shot_log import clock_terms


@pytest.mark.parametrize("depth", [180.0, 300.0])
def test_one_late_node_on_a_sparse_line_sets_off_no_drift(depth):
    nodes, hertz = 100.0 * np.arange(3, 18), np.linspace(5, 30, 16)
    survey = synthetic.ocean_bottom(101, nodes, frequencies=hertz, fields="pz", water_depth=depth)
    shots, late = np.outer(survey["source_x"], [1, 0]), 0.02 * (np.arange(len(nodes)) == 6)
    pressure = survey["p"].values * np.exp(-2j * np.pi * np.outer(late, hertz))
    near = [abs(shots[:, 0] - x).argsort(kind="stable")[timed_shots(101, 1)] for x in nodes]
    found = first_breaks.timed(
        [pressure[own, n].astype("c8") for n, own in enumerate(near)],
        [shots[own] - [x, 0] for x, own in zip(nodes, near, strict=True)],
        [clock_terms(None, shots)[own] for own in near],
        hertz,
        nodes[:, None],
        1500.0,
        frozenset({"clocks", "positions"}),
    )
    np.testing.assert_allclose(found.late[:, 0], late, atol=5e-4)
    assert not found.late[:, 1:].any() and not found.shifts.any()
