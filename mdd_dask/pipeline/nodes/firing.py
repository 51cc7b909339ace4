"""The tasks that calibrate the shots, their sail lines and their guns, round by round."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mdd_dask.backend.runtime.builder import Graph, refs
from mdd_dask.calibration.by_node import firing, guns, sail_lines, shot_misfit
from mdd_dask.calibration.by_node.firing import Estimate, Probing
from mdd_dask.calibration.by_node.shot_misfit import Heard, Misfit
from mdd_dask.calibration.model.parameters import Calibration, Firing, Lines, Nodes, Shots
from mdd_dask.pipeline.nodes.job import NodeSurvey, Setup
from mdd_dask.pipeline.nodes.tasks import Tasks, part
from mdd_dask.pipeline.nodes.traces import Reader, Traces
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.spread import tiles

# Each shot is examined at so many of the nearest nodes, and each node at so many of its nearest
# shots too: tide and velocity differ only in how they change with offset.
_NODES, NEAREST = 4, 640
# A tile of fewer shots has too few to predict one.
_FEWEST = 40
# The nodes that share a covariance in one task, and the most tasks whose sums the client holds.
_TOGETHER, _TASKS = 8, 64
# In hertz: frequencies this close pin down a filter of the guns, which lasts about a second.
_FILTERED = 0.5


def first_guess(survey: NodeSurvey) -> Firing:
    given = survey.prior and survey.prior.firing
    if not given:
        return Firing.perfect(sail_lines.numbers(survey.layout))
    plain = Firing(
        Shots.perfect(given.shots.lines.astype(int)), Lines.perfect(given.lines.numbers.astype(int))
    )
    return firing.overruled(plain, given)


def _heard(
    unread: Traces, number: int, node: Nodes, half: np.ndarray, probing: Probing, setup: Setup
) -> Heard | None:
    seen = unread.read(setup, node, probing.picks, vz=False, gate=probing.gate)
    rows, k = seen.rows[seen.live], probing.omega.real / probing.velocity
    shots, depth = unread.firing.shots[rows], float(node.depths)
    if not node.live or np.count_nonzero(shots.live) < _FEWEST:
        return None
    gather = seen.gather(seen.live, seen.values[seen.live], depth, k)
    own = unread.shots[rows], shots, unread.shares[rows]
    return Heard(gather, number, depth - setup.gun_depth, *own, half, probing.gate)


def _listen(
    gathers: list[Traces],
    numbers: np.ndarray,
    halves: np.ndarray | None,
    asked: tuple[Nodes, int, int] | None,
    probing: Probing,
    setup: Setup,
) -> Misfit | None:
    """Sum the misfit of some nodes, if it is `asked`: of these, in which round, of how many."""
    if asked is None:
        return None
    (nodes, rounds, count), even = asked, np.arange(len(probing.picks)) % 2
    # A shot errs alike at all nodes, and the ground does not. A few nodes split the frequencies.
    sides = [np.arange(2)[:, None] == even] * len(numbers)
    sides = sides if halves is None else [np.arange(2)[:, None] == h + 0 * even for h in halves]
    each = zip(gathers, numbers.tolist(), sides, strict=True)
    found = [_heard(t, n, nodes[i], side, probing, setup) for i, (t, n, side) in enumerate(each)]
    heard = [own for own in found if own]
    if not probing.gate:
        # Until the direct wave is seen alone, what the sea leaves must not be explained away.
        heard = [replace(own, gather=replace(own.gather, seas=None)) for own in heard]
    if not heard:
        return None
    live = [own.gather.some(own.shots.live) for own in heard[:3]]
    covariance, table = shot_misfit.covariance_of(live), gathers[0].firing
    sizes = len(table.lines.numbers), count, len(table.guns.filters)
    courses = probing.courses if "positions" in probing.steps and not rounds else None
    return Misfit.summed(
        [shot_misfit.misfit_of(own, covariance, probing.velocity, sizes, courses) for own in heard]
    )


def _rows(estimate: Estimate, shots: np.ndarray) -> Firing:
    return estimate.firing.of(shots)


def traces(reader: Reader, graph: Graph, estimate: Any, node: int, shots: np.ndarray) -> Any:
    """Return the task argument of some `shots` of a node, with their rows of the `estimate`."""
    shots = np.sort(shots)
    return reader.traces(graph, node, shots, part(_rows, estimate, shots))


def _asked(estimate: Estimate, group: np.ndarray) -> tuple[Nodes, int, int] | None:
    count = len(estimate.nodes.live)
    return None if estimate.settled else (estimate.nodes[group], estimate.rounds, count)


def _improved(
    estimate: Estimate,
    parts: list[Misfit | None],
    probing: Probing,
    stated: np.ndarray | None,
    prior: Calibration | None,
) -> Estimate:
    if not (found := [each for each in parts if each]):
        return replace(estimate, settled=True)
    return firing.improved(estimate, Misfit.summed(found), probing, stated, prior)


def _matched(
    gathers: list[Traces], numbers: np.ndarray, estimate: Estimate, probing: Probing, setup: Setup
) -> Estimate:
    """Fit the filters of the guns over the whole band, which the probes have only sampled."""
    table, picks = (
        estimate.firing,
        spread(len(setup.omega), int(np.ptp(setup.sampling.frequencies) / _FILTERED) + 2),
    )
    if (count := len(table.guns.filters)) == 1:
        return estimate
    wide = replace(probing, picks=picks, omega=setup.omega[picks])
    pairs = zip(gathers, numbers.tolist(), strict=True)
    found = [_heard(each, n, estimate.nodes[n], picks, wide, setup) for each, n in pairs]
    heard, factors = [own for own in found if own], table.guns.factors(wide.omega)
    for band in setup.basis(probing.velocity).bands if heard else ():
        columns = np.flatnonzero((picks >= band.start) & (picks < band.stop))
        some = [own.gather.some(own.shots.live, columns) for own in heard]
        labels = [own.shots.guns[own.shots.live] for own in heard]
        factors[:, columns] *= guns.matched(some, labels, count)
    return replace(
        estimate, firing=replace(table, guns=guns.filters_for(wide.omega, factors, wide.dt))
    )


class Rounds:
    """Adds the tasks that improve an `Estimate` of a `survey`."""

    def __init__(
        self, tasks: Tasks, survey: NodeSurvey, reader: Reader, setup: Any, at_once: int
    ) -> None:
        self.tasks, self.survey, self.reader = tasks, survey, reader
        self.setup, self.at_once = setup, at_once

    @cached_property
    def _shots(self) -> list[np.ndarray]:
        """Those that are examined at each node."""
        layout = self.survey.layout
        nearest = np.full((_NODES, len(layout.shots)), np.inf, np.float32)
        for members, offsets in zip(layout.members, layout.offsets(), strict=True):
            shots = members.values
            nearest[-1, shots] = np.minimum(nearest[-1, shots], offsets)
            nearest[:, shots] = np.sort(nearest[:, shots], axis=0)
        found = []
        for members, offsets in zip(layout.members, layout.offsets(), strict=True):
            reach = np.maximum(nearest[-1, members.values], np.sort(offsets)[:NEAREST][-1])
            found.append(
                members.values[offsets < np.minimum(reach + 0.5, self.survey.setup.radius)]
            )
        return found

    @cached_property
    def _stated(self) -> np.ndarray | None:
        """The array of each shot, counted from 0, if the headers tell."""
        numbers = self.survey.layout.log.guns
        return np.unique(numbers, return_inverse=True)[1] if np.ptp(numbers) else None

    def run(self, estimate: Any, probing: Any, most: int) -> Any:
        """Return the estimate after at `most` so many rounds. Those of a lazy graph may be idle."""
        layout, prior = self.survey.layout, self.survey.prior
        places = layout.along(layout.nodes - layout.nodes.min(axis=0)).round(3)
        ranks = np.lexsort(places.T).argsort()
        groups = [
            g[ranks[g].argsort()] for g in tiles(places, max(_TOGETHER, len(ranks) // _TASKS))
        ]
        halves = _halves(places, ranks) if len(ranks) > 2 else None

        def unit(graph: Graph, group: np.ndarray, now: Any) -> Any:
            gathers = refs(traces(self.reader, graph, now, n, self._shots[n]) for n in group)
            own = None if halves is None else halves[group], part(_asked, now, group)
            return graph.add(
                "shots", _listen, gathers, group, *own, probing, self.setup, at_once=self.at_once
            )

        for _ in range(most):
            if isinstance(estimate, Estimate) and estimate.settled:
                break
            units: list[Callable[[Graph], Any]] = [
                partial(unit, group=g, now=estimate) for g in groups
            ]
            parts = self.tasks.gather("tides and guns", units, self.at_once)
            known = probing, self._stated, prior
            estimate = self.tasks.derive("firing", _improved, estimate, parts, *known)
        return estimate

    def with_filters(self, estimate: Any, probing: Any) -> Any:
        """Return the estimate with the filters of its guns, unless the user's tables hold them."""
        pilots, given = self.survey.pilots[:3], self.survey.prior and self.survey.prior.firing
        if given and len(given.guns.filters) > 1:
            return estimate

        def unit(graph: Graph) -> Any:
            near = ((n, self.reader.by_nearness(n)[:NEAREST]) for n in pilots)
            gathers = refs(traces(self.reader, graph, estimate, *each) for each in near)
            return graph.add(
                "guns", _matched, gathers, pilots, estimate, probing, self.setup, at_once=2
            )

        return self.tasks.gather("guns", [unit], 1)[0]


def _halves(places: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Split the nodes as the squares of a chessboard are, so that each half has every shot."""
    from scipy.spatial import KDTree

    halves, near = np.full(len(places), -1), KDTree(places).query(places, min(5, len(places)))
    for node in ranks.argsort():
        apart, others = (each[node][halves[near[1][node]] >= 0] for each in near)
        halves[node] = (1 - 2 * halves[others]) @ (1 / (apart + 1)) > 0
    return halves
