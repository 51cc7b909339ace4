"""What was done to a survey that was solved node by node, in words."""

from collections.abc import Collection

import numpy as np

from mdd_dask.conditioning import sequence
from mdd_dask.conditioning.calibration import clocks, positions, separation, vertical
from mdd_dask.conditioning.findings import Outcomes, Values, counted, decibels
from mdd_dask.conditioning.traces import clipping, drift, hum, short_records, source_type

# The most nodes that a line names.
_NAMED = 12


def rows(values: Values, steps: Collection[str]) -> list[tuple[str, str]]:
    """Return a line for the survey, one for each step that acted, and the reasons of the others."""
    folds, killed = values["fold"], values["traces_killed"].sum()
    each = f"{folds.min():.0f}" + f" to {folds.max():.0f}" * bool(np.ptp(folds))
    told = {
        "survey": f"{counted(len(folds), 'node')} with {each} of {len(values['source_x'])} shots; "
        f"held-out shots are predicted to {decibels(values['noise']):.1f} dB"
    }
    if len(stopped := np.flatnonzero(values.get("shots_lacking", ()))):
        names = ", ".join(f"{each:.0f}" for each in values["node_number"][stopped[:_NAMED]])
        told["stopped"] = (
            f"{counted(len(stopped), 'node')} lost up to {values['shots_lacking'].max():.0%} of "
            f"the shots on a side, as if stopped early: {names}{', ...' * (len(stopped) > _NAMED)}"
        )
    scatter = np.log(values["shot_gain"]).std()
    outcomes: Outcomes = {
        "outliers": (killed and f"{counted(killed, 'bad trace')} killed", ""),
        "gains": (scatter and f"shots balanced by {scatter:.0%}", ""),
    }
    for step in (clipping, drift, hum, short_records, clocks, positions, vertical):
        outcomes |= step.outcomes(values)
    if len(folds) < 3:
        outcomes |= dict.fromkeys(
            outcomes.keys() & {"clocks", "positions"}, ("", "under three nodes")
        )
    remarks = separation.remarks(values)
    if "water" in remarks and np.isnan(values["ghost_fit"]):
        why = (
            "the records end before its echo" if values["sea_surface"] else "the records hold none"
        )
        remarks["water"] += f"; the sea surface's ghost was not fitted: {why}"
    return sequence.rows(told | source_type.remarks(values), outcomes, remarks, steps)


def cautions(values: Values, steps: Collection[str]) -> list[str]:
    fitted = np.isfinite(values.get("ghost_fit", np.nan))
    return clocks.cautions(values, frozenset(steps)) + separation.cautions(
        values, frozenset(steps)
    ) * bool(fitted)
