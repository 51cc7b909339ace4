"""`Samples` that lie as traces, in any order, in one or many SEG-Y or SU files."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mdd_dask.io.common.records import map_records, read_records, stamp
from mdd_dask.io.common.selection import as_index, compact, digest, narrow, outer
from mdd_dask.io.traces.layout import TraceFile
from mdd_dask.io.traces.sample_formats import FORMATS, IEEE, decode, header_word
from mdd_dask.survey.wavefield import ALL, Index

# The anti-alias filter reaches so many coarse samples each way, under a Kaiser window of this
# shape. It is then flat up to 0.9 of the Nyquist frequency, and 80 dB down from there on.
_REACH, _KAISER, _CUTOFF = 50, 8.0, 0.95
MISSING = -1
# The transforms of so many samples take a few megabytes.
_SHIFTED_AT_ONCE = 2**17


def resampled(traces: np.ndarray, step: Fraction) -> np.ndarray:
    """Return (trace, sample) `traces` at `step` times their interval, from the same first time."""
    import scipy.signal

    down, up = step.numerator, step.denominator
    most = max(down, up)
    taps = scipy.signal.firwin(2 * _REACH * most + 1, _CUTOFF / most, window=("kaiser", _KAISER))
    with np.errstate(invalid="ignore", over="ignore"):
        found = scipy.signal.resample_poly(traces, up, down, 1, taps.astype("f4"), "line")
    return np.asarray(found, np.float32)


def shifted(traces: np.ndarray, shifts: np.ndarray, length: int) -> np.ndarray:
    """Return `length` samples of the (trace, sample) `traces`, each delayed by its `shifts`.

    Whole shifts copy the samples. The others interpolate exactly for band-limited traces.
    """
    count, whole = traces.shape[1], np.round(shifts).astype(np.intp)
    if len(between := np.flatnonzero(shifts != whole)):
        import scipy.fft

        size = scipy.fft.next_fast_len(2 * count, real=True)
        turns = np.outer((shifts - whole)[between], np.fft.rfftfreq(size)).astype(np.float32)
        with np.errstate(invalid="ignore", over="ignore"):
            spectra = scipy.fft.rfft(traces[between], size) * np.exp(-2j * np.pi * turns)
        traces = traces.copy()
        traces[between] = scipy.fft.irfft(spectra, size)[:, :count]
    out = np.zeros((len(traces), length), np.float32)
    for lead in np.unique(whole).tolist():
        if (low := max(lead, 0)) < (high := min(lead + count, length)):
            rows = whole == lead
            out[rows, low:high] = traces[rows, low - lead : high - lead]
    return out


class Part(NamedTuple):
    """A file whose traces are numbered from `first` and start `lead` samples into the record.

    The record takes a sample at every `step` of the file's own.
    """

    file: TraceFile
    first: int
    lead: int
    step: Fraction = Fraction(1)

    @property
    def samples(self) -> int:
        return math.ceil(self.file.samples / self.step)

    @property
    def amendments(self) -> tuple[Any, ...]:
        return self.file.amendments + (() if self.step == 1 else (str(self.step),))


@dataclass(frozen=True, eq=False)
class TraceSamples:
    """The samples `band` of the traces whose numbers are in the (source, receiver) `index`.

    All are multiplied by `scale`. Where there are `scales` and `shifts`, which are laid out like
    the index, each is also multiplied by its own, and starts so many samples into the record.
    """

    parts: tuple[Part, ...]
    index: np.ndarray
    band: range
    scale: float = 1.0
    scales: np.ndarray | None = None
    shifts: np.ndarray | None = None
    deferred: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.index.shape, len(self.band)

    def select(self, sources: Index = ALL, receivers: Index = ALL, samples: slice = ALL) -> Self:
        picks = tuple(map(narrow, map(range, self.index.shape), (sources, receivers)))
        cut: dict[str, Any] = {
            name: outer(values, picks)
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray)
        }
        return replace(self, band=self.band[samples], **cut)

    @property
    def _amendments(self) -> tuple[Any, ...]:
        """What is done to the samples of the files: nothing, if they are read as they are."""
        plain = self.scale == 1 and self.scales is None and self.shifts is None
        return () if plain else (self.scale, self.scales, self.shifts)

    def owners(self, numbers: np.ndarray) -> np.ndarray:
        """Return the part that holds each trace, or -1."""
        return np.searchsorted([part.first for part in self.parts], numbers, "right") - 1

    def _in_place(self) -> np.ndarray | None:
        """Return a view of the file, if the traces lie there in order and need no decoding."""
        numbers = self.index.ravel()
        if not (numbers.size and self.band) or numbers[0] == MISSING or self.band.step != 1:
            return None
        first, last = self.owners(numbers[[0, -1]])
        file, offset, lead, step = self.parts[first]
        plain = file.code == IEEE and np.dtype(file.sample_order + "f4").isnative
        inside = first == last and lead <= self.band.start and self.band.stop <= lead + file.samples
        if not (plain and inside and file.location.local) or file.weighting or step != 1:
            return None
        if (np.diff(numbers) != 1).any():
            return None
        start = file.start + (int(numbers[0]) - offset) * file.stride + file.header
        span = start + 4 * (self.band.start - lead), file.stride, 4 * len(self.band), len(numbers)
        return map_records(file.location, *span).view(np.float32).reshape(self.shape)

    def read(self) -> np.ndarray:
        if not self._amendments and (view := self._in_place()) is not None:
            return view
        numbers = self.index.ravel()
        low, high = (min(self.band), max(self.band) + 1) if self.band else (0, 0)
        out = np.zeros((len(numbers), high - low), np.float32)
        order = np.argsort(numbers, kind="stable")
        owners, starts = np.unique(self.owners(numbers[order]), return_index=True)
        for owner, rows in zip(owners, np.split(order, starts[1:]), strict=False):
            if owner == MISSING:
                continue
            file, first, lead, step = self.parts[owner]
            if self.shifts is None and step == 1:
                _fill(out, rows, file, numbers[rows] - first, low - lead)
                continue
            for some in np.array_split(rows, 1 + len(rows) * file.samples // _SHIFTED_AT_ONCE):
                whole = np.zeros((len(some), file.samples), np.float32)
                _fill(whole, np.arange(len(some)), file, numbers[some] - first, 0)
                shifts = np.full(len(some), lead) if self.shifts is None else self.shifts.flat[some]
                whole = whole if step == 1 else resampled(whole, step)
                out[some] = shifted(whole, shifts, high)[:, low:]
        if self.scales is not None:
            out *= self.scales.reshape(-1, 1)
        if self.scale != 1:
            out *= self.scale
        return out.reshape(*self.index.shape, high - low)[..., :: self.band.step]

    def describe(self, source: int, receiver: int) -> str:
        number = self.index[source, receiver]
        if number == MISSING:
            return "a trace that the input lacks"
        part = self.parts[int(self.owners(number))]
        return f"trace {number - part.first + 1} of {part.file.location}"

    def fingerprint(self) -> str:
        files = [(stamp(p.file.location), p.first, p.lead, *p.amendments) for p in self.parts]
        return digest(files, self.index, self.band, *self._amendments)

    def as_dask(self) -> Any:
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.parts
        if len(parts) > 1:
            parts = tuple(parts[i] for i in np.unique(self.owners(self.index)) if i != MISSING)
        return TraceSamples, (parts, self.index, self.band, *self._amendments)


def _fill(
    out: np.ndarray, rows: np.ndarray, file: TraceFile, traces: np.ndarray, first: int
) -> None:
    """Put `traces` into `rows` of `out`, whose column 0 is the file's sample `first`."""
    low, high = max(first, 0), min(first + out.shape[1], file.samples)
    size = FORMATS[file.code].size
    if high <= low:
        return
    begin, end = file.header + low * size, file.header + high * size
    skip = 0 if file.weighting else begin
    pieces = read_records(file.location, file.start + skip, file.stride, end - skip, traces)
    for where, raw in pieces:
        with np.errstate(over="ignore", invalid="ignore"):
            values = decode(raw[:, begin - skip :], file.code, file.sample_order)
            if file.weighting:
                powers = header_word(raw, file.weighting, file.order).astype(np.float32)
                values = values * np.exp2(-powers)[:, None]
            out[as_index(compact(rows[where])), low - first : high - first] = values
