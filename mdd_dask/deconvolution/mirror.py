"""Mirror gathers: the response at a node's image above the sea, from its downgoing multiples.

What comes down after the direct wave came up to the sea surface, and was reflected there with -1.
Without that surface it would have gone on to the node's image. So with `d` as in `carpet.py`,

    direct(k) - down(k) = integral d(k, x) exp(-i k x) M(x) dx

`M(x)` is the response at the image to a dipole at `x` on the node's level, with no sea surface in
it. That is the equation of the upgoing response, and it has the same solve. Over flat layers
`M = R exp(-2 i kz z)`. One more crossing of the water takes the dipoles to the sea surface.
"""

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.preprocessing.regularisation.basis import Chunk
from mdd_dask.preprocessing.separation import Wavefields

# Those of the water: by the seabed's own reflection, from the sea surface to the image.
CROSSINGS = 3


def at_image(own: Wavefields) -> Wavefields:
    """Return the fields with what would come up to the node's image in place of `up`."""
    return Wavefields(own.down, own.direct - own.down, own.direct)


def crossed(waves: np.ndarray, chunk: Chunk, metres: float) -> np.ndarray:
    """Return `waves` that have gone through so many `metres` more of the water."""
    return np.asarray(waves * linalg.phasor(-1j * metres * chunk.vertical))
