"""A Job: the checked arguments of a lazy call, from which its graph is built anew for each use."""

import enum
import uuid
import zlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import dask
import dask.array as da

from .._core import Convergence
from .._inputs import uncut
from .._methods import reconstruct, tsqr
from .._reads import Annotations, Graph, Ledger, Reader
from .._sketch import SketchSpec
from .._store import Measured
from .._types import Size, StorageOptions
from .memory import refuse_if_too_large
from .request import Request
from .routes import Route, choose_route, earlier_route

# Marks a field that follows from the other fields and the data, and so is not stored as an option.
DERIVED = {"derived": True}


class Purpose(enum.Enum):
    LAZY = enum.auto()
    """Any part of the result may be computed, in flat memory."""
    HELD = enum.auto()
    """The whole result is about to be computed, so memory must have room for the long factor. The matrix that the
    factor is made from is held in that room meanwhile, which saves reads."""
    STORED = enum.auto()
    """For a run to a store. The keys are new, since the scheduler may remember an earlier run's keys as failed."""
    VERIFIED = enum.auto()
    """As STORED, and the tasks that form the long factor measure it too."""

    @property
    def stores(self) -> bool:
        return self in (Purpose.STORED, Purpose.VERIFIED)


class CommonOptions(NamedTuple):
    """The arguments that every lazy solver has, as the user gave them."""

    sketch: str
    sketch_size: int | None
    seed: int
    storage_options: StorageOptions

    def spec(self, m: int) -> SketchSpec:
        return SketchSpec.promising(self.sketch, self.sketch_size, self.seed, m)


class Built(NamedTuple):
    graph: Graph
    arrays: Sequence[da.Array]  # the fields of the result, in their order
    record: da.Array | None = None  # the table of the ledger, for a result that can be stored

    @property
    def all_arrays(self) -> list[da.Array]:
        return [*self.arrays] if self.record is None else [*self.arrays, self.record]


class Finished(NamedTuple):
    """What a result keeps of its Job once its arrays are computed or stored."""

    options: Mapping[str, Any] = {}
    sources: Sequence[da.Array] = ()
    convergence: Convergence | None = None
    row_chunks: tuple[Size, ...] = ()
    attributes: Mapping[str, object] = {}  # any that the user has set on the result
    measured: Measured | None = None


@dataclass(frozen=True, kw_only=True)
class Job(ABC):
    """A subclass has a field for each argument that changes its result.

    All fields go into the keys of its tasks. All but the arrays, and those marked as DERIVED, are stored with the
    result as its options, which resuming compares.
    """

    matrix: da.Array
    spec: SketchSpec
    request: Request = field(init=False, compare=False)
    route: Route = field(init=False, metadata=DERIVED)
    annotations: Annotations = field(init=False, default_factory=lambda: dict(dask.get_annotations()), compare=False)
    """Dask's annotations at the time of the call. They apply whenever a graph is built, and change no result."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "request", self._request())
        object.__setattr__(self, "route", choose_route(self.request))

    @abstractmethod
    def _request(self) -> Request: ...

    @abstractmethod
    def _add_tasks(self, graph: Graph, route: Route, purpose: Purpose) -> Built: ...

    @property
    def holding_saves_reads(self) -> bool:
        """If not, the lazy graph also serves for Purpose.HELD."""
        return not self.request.in_memory

    @property
    def sources(self) -> list[da.Array]:
        return [value for value in self._values().values() if isinstance(value, da.Array)]

    @property
    def options(self) -> dict[str, Any]:
        left_out = {"spec", *(own.name for own in fields(self) if own.metadata == DERIVED)}
        values = self._values().items()
        own = {name: value for name, value in values if name not in left_out and not isinstance(value, da.Array)}
        return own | self.spec.options

    @property
    def convergence(self) -> Convergence | None:
        return None

    @property
    def row_chunks(self) -> tuple[Size, ...]:
        return self.request.tall.chunks[0]

    @property
    def is_cut(self) -> bool:
        return any(uncut(source) is not source for source in self.sources)

    def uncut(self) -> Self:
        """The same Job on arrays whose slabs have not been cut."""
        arrays: dict[str, Any] = {name: uncut(v) for name, v in self._values().items() if isinstance(v, da.Array)}
        return replace(self, **arrays)

    def refuse_if_too_large(self) -> None:
        refuse_if_too_large(self.request, self.route.name)

    def build(self, purpose: Purpose, earlier: str | None = None) -> Built:
        """`earlier` names the route of a run that is resumed."""
        route = earlier_route(self.request, self.route, earlier)
        values = [(v.name, v.chunks) if isinstance(v, da.Array) else v for v in self._values().values()]
        salt = uuid.uuid4().hex if purpose.stores else None
        with dask.annotate(**self.annotations):
            graph = Graph(type(self).__name__, values, earlier, purpose.name, salt, inputs=self.sources)
            return self._add_tasks(graph, route, purpose)

    def _values(self) -> dict[str, object]:
        return {own.name: getattr(self, own.name) for own in fields(self) if own.compare}

    def _reader(
        self, graph: Graph, route: Route, purpose: Purpose, in_double: bool = False, ledger: Ledger | None = None
    ) -> Reader:
        """A Reader of the matrix, or of its adjoint if the request is transposed."""
        arrays = {self.request.label: self.matrix}
        reader = Reader.of(graph, arrays, in_double=in_double, transposed=self.request.transposed, ledger=ledger)
        return replace(reader, hold=purpose is Purpose.HELD, sparse=route.sparse)

    def _factor(self, reader: Reader, route: Route) -> reconstruct.SketchFactors | tsqr.TreeFactors:
        if self.request.method == "tsqr":
            return tsqr.factor(reader, self.spec, self.request.basis, route.groups)
        if route.groups:
            return tsqr.factor_by_guesses(reader, self.spec, route.groups, route.runs)
        return reconstruct.factor(reader, self.spec, self.request.basis)


def chunking_option(sources: Sequence[da.Array]) -> dict[str, object]:
    """A checksum of the sources' chunks, to store with a result whose own chunks do not show them."""
    return {"input chunking": zlib.crc32(repr([(source.chunks, source.dtype.str) for source in sources]).encode())}
