"""Find room in a trace header for our words, beside those that the input uses."""

from dataclasses import dataclass, field

import numpy as np

_SIZE = 8
# The first bytes of runs of eight that a node survey has no standard use for: the source's
# measure, the words of filters and of a vibrator's sweep, and the source's direction.
_SPARE = 225, 141, 149, 125, 133, 217


@dataclass
class Room:
    """The bytes of a header that are `taken`, and the runs that were `moved` from and to a byte."""

    taken: np.ndarray
    moved: dict[int, int] = field(default_factory=dict)

    def is_free(self, byte: int, size: int = _SIZE) -> bool:
        return not self.taken[byte - 1 : byte - 1 + size].any()

    def find(self, *preferred: int) -> int | None:
        """Take eight free bytes, and return the first, or None if none are left."""
        byte = next(filter(self.is_free, (*preferred, *_SPARE)), None)
        if byte:
            self.taken[byte - 1 : byte - 1 + _SIZE] = True
        return byte

    def clear(self, byte: int) -> int:
        """Take the eight bytes from `byte`, and move aside what the input has there."""
        if self.is_free(byte):
            self.find(byte)
        elif aside := self.find():
            self.moved[byte] = aside
        return byte

    def move(self, headers: np.ndarray) -> None:
        for byte, aside in self.moved.items():
            headers[..., aside - 1 : aside - 1 + _SIZE] = headers[..., byte - 1 : byte - 1 + _SIZE]

    def text(self) -> list[str]:
        said = ", ".join(f"{span(byte)} AT {span(aside)}" for byte, aside in self.moved.items())
        return [f"THE INPUT'S BYTES {said}"] * bool(said)


def span(byte: int, size: int = _SIZE) -> str:
    return f"{byte}-{byte + size - 1}"
