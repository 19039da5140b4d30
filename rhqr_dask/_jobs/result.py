"""Results made of several Dask arrays that compute and persist together."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import dask.array as da
from dask.base import DaskMethodsMixin
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph

from .._reads.graph import ancestors


def _finish(results: list[Any], build: Callable[..., Any], finishers: tuple[Any, ...]) -> Any:
    return build(*(finish(result, *args) for result, (finish, args) in zip(results, finishers, strict=False)))


class Arrays(DaskMethodsMixin):
    """A Dask collection of the attributes named in `_arrays`. Those in `_computed._fields` come first."""

    _arrays: ClassVar[tuple[str, ...]]
    _computed: ClassVar[Any]

    # Sharing the optimizer of Dask arrays lets dask.compute(result, array) merge the tasks that they have in common.
    __dask_optimize__ = staticmethod(da.optimize)
    __dask_scheduler__ = staticmethod(da.Array.__dask_scheduler__)

    def _parts(self) -> list[da.Array]:
        return [getattr(self, name) for name in self._arrays]

    def __dask_graph__(self) -> HighLevelGraph:
        return HighLevelGraph.merge(*(part.__dask_graph__() for part in self._parts()))

    def __dask_layers__(self) -> tuple[str, ...]:
        return tuple(layer for part in self._parts() for layer in part.__dask_layers__())

    def __dask_keys__(self) -> list[Any]:
        return [part.__dask_keys__() for part in self._parts()]

    def __dask_tokenize__(self) -> Any:
        return type(self).__name__, [part.name for part in self._parts()]

    def __dask_postcompute__(self) -> tuple[Any, tuple[Any, ...]]:
        parts = self._parts()[: len(self._computed._fields)]
        return _finish, (self._computed, tuple(part.__dask_postcompute__() for part in parts))

    def __dask_postpersist__(self) -> tuple[Any, tuple[Any, ...]]:
        return self._rebuild, ()

    def _rebuild(self, graph: Mapping[Any, Any], *, rename: Mapping[str, str] | None = None) -> Self:
        rebuilt, tasks = copy.copy(self), dict(graph.items())
        for name, part in zip(self._arrays, self._parts(), strict=True):
            new = (rename or {}).get(part.name, part.name)
            own = ancestors(tasks, [(new, *key[1:]) for key in flatten(part.__dask_keys__())])
            rebuild, args = part.__dask_postpersist__()
            setattr(rebuilt, name, rebuild(own, *args, rename=rename))
        return rebuilt
