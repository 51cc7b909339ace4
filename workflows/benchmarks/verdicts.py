"""The verdict beside the true score, on surveys that are drawn at random."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import xarray as xr

import mdd_dask
from benchmarks import cases, modelled
from benchmarks.field import solve
from benchmarks.measure import row
from mdd_dask import synthetic
from mdd_dask.survey.positions import nearest
from mdd_dask.synthetic.dataset import positions_of

SEEDS = range(8000, 8100)
# In dB: what good promises, what poor rules out, and the score from which all count alike.
PROMISED, NEVER_POOR, ENOUGH = 12.0, 16.0, 20.0


def later(result: xr.Dataset, survey: xr.Dataset) -> float:
    """Return the score of the later arrivals, within what `result` says that it supports."""
    response = result["reflectivity"]
    if "gathers" in survey:
        return synthetic.node_scores(response, survey, within=result)["later"]
    if "reference" in survey:
        return modelled.three_scores(response, survey, result)[2]
    here = nearest(positions_of(response, "receiver"), positions_of(survey, "receiver"))[1]
    truth = survey["reflectivity"].isel(receiver=here, virtual_source=here)
    return synthetic.scores(response, truth, peak=survey.attrs["peak"], within=result)["later"]


def judge(seed: int) -> tuple[str, list[bool]]:
    """Print a case. Return its kind, and what it adds to each column of the table."""
    case = cases.draw(seed)
    try:
        result = solve(*case.fields, **case.options)
    except mdd_dask.InputError as error:
        print(f"{seed:>5} {'refused':<26}{case.name}: {error}", flush=True)
        return case.kind, [True, False, False, False, False, False, True]
    grade, score = mdd_dask.verdict_of(result), later(result, case.survey)
    expected = float(result["expected_score"])
    close = abs(min(expected, ENOUGH) - min(score, ENOUGH)) <= 3
    bad, fine = score < PROMISED, score > NEVER_POOR
    wrong = [bad and grade == "good", fine and grade == "poor"]
    mark = "!" if any(wrong) else " " if close else "*"
    print(f"{seed:>5} {grade:<9}{expected:7.0f}{score:7.1f} {mark} {case.name}", flush=True)
    return case.kind, [True, close, bad, wrong[0], fine, wrong[1], False]


def verdicts(folder: Path, quick: bool) -> None:
    """seed, verdict, `later` as expected and as it is; * is over 3 dB off, ! a broken promise"""
    tallies: dict[str, list[list[bool]]] = defaultdict(list)
    for kind, counts in map(judge, [1] if quick else SEEDS):
        tallies[kind].append(counts)
    tallies["all"] = [counts for each in tallies.values() for counts in each]
    row("", "cases", "within 3", "under 12", "yet good", "over 16", "yet poor", "refused")
    for kind, counts in tallies.items():
        row(kind, *map(str, np.sum(counts, axis=0)))
