"""The options that choose the frequencies."""

from dataclasses import dataclass

from mdd_dask.errors import InputError
from mdd_dask.options.group import Group, flag
from mdd_dask.options.values import check_number

# In samples: over four hours at 1 ms.
LONGEST_FFT = 2**24


@dataclass(frozen=True, kw_only=True)
class Limits(Group):
    """The frequencies to keep."""

    title = "band"
    fmin: float | None = flag(None, "lowest frequency in hertz (default: from the data)", "HZ")
    fmax: float | None = flag(None, "highest frequency in hertz (default: from the data)", "HZ")

    def check(self) -> None:
        check_number("fmin", self.fmin)
        check_number("fmax", self.fmax, strict=True)
        if self.fmin is not None and self.fmax is not None and self.fmin > self.fmax:
            raise InputError(f"fmin={self.fmin} lies above fmax={self.fmax}. Swap them.")


@dataclass(frozen=True, kw_only=True)
class Band(Limits):
    """Those, and the transform that gives them."""

    nfft: int | None = flag(None, "FFT length in samples (default: a little over the record)", "N")

    def check(self) -> None:
        check_number("nfft", self.nfft, 2, most=LONGEST_FFT, whole=True)
