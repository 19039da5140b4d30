"""The thin SVD: of the R that goes with an orthonormal Q, or for a few triplets by a cheaper way."""

import functools
from collections import namedtuple
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np

from .._core import Convergence, Triplets, factorizations
from .._inputs import take_problem
from .._jobs import DERIVED, Built, CommonOptions, Job, Passes, Purpose, Request, Route, StorableResult, chunking_option
from .._jobs.routes import iterates, suits_gram
from .._kernels import Array, adjoint, narrow
from .._methods import tsqr
from .._methods.leading import Leading, leading
from .._reads import (
    Graph,
    Lazy,
    Ledger,
    Reader,
    adjoint_of,
    attribute,
    is_wide,
    keeping_bundles,
    lazily,
    short_side,
    wants_progress,
)
from .._sketch import SketchSpec
from .._types import MatrixLike, StorageOptions
from .iterative import Stopping, checked_k, singular_triplets

# Entries of equal size are common, so the largest one would be chosen by rounding. This ratio of sizes is not common.
_NEARLY_LARGEST = np.pi / 4


class SVDResult(namedtuple("SVDResult", ["U", "s", "Vh"]), StorableResult):
    """The named tuple of U, s and Vh: Dask arrays, or after ``compute()`` NumPy arrays."""

    _kind = "svd"
    _dimensions = ("row", "mode"), ("mode",), ("mode", "column")

    @functools.cached_property
    def convergence(self) -> Convergence | None:
        """The reads, residuals and errors of the iterative method; None for the exact one."""
        return self._job.convergence

    def _long_field(self) -> str:
        return "Vh" if self.U.shape[0] < self.Vh.shape[1] else "U"


def svd(
    A: MatrixLike,
    *,
    k: int | None = None,
    full_matrices: bool = False,
    method: str | None = None,
    tol: float | None = None,
    max_reads: int | None = None,
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> SVDResult:
    """The thin singular value decomposition A = U diag(s) Vh, lazily.

    As a rule s and the small factor take one read, and the long factor (U if A is tall, Vh if it is wide) a second.
    `plan` gives the reads of a call.

    Parameters
    ----------
    A : (n, m) array, path or URL
        As for `qr`, and so are `sketch`, `sketch_size`, `seed` and `storage_options`.
    k : int, optional
        Form only the k leading triplets; min(n, m) by default.
    full_matrices : False
        Accepted so that calls written for NumPy work.
    method : {"exact", "iterative"}, optional
        "iterative" finds s and the small factor now, in many reads and little memory, and reports on that in the
        result's `convergence`. It is the default if n and m are 10,000 or more, and k is at most a twentieth of them.
    tol : float, optional
        The relative error that the iterative method may leave in each singular value; 1e-6 by default.
    max_reads : int, optional
        After this many iterations, 300 by default, it raises LinAlgError.
    progress : bool, optional
        Show its progress. By default, only in Jupyter.

    Returns
    -------
    U : (n, k) Dask array
    s : (k,) Dask array
    Vh : (k, m) Dask array
        In each short singular vector, the first entry of nearly the largest size is real and positive.

    Examples
    --------
    >>> import numpy as np, rhqr_dask as rq
    >>> A = np.random.default_rng(0).normal(size=(5000, 20))
    >>> U, s, Vh = rq.svd(A).compute()
    >>> np.allclose(U * s @ Vh, A)
    True
    """
    if full_matrices:
        raise ValueError(
            "full_matrices=True asks for a square long factor, which for a billion rows has 10^18 entries. Its "
            "extra vectors are arbitrary, and A does not depend on them. Pass full_matrices=False."
        )
    stopping = Stopping.checked(tol, max_reads)
    job = SVDJob.of(A, k, method, stopping.tol, CommonOptions(sketch, sketch_size, seed, storage_options))
    if job.method == "iterative":
        passes = Passes(job.request, wants_progress(progress))
        with keeping_bundles():
            found = singular_triplets(passes, stopping)
        job = replace(job, iterated=found, ledger=passes.ledger)
    return SVDResult._lazy(job)


class _SmallSVD(NamedTuple):
    """The small factors. The long one is Q or A times `left`. A checkpoint gives these back as a plain list."""

    left: Array
    s: Array
    Vh: Array


@dataclass(frozen=True, kw_only=True)
class SVDJob(Job):
    k: int
    method: str
    tol: float | None
    iterated: Triplets | None = field(default=None, metadata=DERIVED)
    """What the iterative method has found, in the reads that left the `ledger`."""
    ledger: Ledger | None = field(default=None, metadata=DERIVED)

    @classmethod
    def of(cls, given: MatrixLike, k: int | None, method: str | None, tol: float, common: CommonOptions) -> Self:
        k = checked_k(k, method)
        A = take_problem(
            given,
            storage_options=common.storage_options,
            stays_sparse=lambda side: iterates(side, k, method) or suits_gram(side, k, sparse=True),
            by_long_side=True,
        ).A
        spec = common.spec(short_side(A))
        iterative = iterates(spec.m, k, method)
        if k and k > spec.m:
            raise ValueError(f"k={k} is too large: A has shape {A.shape}. Use {spec.m} or less.")
        method = "iterative" if iterative else "exact"
        return cls(matrix=A, spec=spec, k=k or spec.m, method=method, tol=tol if iterative else None)

    def _request(self) -> Request:
        return Request("A", self.matrix, self.spec, transposed=is_wide(self.matrix), method=self.method, k=self.k)

    @property
    def holding_saves_reads(self) -> bool:
        """What is held must be no larger than the long factor. That is true of A V, and of A if k is min(n, m)."""
        return self.route.name in ("gram", "krylov") or (self.k == self.spec.m and not self.request.in_memory)

    @property
    def is_cut(self) -> bool:
        """False after iterating: a run in uncut chunks is from release 0.2, records no tol, and cannot be resumed."""
        return self.iterated is None and super().is_cut

    @property
    def options(self) -> dict[str, Any]:
        return super().options | chunking_option([self.matrix])

    @property
    def convergence(self) -> Convergence | None:
        return self.iterated.convergence if self.iterated else None

    def _add_tasks(self, graph: Graph, route: Route, purpose: Purpose) -> Built:
        if route.name in ("gram", "krylov"):
            reader = self._reader(graph, route, Purpose.LAZY, in_double=True, ledger=self.ledger)  # only A V is held
            found = graph.constant("found", self.iterated) if self.iterated else leading(reader, self.k)
            small = lazily(_SmallSVD._make, graph.add("svd", _of_vectors, found, small=True))
            U = self._orthonormal_product(reader, attribute(small, "left"), purpose)
        else:
            reader = self._reader(graph, route, purpose)
            factors = self._factor(reader, route)
            small = lazily(_SmallSVD._make, graph.add("svd", _of_r, factors.R, self.k, small=True))
            U = factors.form_q(self.k, times=attribute(small, "left"), step="U")
        s = graph.small_array("s", attribute(small, "s"), (self.k,), np.finfo(reader.data_dtype).dtype)
        Vh = graph.small_array("Vh", attribute(small, "Vh"), (self.k, self.spec.m), reader.data_dtype)
        arrays = [adjoint_of(Vh), s, adjoint_of(U)] if self.request.transposed else [U, s, Vh]
        return Built(graph, arrays, reader.record())

    def _orthonormal_product(self, reader: Reader, V: Lazy, purpose: Purpose) -> da.Array:
        """U is the orthonormal Q of A V. Dividing by s instead would fail for small singular values."""
        product = reader.times(reader.graph.scoped(1), V, self.k)
        product.hold = purpose is Purpose.HELD
        factors = tsqr.factor_by_guesses(product, SketchSpec.default(self.k, self.spec.seed), product.groups)
        product.graph = reader.graph  # the keys of an array have no scope
        return factors.form_q(self.k, step="U")


def _of_r(R: Array, k: int) -> _SmallSVD:
    U, s, Vh = factorizations.svd(narrow(R, R.dtype))
    phase = factorizations.phases(Vh[:k], _NEARLY_LARGEST)
    return _SmallSVD(U[:, :k] * phase, s[:k], phase.conj()[:, None] * Vh[:k])


def _of_vectors(found: Leading | Triplets) -> _SmallSVD:
    V = found.V * factorizations.phases(adjoint(found.V), _NEARLY_LARGEST)
    return _SmallSVD(V, found.s, adjoint(V))
