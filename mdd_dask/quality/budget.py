"""The errors that the later arrivals are expected to have, cause by cause.

Each is a share of their energy, and the shares add. The form of each follows from its cause. Its
factor was fitted to modelled surveys, as docs/verdict.md tells, unless a comment gives a reason.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mdd_dask.quality.beams import Aperture
from mdd_dask.survey import trace_states

Values = Mapping[str, Any]

# RMS reflection coefficients: that which is assumed, and the least that is believed.
_USUAL, _FAINTEST = 0.1, 0.015
# No result of modelled data has much smaller errors.
_LEAST = 1e-3


class Error(NamedTuple):
    share: float
    cause: str
    advice: str


def _number(values: Values, name: str) -> float:
    return float(values.get(name, np.nan))


def _share(decibels: float) -> float:
    return 10 ** (-decibels / 10)


def _points(values: Values, name: str) -> np.ndarray:
    return np.column_stack([values[f"{name}_x"], values[f"{name}_y"]])


def _of_the_fit(values: Values, power: float) -> Iterator[Error]:
    """`power` is that of the later arrivals, as a reflection coefficient."""
    held_out, residual = (
        _number(values, "held_out"),
        float(values["energy"] @ values["residual"] ** 2),
    )
    look = "Look for blended shots or strong noise in the report, and check the geometry."
    yield Error(2.4 * residual**2, f"{residual**0.5:.0%} of up (RMS) is not predicted", look)
    if values.get("over_shots"):
        cause = f"held-out nodes are predicted to only {held_out:.1f} dB"
        more = "Nodes that lie closer, or a wider carpet of shots, would help."
        yield Error(0.062 * _share(held_out) / power, cause, more)
    else:
        # A shot that is left out of sparse ones is missed by far more than the solve errs.
        cause = f"held-out shots are predicted to only {held_out:.1f} dB"
        yield Error(_share(held_out) ** 3, cause, look)
    noise, pz = _number(values, "noise"), "ghost_fit" in values
    gain = 0.045 + 1.1 * np.nan_to_num(_number(values, "noise_gain"))
    yield Error(
        noise * gain / power,
        f"noise{' or slow waves' * pz} amount{'s' * (not pz)} to {noise**0.5:.0%} of up (RMS)",
        "Attenuate noise and slow waves first." if pz else "Attenuate the noise first.",
    )
    if values.get("virtual_nodes"):
        fit = _number(values, "node_prediction")
        cause = f"the receivers are sparse, and one that is left out is predicted to {fit:.1f} dB"
        yield Error(1e-3 * _share(fit) / power, cause, "Lower fmax.")


def _of_the_separation(values: Values) -> Iterator[Error]:
    """What leaks from one field into the other is fitted as if it were geology."""
    look = "See `mdd-dask plot separation`, and remove blended shots and slow waves first."
    fit, arrivals = values["ghost_fit"], _number(values, "later_reflectivity")
    # Blended shots spoil the ghost wholly, and the result only somewhat.
    share = 0.02 * min(60 * _share(fit), 1) ** 2
    yield Error(share, f"the sea surface's ghost fits to only {fit:.1f} dB", look)
    # No earth returns more than goes down, and few return half as much after the seabed.
    cause = f"the later arrivals are too strong for geology, at a coefficient of {arrivals:.2f}"
    yield Error(min(arrivals / 0.6, 10) ** 8, cause, look)


def _of_the_layout(values: Values) -> Iterator[Error]:
    width, angle = _number(values, "aperture"), _number(values, "supported_angle")
    shoot = "Include shots that lie farther out, or trust the middle of the spread alone."
    covered = np.nan
    if "source_x" in values:
        receivers, shots = (
            Aperture.of(_points(values, n), 1).halves for n in ("station", "source")
        )
        covered = shots.min() / receivers.min()
    what, factor = "spread", 0.4
    if values.get("over_shots"):
        what, factor, width = "carpet of shots", 20.0, width * covered
    cause = f"the aperture is small: the {what} is only {width:.1f} wavelengths wide"
    yield Error(factor / np.maximum(width, 0.1) ** 4, cause, "Solve a larger part of the survey.")
    lit = f"only angles up to {angle:.0f} degrees" if angle >= 1 else "no angle well"
    cause = f"the shots light {lit}"
    yield Error(0.16 * max(1 - angle / 60, 0) ** 2, cause, shoot)
    unlit = 0.15 * np.nan_to_num(_number(values, "unresolved")) ** 0.5
    unlit += 0.049 * np.nan_to_num(np.clip(1 / covered - 0.8, 0, 2))
    yield Error(unlit, "parts of the spread are poorly lit", shoot)
    yield _short_records(values)


def _short_records(values: Values) -> Error:
    last = _number(values, "supported_time")
    # Later arrivals begin two periods after the seabed's, and need about as many again.
    periods = last * float(values["frequency"] @ values["energy"])
    cause = f"the records support only {last:.2g} s below the receivers"
    return Error((2 / np.maximum(periods, 2)) ** 6, cause, "Use longer records.")


def _of_the_traces(attributes: Values, values: Values) -> Iterator[Error]:
    notes, clipped = attributes.get("notes", ""), _number(values, "clipped")
    yield Error(float("look swapped" in notes), "down and up look swapped", "Check their order.")
    cause = f"{clipped:.1%} of the samples were clipped"
    yield Error(110 * clipped**2, cause, "Use records of a lower gain, if there are any.")
    if np.isfinite(_number(values, "shot_time")):
        cause = "point sources on a line are corrected only roughly"
        yield Error(0.042, cause, "Trust times more than amplitudes.")
    if "down_state" not in values or "fold" in values:
        return
    states, beyond = values["down_state"], _number(values, "beyond_limit")
    absent = 1 - trace_states.count(states, trace_states.RECORDED) / states.size
    cause = f"{absent:.0%} of the traces are absent or were killed"
    yield Error(0.019 * absent + 0.16 * np.nan_to_num(beyond), cause, "Add any that exist.")
    # Each costs its own traces, and those of a pair of neighbours cannot be interpolated.
    lost, nodes = trace_states.left_out(states, axis=0), states.shape[1]
    cause = f"{lost} of {nodes} nodes were left out"
    yield Error((lost / nodes) ** 2, cause, "Check their clocks and positions.")


def _of_nodes(values: Values) -> Iterator[Error]:
    """Neighbours measure each other's errors. The rest are those that all nodes may share."""
    agreed, missed = _number(values, "held_out_later"), _number(values, "noise")
    cause = f"neighbouring nodes agree on the later arrivals to only {agreed:.1f} dB"
    yield Error(
        _share(agreed), cause, "Check the clocks, the positions and the noise in the report."
    )
    cause = f"held-out shots are predicted to only {-10 * np.log10(missed + 1e-12):.1f} dB"
    advice = "Attenuate noise and blended shots first, or lower fmax."
    yield Error(missed * (1 if np.isfinite(agreed) else 10), cause, advice)
    if np.isnan(agreed):
        # That much is what dips of a degree or two cost up/down deconvolution.
        cause = "no neighbouring node tests the result, or tells how the ground changes"
        yield Error(0.03, cause, "Solve at least three nodes together.")
    fit = _number(values, "ghost_fit")
    look = "Remove blended shots and slow waves first."
    # Changes of the ground spoil the ghost's test far more than the result.
    yield Error(0.15 * _share(fit), f"the sea surface's ghost fits to only {fit:.1f} dB", look)
    width, angle = _number(values, "aperture"), _number(values, "supported_angle")
    cause = f"the aperture is small: a gather is only {width:.1f} wavelengths wide"
    yield Error(20 / np.maximum(width, 0.1) ** 4, cause, "Include longer offsets.")
    cause = f"the shots light only angles up to {angle:.0f} degrees"
    yield Error(max(1 - angle / 60, 0) ** 2, cause, "Include longer offsets.")
    yield _short_records(values)
    lost = np.asarray(values.get("node_left_out", 0))
    cause = f"{lost.sum():.0f} of {lost.size} nodes were left out"
    yield Error(lost.mean() ** 2, cause, "Check their clocks and positions.")


def errors(attributes: Values, values: Values) -> list[Error]:
    """Return the errors that can be told from a result's attributes and variables."""
    arrivals = np.nan_to_num(_number(values, "later_reflectivity"), nan=_USUAL)
    found = list(_of_the_traces(attributes, values))
    if "fold" in values:
        found += _of_nodes(values)
    else:
        found += _of_the_fit(values, max(arrivals, _FAINTEST) ** 2)
        found += _of_the_separation(values) if "ghost_fit" in values else ()
        found += _of_the_layout(values)
    return [each._replace(share=float(each.share)) for each in found if each.share >= 0]


def score(found: list[Error]) -> float:
    """Return the decibels of signal to error that they leave."""
    return float(-10 * np.log10(_LEAST + sum(each.share for each in found)))
