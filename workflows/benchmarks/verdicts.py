"""The verdict beside the true score, on surveys that are drawn at random."""

from collections import Counter
from pathlib import Path

import xarray as xr

from benchmarks import cases
from benchmarks.field import solve
from mdd_dask import InputError, synthetic
from mdd_dask.quality.verdict import GRADES
from mdd_dask.survey.positions import nearest
from mdd_dask.synthetic.dataset import positions_of

# The rule was fitted on the first seeds, and then fixed. The others came later.
SEEDS = {"fitted": range(40), "fresh": range(2000, 2040)}
PROMISED, ALWAYS_GOOD = 12.0, 20.0


def later(result: xr.Dataset, survey: xr.Dataset) -> float:
    """Return the score of the later arrivals, within what `result` says that it supports."""
    response = result["reflectivity"]
    if "gathers" in survey:
        return synthetic.node_scores(response, survey, within=result)["later"]
    here = nearest(positions_of(response, "receiver"), positions_of(survey, "receiver"))[1]
    truth = survey["reflectivity"].isel(receiver=here, virtual_source=here)
    return synthetic.scores(response, truth, peak=survey.attrs["peak"], within=result)["later"]


def _judge(seeds: range) -> None:
    tally: Counter[str] = Counter()
    for seed in seeds:
        case = cases.draw(seed)
        try:
            result = solve(*case.fields, **case.options)
        except InputError:
            print(f"{seed:>5} {'refused':<26}{case.name}", flush=True)
            continue
        grade, score = GRADES[int(result["verdict"])], later(result, case.survey)
        band = "under" if score < PROMISED else "over" if score >= ALWAYS_GOOD else "between"
        wrong = band == ("under" if grade == "good" else "over")
        tally.update([band, *[f"wrong {band}"] * wrong])
        figures = f"{float(result['expected_score']):7.1f}{score:7.1f} {'!' if wrong else ' '}"
        print(f"{seed:>5} {grade:<9}{figures} {case.name}", flush=True)
    print(
        f"Called good: {tally['wrong under']} of {tally['under']} under {PROMISED:g} dB, and "
        f"{tally['over'] - tally['wrong over']} of {tally['over']} from {ALWAYS_GOOD:g} dB"
    )


def verdicts(folder: Path, quick: bool) -> None:
    """seed, verdict, the score `later` as expected and as it is; ! marks a broken promise"""
    for name, seeds in ({"quick": range(8, 9)} if quick else SEEDS).items():
        print(f"{name}:")
        _judge(seeds)
