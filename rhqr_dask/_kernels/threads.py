"""One BLAS thread inside a task: Dask supplies the parallelism, and results keep their bits."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import LibController, ThreadpoolController

Counts = dict[LibController, int]

_lock = threading.Lock()
_users = 0
_lifted: Counts = {}


@functools.cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _is_per_thread(library: LibController) -> bool:
    api = library.internal_api
    return api == "mkl" or (api == "openblas" and library.threading_layer == "openmp")


def _threaded(per_thread: bool) -> Counts:
    counts = {library: library.num_threads or 1 for library in _libraries() if _is_per_thread(library) == per_thread}
    return {library: count for library, count in counts.items() if count > 1}


def _set(counts: Counts) -> None:
    for library, count in counts.items():
        library.set_num_threads(count)


def _set_for_process(counts: Counts) -> None:
    """Once a thread has set OpenBLAS's limit, threadpoolctl ignores all others until it ends. So this one ends."""
    if counts:
        setter = threading.Thread(target=_set, args=(counts,))
        setter.start()
        setter.join()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Where a limit holds for the whole process, the first task in sets it and the last one out lifts it."""
    global _users, _lifted
    with _lock:
        if _users == 0:
            _lifted = _threaded(per_thread=False)
            _set_for_process(dict.fromkeys(_lifted, 1))
        _users += 1
    own = _threaded(per_thread=True)
    try:
        _set(dict.fromkeys(own, 1))
        yield
    finally:
        _set(own)
        with _lock:
            _users -= 1
            if _users == 0:
                _set_for_process(_lifted)
