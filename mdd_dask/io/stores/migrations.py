"""All that sets a store of an earlier format apart. `tests/data/format-N.zip` pins each.

Finished stores open whole and unchanged. Unfinished work goes on where its parts still mean the
same, and is otherwise done again.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mdd_dask.options.conditioning import OF_PZ, STEPS

Attributes = Mapping[str, Any]

FORMAT_VERSION = 7
# The formats that brought today's conditioning, the verdict, and the trace headers of the input.
_CONDITIONING, _VERDICT, _HEADERS = 3, 4, 7
# Why a command may no longer make the job that it made in a format.
_OTHER_JOBS = {
    1: " It was begun without conditioning: to finish it, add --no-conditioning.",
    2: " An earlier release wrote it, which may have chosen another band or decay.",
}
# Steps that format 2 did not have.
_LATER_STEPS = frozenset(OF_PZ) - {"geophone"}


def why_another_job(version: int) -> str:
    return _OTHER_JOBS.get(version, "")


def steps_in_digest(steps: frozenset[str]) -> str:
    """Name the later steps only where they are skipped, so that format 2 keeps its digests."""
    return " ".join(name for name in STEPS if name in steps ^ _LATER_STEPS)


def has_outdated_estimates(found: Attributes) -> bool:
    """Return whether conditioning estimated other things. Such work is kept only if it is whole."""
    return bool(found.get("learnt") and found["format_version"] < _CONDITIONING)


def is_finished_without_verdict(found: Attributes) -> bool:
    return bool(found and found["complete"] and found["format_version"] < _VERDICT)


def predates_headers(found: Attributes) -> bool:
    """Return whether it lacks the input's trace headers, and its pieces of a file have others."""
    return bool(found.get("format_version", 0) < _HEADERS)


def node_settings(saved: Attributes) -> dict[str, Any]:
    """Return the settings of a node survey with what format 5 did not have."""
    return {"prior": None, "timing": None, "scholte": {}, **saved}


def reach_of_shots(notes: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return how far a node's shots surround it. Format 5 does not tell, and counts as whole."""
    return notes.get("reach", np.full(2, np.inf))


def has_only_shot_gains(found: Attributes) -> bool:
    """Return whether all that is known of the shots is `shot_gain`, as in format 5."""
    return "onset" not in found["arrays"]
