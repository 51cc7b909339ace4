"""Gather what each trace says of its shot into the log of the shots."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.options.reading import Reading, option
from mdd_dask.survey.shot_log import ShotLog

# What a trace says of its shot, and by how much the traces of one shot may differ. Times are whole
# seconds at the start of each trace, and no two shots of one vessel come as close as this.
_SLACK = {"record": 0, "time": 3, "sail_line": 0, "gun": 0, "shot_point": 0}


@dataclass
class Logbook:
    """How many traces were `seen` and `agree` with their shot's record, and which words `vary`."""

    seen: int = 0
    agree: int = 0
    vary: set[str] = field(default_factory=set)

    def check(self, said: Sequence[np.ndarray], shots: np.ndarray, entries: np.ndarray) -> None:
        """Hold what some traces `said` against the (shot, word) `entries` of their `shots`."""
        same = said[0] == entries[shots, 0]
        self.seen, self.agree = self.seen + len(same), self.agree + int(same.sum())
        # A few other records at a shot's position are another firing, with its own time and line.
        judged = same | (same.sum() <= 0.5 * len(same))
        for (name, slack), values, own in zip(_SLACK.items(), said, entries.T, strict=True):
            if (judged & ~(np.abs(values - own[shots]) <= slack)).any():
                self.vary.add(name)

    def log(self, label: str, entries: np.ndarray, reading: Reading) -> ShotLog:
        """Return the log, without the words that hold something else."""
        named = reading.header_places()
        for name in ("sail_line", "gun", "shot_point"):
            if name in self.vary and (place := named.get(name)):
                raise InputError(
                    f"The header {name}, at byte {place[0]} of {label}, differs between the traces "
                    f"of one shot, so it holds something else. Check its byte and type in "
                    f"{option('headers')}, or leave it out."
                )
        records, times, lines, guns, points = np.where(np.abs(entries) < 2**62, entries, 0).T
        stated = bool(2 * self.agree > self.seen and np.ptp(records))
        timed = "time" not in self.vary and times.all()
        lined = "sail_line" not in self.vary and 1 < len(np.unique(lines)) < len(lines)
        return ShotLog(
            records.astype(int) if stated else np.arange(len(records)) + 1,
            times * timed,
            lines.astype(int) * (lined or "sail_line" in named),
            guns.astype(int),
            stated,
            points.astype(int) if "shot_point" not in self.vary and points.any() else None,
        )
