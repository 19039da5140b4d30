"""Randomized Householder QR (Grigori and Timsit, 2024) for tall matrices larger than memory."""

from . import dense
from ._solvers.arnoldi import arnoldi
from ._solvers.diagnostics import Diagnostics
from ._solvers.factorization import Factorization
from ._solvers.gmres import gmres
from ._solvers.householder import Householder, householder
from ._solvers.lstsq import lstsq
from ._solvers.opening import open_zarr
from ._solvers.pca import pca
from ._solvers.pivoted import pivoted_qr
from ._solvers.plan import Plan, plan
from ._solvers.qr import qr
from ._solvers.summary import Summary, summarize
from ._solvers.svd import svd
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
