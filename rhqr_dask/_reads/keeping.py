"""Keeping bundles from one graph of a call to the next, and no longer than the call."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dask.task_spec import DataNode

from .._inputs import free_bundle
from .graph import Tasks

_kept: ContextVar[Tasks | None] = ContextVar("kept", default=None)


@contextmanager
def keeping_bundles() -> Iterator[None]:
    """Bundles that are kept meanwhile are freed at the end. After an error its traceback would hold on to them."""
    kept: Tasks = {}
    token = _kept.set(kept)
    try:
        yield
    finally:
        _kept.reset(token)
        for entry in kept.values():
            if isinstance(entry, DataNode):
                free_bundle(entry.value)
            else:
                entry.release()


def kept_bundles() -> Tasks | None:
    """The data or futures of the bundles that this call keeps, by their own keys. None if it keeps none."""
    return _kept.get()
