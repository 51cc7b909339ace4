"""Calibrate the source's side in rounds. Each takes the one step that helps held-out data most."""

from dataclasses import dataclass, replace

import numpy as np

from mdd_dask.calibration.by_node import delays
from mdd_dask.calibration.by_node.shot_misfit import HARMLESS, Misfit
from mdd_dask.calibration.by_node.shots import Change, Errors
from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.calibration.model.parameters import Calibration, Firing, Nodes

# In periods: the first pulse of a signature has passed by then.
_GATE = 1.5
# The step that fits each column of the shots.
_STEPS = {"guns": "guns", "gains": "gains", "late": "clocks", "live": "outliers"}


@dataclass(frozen=True, eq=False)
class Probing:
    """The frequencies `picks` of the band, at complex `omega`, in water of this `velocity`.

    Filters have samples `dt` apart. The `steps` may act. Sail lines run along (line, 2) `courses`.
    A `gate` of so many seconds keeps the direct wave alone.
    """

    picks: np.ndarray
    higher: np.ndarray
    omega: np.ndarray
    velocity: float
    dt: float
    steps: frozenset[str]
    courses: np.ndarray
    gate: float = 0.0

    def of_direct_wave(self, omega: np.ndarray) -> "Probing":
        """Return that of the direct wave alone, in a band of these `omega`.

        It is timed best at the `higher` frequencies, and shows no bubble and no later noise.
        """
        own, steps = omega[self.higher], self.steps - {"guns", "outliers"}
        gate = _GATE * 2 * np.pi / float(own.real.mean())
        return replace(self, picks=self.higher, omega=own, steps=steps, gate=gate)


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
    firing, nodes, own = estimate.firing, estimate.nodes, probing.steps
    known, given, arrays = (
        np.zeros(len(estimate.origin), bool),
        prior.firing if prior else None,
        None,
    )
    if prior and given:
        labelled = replace(given, shots=replace(given.shots, lines=firing.shots.lines))
        known = ~np.isnan(delays.values_of(labelled, prior.nodes))
        arrays = given.guns if len(given.guns.filters) > 1 else None
        whole = {name for name, values in vars(given.shots).items() if not np.isnan(values).any()}
        stated = given.shots.guns.astype(int) if "guns" in whole else stated
        # A step that the tables would undo must not take the turn of another.
        own -= {_STEPS[name] for name in whole & _STEPS.keys() if arrays or name != "guns"}

    def after(firing: Firing, nodes: Nodes = nodes, settled: bool = False) -> Estimate:
        found = overruled(firing, given), nodes, estimate.origin, estimate.rounds + 1
        return Estimate(*found, estimate.changed or not settled, settled)

    placed = given and not np.isnan(given.lines.shifts).any()
    if misfit.focus.size and not placed and (moves := delays.ahead(misfit.focus)).any():
        lines = replace(firing.lines, shifts=firing.lines.shifts + moves[:, None] * probing.courses)
        found = after(replace(firing, lines=lines))
        return replace(found, origin=delays.values_of(found.firing, nodes))
    sums = misfit.by_shot
    floor = HARMLESS * float(sums.weights[:, firing.shots.live[sums.shots]].sum())
    errors, taken = (
        Errors(misfit, firing, probing.omega, probing.dt, floor, arrays),
        delays.values_of(firing, nodes) - estimate.origin,
    )
    # Navigation is settled on whole records. It would take up what multiples leak through a gate.
    able = (
        probing.steps - {"positions"} if probing.gate and not firing.shifts.any() else probing.steps
    )
    step, left = delays.step(misfit, taken, ~known, len(firing.lines.numbers), able, floor)
    moved, timed = delays.moved(firing, nodes, step)
    edit, gains = errors.edit(own), errors.step(own & {"gains"}, stated)
    moved = replace(moved, shots=replace(moved.shots, gains=gains.firing.shots.gains))
    sea = Change(moved, left * gains.left)
    best = min(sea, errors.step(own - {"clocks"}, stated), key=lambda each: each.left)
    # Bad shots would pass for an array of their own, so their gain counts twice.
    best = edit if improves_fit(1, edit.left) and edit.left**2 < best.left else best
    # The time of each shot would mimic that of its line, so it has the last turn.
    if not improves_fit(1, best.left) and "clocks" in own:
        best = errors.step(own, stated)
    settled = not improves_fit(1, best.left)
    best = sea if settled else best
    # A shot that only the errors of others made seem bad comes back.
    shots = best.firing.shots
    shots = replace(shots, live=shots.live | (edit.firing.shots.live & (not probing.gate)))
    found = after(replace(best.firing, shots=shots), timed if best is sea else nodes, settled)
    if best is sea:
        return found
    # A whole line of late shots is then the first guess, to which the next step must not return.
    return replace(found, origin=delays.values_of(found.firing, nodes) - taken)
