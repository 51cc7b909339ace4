"""What lies behind each measured error, and what a processor can do about it.

The measurements alone set the score. What the steps found only chooses among the words.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mdd_dask.survey import trace_states

Values = Mapping[str, Any]

# A finding explains an error if it accounts for this share of what is not predicted.
_EXPLAINS = 0.2
# Separation finds this share of noise even in exact records.
_FAINT = 1e-3
# In wavelengths: the width of a few Fresnel zones. In a narrower spread every trace is near an end.
_NARROW = 8.0
# In degrees: shots that light less than this leave out waves that migration uses.
_LIT = 50.0
_TOO_WEAK = "down is too weak at some frequencies", "Use the stronger bands."


class Cause(NamedTuple):
    share: float
    cause: str
    advice: str


def noted(notes: str) -> list[Cause]:
    """Return the doubts among the `notes` on an input that would leave nothing of its result."""
    doubts = {
        "look swapped": ("down and up look swapped", "Check their order."),
        "hold a time gain": ("the samples may hold a time gain", "Give true amplitudes."),
    }
    return [Cause(1, *said) for mark, said in doubts.items() if mark in notes]


def _number(values: Values, name: str) -> float:
    return float(values.get(name, np.nan))


def _skipped(attributes: Values, step: str) -> bool:
    return step not in attributes.get("conditioning", "").split()


def _noise(values: Values) -> tuple[str, str]:
    noise = _number(values, "noise")
    if "ghost_fit" in values:
        cause = f"noise, blended shots or slow waves on Vz amount to {noise**0.5:.0%} of up (RMS)"
        return cause, "Deblend and attenuate noise first, or stack the gathers."
    return f"noise amounts to {noise**0.5:.0%} of up (RMS)", "Attenuate it first, or stack."


def _gaps(absent: float) -> tuple[str, str]:
    cause = f"{absent:.0%} of the traces are absent or were killed"
    return cause, "Add any that exist, or lower fmax."


def _between_shots(attributes: Values, values: Values) -> tuple[str, str]:
    """Explain why halves of the shots give different answers, over the receivers."""
    missed = float(values["energy"] @ values["residual"] ** 2)
    if "down_state" not in values:
        cause = f"{missed**0.5:.0%} of up (RMS) is not predicted"
        return cause, "Let conditioning edit the traces, and check the geometry."
    states = values["down_state"]
    absent = 1 - trace_states.count(states, trace_states.RECORDED) / states.size
    held_out = 10 ** (-_number(values, "held_out") / 10)
    if absent > 2 * _EXPLAINS:
        return _gaps(absent)
    # The noise is measured at the strong frequencies, as held-out shots are.
    if _number(values, "noise") > max(_EXPLAINS * np.fmin(missed, held_out), _FAINT):
        return _noise(values)
    if _number(values, "clipped") > 0:
        cause = f"{_number(values, 'clipped'):.1%} of the samples were clipped"
        return cause, "Use records of a lower gain, if there are any."
    if values.get("virtual_nodes"):
        return "the receivers are too sparse for this band", "Lower fmax."
    if np.isnan(_number(values, "noise")) and held_out > _EXPLAINS:
        cause = (
            f"noise drowns the traces: held-out shots are predicted to {values['held_out']:.1f} dB"
        )
        return cause, "Attenuate it first, or lower fmax if the receivers alias."
    if absent > _EXPLAINS / 2:
        return _gaps(absent)
    if _number(values, "aperture") < _NARROW:
        return _aperture(values)
    cause = f"{missed**0.5:.0%} of up (RMS) is not predicted, and halves of the shots disagree"
    return cause, "Look for blended shots and slow waves in the report, and check the positions."


def _blamed(values: Values) -> str | None:
    """Return the kind of error that explains the shots' misfit.

    Quiet records miss mostly the ground, which can pass for errors of shots but not of lines.
    """
    shares = {kind: _number(values, f"misfit_of_{kind}") for kind in ("lines", "guns", "shots")}
    kind = max(shares, key=lambda name: np.nan_to_num(shares[name]))
    least = _EXPLAINS if _number(values, "noise") > _FAINT or kind == "shots" else _EXPLAINS**2
    return kind if shares[kind] > least else None


def _unpredicted(attributes: Values, values: Values) -> tuple[str, str]:
    """Explain what the shots of a node cannot predict of each other."""
    if kind := _blamed(values):
        cause, step = {
            "lines": ("sail lines are out of step, as from tides or the water's velocity", "tides"),
            "guns": ("alternate shots or lines differ, as from two gun arrays", "guns"),
            "shots": ("single shots are out of step, as from wrong positions or times", "clocks"),
        }[kind]
        if _skipped(attributes, step):
            return cause, f"Do not skip the step {step}."
        tables = {"lines": "the tides", "guns": "each shot's array", "shots": "the navigation"}
        return cause, f"Put {tables[kind]} into the tables of --calibration."
    return _noise(values) if _number(values, "noise") > _FAINT else _TOO_WEAK


def _between_nodes(attributes: Values, values: Values) -> tuple[str, str]:
    """Explain why neighbours give different answers."""
    if _blamed(values) or values["noise"] > max(_EXPLAINS**2 * values["error_nodes"], _FAINT):
        return _unpredicted(attributes, values)
    if np.isnan(_number(values, "held_out")):
        return "the seabed dips under a lone node", "Solve at least three nodes together."
    if attributes["method"] == "updown":
        return "the ground changes between the nodes", "Leave the method at its default."
    if _number(values, "error_aperture") > _EXPLAINS * _number(values, "error_nodes"):
        return _aperture(values)
    cause = "neighbouring nodes disagree, as where dips and scattered waves alias the shots"
    return cause, "Lower fmax, or stack the gathers."


def _wide(values: Values) -> bool:
    return not (_number(values, "supported_angle") < _LIT or _number(values, "aperture") < _NARROW)


def _aperture(values: Values) -> tuple[str, str]:
    width, angle = _number(values, "aperture"), _number(values, "supported_angle")
    more = "Include all the shots and offsets that there are"
    if angle < _LIT:
        lit = f"only angles up to {angle:.0f} degrees" if angle >= 1 else "no angle well"
        return f"the aperture is small: the shots light {lit}", f"{more}, and use short offsets."
    if width < _NARROW:
        what = "a gather" if "fold" in values else "the spread"
        cause = f"the aperture is small: {what} is only {width:.1f} wavelengths wide"
        return cause, f"{more}, and use the middle of the spread."
    cause = "the shots are too sparse for this band, or leave the rim of the spread unlit"
    return cause, "Lower fmax, and use the middle of the spread."


def _weak(values: Values) -> tuple[str, str]:
    """Explain what the automatic damping takes."""
    if values.get("virtual_nodes"):
        cause = "the nodes are too far apart to tell steep waves from flat ones, which are unlit"
        return cause, "Lower fmax, or write the gathers on a --grid."
    if _number(values, "noise") > _EXPLAINS**2:
        return _noise(values)
    if not _wide(values):
        return _aperture(values)
    return _TOO_WEAK


def _separation(values: Values) -> tuple[str, str]:
    leaked = "water multiples remain, since down has leaked into up"
    if "ghost_fit" not in values:
        return leaked, "Separate again, or give the raw records with --fields pz."
    misfit = 10 ** (-_number(values, "ghost_fit") / 10)
    if misfit >= _number(values, "error_separation"):
        cause = "P and Vz do not obey the water layer, as after clipping or a gain in time"
        return cause, "Give true amplitudes, and look at `mdd-dask plot separation`."
    return leaked, "Check the calibration with `mdd-dask plot separation`, and mute zero offset."


def of(attributes: Values, values: Values) -> list[Cause]:
    """Return the causes of a result's errors, the largest first."""
    if doubts := noted(attributes.get("notes", "")):
        return doubts
    nodes, lost = "fold" in values, np.asarray(values.get("node_left_out", 0))
    words = {
        "noise": (_unpredicted if nodes else _between_shots)(attributes, values),
        "aperture": _aperture(values),
        "damping": _weak(values),
        "sources": (
            "the offsets are too short to turn point sources into lines at late times",
            "Include all the offsets that there are, and rely on the early times.",
        ),
        "separation": _separation(values),
        "nodes": _between_nodes(attributes, values) if nodes else ("", ""),
    }
    if nodes and _number(values, "noise") > _EXPLAINS**3 and _wide(values):
        # Shots that disagree are smoothed, in the twin too, which then resolves less.
        words["aperture"] = words["noise"]
    errors = {name: np.nan_to_num(_number(values, f"error_{name}")) for name in words}
    stated = "rank" in attributes or attributes["damping"] != "auto"
    if stated and errors["damping"] > _EXPLAINS * max(errors.values()):
        # What these cut off then passes for dark, and for unpredicted.
        return [Cause(1, "the damping or the rank dims the result", "Leave both to be chosen.")]
    if lost.mean() ** 2 > _EXPLAINS * errors["nodes"]:
        cause = f"{lost.sum():.0f} of {lost.size} nodes were left out"
        words["nodes"] = cause, "Check their clocks and positions."
    shares: dict[tuple[str, str], float] = {}
    for name, said in words.items():
        shares[said] = shares.get(said, 0) + errors[name]
    if not any(shares.values()):
        last = _number(values, "supported_time")
        cause = f"the records end {last:.2g} s below the receivers, before any geology"
        return [Cause(1, cause, "Cut longer records.")]
    return sorted((Cause(share, *said) for said, share in shares.items()), reverse=True)
