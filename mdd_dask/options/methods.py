"""What each method declares. A new one is a file in `deconvolution/methods/` and an entry.

Once the options are resolved, nothing asks for a method's name.
"""

from dataclasses import dataclass

_SOLVER = "solver", "iterations"
_BASES = "rank", "tol", "basis", *_SOLVER


@dataclass(frozen=True)
class Method:
    """The `module` that solves, the options that it `takes`, and how the plan must treat it."""

    module: str
    takes: tuple[str, ...] = ()
    # Its unknowns lie in one basis for receivers and virtual sources, or in one for each cluster.
    shared_basis: bool = False
    clustered: bool = False
    # It couples all frequencies by a `Window` in time, so one task holds the band.
    whole_band: bool = False
    # It sums over the shots, node by node, and may follow its division with steps of MDD.
    over_shots: bool = False
    steps: bool = False

    @property
    def compresses(self) -> bool:
        return "rank" in self.takes

    @property
    def diagonalises(self) -> bool:
        """Whether its closed form has the normal equations of all the receivers."""
        return self.shared_basis or not (self.compresses or self.whole_band or self.over_shots)


METHODS = {
    "dense": Method("dense", _SOLVER),
    "lr": Method("lr", _BASES),
    "usv": Method("usv", _BASES, shared_basis=True),
    "h2": Method("h2", (*_BASES, "leaf_size", "near"), shared_basis=True, clustered=True),
    "time": Method("time_domain", ("velocity", "warm_start", *_SOLVER), whole_band=True),
    "carpet": Method("carpet", over_shots=True, steps=True),
    "updown": Method("carpet", over_shots=True),
}
OVER_SHOTS = tuple(name for name, method in METHODS.items() if method.over_shots)
# The options that speak for some of the methods.
PARTICULAR = tuple(dict.fromkeys(name for each in METHODS.values() for name in each.takes))
