"""The algorithms of Grigori and Timsit, "Randomized Householder QR", on NumPy arrays.

W is (n, m) and k = min(n, m). All take `sketch`, `sketch_size` and `seed` as `rhqr_dask.qr` does, and draw the
same Omega from them. None writes into its input.
"""

from ._reconstruct import rec_rhqr, reflectors_from_q
from ._reflectors import Reflectors, RHVector, rh_vector
from ._rgs import GramSchmidt, blas2_rgs
from ._rhqr import rhqr_block, rhqr_left, rhqr_right
from ._trim import TrimReflectors, trim_rhqr_block, trim_rhqr_left, trim_rhqr_right

__all__ = ["blas2_rgs", "rec_rhqr", "reflectors_from_q", "rh_vector", "rhqr_block", "rhqr_left", "rhqr_right"]
__all__ += ["trim_rhqr_block", "trim_rhqr_left", "trim_rhqr_right"]
__all__ += ["GramSchmidt", "RHVector", "Reflectors", "TrimReflectors"]
