"""What may become of a trace, and how many of a (source, receiver) table that befell."""

import numpy as np

RECORDED, ABSENT, BAD, LEFT_OUT = range(4)


def _once(states: np.ndarray) -> np.ndarray:
    """A survey without flaws has one state spread over its table, which is long to go through."""
    return states if any(states.strides) else states[:1, :1]


MEANING = "0 recorded, 1 absent, 2 bad, 3 of a shot or a node that was left out"


def count(states: np.ndarray, state: int) -> int:
    some = _once(states)
    return int(np.count_nonzero(some == state)) * (states.size // max(some.size, 1))


def left_out(states: np.ndarray, axis: int) -> int:
    """Count the gathers that are left out all along `axis`."""
    whole = (_once(states) == LEFT_OUT).all(axis=axis)
    return int(np.count_nonzero(np.broadcast_to(whole, states.shape[1 - axis])))
