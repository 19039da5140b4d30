"""BLAS calls and compiled loops. All of them release the GIL; none knows Dask."""

from .factors import RightFactor, divided_by, invert_triangle, norm_estimate, times
from .sums import CarefulGram, Gram, PairwiseSum
