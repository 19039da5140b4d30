"""Sources that count their reads, and schedulers that count their calls."""

import contextlib
import os
from collections import Counter

import dask
import dask.array as da
import numpy as np
import zarr
from dask.callbacks import Callback

from rhqr_dask._kernels import blas, factors


class Log:
    """Appends to a file, so that it counts across threads and processes."""

    def __init__(self, path):
        self.path = os.fsencode(path)  # as text, resuming would take it for a file that the source reads
        self.clear()

    def clear(self):
        open(self.path, "w").close()

    def add(self, name):
        descriptor = os.open(self.path, os.O_WRONLY | os.O_APPEND)
        os.write(descriptor, f"{name}\n".encode())
        os.close(descriptor)

    def counts(self):
        with open(self.path) as file:
            return Counter(file.read().split())

    def reads(self):
        """How often each chunk was loaded, which must be the same for all. Resets the count."""
        counts = set(self.counts().values()) or {0}
        self.clear()
        assert len(counts) == 1, f"chunks were loaded {counts} times"
        return counts.pop()


def _note(block, log, block_id=None):
    log.add("-".join(map(str, block_id)))
    return block


def stored(W, path, chunks, **options):
    zarr.create_array(path, shape=W.shape, dtype=W.dtype, chunks=chunks, **options)[...] = W
    return da.from_zarr(path)


def lazy(W, chunks):
    """A Dask array that counts as not being in memory."""
    return da.from_array(W, chunks=chunks).map_blocks(np.copy, dtype=W.dtype)


def counted(array, folder):
    log = Log(folder / "reads.log")
    return array.map_blocks(_note, log, meta=array._meta), log


@contextlib.contextmanager
def passed_on():
    """Collects the bytes of each array that a task leaves with Dask's local scheduler, alone or in a list."""
    sizes = []

    def note(key, value, *rest):
        sizes.extend(part.nbytes for part in (value if type(value) is list else [value]) if type(part) is np.ndarray)

    with Callback(posttask=note):
        yield sizes


class CountingScheduler:
    def __init__(self):
        self.sizes = []

    def __call__(self, graph, keys, **kwargs):
        self.sizes.append(len(graph) if hasattr(graph, "__len__") else len(graph.__dask_graph__()))
        return dask.get(graph, keys, **kwargs)


def round_otherwise(monkeypatch, units):
    """Each triangular product or solve first moves the entries of its tile by units(shape) eps."""

    def moved(X):
        X *= 1 + units(X.shape) * np.finfo(float).eps
        return X

    monkeypatch.setattr(blas, "_triangular", lambda name, X, R, plain=blas._triangular: plain(name, moved(X), R))
    monkeypatch.setattr(factors, "substitute", lambda X, R, plain=factors.substitute: plain(moved(X), R))
