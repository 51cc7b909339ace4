"""Raise the likelihood of the water layer over some of its unknowns, by Gauss-Newton steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdd_dask.backend.threads import side_by_side
from mdd_dask.calibration.by_shot.likelihood import (
    OWN_FACTORS,
    Estimate,
    Fit,
    Gathers,
    likeliest_response,
    likeliest_variances,
)
from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.calibration.model.optimiser import Quadratic, minimise
from mdd_dask.calibration.model.water import FLOOR
from mdd_dask.preprocessing.corrections.clocks import TERMS
from mdd_dask.preprocessing.corrections.positions import MOVES

# For each quantity of an `Estimate`, the (entry, unknown) matrix that gives its change.
Unknowns = dict[str, np.ndarray]

# How far each quantity usually lies from its first guess, which also bounds a step. In metres, a
# node dropped from a boat; in seconds, a clock after weeks; in m/s, the world's seas; in nepers,
# the ghost under a rough sea. `_SPREAD` is that of a gain in nepers or a phase in radians.
_SPREAD = 0.5
_SPREADS = dict.fromkeys((*MOVES, "depth"), 20.0) | dict.fromkeys(TERMS, 0.01)
_SPREADS |= {"velocity": 30.0, "gun_depth": 5.0, "loss": 0.1}
# The `loose` of a good fit. It may rise no further while anything else is fitted: otherwise the
# likeliest Vz is one that hides the seabed's reflection, and leaves its ghost unexplained.
GOOD = 0.01
# The most by which that lowers the errors all the same, in deep water and short records.
_HIDING = 1.5


def spreads_of(unknowns: Unknowns) -> np.ndarray:
    counts = [design.shape[1] for design in unknowns.values()]
    return np.repeat([_SPREADS.get(name, _SPREAD) for name in unknowns], counts)


@dataclass(frozen=True, eq=False)
class Fitted:
    """An `estimate`, and its `fits` at some frequencies, for each set of `gathers`."""

    gathers: list[Gathers]
    estimate: Estimate
    fits: list[list[Fit]]

    @classmethod
    def of(
        cls,
        gathers: list[Gathers],
        estimate: Estimate,
        numbers: Sequence[int] | None = None,
        rounds: int = 0,
        loosest: float = GOOD,
    ) -> "Fitted":
        """Evaluate some frequencies, after some `rounds` of fitting their variances."""
        variances = estimate.variances.copy()

        def at(number: int) -> list[Fit]:
            fits = [Fit(each, number, estimate) for each in gathers]
            for _ in range(rounds):
                variances[number] = found = likeliest_variances(fits, loosest)
                for fit in fits:
                    fit.assume(found)
            return fits

        fits = side_by_side(at, numbers or range(len(variances)))
        return cls(gathers, replace(estimate, variances=variances), fits)

    def loosened(self) -> "Fitted":
        """Return the fits with the variances that the data show, however poor they are."""
        return Fitted.of(self.gathers, self.estimate, self.numbers, 6, 1 / FLOOR)

    @property
    def numbers(self) -> list[int]:
        return [own[0].number for own in self.fits]

    def at(self, numbers: Sequence[int]) -> "Fitted":
        return replace(self, fits=[own for own in self.fits if own[0].number in numbers])

    @property
    def errors(self) -> np.ndarray:
        """The variance of what is not predicted, at each frequency."""
        return np.exp([np.mean([fit.cost for fit in own]) for own in self.fits])

    @property
    def cost(self) -> float:
        return float(np.log(self.errors).mean())

    @property
    def loose(self) -> float:
        """The unexplained downgoing waves over those that rise, at a typical frequency."""
        return float(np.median(self.estimate.variances[self.numbers, 0]))

    @cached_property
    def unexplained(self) -> tuple[float, float]:
        """The share of the ghost that is loose or lost, and the noise against the rising waves."""
        fitted = self.loosened() if self.loose >= GOOD else self
        noise = np.median(fitted.estimate.variances[self.numbers, 1:].sum(axis=1))
        return fitted.loose + math.expm1(-self.estimate.layer.loss) ** 2, float(noise)

    def beats(self, other: "Fitted") -> bool:
        """Return whether this is clearly likelier, and not by hiding the seabed's reflection."""
        hides = sum(self.unexplained) > sum(other.unexplained)
        return improves_fit(other.errors, self.errors * (_HIDING if hides else 1))

    def with_free_response(self) -> Estimate:
        """Return the estimate with the likeliest factor on Vz at each frequency."""
        factors = self.estimate.factors
        factors[self.numbers] *= [likeliest_response(own) for own in self.fits]
        return self.estimate.with_factors(factors)

    def quadratic(self, unknowns: Unknowns) -> Quadratic:
        """Return the misfit of all samples near the estimate."""
        held = self.estimate.held
        unknowns = {n: d * ~held[n][:, None] if n in held else d for n, d in unknowns.items()}

        def of(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            sensors = np.tile(fit.gathers.nodes, 2)
            entries = dict.fromkeys(self.estimate.nodes, sensors)
            entries |= dict.fromkeys(self.estimate.response, 0 * sensors + fit.number)
            entries |= dict.fromkeys(OWN_FACTORS, sensors + fit.number * len(self.estimate.places))
            designs = {n: d[entries.get(n, 0 * sensors)].astype("f4") for n, d in unknowns.items()}
            # One frequency of one gather bears on few of the unknowns.
            used = [design.any(axis=0) for design in designs.values()]
            pairs = zip(designs.items(), used, strict=True)
            designs = {name: design[:, own] for (name, design), own in pairs if own.any()}
            own = fit.normal_equations(designs) if designs else (np.zeros((0, 0)), np.zeros(0))
            return np.concatenate(used), own[0], own[1]

        count = sum(design.shape[1] for design in unknowns.values())
        total = Quadratic(np.zeros((count, count)), np.zeros(count))
        for used, matrix, gradient in side_by_side(of, [fit for own in self.fits for fit in own]):
            total.matrix[np.ix_(used, used)] += matrix
            total.gradient[used] += gradient
        return total

    def _step(self, unknowns: Unknowns) -> np.ndarray:
        step = self.quadratic(unknowns).step(spreads := spreads_of(unknowns))
        return step / max(1, np.abs(step / spreads).max())

    def forecast(self, unknowns: Unknowns) -> Callable[[Unknowns], float]:
        """Return what tells, for some of the `unknowns`, what a step would leave of the errors.

        It is taken at half of the frequencies, and judged at the others.
        """
        halves = [self.at(self.numbers[start::2]) for start in (0, 1)]
        fitted, held_out = (each.quadratic(unknowns) for each in halves)
        samples = sum(fit.rows.size for own in halves[1].fits for fit in own)
        names = np.repeat(list(unknowns), [design.shape[1] for design in unknowns.values()])

        def missed(some: Unknowns) -> float:
            step = fitted.step(spreads_of(unknowns) * np.isin(names, list(some)))
            return 1 + held_out.change(step) / samples

        return missed

    def _after(self, unknowns: Unknowns, step: np.ndarray) -> "Fitted":
        estimate, edges = self.estimate, np.cumsum([d.shape[1] for d in unknowns.values()])
        for (name, design), part in zip(unknowns.items(), np.split(step, edges[:-1]), strict=True):
            estimate = estimate.moved(name, design @ part)
        return Fitted.of(self.gathers, estimate, self.numbers, rounds=2)

    def improved(self, unknowns: Unknowns, most: int = 12) -> "Fitted":
        """Step until the likelihood has settled."""
        return minimise(
            self,
            lambda each: each.cost,
            lambda each: each._step(unknowns),
            lambda each, step: each._after(unknowns, step),
            most if unknowns else 0,
        )
