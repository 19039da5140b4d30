"""BLAS calls and compiled loops. All of them release the GIL; none knows Dask."""

from .arrays import Array, adjoint, as_real, column_norms, column_scale, double, eps, limits, narrow, working_dtype
from .arrays import aligned_empty, fortran_copy, owner, place, read_only, tile_rows
from .factors import RightFactor, divided_by, invert_triangle, norm_estimate, times
from .fingerprint import fingerprint
from .sparse import sparse_adjoint_times, sparse_times
from .sums import CarefulGram, Gram, PairwiseSum
from .threads import one_blas_thread
