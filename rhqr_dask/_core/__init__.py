"""Small-matrix numerics that the dense and the chunked algorithms share. Nothing here knows Dask."""

from .centred import Centred
from .factorizations import Compact, cholesky, diagonal_signs, householder_compact, householder_qr, svd
from .finite import as_finite
from .floor import RowMap, Solver, whiten
from .least_squares import Guess, Projection, Solution, Sums, Tiles, combine_norms, finish, project_rows
from .rank import Pseudoinverse, Rounding, norms_outside, pivot
from .refine import gram, orthonormalizer, reconstruction, reflectors
from .reflector import extend_t, long_vector, sketched_vector
