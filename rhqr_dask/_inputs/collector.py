"""Pausing the garbage collector while h5py reads from a file object.

h5py holds its lock while another thread does the fetch. If that thread were collecting garbage, and came upon an
object of h5py, it would wait for the lock for ever.
"""

import gc
import itertools
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# The collector may never get its own turn during a job. So one read in this many collects the old garbage too.
_READS_PER_FULL_COLLECTION = 32

_NEVER = 2**31 - 1

_READS = itertools.count(1)


class _Pause:
    """No collection begins by itself while any thread is inside.

    gc.disable would not do, since Dask calls gc.enable whenever an array is sliced.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._thresholds = gc.get_threshold()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._thresholds = gc.get_threshold()
                gc.set_threshold(_NEVER, _NEVER, _NEVER)
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                gc.set_threshold(*self._thresholds)


# This alone serves where h5py's lock may be held already, so that no other thread can be waited for.
PAUSE = _Pause()


@contextmanager
def no_collection(is_needed: bool = True) -> Iterator[None]:
    """No collection begins inside, or is still under way. Enter it before h5py, and do not yield inside."""
    if not is_needed:
        yield
        return
    with PAUSE:
        _collect_after_others(0 if next(_READS) % _READS_PER_FULL_COLLECTION else 2)
        yield


def _collect_after_others(generation: int) -> None:
    """Returns once a collection has run in this thread, which shows that any earlier one has ended."""
    while True:
        cycle: list[object] = []
        cycle.append(cycle)
        del cycle
        if gc.collect(generation):  # it finds nothing, not even the cycle, while another thread collects
            return
        time.sleep(0.001)
