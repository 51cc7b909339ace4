"""Accuracy from nodes whose clocks, positions and sensors are flawed."""

from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from benchmarks import modelled
from benchmarks.field import scores, solve
from benchmarks.measure import row
from mdd_dask import synthetic
from mdd_dask.synthetic.instruments import INSTRUMENTS

Flaws = dict[str, dict[str, Any]]
_HALF: Flaws = {
    "tilt": {"degrees": 7.5},
    "shear": {"share": 0.15},
    "clock_errors": {"seconds": 0.001},
    "coil": {"hertz": 5},
    "hum": {},
    "clipping": {"share": 0.75},
    "misplaced_nodes": {"metres": 1.5},
}


def _later(survey: xr.Dataset, flaws: Flaws) -> float:
    if "hum" in flaws and "gathers" in survey:
        # The mains lie above this survey's band, and a railway's do not.
        flaws = flaws | {"hum": {"hertz": 16.7}}
    spoilt = reduce(lambda data, flaw: synthetic.spoil(data, flaw, **flaws[flaw]), flaws, survey)
    response = solve(spoilt["p"], spoilt["vz"], fields="pz")["reflectivity"]
    if "gathers" in survey:
        return synthetic.node_scores(response, survey)["later"]
    where = {name: survey[name].variable for name in response.coords if name[-2:] in ("_x", "_y")}
    return modelled.three_scores(response.assign_coords(where), survey)[2]


def _surveys(quick: bool) -> dict[str, xr.Dataset]:
    if quick:
        return {"line": modelled.line("raw2d", quick)}
    return {
        "raw2d": modelled.line("raw2d", quick),
        "60 m deep": modelled.modelled(81, 61, samples=320, water_depth=60),
        "600 m deep": modelled.modelled(81, 61, samples=400, water_depth=600),
        "nodes, line": modelled.modelled(101, 100.0 * np.arange(3, 18), samples=320),
        "nodes, area": synthetic.node_survey().drop_vars(["down", "up", "reflectivity"]).load(),
    }


def instruments(folder: Path, quick: bool) -> None:
    """the score `later` in dB, from flawed nodes"""
    cases: dict[str, Flaws] = {"perfect": {}, **{flaw: {flaw: {}} for flaw in INSTRUMENTS}}
    cases = ({} if quick else cases) | {"all, at half": _HALF}
    surveys = _surveys(quick)
    row("", *surveys)
    for name, flaws in cases.items():
        scores(name, *(_later(survey, flaws) for survey in surveys.values()))
