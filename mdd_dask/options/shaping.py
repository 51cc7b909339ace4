"""The options that say what to cut from the gathers, and how to shape and write them."""

import math
from dataclasses import dataclass
from typing import Any

from mdd_dask.errors import InputError
from mdd_dask.options.group import Group, flag
from mdd_dask.options.reading import option
from mdd_dask.options.values import LARGEST, check_number

# In metres: the finest step of a coordinate in a trace header.
_LEAST_BIN = 1e-3
# The CDP numbers of higher inlines would not fit four bytes.
_LAST_LINE = 200_000


@dataclass(frozen=True, kw_only=True)
class Times(Group):
    title = "output"
    tmin: float | None = flag(None, "first time to keep, in seconds", "SECONDS")
    tmax: float | None = flag(None, "last time to keep, in seconds", "SECONDS")

    def check(self) -> None:
        check_number("tmin", self.tmin, -math.inf)
        check_number("tmax", self.tmax, -math.inf)


def _numbers(given: Any) -> list[float]:
    """Return the numbers in a text or a sequence, or none if it holds anything else."""
    try:
        words = given.replace(",", " ").split() if isinstance(given, str) else list(given)
        found = [math.nan if isinstance(word, bool) else float(word) for word in words]
    except (TypeError, ValueError, OverflowError):
        return []
    return found if all(abs(each) <= LARGEST for each in found) else []


def corners(bandpass: Any) -> list[float]:
    """Return the four corners of the option `bandpass`, in hertz."""
    found = _numbers(bandpass)
    if not (len(found) == 4 and 0 <= found[0] <= found[1] < found[2] <= found[3]):
        raise InputError(
            f"{option('bandpass')} must be four rising corners in hertz, as in 3,6,60,70, not "
            f"{bandpass!r}."
        )
    return found


def grid_values(bin_grid: Any) -> list[float]:
    """Return the seven numbers of the option `bin_grid`, of which the last two may be left out."""
    found = _numbers(bin_grid)
    found += [1, 1] * (len(found) == 5)
    sized = len(found) == 7 and min(found[3], abs(found[4])) >= _LEAST_BIN
    if not (sized and all(n == int(n) and abs(n) <= _LAST_LINE for n in found[5:])):
        raise InputError(
            f"{option('bin_grid')} must be X,Y,AZIMUTH,ALONG,ACROSS[,INLINE,CROSSLINE]: the centre "
            "of the first bin, the degrees from north toward which inlines run, the size of a bin "
            f"along and across them in metres, and its whole numbers, up to {_LAST_LINE}. An "
            f"example is 431000,6420000,90,12.5,25,1001,2001, and not {bin_grid!r}."
        )
    return found


@dataclass(frozen=True, kw_only=True)
class Bandpass(Group):
    title = "output"
    bandpass: Any = flag(None, "zero-phase band-pass with these corners in hertz", "F1,F2,F3,F4")

    def check(self) -> None:
        if self.bandpass is not None:
            corners(self.bandpass)


@dataclass(frozen=True, kw_only=True)
class Pulse(Bandpass):
    title = "output"
    ricker: float | None = flag(None, "convolve with a zero-phase Ricker of this many hertz", "HZ")
    wavelet: Any = flag(
        None, "convolve with your own: columns of time in seconds and amplitude", "TABLE"
    )


@dataclass(frozen=True, kw_only=True)
class Binning(Group):
    title = "output"
    bin_grid: Any = flag(
        None,
        "your bin grid: the centre of its first bin, the azimuth of its inlines, the metres of a "
        "bin along and across them, and the first bin's numbers (default: bins of half a step)",
        "X,Y,AZIMUTH,ALONG,ACROSS[,INLINE,CROSSLINE]",
    )

    def check(self) -> None:
        if self.bin_grid is not None:
            grid_values(self.bin_grid)


@dataclass(frozen=True, kw_only=True)
class Shaping(Times, Pulse, Binning):
    byte_order: str | None = flag(None, "of SU output (default: little)", choices=("little", "big"))
    per_node: bool = flag(False, "one file for each node: OUT.sgy becomes OUT_1013.sgy and so on")
