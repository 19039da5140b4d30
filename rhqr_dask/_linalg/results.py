"""The named tuples that the solvers return: of Dask arrays, or after `compute()` of NumPy arrays.

Computing or persisting the fields together lets them share their reads.
"""

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import dask
import dask.array as da

from .._core.block_krylov import Convergence
from .._jobs.memory import refuse_if_result_too_large
from .._reads.annotations import as_now
from .._reads.execute import collect, now
from .._reads.graph import Graph, whole
from .._reads.progress import wants_progress
from .._reads.shapes import chunked_like
from .._sketch import SketchSpec
from .._store import Contents, Layout, Member, Stored, read, write


@dataclass(frozen=True)
class Origin:
    """What a stored result must know of the call that made it."""

    sources: Sequence[da.Array]
    options: Mapping[str, Any]
    ledger: da.Array
    route: str | None = None
    graph: Graph | None = None
    again: Callable[[str | None], Any] | None = None
    """Builds the result anew under other keys, by the route that is named."""


def call_options(spec: SketchSpec, sources: Sequence[da.Array], **own: Any) -> dict[str, Any]:
    layout = zlib.crc32(repr([(source.chunks, source.dtype.str) for source in sources]).encode())
    return {**own, **spec.options, "input chunking": layout}


class Together:
    """For a named tuple of Dask arrays."""

    _held: Callable[[], Iterable[Any]] | None = None
    _origin: Origin | None = None

    def _holding(self, build: Callable[[], Iterable[Any]] | None) -> Self:
        """`build` gives the same fields from a graph that reads the matrix once and holds it."""
        self._held = build and as_now(build)
        return self

    def _made_by(self, origin: Origin | None) -> Self:
        self._origin = origin
        return self

    def compute(self: Any, **kwargs: Any) -> Any:
        refuse_if_result_too_large(self, kwargs.get("scheduler"), here=True)
        return self._with(collect(list(self._held() if self._held else self), **kwargs))

    def _with(self: Any, fields: Iterable[Any]) -> Any:
        result = type(self)(*fields)
        vars(result).update({name: value for name, value in vars(self).items() if not name.startswith("_")})
        return result

    def persist(self: Any, **kwargs: Any) -> Any:
        refuse_if_result_too_large(self, kwargs.get("scheduler"))
        run = self._held() if self._held else self
        ledger, *fields = dask.persist(run._origin and run._origin.ledger, *run, **kwargs)
        origin = run._origin and Origin(run._origin.sources, run._origin.options, ledger)
        return self._with(map(chunked_like, fields, self) if self._held else fields)._made_by(origin)


class Storable(Together):
    _kind: ClassVar[str]

    def _members(self) -> tuple[dict[str, Member], str | None]:
        """The fields with their dimensions, and the name of the long one."""
        raise NotImplementedError

    def _contents(self) -> Contents:
        if (origin := self._origin) is None:
            return Contents(self._kind, *self._members(), None, {})
        return Contents(self._kind, *self._members(), origin.ledger, origin.options, origin.route, origin.graph)

    def _some(self: Any, names: Sequence[str], progress: bool) -> list[Any]:
        """These fields, computed now."""
        result = self._origin.again(None)
        graph, arrays = result._origin.graph, [getattr(result, name).rechunk(-1) for name in names]
        for array in arrays:
            graph.include(array.dask)
        return now(graph, *map(whole, arrays), progress=progress)

    def to_zarr(
        self: Any,
        store: Any,
        *,
        overwrite: bool = False,
        resume: bool = False,
        storage_options: Mapping[str, Any] | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Compute the result now, write it as a Zarr group, and return it as `open_zarr` would.

        The arguments are those of `Factorization.to_zarr`.
        """
        lazy = type(self)(*map(da.asarray, self))._made_by(self._origin)
        again = self._origin and self._origin.again
        write(
            lazy._contents(),
            (lambda route: again(route)._contents()) if again else None,
            self._origin.sources if self._origin else [],
            store,
            Layout(None, None, None),
            overwrite=overwrite,
            resume=resume,
            storage_options=storage_options,
            progress=wants_progress(progress),
        )
        return self._from_store(read(store, storage_options))

    @classmethod
    def _from_store(cls: Any, stored: Stored) -> Any:
        return cls(**stored.arrays)._made_by(Origin([], stored.options, da.from_array(stored.ledger.table, chunks=-1)))


class _Lstsq(NamedTuple):
    x: Any
    residuals: Any
    rank: Any
    s: Any


class _SVD(NamedTuple):
    U: Any
    s: Any
    Vh: Any


class _PivotedQR(NamedTuple):
    Q: Any
    R: Any
    perm: Any
    rank: Any


class LstsqResult(_Lstsq, Storable):
    """x, residuals, rank and s."""

    _kind = "lstsq"

    def _members(self) -> tuple[dict[str, Member], str | None]:
        dimensions = ("column", "case")[: self.x.ndim], ("case",), (), ("mode",)
        members = dict(zip(self._fields, map(Member, self, dimensions), strict=True))
        return members, "x" if len(self.x) > len(self.s) else None


class SVDResult(_SVD, Storable):
    """U, s and Vh. After the iterative method, `convergence` has its reads, residuals and errors."""

    _kind = "svd"
    convergence: Convergence | None = None

    def _members(self) -> tuple[dict[str, Member], str | None]:
        dimensions = ("row", "mode"), ("mode",), ("mode", "column")
        members = dict(zip(self._fields, map(Member, self, dimensions), strict=True))
        return members, "Vh" if self.U.shape[0] < self.Vh.shape[1] else "U"


class PivotedQRResult(_PivotedQR, Together):
    """Q, R, perm and rank."""
