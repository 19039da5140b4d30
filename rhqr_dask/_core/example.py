"""The test matrix of Grigori and Timsit, which becomes numerically singular after a few hundred columns."""

from typing import Any

import numpy as np


def paper_matrix(x: Any, m: int) -> Any:
    """The rows of C_m at the points x in [0, 1], which may be a NumPy or Dask array."""
    x = x[:, None]
    mu = np.linspace(0, 1, m)
    return np.sin(10 * (mu + x)) / (np.cos(100 * (mu - x)) + 1.1)
