"""The name that annotations give to a NumPy array, and what many do to one."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def unit_rows(points: Array) -> Array:
    """Each row of (n, d), scaled to length 1."""
    return points / np.linalg.norm(points, axis=1, keepdims=True)
