"""Which stages lead to which, for a NumPy stack of life cycles with the axes (matrix, to, from)."""

import numpy as np


def paths(links: np.ndarray, steps: int) -> np.ndarray:
    """Where there is a path whose length is the first power of 2 that reaches `steps`."""
    found = links.astype(np.float32)
    for _ in range((steps - 1).bit_length()):
        found = np.minimum(found @ found, 1)
    return found > 0


def reachable(links: np.ndarray) -> np.ndarray:
    """Where there is a path of any length, none included."""
    size = links.shape[-1]
    return paths(links | np.eye(size, dtype=bool), size)


def within_classes(A: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """`A` without the links between classes, which change no root but blur any that they share."""
    return A * (reach & reach.mT)
