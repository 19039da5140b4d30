"""BLAS calls and compiled loops. All of them release the GIL; none knows Dask."""

from .arrays import Array, adjoint, column_norms, column_scale, double, eps, narrow, tile_rows, working_dtype
from .factors import (
    RightFactor,
    divided_by,
    invert_triangle,
    norm_estimate,
    product,
    stairs,
    times,
    times_triangle,
    unit_diagonal,
)
from .fingerprint import fingerprint, fingerprint_widened
from .precise import precise_product
from .sparse import sparse_adjoint_times, sparse_times
from .substitution import substitute
from .sums import CarefulGram, Gram, PairwiseSum, rotated
from .threads import one_blas_thread
