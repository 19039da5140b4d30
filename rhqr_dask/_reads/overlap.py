"""Letting a worker fetch the next chunks while it computes on these, once their storage has proved slow.

A task that is about to fetch gives its place in the worker's thread pool to the next task. Two semaphores then
stand in for the pool: no more tasks fetch than the worker has threads, and no more than twice as many hold chunks.
"""

import functools
import threading
import time
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import TypeVar

import distributed

from .._dask_internals import pooled_worker

T = TypeVar("T")

# Storage is slow if loading from it left the worker's cores idle for this share of the time, and this long.
_IDLE_SHARE = 0.25
_IDLE_SECONDS = 0.02

# A second task for each thread, at three times its chunks, must fit in this share of the worker's memory.
_MEMORY_SHARE = 0.6

# For slow storage, the seconds that a task waits for its turn. Once one has waited in vain it is 0: no overlap.
_patience: dict[str, float] = {}
_LEAST_PATIENCE = 5.0
_REMEMBERED = 64

_lock = threading.Lock()
_own = threading.local()


@functools.cache
def _turns(address: str, count: int) -> threading.Semaphore:
    return threading.Semaphore(count)


def overlapped(chunks: Iterator[T], storage: str, nbytes: int) -> Iterator[T]:
    """The same chunks, of `nbytes` in all."""
    worker = pooled_worker()
    if worker is None or 6 * nbytes * worker.threads > _MEMORY_SHARE * worker.memory_limit:
        return chunks
    if (patience := _patience.get(storage)) is None:
        return _timed(chunks, storage, worker.threads)
    with _lock:
        fetching = _turns(worker.address, worker.threads)
        holding = _turns(worker.address, 2 * worker.threads)
    if patience and holding.acquire(timeout=patience):
        if fetching.acquire(timeout=patience):
            # A thread that has left the pool ends with its task, which may have more steps than ours.
            _own.turn = set()
            weakref.finalize(_own.turn, holding.release)
            try:
                distributed.secede()
                fetched = deque(chunks)
            finally:
                fetching.release()
            return (fetched.popleft() for _ in range(len(fetched)))
        holding.release()
    # The task whose turn it is may be waiting for another, which needs this thread.
    _note(storage, 0)
    return chunks


def _note(storage: str, patience: float) -> None:
    with _lock:
        _patience[storage] = patience
        if len(_patience) > _REMEMBERED:
            del _patience[next(iter(_patience))]


def _timed(chunks: Iterator[T], storage: str, threads: int) -> Iterator[T]:
    elapsed = busy = 0.0
    with suppress(StopIteration):
        while True:
            start = time.perf_counter()
            start_busy = time.process_time()
            waiting = [next(chunks)]
            elapsed += time.perf_counter() - start
            busy += (time.process_time() - start_busy) / threads
            # A loader that waits for other tasks leaves the pool by itself, and cannot do so twice.
            if elapsed - busy > max(_IDLE_SHARE * elapsed, _IDLE_SECONDS) and _patience.get(storage) != 0:
                _note(storage, max(10 * elapsed, _LEAST_PATIENCE) if pooled_worker() else 0)
            yield waiting.pop()
