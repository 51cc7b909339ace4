"""The verdict on a result: good, doubtful or poor, with the reason and what to try."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mdd_dask import __version__
from mdd_dask.errors import warn
from mdd_dask.qc import causes

GRADES = "good", "doubtful", "poor"
# In dB. Good promises 12 and poor rules out 16, and each leaves a margin for the measure's error.
_GOOD, _POOR = 18.0, 9.0
# Further causes are named if they are this share of the largest, or would alone rule out good.
_NAMED = 0.4

Values = Mapping[str, Any]


class Verdict(NamedTuple):
    grade: str
    reason: str

    def __str__(self) -> str:
        return f"{self.grade}: {self.reason}"


def grade_of(score: float) -> str:
    return GRADES[int(score < _GOOD) + int(score < _POOR)]


def of(attributes: Values, values: Values) -> Verdict:
    """Put the `values` of a result's small variables, and its attributes, into words."""
    if "pair_verdict" in attributes:
        return Verdict(*attributes["pair_verdict"].split(": ", 1))
    if "expected_score" not in values:
        reason = "an earlier release made it, and measured too little to tell. Solve it again."
        return Verdict("doubtful", reason)
    score, grade = float(values["expected_score"]), GRADES[int(values["verdict"])]
    size = f"stand about {score:.0f} dB above" if score > 0.5 else "are lost in"
    what = "later arrivals" if np.isfinite(values["supported_time"]) else "arrivals"
    said = f"{what} {size} their errors"
    if "band_score" not in values:
        return Verdict(grade, f"by an earlier release's estimate, the {said}.")
    if grade == "good":
        return Verdict(grade, f"the {said}.")
    found = causes.of(attributes, values)
    least = min(_NAMED * found[0].share, 10 ** (-_GOOD / 10))
    named = [each for each in found[:3] if each.share >= least]
    reasons, advice = "; ".join(e.cause for e in named), dict.fromkeys(e.advice for e in named)
    return Verdict(grade, f"{reasons}. The {said}. {' '.join(advice)}")


def announce(verdict: Verdict) -> None:
    if verdict.grade != "good":
        warn(f"The result is {verdict}")


def supports(values: Values) -> str:
    """Return the limits within which the verdict holds."""
    forms = {
        "supported_offset": "offsets up to {:.0f} m",
        "supported_angle": "angles up to {:.0f} degrees",
        "supported_time": "times up to {:.2g} s",
    }
    known = {name: float(values.get(name, np.nan)) for name in forms}
    return ", ".join(forms[name].format(v) for name, v in known.items() if np.isfinite(v))


def bands(values: Values) -> str:
    """Return the score of each octave."""
    pairs = zip(values.get("band_frequency", ()), values.get("band_score", ()), strict=True)
    known = [(hertz, score) for hertz, score in pairs if np.isfinite(score)]
    return ", ".join(f"{score:.0f} dB about {hertz:.2g} Hz" for hertz, score in known)


def history(attributes: Values, values: Values) -> dict[str, str]:
    """Return what every kind of output states of how it was made."""
    low, high = values["band"]
    return {
        "verdict": str(of(attributes, values)),
        "supports": "; ".join(filter(None, (supports(values), bands(values)))),
        "inputs": attributes.get("inputs", "not recorded"),
        "options": attributes.get("given_options", "not recorded"),
        "solved": f"method {attributes['method']}, {low:.3g} to {high:.3g} Hz, damping "
        f"{float(values['damping']):.2g}",
        "version": f"mdd-dask {__version__}",
    }
