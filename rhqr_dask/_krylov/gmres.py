"""Restarted GMRES on RHQR-Arnoldi, with the interface of scipy.sparse.linalg.gmres."""

import math
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._core import cholesky
from .._kernels import Array, eps
from .._sketch import Psi, SketchSpec, check_choice, check_integer
from .._types import MatrixLike
from .._warnings import warn
from .arnoldi import Arnoldi
from .operators import as_operator, as_vector, choose_vectors, prepared_psi
from .vectors import Long

# A step that uses singular values under eps is taken only if it leaves less than this share of the other's residual.
_CLEARLY_BETTER = 0.75


def gmres(
    A: MatrixLike,
    b: MatrixLike,
    x0: MatrixLike | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    restart: int | None = None,
    maxiter: int | None = None,
    M: MatrixLike | None = None,
    callback: Callable[[Any], object] | None = None,
    callback_type: str | None = None,
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
) -> tuple[Any, int]:
    """Solve A x = b by restarted, left-preconditioned GMRES. Computed at once.

    Parameters
    ----------
    A : (n, n) NumPy array, sparse matrix, LinearOperator or Dask array
        With a Dask array the basis stays on the workers. Persist it first, or every step loads it again.
    b, x0 : (n,) or (n, 1) array
        ``x0="Mb"`` starts from M b; the default start is zero.
    rtol, atol : float
        Stop once the true residual has |b - A x| <= max(rtol |b|, atol).
    restart : int, optional
        Iterations per cycle; 20 by default.
    maxiter : int, optional
        Cycles; 10 n by default.
    M : like A, optional
        An approximate inverse of A.
    callback : callable, optional
        It is called with one argument, which `callback_type` chooses.
    callback_type : {"x", "pr_norm", "legacy"}, optional
        "x" passes the iterate after each cycle. "pr_norm" passes the sketched estimate of |M (b - A x)| / |b|
        after each iteration. "legacy" does too, and makes `maxiter` count iterations.
    sketch, sketch_size, seed
        As for `qr`, with m = restart + 1.

    Returns
    -------
    x : (n,) array
        A persisted Dask array if A or M is one.
    info : int
        0 if the tolerance was met, and otherwise `maxiter`.

    Examples
    --------
    >>> import numpy as np, scipy.sparse, rhqr_dask as rq
    >>> A = scipy.sparse.diags_array([-1.0, 4.0, -2.0], offsets=[-1, 0, 1], shape=(5000, 5000))
    >>> x, info = rq.gmres(A, np.ones(5000), rtol=1e-10)
    >>> info, np.allclose(A @ x, 1)
    (0, True)
    """
    reporting = _callback_type(callback, callback_type)
    for name, value in (("rtol", rtol), ("atol", atol)):
        if not isinstance(value, Real) or not float(value) >= 0:
            raise ValueError(f"{name} must be a real number >= 0, not {value!r}.")
    system = _System(A, b, x0, M)
    n = system.vectors.n
    restart = min(20 if restart is None else check_integer("restart", restart, 1), n)
    maxiter = 10 * n if maxiter is None else check_integer("maxiter", maxiter, 1)
    psi = prepared_psi(system.vectors, SketchSpec.promising(sketch, sketch_size, seed, restart + 1), "restart")
    if system.size == 0:
        return system.vectors.result(system.b), 0
    tolerance = max(float(atol), float(rtol) * system.size)
    process = Arnoldi(system.vectors, lambda x: system.M(system.A(x)), psi, restart)
    residual = _finite(system.now.residual)
    precision = eps(system.vectors.dtype)
    iterations = 0
    caution = 1.0  # falls when a cycle reaches its target, and yet the true residual misses the tolerance
    for _ in range(maxiter):
        if residual <= tolerance:
            break
        process.start(system.M(system.now.r))
        # The cycle sees M r, so it aims for the reduction that r itself still needs.
        target = abs(process.R[0, 0]) * min(tolerance / residual, 1) * caution
        reached = broke_down = False
        for estimate, broke_down in _iterate(process, restart, precision):
            iterations += 1
            if callback is not None and reporting != "x":
                callback(np.float64(estimate / system.size))
            reached = estimate * _margin(psi, process.steps) <= target
            if reached or broke_down or (reporting == "legacy" and iterations == maxiter):
                break
        steps = [process.combine(y) for y in _least_residual(process, precision)]
        previous = residual
        residual = system.move(*steps)
        if callback is not None and reporting == "x":
            callback(system.vectors.result(system.now.x))
        stuck = (broke_down or not process.steps) and residual > previous / 2
        if stuck or (reporting == "legacy" and iterations == maxiter):
            break
        caution = max(caution / 4, precision) if reached else min(2 * caution, 1)
    return system.vectors.result(system.now.x), 0 if residual <= tolerance else maxiter


def _callback_type(callback: object, callback_type: str | None) -> str | None:
    if callback is not None and callback_type is None:
        warn(
            # Filters that were written for SciPy's warning look for the first words.
            "gmres was called without specifying `callback_type`, so it uses 'legacy', as SciPy does. "
            "Pass callback_type='pr_norm', 'x' or 'legacy'.",
            DeprecationWarning,
        )
    kind = "legacy" if callback_type is None else callback_type
    check_choice("callback_type", kind, ("x", "pr_norm", "legacy"))
    return None if callback is None else kind


class _Iterate(NamedTuple):
    """An iterate x, its true residual r, and the norm of r."""

    x: Long
    r: Long
    residual: float


class _System:
    """A, M, b with its `size`, and the current iterate, all in the form that `vectors` keeps."""

    def __init__(self, A: MatrixLike, b: MatrixLike, x0: MatrixLike | None, M: MatrixLike | None) -> None:
        operators = {"A": as_operator(A, "A")}
        n = operators["A"].shape[0]
        if M is not None:
            operators["M"] = as_operator(M, "M", n)
        vectors = {"b": as_vector(b, "b", n)}
        if isinstance(x0, str):
            check_choice("x0", x0, ["Mb"])
        elif x0 is not None:
            vectors["x0"] = as_vector(x0, "x0", n)
        self.vectors = choose_vectors(operators, vectors)
        self.A = self.vectors.operator(operators["A"])
        self.M = self.vectors.operator(operators["M"]) if M is not None else lambda x: x
        self.b = self.vectors.vector(vectors["b"], "b")
        if "x0" in vectors:
            x = self.vectors.vector(vectors["x0"], "x0")
        else:
            x = self.vectors.each(np.zeros_like, self.b) if x0 is None else self.M(self.b)
        self.size = _finite(self._norm(self.b))
        self.now = _Iterate(x, self.b, self.size) if x0 is None else self._at(x)

    def _norm(self, x: Long) -> float:
        return self.vectors.total(_hypot, _chunk_norm, x)

    def _at(self, x: Long) -> _Iterate:
        r = self.vectors.each(np.subtract, self.b, self.A(x))
        return _Iterate(x, r, self._norm(r))

    def move(self, step: Long, bolder: Long | None = None) -> float:
        """Add `step` to x, or `bolder` if that is clearly better. Returns the new residual."""
        start = self.now.x
        self.now = self._at(self.vectors.each(np.add, start, step))
        if bolder is not None:
            other = self._at(self.vectors.each(np.add, start, bolder))
            self.now = other if other.residual < _CLEARLY_BETTER * self.now.residual else self.now
        return _finite(self.now.residual)


def _iterate(process: Arnoldi, restart: int, eps: float) -> Iterator[tuple[float, bool]]:
    """After each step, the least sketched residual and whether the Krylov space has ended."""
    # With z^H H = 0 and |z| = 1, the least |beta e_1 - H y| is |beta z_1|.
    z = np.ones(1, process.R.dtype)
    beta = abs(process.R[0, 0])
    for _ in range(restart if beta else 0):
        h = process.step()
        grown = np.append(z * np.conj(h[-1]), -np.vdot(h[:-1], z))
        length = scipy.linalg.norm(grown)
        z = grown / length if length else np.append(z, 0)
        yield float(beta * abs(z[0])), bool(abs(h[-1]) <= eps * scipy.linalg.norm(h))


def _margin(psi: Psi, steps: int) -> float:
    """How much the true residual may exceed the sketched one: its bias, and two standard deviations."""
    if psi.omega is None:
        return 1.0
    return (1 + math.sqrt(2 / psi.omega.size)) / math.sqrt(1 - steps / psi.omega.size)


def _least_residual(process: Arnoldi, eps: float) -> list[Array]:
    """The y of least true residual |Q (beta e_1 - H y)|: without, and then with, the singular values of H under eps.

    Such singular values are noise if A is singular, but matter if it is only badly scaled.

    The sketched minimizer is worse by a constant factor in every cycle, which is enough to stall a slowly
    converging run. The Gram matrix of Q takes one matrix product per cycle.
    """
    if not process.steps:
        return [np.zeros(1)]
    weight = cholesky(process.gram())
    R = weight @ process.R[: len(weight), : process.steps + 1]
    y, _, rank, _ = scipy.linalg.lstsq(R[:, 1:], np.eye(len(R))[0], eps)
    bolder, _, more, _ = scipy.linalg.lstsq(R[:, 1:], np.eye(len(R))[0], eps**2)
    return [R[0, 0] * y, R[0, 0] * bolder] if more > rank else [R[0, 0] * y]


def _finite(norm: float) -> float:
    if not math.isfinite(norm):
        raise ValueError("The residual holds NaN or infinity. Check A and M for such entries, or scale them down.")
    return norm


def _hypot(norms: list[float]) -> float:
    return math.hypot(*norms)


def _chunk_norm(x: Array) -> float:
    return float(scipy.linalg.norm(x, check_finite=False))
