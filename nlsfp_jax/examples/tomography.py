"""A phantom, and the matrix of a parallel-beam CT scanner."""

from typing import Any

import numpy as np
import scipy.sparse

# The density that each ellipse adds, its centre, its half axes and its tilt.
_ELLIPSES = [
    (1.0, 0.0, 0.0, 0.70, 0.90, 0.0),
    (-0.75, 0.0, -0.01, 0.65, 0.85, 0.0),
    (-0.25, 0.24, 0.0, 0.12, 0.32, -0.3),
    (-0.25, -0.24, 0.0, 0.15, 0.40, 0.3),
    (0.2, 0.0, 0.42, 0.18, 0.2, 0.0),
    (0.3, -0.1, -0.6, 0.06, 0.03, 0.0),
    (0.3, 0.1, -0.6, 0.03, 0.06, 0.0),
]


def _pixels(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres, in pixels from the middle, to the right and upwards."""
    rows, columns = np.indices((side, side)) - (side - 1) / 2
    return columns, -rows


def phantom(side: int = 128) -> np.ndarray:
    """A head made of ellipses, with densities in [0, 1]."""
    (x, y), image = (2 * v / side for v in _pixels(side)), np.zeros((side, side))
    for density, x0, y0, a, b, tilt in _ELLIPSES:
        turned = ((x - x0) + 1j * (y - y0)) * np.exp(-1j * tilt)
        image += density * ((turned.real / a) ** 2 + (turned.imag / b) ** 2 <= 1)
    return np.clip(image, 0, 1)


def projector(side: int = 128, views: int = 60) -> Any:
    """Maps a flattened image to its views. Each pixel is shared between the two nearest bins."""
    bins, angles = int(side * 2**0.5) + 3, np.pi * np.arange(views)[:, None] / views
    x, y = (v.reshape(1, -1) for v in _pixels(side))
    below, share = np.divmod(x * np.cos(angles) + y * np.sin(angles) + (bins - 1) / 2, 1)
    rows = (below + bins * np.arange(views)[:, None]).astype(int).ravel()
    columns, weights = np.tile(np.arange(side**2), 2 * views), np.r_[1 - share, share].ravel()
    return scipy.sparse.csr_array(
        (weights, (np.r_[rows, rows + 1], columns)), (views * bins, side**2)
    )
