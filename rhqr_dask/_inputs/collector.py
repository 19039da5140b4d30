"""Pausing the garbage collector while h5py reads from a file object.

h5py holds its lock while another thread does the fetch. If that thread were collecting garbage, and came upon an
object of h5py, it would wait for the lock for ever.
"""

import gc
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# While reads overlap, the collector never gets its turn. So one read in this many collects the old garbage too.
_READS_PER_FULL_COLLECTION = 32


class _Pause:
    """No collection begins while any thread is inside."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._reads = 0  # since the pause began
        self._was_enabled = False

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._was_enabled = gc.isenabled()
                self._reads = 0
                gc.disable()
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside and self._was_enabled:
                gc.enable()

    def outwait_others(self) -> None:
        """Returns once a collection has run in this thread, which shows that any earlier one has ended."""
        with self._lock:
            self._reads += 1
            generation = 0 if self._reads % _READS_PER_FULL_COLLECTION else 2
        while self._was_enabled:
            cycle: list[object] = []
            cycle.append(cycle)
            del cycle
            if gc.collect(generation):  # it finds nothing, not even the cycle, while another thread collects
                return
            time.sleep(0.001)


# This alone serves where h5py's lock may be held already, so that no other thread can be waited for.
PAUSE = _Pause()


@contextmanager
def no_collection(is_needed: bool = True) -> Iterator[None]:
    """No collection begins inside, or is still under way. Enter it before h5py, and do not yield inside."""
    if not is_needed:
        yield
        return
    with PAUSE:
        PAUSE.outwait_others()
        yield
