"""A step between transform and compress is one class and one entry, wherever the job is kept."""

from dataclasses import dataclass

import numpy as np
import pytest
from distributed import Client
from reference import decibels, opened, spike_survey

import mdd_dask
from mdd_dask.pipeline.receivers import footprint, line
from mdd_dask.pipeline.receivers.job import Step

SAMPLING = {"dt": 0.004, "dr": 12.5, "method": "h2", "leaf_size": 4, "tol": 1e-5, "damping": 1e-3}


@dataclass(frozen=True)
class Amplify(Step):
    @classmethod
    def of(cls, job):
        return cls()

    def estimate(self, flow):
        return flow.storage.derive("amplify", lambda: {"gain": np.float32(3)})

    def apply(self, estimated, stacks, where):
        return [stacks[0], None if stacks[1] is None else stacks[1] * estimated["gain"]]


@pytest.mark.parametrize("large", [False, True])
def test_a_new_step_works_in_memory_in_stores_and_on_a_cluster(tmp_path, monkeypatch, large):
    fields = spike_survey(samples=24, symmetric=True)[:2]
    monkeypatch.setattr(footprint, "_LARGE", 100 if large else 10**6)
    expected = 3 * mdd_dask.deconvolve(*fields, **SAMPLING)["reflectivity"].values
    monkeypatch.setattr(line, "STEPS", [Amplify, *line.STEPS])
    results = [mdd_dask.deconvolve(*fields, **SAMPLING)]
    mdd_dask.run(*fields, tmp_path / "stored.zarr", work=tmp_path / "work", **SAMPLING)
    with Client(processes=False, n_workers=1, dashboard_address=None):
        mdd_dask.run(*fields, tmp_path / "cluster.zarr", **SAMPLING)
    results += [opened(tmp_path / f"{name}.zarr") for name in ("stored", "cluster")]
    assert min(decibels(result["reflectivity"], expected) for result in results) > 60
