"""Freeing the scratch of a run of Dask's local scheduler that has failed.

The traceback keeps the results of such a run alive, and a notebook keeps the last traceback. The run's other threads
go on with the tasks that they have begun, so some bundles appear only after the failure.
"""

import weakref
from typing import Any

from dask.callbacks import Callback
from dask.task_spec import GraphNode, Task
from dask.typing import Key

from .._dask_internals import UnfusedTask
from .bundle import Bundle
from .spool import Spool

_RUN = "rhqr_dask"


def free_bundle(value: object) -> None:
    """If this is a bundle that this process wrote, give back its room on disk."""
    if isinstance(value, Bundle) and isinstance(value.spool, Spool):
        value.spool.free()


class _Run:
    """The spools that one run of the scheduler has written."""

    def __init__(self) -> None:
        self._failed = False
        self._spools: list[weakref.ref[Spool]] = []

    def noted(self, value: object) -> object:
        if isinstance(value, Bundle) and isinstance(value.spool, Spool):
            self._spools.append(weakref.ref(value.spool))
        if self._failed:
            free_bundle(value)
        return value

    def fail(self) -> None:
        self._failed = True
        for reference in self._spools:
            if spool := reference():
                spool.free()


def _watch(key: Key, graph: dict[Key, GraphNode], state: dict[str, Any]) -> None:
    if isinstance(graph[key], UnfusedTask):
        graph[key] = Task(key, state.setdefault(_RUN, _Run()).noted, graph[key])


def _finish(graph: object, state: dict[str, Any], failed: bool) -> None:
    if failed and _RUN in state:
        state[_RUN].fail()


_SWEEPER = Callback(pretask=_watch, finish=_finish)


def sweep_after_failures() -> None:
    _SWEEPER.register()
