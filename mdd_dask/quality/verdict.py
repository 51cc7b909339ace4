"""The verdict on a result: good, doubtful or poor, with the reason and what to try."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mdd_dask import __version__
from mdd_dask.errors import warn
from mdd_dask.quality import budget

GRADES = "good", "doubtful", "poor"
# In dB. The first lies midway between 12, which good promises, and 20, which is always good.
_GOOD, _POOR = 16.0, 9.0
# Further causes are named if they are this share of the largest, or would alone rule out good.
_NAMED = 0.4

Values = Mapping[str, Any]


class Verdict(NamedTuple):
    grade: str
    reason: str

    def __str__(self) -> str:
        return f"{self.grade}: {self.reason}"


def of(attributes: Values, values: Values) -> Verdict:
    """Judge a result by its attributes and the `values` of its small variables."""
    if "pair_verdict" in attributes:
        return Verdict(*attributes["pair_verdict"].split(": ", 1))
    errors = sorted(budget.errors(attributes, values), reverse=True)
    score = budget.score(errors)
    if score >= _GOOD and "aperture" not in values:
        reason = "an earlier release made it, and measured too little to tell. Solve it again."
        return Verdict("doubtful", reason)
    if score >= _GOOD:
        return Verdict(
            "good", f"the later arrivals should stand about {score:.0f} dB above their errors."
        )
    least = min(_NAMED * errors[0].share, 10 ** (-_GOOD / 10))
    named = [each for each in errors[:3] if each.share >= least]
    causes, advice = "; ".join(e.cause for e in named), dict.fromkeys(e.advice for e in named)
    size = f"stand only about {score:.0f} dB above" if score > 0.5 else "be lost in"
    reason = f"{causes}. The later arrivals may {size} their errors. {' '.join(advice)}"
    return Verdict("doubtful" if score >= _POOR else "poor", reason)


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


def history(attributes: Values, values: Values) -> dict[str, str]:
    """Return what every kind of output states of how it was made."""
    low, high = values["band"]
    return {
        "verdict": str(of(attributes, values)),
        "supports": supports(values),
        "inputs": attributes.get("inputs", "not recorded"),
        "options": attributes.get("given_options", "not recorded"),
        "solved": f"method {attributes['method']}, {low:.3g} to {high:.3g} Hz, damping "
        f"{float(values['damping']):.2g}",
        "version": f"mdd-dask {__version__}",
    }
