"""The paper's memory formulas: the operator, the right-hand side and the unknowns together."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sizes:
    sources: int
    receivers: int
    samples: int
    frequencies: int
    rank: int = 50


OCEAN_BOTTOM = Sizes(201, 201, 1150, 200)
SUBSALT = Sizes(201, 151, 2001, 400)


def megabytes(method: str, sizes: Sizes) -> float | None:
    """Return the paper's figure for `method`, or None for h2, which it measures instead.

    The figure for usv counts the three r x r cores and leaves out the bases.
    """
    ns, nr, r = sizes.sources, sizes.receivers, sizes.rank
    spectrum, trace = 8 * sizes.frequencies, 4 * sizes.samples
    count = {
        "time": spectrum * ns * nr + trace * (ns * nr + nr * nr),
        "dense": spectrum * (2 * ns * nr + nr * nr),
        "lr": spectrum * (ns * nr + ns * r + nr * r),
        "usv": spectrum * 3 * r * r,
    }.get(method)
    return None if count is None else count / 1e6
