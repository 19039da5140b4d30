"""What the solvers return: Dask arrays that are computed, persisted and stored together, and so share their reads."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import dask
import dask.array as da
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, GraphNode

from .._dask_internals import asked_by_delayed
from .._reads import Tasks, ancestors, chunked_like, collect, now, runs_here, wants_progress, whole, workers
from .._store import Contents, Layout, Measured, Member, Stored, Writing, read, write
from .._types import StorageOptions, StoreLike, is_known
from .fetching import warn_of_repeated_fetches
from .job import Finished, Job, Purpose
from .memory import require_room


class Result:
    """A Dask collection of the arrays that `_fields` names. A subclass may be a named tuple.

    A tuple that holds anything but Dask arrays, as after `compute`, is no collection, and Dask takes it as a tuple.
    """

    _fields: ClassVar[Any]
    _computed_type: ClassVar[Any] = None  # the named tuple that `compute` gives, if the result is not a tuple itself
    _job: Job | Finished = Finished()
    _record: da.Array | None = None  # the table of the ledger
    _built_as: Sequence[str] = ()  # the names that its Dask arrays had when it was made

    @classmethod
    def _of(cls, job: Job | Finished, arrays: Sequence[object], record: da.Array | None = None) -> Self:
        result = cls(*arrays)
        result._job = job
        result._record = record
        result._built_as = result._names()
        vars(result).update(job.attributes if isinstance(job, Finished) else {})
        return result

    @classmethod
    def _lazy(cls, job: Job) -> Self:
        job.refuse_if_too_large()
        warn_of_repeated_fetches(job.matrix, job.request.label)
        built = job.build(Purpose.LAZY)
        return cls._of(job, built.arrays, built.record)

    def _arrays(self) -> list[da.Array]:
        return [getattr(self, name) for name in self._fields]

    def _names(self) -> list[str]:
        return [array.name for array in self._arrays() if isinstance(array, da.Array)]

    @property
    def _is_as_built(self) -> bool:
        """False if it was put together by hand, or a field has been replaced."""
        return self._built_as == self._names()

    @property
    def _measured(self) -> Measured | None:
        """The figures that a verified run stored with these very fields."""
        return self._job.measured if isinstance(self._job, Finished) and self._is_as_built else None

    @property
    def _pending(self) -> Job | None:
        """The Job that computes the fields, unless they have been persisted, stored or replaced since."""
        return self._job if isinstance(self._job, Job) and self._is_as_built else None

    def _finished(self) -> Finished:
        """What remains of the Job. Sources may hold much memory, so only a result with a ledger keeps them."""
        job = self._job
        sources = () if self._record is None else job.sources
        attributes = {name: value for name, value in vars(self).items() if name[0] != "_" and name not in self._fields}
        return Finished(job.options, sources, job.convergence, job.row_chunks, attributes, self._measured)

    @functools.cached_property
    def _held(self) -> list[da.Array]:
        assert self._pending
        return self._pending.build(Purpose.HELD).all_arrays

    def _all_arrays(self, hold: bool = True) -> list[da.Array]:
        """The fields, then any ledger. With `hold`, from the graph that takes the fewest reads for all of them."""
        if hold and self._pending and self._pending.holding_saves_reads:
            return self._held
        return self._arrays() if self._record is None else [*self._arrays(), self._record]

    @property
    def _parts(self) -> list[da.Array]:
        """The arrays that Dask's own functions see. A tuple shows its lazy fields, whose tasks others may share."""
        return self._all_arrays(hold=not isinstance(self, tuple))

    def _persisted(self, parts: Sequence[da.Array]) -> Self:
        """The same result, made of `parts`, which are the persisted `_all_arrays`."""
        arrays = map(chunked_like, parts, self._arrays())
        return self._of(self._finished(), list(arrays), None if self._record is None else parts[-1])

    def _computed(self) -> Callable[[Sequence[object]], object]:
        """What turns the values of the fields into the result of `compute`."""
        if self._computed_type:
            return self._computed_type._make
        return functools.partial(self._of, self._finished()._replace(options={}, sources=()))

    def _refuse_if_too_large(self, scheduler: object, *, comes_here: bool) -> None:
        if scheduler is None:  # the cluster may have been started since the call
            workers()
            if self._pending:
                self._pending.refuse_if_too_large()
        if comes_here or runs_here(scheduler):
            known = [array for array in self._arrays() if isinstance(array, da.Array) and is_known(array.size)]
            fix = "Write it with to_zarr, compute its small fields alone, or persist it on a cluster."
            require_room(sum(array.nbytes for array in known), "The result takes", fix)

    def compute(self, **kwargs: Any) -> Any:
        """A named tuple of NumPy arrays. `kwargs` are those of dask.compute."""
        self._refuse_if_too_large(kwargs.get("scheduler"), comes_here=True)
        return self._computed()(collect(self._all_arrays()[: len(self._fields)], **kwargs))

    def persist(self, **kwargs: Any) -> Self:
        """Compute it and keep it in memory, on a cluster in the background. `kwargs` are those of dask.persist."""
        self._refuse_if_too_large(kwargs.get("scheduler"), comes_here=False)
        return self._persisted(dask.persist(*self._all_arrays(), **kwargs))

    def _compute_fields(self, names: Sequence[str], progress: bool) -> list:
        """These fields alone, computed now."""
        assert self._pending
        graph, arrays, _ = self._pending.build(Purpose.LAZY)
        chosen = [arrays[self._fields.index(name)].rechunk(-1) for name in names]
        for array in chosen:
            graph.include(array.dask)
        return now(graph, *map(whole, chosen), progress=progress)

    # Dask's protocol. With the optimizer of Dask arrays, dask.compute(result, array) merges their common tasks.

    __dask_optimize__ = staticmethod(da.optimize)
    __dask_scheduler__ = staticmethod(da.Array.__dask_scheduler__)

    def __dask_graph__(self) -> HighLevelGraph | None:
        # dask.delayed fails on a tuple that is a collection, and takes any other tuple field by field.
        if len(self._names()) < len(self._fields) or (isinstance(self, tuple) and asked_by_delayed()):
            return None
        return HighLevelGraph.merge(*(part.__dask_graph__() for part in self._parts))

    def __dask_layers__(self) -> tuple[str, ...]:
        return tuple(layer for part in self._parts for layer in part.__dask_layers__())

    def __dask_keys__(self) -> list:
        return [part.__dask_keys__() for part in self._parts]

    def __dask_tokenize__(self) -> object:
        return type(self).__name__, [dask.base.tokenize(array) for array in self._arrays()]

    def __dask_postcompute__(self) -> tuple:
        finishers = [part.__dask_postcompute__() for part in self._parts[: len(self._fields)]]
        return _finish, (self._computed(), finishers)

    def __dask_postpersist__(self) -> tuple:
        return self._rebuild, ()

    def _rebuild(self, graph: Tasks, *, rename: Mapping[str, str] | None = None) -> Self:
        first = graph.get(next(flatten(self._parts[0].__dask_keys__())))
        if self._pending and not rename and isinstance(first, GraphNode) and not isinstance(first, DataNode):
            return self  # it was only optimized, and its lazy fields must not come to hold the matrix
        tasks = dict(graph.items())
        rebuilt = []
        for part in self._parts:
            own = tasks if rename else ancestors(tasks, flatten(part.__dask_keys__()))
            rebuild, args = part.__dask_postpersist__()
            rebuilt.append(rebuild(own, *args, rename=rename))
        return self._persisted(rebuilt)


def _finish(results: list, computed: Callable[[list], object], finishers: list[tuple]) -> object:
    return computed([finish(result, *args) for result, (finish, args) in zip(results, finishers, strict=False)])


class Storable:
    """A result that `to_zarr` writes and `open_zarr` opens."""

    def _contents(self) -> Contents:
        raise NotImplementedError

    @classmethod
    def _from_store(cls, stored: Stored) -> Self:
        raise NotImplementedError

    def to_zarr(
        self,
        store: StoreLike,
        *,
        overwrite: bool = False,
        resume: bool = False,
        storage_options: StorageOptions = None,
        progress: bool | None = None,
    ) -> Self:
        """Compute what is still lazy, write the result as a Zarr group, and return it as `open_zarr` would.

        `store`, `overwrite`, `resume`, `storage_options` and `progress` are as for `Factorization.to_zarr`.
        """
        return self._save(store, Layout(), Writing(overwrite, resume, storage_options, wants_progress(progress)))

    def _save(self, store: StoreLike, layout: Layout, how: Writing) -> Self:
        write(self._contents(), store, layout, how)
        return self._from_store(read(store, how.storage_options))


class StorableResult(Result, Storable):
    _kind: ClassVar[str]
    _dimensions: ClassVar[Sequence[tuple[str, ...]]]
    """The names of the axes of each field. A vector in the place of a matrix has the first of them."""

    def _long_field(self) -> str | None:
        """The field that is written chunk by chunk."""
        return self._fields[0]

    def _contents(self) -> Contents:
        fields = zip(self._fields, map(da.asarray, self._arrays()), self._dimensions, strict=True)
        members = {name: Member(array, dimensions[: array.ndim]) for name, array, dimensions in fields}
        if job := self._pending:
            job.refuse_if_too_large()  # the cluster may have been started since the call
        return Contents(
            kind=self._kind,
            members=members,
            long=self._long_field(),
            ledger=self._record,
            options=self._job.options,
            sources=self._job.sources,
            convergence=self._job.convergence,
            build=functools.partial(self._build, job) if job else None,
            uncut=functools.partial(self._uncut, job) if job and job.is_cut else None,
        )

    def _uncut(self, job: Job) -> Contents:
        return self._lazy(job.uncut())._contents()

    def _build(self, job: Job, route: str | None, verify: bool) -> Contents:
        graph, arrays, record = job.build(Purpose.VERIFIED if verify else Purpose.STORED, route)
        contents = self._of(self._finished(), arrays, record)._contents()
        return contents._replace(route=route or job.route.stored_name, graph=graph)

    @classmethod
    def _from_store(cls, stored: Stored) -> Self:
        arrays = [stored.arrays[name] for name in cls._fields]
        header = stored.header
        job = Finished(
            header.options, convergence=header.convergence, row_chunks=stored.ledger.sizes, measured=header.measured
        )
        return cls._of(job, arrays, da.from_array(stored.ledger.table, -1))
