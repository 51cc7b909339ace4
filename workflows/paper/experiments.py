"""The paper's three experiments: a synthetic stand-in, and the methods to run on it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from mdd_dask import synthetic
from paper import formulas


@dataclass(frozen=True)
class Entry:
    """One row of a table, with the seconds and megabytes that the paper reports for it."""

    name: str
    options: dict[str, Any]
    seconds: float | None = None
    megabytes: float | None = None


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    survey: xr.Dataset
    entries: list[Entry]
    shared: dict[str, Any] = field(default_factory=dict)


def _line_entries(paper: list[tuple[float, float]], rank: int, near: float) -> list[Entry]:
    time, dense, lr, usv, h2 = paper
    free = {"reciprocity": False}
    published = {"solver": "lsqr", "iterations": 20}
    cold = {"method": "time", "warm_start": False, "iterations": 10}
    low_rank = {"method": "usv", "basis": "upgoing", "rank": rank, **published}
    blocks = {
        "method": "h2",
        "basis": "upgoing",
        "leaf_size": rank,
        "rank": rank // 4,
        "near": near,
    }
    return [
        Entry("Full, time", cold | free, *time),
        Entry("Full-rcp, time", cold),
        Entry("Full, frequency", {"method": "dense", **published, **free}, *dense),
        Entry("LR", {"method": "lr", "rank": rank, **published, **free}, *lr),
        Entry("USV", low_rank | free, *usv),
        Entry("USV-rsp", low_rank),
        Entry("H2", blocks | published | free, *h2),
        Entry("H2-rsp", blocks | published),
        Entry("our time", {"method": "time"}),
        Entry("our dense", {"method": "dense"}),
        Entry("our lr", {"method": "lr"}),
        Entry("our usv", {"method": "usv"}),
        Entry("our h2", {"method": "h2", "leaf_size": rank}),
    ]


def _line(
    name: str, title: str, make: Any, sizes: formulas.Sizes, paper: Any, quick: bool
) -> Experiment:
    dt = 0.004
    # The paper's frequencies, counted from zero on an FFT of the record's own length.
    fmax = (sizes.frequencies - 0.5) / (sizes.samples * dt)
    sizes = formulas.Sizes(31, 25, 200, 0, 12) if quick else sizes
    survey = make(sizes.sources, sizes.receivers, samples=sizes.samples, dt=dt, fmax=fmax).load()
    spacing = float(np.diff(survey["receiver_x"][:2])[0])
    entries = _line_entries(paper, sizes.rank, near=1.1 * sizes.rank * spacing)
    return Experiment(name, title, survey, entries, {"fmax": fmax, "nfft": sizes.samples})


def ocean_bottom(quick: bool, full: bool) -> Experiment:
    paper = [(21.3, 436.3), (12.8, 193.9), (6.0, 96.8), (0.71, 12.0), (33.8, 40.4)]
    title = "2D ocean bottom"
    return _line("obc2d", title, synthetic.ocean_bottom, formulas.OCEAN_BOTTOM, paper, quick)


def subsalt(quick: bool, full: bool) -> Experiment:
    paper = [(26.5, 583.0), (19.3, 267.2), (10.8, 153.4), (2.1, 24.0), (19.5, 80.7)]
    return _line("subsalt", "2D below salt", synthetic.subsalt, formulas.SUBSALT, paper, quick)


def ocean_bottom_3d(quick: bool, full: bool) -> Experiment:
    """One slice near 20 Hz, the paper's number 90: a whole band at these sizes needs a cluster."""
    grids = (
        ((217, 120), (177, 90)) if full else ((20, 16), (16, 12)) if quick else ((96, 64), (80, 48))
    )
    survey = synthetic.ocean_bottom(*grids, frequencies=[20.0])
    leaf, ranks = (48, (20, 10, 1)) if quick else (480, (200, 100, 1))
    near = 1.1 * 20 * leaf**0.5
    published = {
        "method": "h2",
        "basis": "upgoing",
        "leaf_size": leaf,
        "near": near,
        "iterations": 20,
    }
    # The paper's figures are for 200 frequencies. These are their means for one.
    paper = [(4189, 0.46e6), (1530, 0.11e6), (350, 0.017e6)]
    entries = [] if full else [Entry("Full, frequency", {"method": "dense"}, None, 2.2e6 / 200)]
    for rank, (seconds, size) in zip(ranks, paper, strict=True):
        entries.append(
            Entry(f"H2, r={rank}", published | {"rank": rank}, seconds / 200, size / 200)
        )
    ours = {"method": "h2", "leaf_size": leaf}
    entries += [Entry(f"our h2, r={rank}", ours | {"rank": rank}) for rank in ranks[:2]]
    entries.append(Entry("our h2", ours))
    title = (
        "3D ocean bottom, one 20 Hz slice, reciprocity on (paper: mean per slice at 26040 x 15930)"
    )
    return Experiment("obc3d", title, survey if full else survey.load(), entries, {"damping": 1e-3})
