"""BLAS and LAPACK through SciPy's C entry points, which ctypes calls without the GIL.

The BLAS wrappers work in place on matrices with contiguous rows. To Fortran such a matrix is its own
transpose, so X R is computed as R^t X^t and nothing is copied.
"""

import ctypes
import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from .arrays import Array

_PREFIX = {"f": "s", "d": "d", "F": "c", "D": "z"}
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _address(name: str) -> int:
    capsule = cython_blas.__pyx_capi__.get(name) or cython_lapack.__pyx_capi__[name]
    return _capsule_pointer(capsule, _capsule_name(capsule))


@functools.cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(_address(name))


@functools.cache
def _integer() -> type[ctypes.c_int32 | ctypes.c_int64]:
    """SciPy may be built with integers of 32 or 64 bits. LAPACK shows which by how much of its version it writes."""
    version = np.full((3, 2), -1, np.int32)
    _routine("ilaver", 3)(*(part.ctypes.data for part in version))
    return ctypes.c_int32 if version[0, 1] == -1 else ctypes.c_int64


def _pointer(value: bytes | int | Array) -> object:
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    if isinstance(value, bytes):
        return value
    if (number := _integer()(value)).value != value:
        raise OverflowError(f"A size of {value:,} is too large for this BLAS. Use smaller chunks.")
    return ctypes.byref(number)


def _call(name: str, dtype: np.dtype, *arguments: bytes | int | Array) -> None:
    _routine(_PREFIX[dtype.char] + name, len(arguments))(*map(_pointer, arguments))


def _matrix(X: Array, shape: tuple[int, int], dtype: np.dtype) -> tuple[Array, int]:
    """X and its leading dimension. BLAS gets a bare address, so a mismatch must stop here."""
    rows, columns = shape
    stride = X.strides[0] // X.itemsize if rows > 1 and columns else max(columns, 1)
    scattered = X.size and (stride < columns or (columns > 1 and X.strides[1] != X.itemsize))
    if X.shape != shape or X.dtype != dtype or scattered:
        raise ValueError(f"BLAS needs {shape} {dtype} in contiguous rows, not {X.shape} {X.dtype}")
    return X, max(stride, columns, 1)


def _info() -> Array:
    """Room for LAPACK's status code."""
    return np.zeros(1, np.int64)


def _triangular(name: str, X: Array, R: Array) -> None:
    n, m = X.shape
    factor = np.ones(1, X.dtype), *_matrix(R, (m, m), X.dtype)
    if X.flags.f_contiguous and not X.flags.c_contiguous:
        _call(name, X.dtype, b"R", b"L", b"T", b"N", n, m, *factor, *_matrix(X.T, (m, n), X.dtype))
    else:
        _call(name, X.dtype, b"L", b"L", b"N", b"N", m, n, *factor, *_matrix(X, (n, m), X.dtype))


def trmm(X: Array, R: Array) -> None:
    """X <- X R, for upper triangular R. X may also be in Fortran order."""
    _triangular("trmm", X, R)


def trsm(X: Array, R: Array) -> None:
    """X <- X R^-1, for upper triangular R."""
    _triangular("trsm", X, R)


def gemm(C: Array, A: Array, B: Array, alpha: float = 1, beta: float = 0) -> None:
    """C <- alpha A B + beta C."""
    n, m = C.shape
    k = A.shape[1]
    factors = np.array([alpha], C.dtype), *_matrix(B, (k, m), C.dtype), *_matrix(A, (n, k), C.dtype)
    _call("gemm", C.dtype, b"N", b"N", m, n, k, *factors, np.array([beta], C.dtype), *_matrix(C, (n, m), C.dtype))


def add_gram(G: Array, X: Array, alpha: float = 1) -> None:
    """Add alpha X^H X to the upper triangle of G."""
    n, m = X.shape
    one = np.ones(1, X.real.dtype)
    operands = alpha * one, *_matrix(X, (n, m), X.dtype), one, *_matrix(G, (m, m), X.dtype)
    _call("herk" if X.dtype.kind == "c" else "syrk", X.dtype, b"L", b"N", m, n, *operands)


def cholesky(G: Array) -> bool:
    """Overwrite the upper triangle of G with its Cholesky factor; return whether there is one."""
    info = _info()
    _call("potrf", G.dtype, b"L", len(G), *_matrix(G, (len(G), len(G)), G.dtype), info)
    return not info[0] and bool(np.isfinite(G.diagonal()).all())


def geqrt(A: Array, block: int) -> Array:
    """Overwrite a Fortran-ordered A with its Householder QR; return the T factors of its column blocks."""
    n, m = A.shape
    T = np.zeros((block, min(n, m)), A.dtype, order="F")
    if T.size:
        work = np.empty(block * m, A.dtype)
        _call("geqrt", A.dtype, n, m, block, *_matrix(A.T, (m, n), A.dtype), T, block, work, _info())
    return T


def apply_q_adjoint(V: Array, T: Array, C: Array) -> None:
    """C <- Q^H C, for the Q that `geqrt` left in V and T. C is in Fortran order."""
    n, m = V.shape
    p = C.shape[1]
    if T.size and p:
        block, k = T.shape
        work = np.empty(block * p, V.dtype)
        operands = *_matrix(V.T, (m, n), V.dtype), T, block, *_matrix(C.T, (p, n), V.dtype)
        transpose = b"C" if V.dtype.kind == "c" else b"T"
        _call("gemqrt", V.dtype, b"L", transpose, n, p, k, block, *operands, work, _info())


def reciprocal_condition(R: Array) -> float:
    """An estimate for an upper triangular R, in the 1-norm."""
    R = np.asfortranarray(R)
    m = len(R)
    rcond = np.ones(1, R.real.dtype)
    work = np.empty(3 * m, R.dtype)
    more = np.empty(m, np.int64)
    _call("trcon", R.dtype, b"1", b"U", b"N", m, R, max(m, 1), rcond, work, more, _info())
    return float(rcond[0])
