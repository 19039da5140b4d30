"""The promises on the test suite's hard matrices, at sizes too large for a test."""

from __future__ import annotations

import dask.array as da
import numpy as np

import rhqr_dask as rq
from tests.matrices import HARD, hard

from .harness import ACCURACY, Table

# Enough for the widest size, where each matrix takes long.
SINGULAR = ("paper", "all equal", "vandermonde", "rank 5", "scaled and dependent")


def accuracy() -> None:
    """The worst cond(Q), backward error and loss of orthogonality on hard matrices, up to m = 2000."""
    table = Table("Hard matrices", "n", "m", "dtype", "matrices", *ACCURACY)
    for n, m, names in [(100_000, 128, HARD), (20_000, 1000, HARD), (20_000, 2000, SINGULAR)]:
        for dtype in (np.float64, np.float32):
            eps, found = float(np.finfo(dtype).eps), []
            for name in names:
                W = da.from_array(hard(name, n, m, dtype), chunks=(n // 4, m), name=False)
                default, strong = (rq.qr(W, basis=basis).diagnostics() for basis in ("conditioned", "orthonormal"))
                error = max(default.backward_error or 0, strong.backward_error or 0)
                found.append((default.cond, error / eps, strong.orthogonality_loss / eps))
            table.row(f"{n:,}", m, dtype.__name__, len(names), *np.max(found, axis=0))
