"""Checking the square operators and vectors of the Krylov solvers, and choosing where the basis lives."""

import math
import os
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
import zarr

from .._core import as_numpy
from .._extras import is_instance
from .._inputs import as_array, is_pydata_sparse
from .._jobs import require_room
from .._kernels import Array, double, working_dtype
from .._sketch import Psi, SketchSpec
from .._types import MatrixLike
from .vectors import ChunkedVectors, KrylovVectors


def as_operator(A: Any, label: str, n: int | None = None) -> Any:
    if isinstance(A, str | os.PathLike | zarr.Array):
        A = as_array(A, label)
    elif np.ma.isMaskedArray(A) and np.ma.is_masked(A):
        raise ValueError(f"{label} has masked entries. Fill them first, with numpy.ma.filled.")
    elif not (isinstance(A, da.Array) or scipy.sparse.issparse(A) or hasattr(A, "matvec")):
        A = as_array(A, label) if is_pydata_sparse(A) or is_instance(A, "netCDF4", "Variable") else as_numpy(A, label)
    if any(map(math.isnan, A.shape)):
        raise ValueError(f"The shape of {label} is unknown. Call {label}.compute_chunk_sizes() first.")
    if len(A.shape) != 2:  # SciPy's tests look for the words "expected 2-D"
        raise ValueError(f"{label} has shape {A.shape}, but expected 2-D. Pass one square matrix or operator.")
    if A.shape[0] != A.shape[1] or n not in (None, A.shape[0]):
        wanted = "square" if n is None else f"{n} x {n}, like A"
        raise ValueError(f"{label} must be {wanted}, but has shape {A.shape}. For a rectangular A, use lstsq.")
    return A


def as_vector(x: MatrixLike, label: str, n: int) -> Array | da.Array:
    x = x if isinstance(x, da.Array | np.ma.MaskedArray) else as_numpy(x, label)
    if x.shape not in ((n,), (n, 1)):
        raise ValueError(f"{label} must have shape ({n},) or ({n}, 1) to match A, but has shape {x.shape}.")
    return x[:, 0] if x.ndim == 2 else x


def choose_vectors(operators: Mapping[str, Any], vectors: Mapping[str, object]) -> KrylovVectors:
    """Chunked like the first operator that is a Dask array; in memory if none is."""
    typed = {label: getattr(value, "dtype", None) for label, value in {**operators, **vectors}.items()}
    dtypes = {label: working_dtype(kind, label) for label, kind in typed.items() if kind is not None}
    # As in SciPy, A and b set the precision. M and x0 can only make the system complex.
    dtype = np.result_type(*(kind for label, kind in dtypes.items() if label not in ("M", "x0")))
    if any(kind.kind == "c" for kind in dtypes.values()):
        dtype = np.promote_types(dtype, np.complex64)
    for A in operators.values():
        if isinstance(A, da.Array):
            return ChunkedVectors(A.chunks[0], dtype)
    return KrylovVectors(operators["A"].shape[0], dtype)


def prepared_psi(vectors: KrylovVectors, spec: SketchSpec, name: str) -> Psi:
    """Psi for a basis of spec.m vectors, if there is room for that. `name` is the option that sets their number."""
    psi = spec.psi(vectors.n)
    # The basis may be on the workers. Its sketch and two triangles are always here.
    chunked = isinstance(vectors, ChunkedVectors)
    basis = 0 if chunked else vectors.n * vectors.dtype.itemsize
    nbytes = spec.m * (basis + (psi.size + 2 * spec.m) * double(vectors.dtype).itemsize)
    fix = f"Use a smaller {name}{' or sketch_size' if spec.is_oversized else ''}, such as {{}}."
    require_room(nbytes, f"{spec.m:,} Krylov vectors of length {vectors.n:,} and their sketch take", fix, spec.m)
    return psi if chunked else psi.remember(vectors.n)  # a Psi that travels must not hold its random numbers
