"""What was done to a survey that was solved node by node, in words."""

from collections.abc import Collection

import numpy as np

from mdd_dask.calibration.by_shot import separation, vertical
from mdd_dask.preprocessing.corrections import clocks, positions
from mdd_dask.preprocessing.estimates import Outcomes, Values, counted, decibels
from mdd_dask.preprocessing.sources import source_type
from mdd_dask.preprocessing.traces import clipping, drift, hum, short_records
from mdd_dask.qc import summary

# The most nodes that a line names.
_NAMED = 12


def _records(values: Values, shots: np.ndarray) -> str:
    numbers = np.sort(values["shot_record"][shots])
    return ", ".join(f"{each:.0f}" for each in numbers[:5]) + ", ..." * (len(numbers) > 5)


def _of_shots(values: Values) -> dict[str, str]:
    """Return what each step did to the shots, if anything."""
    said = {}
    if len(noisy := np.flatnonzero(values.get("shot_left_out", ()))):
        said["outliers"] = (
            f"of those, {counted(len(noisy), 'shot')} at every node, as by interference or a "
            f"misfire: records {_records(values, noisy)}"
        )
    if "tide" not in values:
        return said
    shots = np.unique(values["shot_gun"], return_counts=True)[1]
    said["guns"] = (
        f"{len(shots)} arrays, of {' and '.join(map(str, shots))} shots, matched to one signature"
    ) * (len(shots) > 1)
    tides, speeds = values["tide"], values["water_speed"] + values["water_speed_change"]
    changes = [f"tides of {tides.min():.2f} to {tides.max():.2f} m"] * bool(tides.any())
    changes += [f"water of {speeds.min():.1f} to {speeds.max():.1f} m/s"] * bool(np.ptp(speeds))
    lines = counted(len(np.unique(values["sail_line"])), "sail line")
    said["tides"] = f"{lines} taken to the mean sea, from {' and '.join(changes)}" * bool(changes)
    delays = abs(values["shot_delay"])
    if len(late := np.flatnonzero(delays > delays.max() / 4)):
        said["clocks"] = (
            f"shots fired up to {1e3 * delays.max():.1f} ms off their records, {len(late)} of them "
            f"by over a quarter of that: records {_records(values, late)}"
        )
    if (off := np.hypot(*(values[f"shot_{a}"] - values[f"source_{a}"] for a in "xy"))).any():
        said["positions"] = (
            f"shots lay {np.sqrt(np.mean(off**2)):.1f} m (RMS) and up to {off.max():.1f} m from "
            "their coordinates, as when those are the antenna's; shot_x and shot_y say where"
        )
    return said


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
    for name, said in _of_shots(values).items():
        done, hindrance = outcomes.get(name, ("", ""))
        outcomes[name] = "; ".join(filter(None, [done, said])), hindrance
    remarks = separation.remarks(values)
    if "water" in remarks and np.isnan(values["ghost_fit"]):
        why = (
            "the records end before its echo" if values["sea_surface"] else "the records hold none"
        )
        remarks["water"] += f"; the sea surface's ghost was not fitted: {why}"
    return summary.rows(told | source_type.remarks(values), outcomes, remarks, steps)


def cautions(values: Values, steps: Collection[str]) -> list[str]:
    fitted = np.isfinite(values.get("ghost_fit", np.nan))
    return clocks.cautions(values, frozenset(steps)) + separation.cautions(
        values, frozenset(steps)
    ) * bool(fitted)
