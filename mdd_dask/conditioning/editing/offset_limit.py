"""Where only offsets up to a limit were recorded, what is predicted beyond it soon goes astray.

Down at those offsets explains mostly the up that was not recorded either, so it is faded out.
"""

import numpy as np

from mdd_dask import linalg
from mdd_dask.conditioning.model.plain import distances
from mdd_dask.linalg import Array

# Down fades from the limit on, over this share of it.
_FADE = 0.5


def fade(down: Array, sources: np.ndarray, points: np.ndarray, limit: float) -> None:
    """Taper the (frequency, point, source) stack `down` in place."""
    share = np.clip((distances(points, sources) / limit - 1) / _FADE, 0, 1)
    down *= linalg.beside(down, np.cos(np.pi / 2 * share).astype(np.float32) ** 2)
