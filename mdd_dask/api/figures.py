"""The parts of the report that show traces: stacks, autocorrelations, a gather and the spectra."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdd_dask.api.sections import Lines
from mdd_dask.qc import stacking
from mdd_dask.qc.report import stacks
from mdd_dask.qc.report.nodes import places
from mdd_dask.qc.report.page import Part
from mdd_dask.qc.report.stacks import Section
from mdd_dask.qc.sections import IN_GATHER
from mdd_dask.qc.stacking import Prestack, Velocities
from mdd_dask.qc.velocity_scan import Scan

_LINES = "inline", "crossline"
# A section begins so many periods above the seabed.
_PERIODS = 2.0
# Autocorrelations reach so many of the water's periods, or this share of their window if more.
_ECHOES, _LAGS = 2.4, 0.35
# The share of a gather's traces that are autocorrelated. At long offsets multiples have no period.
_NEAR = 0.4
# The share of lag 0 at which an autocorrelation is black.
_CLIP = 0.5
# In metres: nodes this near to a line are named above it.
_BESIDE = 50.0


@dataclass(frozen=True, eq=False)
class Stacked:
    """The stacks of `traces`, with `velocities` of which `source` says where they are from."""

    traces: Lines
    velocities: Velocities
    source: str

    @cached_property
    def time(self) -> np.ndarray:
        datum, lags = self.traces.datum, self.traces.lags
        first, dt = max(datum.seabed - _PERIODS / self.traces.hertz, 0), lags[1] - lags[0]
        return np.arange(first, max(datum.last(lags), first + 2 * dt), dt)

    @property
    def label(self) -> str:
        origin = "sea surface" if self.traces.datum.at_sea else "receivers"
        return f"Two-way time from the {origin} (s)"

    @cached_property
    def titles(self) -> dict[str, str]:
        found, mirrored = self.traces.datum.found, self.traces.datum.mirrored
        plain = "Downgoing deconvolution" if mirrored else "Up/down deconvolution"
        return {
            "input": "Input: pressure" if found.attrs.get("fields") == "pz" else "Input: up",
            "updown": plain,
            "result": "Result: MDD" if found.get("mdd_steps", 1) else f"Result: {plain.lower()}",
        }

    @cached_property
    def _stacks(self) -> dict[str, np.ndarray]:
        bins, found = self.traces.bins[self.traces.bins != IN_GATHER, None], {}
        for name in self.traces.kinds:
            flat = self.traces.prepared(name).flattened(
                self.time, self.velocities(self.time), self.traces.hertz
            )
            found[name] = stacking.mean(stacking.summed(*flat, bins, len(self.traces.centres)))
        return found

    @cached_property
    def lines(self) -> dict[str, np.ndarray]:
        """The bins of each line, from the first that has a trace to the last."""
        found, last = {}, self._stacks.get("result", next(iter(self._stacks.values())))
        for number, name in enumerate(_LINES):
            if len(live := np.flatnonzero((self.traces.lines == number) & last.any(axis=1))) > 1:
                found[name] = np.arange(live[0], live[-1] + 1)
        return found

    def _along(self, line: str, points: np.ndarray) -> np.ndarray:
        """Return along + i across, in metres from the start of a line."""
        start, end = self.traces.centres[self.lines[line][[0, -1]]] @ [1, 1j]
        return np.asarray((points @ [1, 1j] - start) * abs(end - start) / (end - start))

    def sections(self, line: str) -> dict[str, Section]:
        across = self._along(line, self.traces.centres[self.lines[line]]).real
        own = self._stacks.items()
        return {name: Section(across, self.time, each[self.lines[line]]) for name, each in own}

    def _drawn(self, line: str, shown: dict[str, Section], heading: str, text: str) -> Part:
        found, named = self.traces.datum.found, []
        if "node_number" in found:
            spots, length = (
                self._along(line, places(found, "station")),
                next(iter(shown.values())).across[-1],
            )
            near = (abs(spots.imag) < _BESIDE) & (spots.real >= 0) & (spots.real <= length)
            numbers = (f"{each:.0f}" for each in found["node_number"].values[near])
            named = sorted(zip(spots.real[near].tolist(), numbers, strict=True))
        (x, y), end = self.traces.centres[self.lines[line][[0, -1]]]
        azimuth = round(np.degrees(np.arctan2(*(end - (x, y))))) % 360
        where = f"From x={x:z.0f}, y={y:z.0f} toward {azimuth} degrees from north"
        where += ", under the nodes that are numbered in blue. " if named else ". "
        figure = stacks.side_by_side(shown, ("Distance (m)", self.label), named)
        return Part(heading, where + text, figure)

    def _heading(self, line: str, what: str) -> str:
        return what.capitalize() if self.traces.datum.axes == 1 else f"{line.capitalize()} {what}"

    def _how(self) -> str:
        traces = self.traces
        fold = np.bincount(traces.bins[traces.bins != IN_GATHER]).max()
        wavelet = traces.datum.found.attrs.get("wavelet") if traces.shaped else None
        return (
            f"Common-midpoint stacks of up to {fold} traces, after NMO with {self.source}, a "
            "stretch mute, and gain for spreading and then for level. The wavelet is: "
            f"{wavelet or f'Ricker, {traces.hertz:g} Hz'}."
        )

    def _balanced(self, sections: dict[str, Section]) -> dict[str, Section]:
        """Give the input a gain of its own, and all else that of the result."""
        gain = stacks.balance(sections["result"])
        return {
            self.titles[name]: each.times(stacks.balance(each) if name == "input" else gain)
            for name, each in sections.items()
        }

    @property
    def first(self) -> dict[str, Section]:
        """The stacks of the first line as they are shown, under their titles."""
        return self._balanced(self.sections(next(iter(self.lines)))) if self.lines else {}

    def parts(self, whose: str = "") -> list[Part]:
        """Return the stacks of the input, of up/down deconvolution and of the result."""
        text = self._how() + " Both deconvolutions have one scale." * ("updown" in self._stacks)
        if self.traces.datum.at_sea and not self.traces.datum.mirrored:
            text += " The response begins at the seabed, whose own reflection is muted."
        return [
            self._drawn(
                line,
                self._balanced(self.sections(line)),
                self._heading(line, f"stack{whose}"),
                "As above." if n else text,
            )
            for n, line in enumerate(self.lines)
        ]

    def differences(self) -> list[Part]:
        """Return the stacks of a time-lapse pair, and their difference."""
        found = []
        for n, line in enumerate(self.lines):
            sections = self.sections(line)
            gain = stacks.balance(sections["baseline"])
            first, later = (sections[name].times(gain) for name in ("baseline", "monitor"))
            shown = {"Baseline": first, "Monitor": later} | stacks.difference(
                "Difference", later, first
            )
            text = "As above." if n else f"{self._how()} The difference is monitor less baseline."
            found.append(self._drawn(line, shown, self._heading(line, "difference stack"), text))
        return found

    def autocorrelations(self) -> list[Part]:
        """Take those of unstacked traces: NMO would stretch a bubble and smear the multiples."""
        if not self._gathers:
            return []
        seabed, shown = self.traces.datum.seabed, {}
        for title, each in self._gathers.items():
            across, time, values = each.across, each.time, each.values
            near = np.sort(np.argsort(abs(across))[: max(round(_NEAR * len(across)), 2)])
            longest = max(_ECHOES * seabed, _LAGS * np.ptp(time))
            shown[title] = stacks.autocorrelation(
                Section(across[near], time, values[near]), longest
            )
        text = (
            "Of the near offsets of that gather. The bubble is a level stripe at a short lag, and "
            "multiples repeat at the water's period"
        )
        text += f", {seabed:.2f} s at zero offset (dotted)." if seabed else "."
        text += " Both should be gone. What remains are the times between reflections."
        figure = stacks.autocorrelations(shown, "Offset (m)", seabed, _CLIP)
        return [Part("Autocorrelations before and after", text, figure)]

    def scanned(self, scan: Scan | None) -> list[Part]:
        if scan is None or not self.lines:
            return []
        picks = zip(self.velocities.times, self.velocities.speeds, strict=True)
        listed = ", ".join(f"{speed:.0f} m/s at {time:.3g} s" for time, speed in list(picks)[:20])
        text = f"The semblance of the result. The red line has {self.source}: {listed}"
        text += ", ..." if len(self.velocities.times) > 20 else "."
        return [Part("Velocities", text, stacks.velocities(scan, self.velocities, self.label))]

    @cached_property
    def _gathers(self) -> dict[str, Section]:
        """Each kind of the central gather as it is shown, under its title."""
        if (own := self.traces.bins == IN_GATHER).sum() < 2:
            return {}
        kinds = self.traces.kinds.items()
        return self._balanced({name: self._gathered(name, each.some(own)) for name, each in kinds})

    def gather(self) -> list[Part]:
        """Return the central gather, and what the steps of MDD have changed in it."""
        traces, own, text = self.traces, self.traces.bins == IN_GATHER, ""
        if not (shown := dict(self._gathers)):
            return []
        if "updown" in traces.kinds:
            plain, ours = (shown[self.titles[name]] for name in ("updown", "result"))
            shown |= stacks.difference("Their difference", ours, plain)
            text = " The difference is the result less the plain deconvolution."
        who = "the central receiver"
        if traces.nodes is not None and np.isfinite(node := traces.nodes[own][0]):
            who = f"node {node:.0f}"
        if traces.records is not None and np.isfinite(records := traces.records[own]).all():
            who += f", from record {records[0]:.0f} to record {records[-1]:.0f}"
        text = f"A receiver gather of {who}, with gain. Time 0 is the seabed at zero offset.{text}"
        if not traces.datum.at_sea:
            text = text.replace("the seabed", "the level of the receivers")
        figure = stacks.side_by_side(shown, ("Offset (m)", "Time (s)"))
        return [Part("A gather before and after", text, figure)]

    def _gathered(self, name: str, traces: Prestack) -> Section:
        """Return a gather on the result's time, with the gain that undoes spreading."""
        datum, wavelet = self.traces.datum, self.traces.wavelet
        time = np.arange(
            self.time[0] - datum.seabed, max(self.time[-1] - datum.seabed, 2 * traces.dt), traces.dt
        )
        t = time + datum.seabed - traces.lifts[:, None] / datum.water
        values, held = traces.prepared(wavelet, None).at(t.astype(np.float32))
        values = values * held * np.maximum(t, 0) ** (datum.axes / 2)
        across, first = np.unique(traces.offsets, return_index=True)
        return Section(across, time, values[first])
