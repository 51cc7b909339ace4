"""The options of a solve: their checks, and the defaults that follow from the survey."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from mdd_dask.errors import InputError, log, warn
from mdd_dask.options.group import Group, flag
from mdd_dask.options.methods import METHODS, OVER_SHOTS, PARTICULAR, Method
from mdd_dask.options.values import check_number

DEFAULT_TOL = 1e-2
DEFAULT_LEAF = 480
_NEAR_LEAF = 128
_DENSE_UP_TO = 64
_USV_UP_TO = 640


@dataclass(frozen=True, kw_only=True)
class Virtuals(Group):
    title = "solving"
    virtual_sources: Any = flag(
        None,
        "solve for these indices alone, counted from 0; over the receivers, this turns "
        "reciprocity off",
        "I,J|A:B",
    )
    gathers_at: str = flag(
        "nodes",
        "nodes (the default); shots: each node's gather over the positions of the shots; or "
        "mirror: the same at its image above the sea, from the downgoing field",
        choices=("nodes", "shots", "mirror"),
    )


@dataclass(frozen=True, kw_only=True)
class Options(Group):
    """How to solve. None means "choose for me"; `resolve` makes those choices.

    The fields enter job digests and stores, so a new option belongs in another group.
    """

    title = "solving"
    method: str = flag(
        "auto",
        "auto (the default) picks by the survey's size and layout; updown is plain up/down "
        "deconvolution, which carpet improves on",
        choices=("auto", *METHODS),
    )
    rank: int | None = flag(None, "fixed size of each basis", "N")
    tol: float | None = flag(
        None, f"relative norm that a basis leaves out (default: {DEFAULT_TOL})"
    )
    damping: float | str = flag(
        "auto",
        "auto (the default), or lambda / s_max^2, such as 1e-3; s_max is the largest singular "
        "value of W over the band",
    )
    reciprocity: bool | None = flag(None, "impose R[i,j] = R[j,i] (default: where it can apply)")
    basis: str | None = flag(
        None,
        "joint (the default: real, from both fields), or upgoing as in the paper",
        choices=("joint", "upgoing"),
    )
    leaf_size: int | None = flag(None, f"h2: most receivers in a cluster ({DEFAULT_LEAF})", "N")
    near: float | None = flag(
        None, "h2: keep blocks whole whose clusters' centres lie within so many metres", "METRES"
    )
    solver: str | None = flag(
        None, "default: direct, where there is a closed form", choices=("direct", "lsqr")
    )
    iterations: int | None = flag(None, "most LSQR iterations", "N")
    velocity: float | None = flag(None, "time: open the window at offset / velocity, in m/s", "M/S")
    warm_start: bool | None = flag(None, "time: start from the closed form (the default)")
    device: str = flag("cpu", "cpu by default; gpu needs CuPy", choices=("cpu", "gpu"))

    def check(self) -> None:
        for name in ("reciprocity", "warm_start"):
            if (value := getattr(self, name)) not in (None, True, False):
                raise InputError(f"{name}={value!r} is unknown. Choose from True or False.")
        for name in ("rank", "leaf_size"):
            check_number(name, getattr(self, name), 1, whole=True)
        # The report keeps a residual for each iteration at each frequency.
        check_number("iterations", self.iterations, 1, most=100_000, whole=True)
        check_number("tol", self.tol)
        check_number("near", self.near)
        check_number("velocity", self.velocity, strict=True)
        if self.damping is None or (isinstance(self.damping, str) and self.damping != "auto"):
            raise InputError(f"damping must be 'auto' or a number, not {self.damping!r}.")
        if self.damping != "auto":
            check_number("damping", self.damping)
        if self.tol is not None and self.tol >= 1:
            raise InputError(f"tol={self.tol} would discard everything. Use a value below 1.")
        if self.rank is not None and self.tol is not None:
            raise InputError("rank and tol both set the size of the bases. Give only one.")
        for name in PARTICULAR:
            methods = [method for method, each in METHODS.items() if name in each.takes]
            if getattr(self, name) is not None and self.method not in ("auto", *methods):
                raise InputError(
                    f"{name} does not apply to method {self.method!r}. Leave it out, or use "
                    f"method {' or '.join(methods)}."
                )
        for each in fields(Options):
            # NumPy scalars would not survive the trip into a store's JSON.
            if hasattr(value := getattr(self, each.name), "item"):
                object.__setattr__(self, each.name, value.item())

    @property
    def in_time(self) -> bool:
        """Whether the method couples the frequencies, which does not depend on the survey."""
        return METHODS[self._method(0)].whole_band

    @property
    def declared(self) -> Method:
        """What the method declares of itself, once it is chosen."""
        return METHODS[self.method]

    @property
    def adaptive(self) -> bool:
        """Whether the rank also drops directions that the damping would suppress."""
        return self.method != "auto" and self.declared.compresses and self.rank is self.tol is None

    @property
    def left_open(self) -> bool:
        """Whether no option speaks for any one method."""
        return self.method == "auto" and all(getattr(self, name) is None for name in PARTICULAR)

    def over_shots(self, at_shots: bool) -> "Options":
        """Fill in what was left open, for a solve over the carpet of shots."""
        if not (self.method in OVER_SHOTS or self.left_open):
            raise InputError(
                "Gathers at the shots and mirror gathers need method carpet or updown. Leave out "
                "method and the options of other methods."
            )
        if at_shots and self.reciprocity:
            raise InputError("Reciprocity holds between nodes alone. Leave it out.")
        if self.method == "auto":
            log.info("Method carpet was chosen for nodes under a carpet of shots.")
        method = self.method if self.method in OVER_SHOTS else "carpet"
        usual = METHODS[method].steps and not at_shots
        reciprocity = usual if self.reciprocity is None else self.reciprocity
        return replace(self.part(Options), method=method, reciprocity=reciprocity)

    def resolve(self, receivers: int, colocated: bool) -> "Options":
        """Fill in what was left open, for a survey of `receivers` receivers."""
        chosen = replace(self.part(Options), method=self._method(receivers))
        if self.method == "auto":
            log.info("Method %s was chosen for %d receivers.", chosen.method, receivers)
        chosen = replace(chosen, reciprocity=self._reciprocity(colocated))
        if chosen.method == "lr" and self.basis == "joint":
            raise InputError("Method 'lr' takes its basis from up alone. Leave basis out.")
        if chosen.declared.shared_basis:
            if not colocated and (self.near or self.basis == "upgoing"):
                raise InputError(
                    f"{'near' if self.near else 'The upgoing basis'} needs up on all the "
                    "receivers of down. Leave it out, or solve for all virtual sources."
                )
            chosen = replace(chosen, basis=self.basis or "joint")
        if chosen.declared.clustered:
            leaf_size = self.leaf_size or (_NEAR_LEAF if self.near else DEFAULT_LEAF)
            chosen = replace(chosen, leaf_size=leaf_size, near=self.near or 0.0)
        if chosen.declared.whole_band:
            chosen = replace(chosen, warm_start=self.warm_start in (None, True))
        return chosen._with_solver()

    def _method(self, receivers: int) -> str:
        if self.method != "auto":
            return self.method
        if self.velocity is not None or self.warm_start is not None:
            return "time"
        if self.leaf_size is not None or self.near is not None or receivers > _USV_UP_TO:
            return "h2"
        compressed = (self.rank, self.tol, self.basis) != (None, None, None)
        return "usv" if compressed or receivers > _DENSE_UP_TO else "dense"

    def _reciprocity(self, colocated: bool) -> bool:
        if colocated:
            return self.reciprocity in (None, True)
        if self.reciprocity:
            raise InputError(
                "Reciprocity needs up on all the receivers of down. Leave reciprocity out, or "
                "solve for all virtual sources and export the ones that you need."
            )
        if self.reciprocity is None:
            warn(
                "Reciprocity is off, because the virtual sources are not all the receivers of "
                "down. Solving for all and exporting a few is more accurate."
            )
        return False

    def _with_solver(self) -> "Options":
        iterative = None
        if self.declared.whole_band:
            iterative = f"Method {self.method!r}"
        elif self.near:
            iterative = "h2 with near blocks"
        elif self.method == "lr" and self.reciprocity:
            iterative = "Method 'lr' with reciprocity"
        if iterative and self.solver == "direct":
            raise InputError(f"{iterative} has no closed form. Use solver 'lsqr'.")
        solver = self.solver or ("lsqr" if iterative else "direct")
        if solver == "direct":
            if self.iterations is not None:
                raise InputError("iterations applies to LSQR. Leave it out or use solver 'lsqr'.")
            return replace(self, solver=solver)
        iterations = self.iterations or (10 if self.warm_start else 30)
        return replace(self, solver=solver, iterations=iterations)

    def attributes(self) -> dict[str, Any]:
        """Return the options that are set, in types that Zarr and NetCDF both store."""
        values = asdict(self) | ({"tol": DEFAULT_TOL} if self.adaptive else {})
        return {
            name: int(value) if isinstance(value, bool) else value
            for name, value in values.items()
            if value is not None
        }
