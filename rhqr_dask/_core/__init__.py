"""Small-matrix numerics that the dense and the chunked algorithms share. Nothing here knows Dask."""

from .block_krylov import MOST_BLOCKS, Convergence, Search, Triplets, block_width
from .centred import Centred
from .evenness import Balance, Rounded
from .factorizations import Compact, cholesky, diagonal_signs, gram, orthonormalizer, svd
from .finite import as_finite, as_numpy
from .floor import RowMap, Solver, whiten
from .growing import Basis, stacked_qr
from .guessing import margin_for
from .least_squares import Guess, Projection, Solution, Sums, Tiles, combine_norms, finish, project_rows
from .rank import Pseudoinverse, Rounding, norms_outside, pivot
from .reflector import extend_t, long_vector, reconstruction, reflectors, sketched_vector
from .regression import Estimates
from .running import Running
