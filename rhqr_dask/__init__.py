"""Randomized Householder QR (Grigori and Timsit, 2024) for tall matrices larger than memory."""

from . import dense
from ._core import Convergence
from ._krylov.arnoldi import ArnoldiResult, arnoldi
from ._krylov.gmres import gmres
from ._linalg.diagnostics import Diagnostics
from ._linalg.householder import Householder, HouseholderResult, householder
from ._linalg.lstsq import LstsqResult, lstsq
from ._linalg.pivoted import PivotedQRResult, pivoted_qr
from ._linalg.plan import Plan, plan
from ._linalg.qr import Factorization, QRResult, qr
from ._linalg.svd import SVDResult, svd
from ._models.fit import Fit
from ._models.pca import pca
from ._models.pca_result import PCAResult
from ._models.summary import Summary, summarize
from ._opening import open_zarr
from ._version import __version__

__all__ = ["__version__", "dense", "open_zarr", "plan"]
__all__ += ["arnoldi", "gmres", "householder", "lstsq", "pca", "pivoted_qr", "qr", "summarize", "svd"]

# The types of their results.
__all__ += ["Factorization", "Householder", "HouseholderResult", "PivotedQRResult", "QRResult", "SVDResult"]
__all__ += ["ArnoldiResult", "Convergence", "Diagnostics", "Fit", "LstsqResult", "PCAResult", "Plan", "Summary"]
