"""What a lazy result shows while it is computed."""

import io
import re
from contextlib import nullcontext

import dask.array as da
import numpy as np
import pytest
from dask.utils import key_split
from distributed import Client
from tqdm import tqdm

import mdd_dask
from mdd_dask import synthetic
from mdd_dask.backend.runtime import execute
from mdd_dask.backend.runtime.builder import Graph


def test_a_lazy_node_result_has_a_few_plain_stages():
    survey = synthetic.node_survey((13, 13), (2, 2), samples=48)
    fields = [survey[name] for name in ("p", "vz")]
    result = mdd_dask.deconvolve(*fields, fields="pz", gathers_at="shots")
    stages = set(map(key_split, result.__dask_graph__()))
    assert stages == {"calibrate", "compress", "solve", "assemble", "report"}


@pytest.mark.parametrize("clustered", [False, True])
def test_the_bar_counts_every_task_and_not_only_the_last(clustered, monkeypatch):
    graph, task, shown = Graph(), 0, io.StringIO()
    with graph.shown_as("calibrate"):
        for name in ("pilot", "first-breaks", "guns"):
            task = graph.add(name, np.add, task, np.ones(1))
    lazy = da.Array(graph.finish(), task.key[0], ((1,),), float)
    monkeypatch.setattr(execute, "bar", lambda *_, **__: tqdm(file=shown, mininterval=0))
    with Client(processes=False, dashboard_address=None) if clustered else nullcontext():
        assert mdd_dask.compute(lazy) == 3
    assert "deconvolve: 100%" in shown.getvalue()
    # Dask may add a task of its own, which joins the blocks.
    assert re.search(" (3/3|4/4) ", shown.getvalue())
    assert clustered or "calibrate: " in shown.getvalue()
