"""Calibrate the source's side in rounds. Each takes the one step that helps held-out data most."""

from dataclasses import dataclass, replace

import numpy as np

from mdd_dask.calibration import delays
from mdd_dask.calibration.acceptance import acts
from mdd_dask.calibration.model import Calibration, Firing, Nodes
from mdd_dask.calibration.shot_misfit import HARMLESS, Misfit
from mdd_dask.calibration.shots import Change, Errors


@dataclass(frozen=True, eq=False)
class Probing:
    """The frequencies `picks` of the band, at complex `omega`, in water of this `velocity`.

    Filters have samples `dt` apart. The `steps` may act. Sail lines run along (line, 2) `courses`,
    and the headers may have `stated` each shot's array.
    """

    picks: np.ndarray
    omega: np.ndarray
    velocity: float
    dt: float
    steps: frozenset[str]
    courses: np.ndarray


@dataclass(frozen=True, eq=False)
class Estimate:
    """The `firing` and the `nodes` after so many `rounds`, from the first guess `origin`.

    It has `changed` since the first breaks were timed, and is `settled` once no step helps.
    """

    firing: Firing
    nodes: Nodes
    origin: np.ndarray
    rounds: int = 0
    changed: bool = False
    settled: bool = False

    @classmethod
    def of(cls, firing: Firing, nodes: Nodes) -> "Estimate":
        return cls(firing, nodes, delays.values_of(firing, nodes))

    def retimed(self, nodes: Nodes) -> "Estimate":
        """Return it with new first breaks."""
        count = nodes.late[:, 1:].size
        origin = np.append(self.origin[:-count], nodes.late[:, 1:])
        return replace(self, nodes=nodes, origin=origin, settled=self.settled and not self.changed)


def overruled(firing: Firing, prior: Firing | None) -> Firing:
    """Return a `firing` with all that the user's tables state."""
    if prior is None:
        return firing
    shots, lines = firing.shots.overruled(prior.shots), firing.lines.overruled(prior.lines)
    filters = prior.guns if len(prior.guns.filters) > 1 else firing.guns
    shots = replace(shots, guns=np.where(shots.guns < len(filters.filters), shots.guns, 0))
    return replace(firing, shots=shots, lines=lines, guns=filters)


def improved(
    estimate: Estimate,
    misfit: Misfit,
    probing: Probing,
    stated: np.ndarray | None,
    prior: Calibration | None,
) -> Estimate:
    """Take one step. The headers or the `prior` may have `stated` the array of each shot."""
    firing, nodes, steps, given = estimate.firing, estimate.nodes, probing.steps, None
    known = np.zeros(len(estimate.origin), bool)
    if prior and (given := prior.firing):
        labelled = replace(given, shots=replace(given.shots, lines=firing.shots.lines))
        known = ~np.isnan(delays.values_of(labelled, prior.nodes))

    def after(firing: Firing, nodes: Nodes = nodes, settled: bool = False) -> Estimate:
        own = overruled(firing, given), nodes, estimate.origin, estimate.rounds + 1
        return Estimate(*own, estimate.changed or not settled, settled)

    if misfit.focus.size and (moves := delays.ahead(misfit.focus)).any():
        lines = replace(firing.lines, shifts=firing.lines.shifts + moves[:, None] * probing.courses)
        found = after(replace(firing, lines=lines))
        return replace(found, origin=delays.values_of(found.firing, nodes))
    sums = misfit.by_shot
    floor = HARMLESS * float(sums.weights[:, firing.shots.live[sums.shots]].sum())
    errors, taken = (
        Errors(misfit, firing, probing.omega, probing.dt, floor),
        delays.values_of(firing, nodes) - estimate.origin,
    )
    step, left = delays.step(misfit, taken, ~known, len(firing.lines.numbers), steps, floor)
    moved, timed = delays.moved(firing, nodes, step)
    edit = errors.edit(steps)
    # The time of each shot would mimic that of its line, so it has the last turn.
    gains = errors.step(steps & {"gains"}, stated)
    moved = replace(moved, shots=replace(moved.shots, gains=gains.firing.shots.gains))
    changes = [Change(moved, left * gains.left), errors.step(steps - {"clocks"}, stated), edit]
    best = min(changes, key=lambda each: each.left)
    if not acts(1, best.left) and "clocks" in steps:
        best = errors.step(steps, stated)
    import os

    if os.environ.get("DBG"):
        print(
            estimate.rounds,
            "missed %.1f dB" % (10 * np.log10(misfit.total / floor * HARMLESS)),
            [round(c.left, 3) for c in changes],
            round(best.left, 3),
            "dead",
            (~firing.shots.live).sum(),
            "guns",
            np.bincount(firing.shots.guns),
            "rms",
            np.round(
                [
                    np.std(x)
                    for x in (
                        firing.lines.tides,
                        firing.lines.faster,
                        firing.shots.late * 1e3,
                        firing.lines.shifts,
                        np.log(firing.shots.gains),
                        nodes.late[:, 1] * 1e3,
                        nodes.late[:, 2] * 1e3,
                    )
                ],
                3,
            ),
            flush=True,
        )
    settled = not acts(1, best.left)
    best = changes[0] if settled else best
    # A shot that only the errors of others made seem bad comes back.
    shots = best.firing.shots
    shots = replace(shots, live=shots.live | edit.firing.shots.live)
    found = replace(best.firing, shots=shots)
    return after(found, timed if best is changes[0] else nodes, settled)
