"""Randomized Householder QR (Grigori and Timsit, 2024) for tall matrices larger than memory."""

from . import dense
from ._krylov.arnoldi import arnoldi
from ._krylov.gmres import gmres
from ._linalg.diagnostics import Diagnostics
from ._linalg.factorization import Factorization
from ._linalg.householder import Householder, householder
from ._linalg.lstsq import lstsq
from ._linalg.pivoted import pivoted_qr
from ._linalg.plan import Plan, plan
from ._linalg.qr import qr
from ._linalg.svd import svd
from ._models.pca import pca
from ._models.summary import Summary, summarize
from ._opening import open_zarr
from ._version import __version__

__all__ = [
    "Diagnostics",
    "Factorization",
    "Householder",
    "Plan",
    "Summary",
    "__version__",
    "arnoldi",
    "dense",
    "gmres",
    "householder",
    "lstsq",
    "open_zarr",
    "pca",
    "pivoted_qr",
    "plan",
    "qr",
    "summarize",
    "svd",
]
