"""What each step did to a fixed spread, in words."""

from collections import defaultdict
from collections.abc import Collection

from mdd_dask.calibration.by_shot import (
    separation,
    vertical,
)
from mdd_dask.options.conditioning import STEPS
from mdd_dask.preprocessing.corrections import clocks, gains, positions
from mdd_dask.preprocessing.editing import states
from mdd_dask.preprocessing.estimates import Outcomes, Values
from mdd_dask.preprocessing.kriging import medium
from mdd_dask.preprocessing.regularisation import gridding, virtual_nodes
from mdd_dask.preprocessing.sources import source_type
from mdd_dask.preprocessing.traces import clipping, drift, hum, short_records

# Separated fields stay on their receivers, and keep their whole records.
_OF_THE_SOLVE = "records", "grid", "ends"
_OF_TABLES = "guns", "tides", "clocks", "positions"
_OF_NODES = clocks, positions, vertical


def of_spread(values: Values, steps: Collection[str], solved: bool) -> list[tuple[str, str]]:
    """Return a line for each step that acted, and one for each reason why others did not."""
    told: dict[str, str] = source_type.remarks(values)
    outcomes: Outcomes = {}
    if set(steps) - {"geophone"}:
        for step in (
            clipping,
            drift,
            hum,
            short_records,
            states,
            gains,
            virtual_nodes,
            gridding,
            *_OF_NODES,
        ):
            outcomes |= step.outcomes(values)
        told |= medium.remarks(values)
    outcomes = {
        name: each for name, each in outcomes.items() if solved or name not in _OF_THE_SOLVE
    }
    return rows(told, outcomes, separation.remarks(values), steps)


def rows(
    first: dict[str, str], outcomes: Outcomes, last: dict[str, str], steps: Collection[str]
) -> list[tuple[str, str]]:
    """Return the lines of the `outcomes`, between those that come `first` and `last`."""
    told, idle = dict(first), defaultdict(list)
    for name in (n for n in STEPS if n in outcomes):
        # Tables are applied even where their step is skipped.
        done, hindrance = outcomes[name]
        hindrance = hindrance if name in steps else "skipped"
        if done and (name in steps or name in _OF_TABLES):
            told[name] = done
        else:
            idle[hindrance].append(name)
    lines = list((told | last).items())
    if checked := idle.pop("", None):
        lines.append(("checked", f"nothing found or needed: {', '.join(checked)}"))
    hindered = [f"{', '.join(names)} ({why})" for why, names in idle.items()]
    return lines + [("not run", "; ".join(hindered))] * bool(hindered)


def cautions(values: Values, steps: Collection[str]) -> list[str]:
    """Return what is wrong with the data and could not be put right."""
    each = (states, clocks, virtual_nodes, separation)
    return [caution for step in each for caution in step.cautions(values, frozenset(steps))]
