"""Huge stores cost little until they are read, and many stored chunks cost no memory. Children run under a cap."""

import re
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import zarr

import rhqr_dask as rq
from rhqr_dask._inputs import as_array, listing
from rhqr_dask._inputs.zarr import array as zarr_arrays
from tests.checks import assert_promises
from tests.inputs.solvers import CALLS
from tests.matrices import normal

_START = """
import pathlib, resource, sys, tracemalloc
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
resource.setrlimit(resource.RLIMIT_CPU, (100, 100))
import dask.array as da, pytest, zarr
from rhqr_dask._inputs import as_array, input_of, is_in_memory, is_sparse, listing, take_problem
from rhqr_dask._inputs.zarr import grid
from tests.inputs.solvers import CALLS

def declared(name, shape, chunks):
    path = f"{sys.argv[1]}/{name}"
    array = zarr.create_array(path, shape=shape, chunks=chunks, dtype="f8")
    return [path, array, da.from_zarr(array, chunks=(max(chunks[0], 2**23 // shape[1]), -1))]

def peak(job, *args):
    # The lower of two runs, since imports, caches and the interpreter's own tables grow now and then.
    peaks = []
    for _ in range(2):
        tracemalloc.start()
        job(*args)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return min(peaks)
"""

_A_MILLION_CHUNKS = """
# Dask keeps the offset of each chunk of both arrays. What that takes differs between releases of Python.
offsets = peak(lambda: [tuple(row for row in range(0, 10**7, 8)) for _ in "Ab"])
for given in declared("W", (10**7, 10**6), (8, 10**6)):
    tracemalloc.start()
    problem = take_problem(given, given)
    assert problem.A.npartitions > 10**6 and input_of(problem.A)
    assert not is_sparse(problem.A) and not is_in_memory(problem.A)
    assert tracemalloc.get_traced_memory()[1] < offsets + 20 * problem.A.npartitions  # a task takes over 500 bytes
    tracemalloc.stop()
"""

_TINY_OBJECTS = """
for given in declared("tiny", (10**8, 8), (1, 8)):
    for call in CALLS.values():
        with pytest.raises(ValueError, match=r"100,000,000 objects of 64 bytes.*chunks=\\(16384, 8\\)"):
            call(given)
for name, shape, chunks in [
    ("as advised", (10**8, 8), (16384, 8)),
    ("1 TB in 100 kB", (10**9, 125), (100, 125)),
    ("10 TB in 100 kB", (10**10, 125), (100, 125)),
]:
    assert as_array(declared(name, shape, chunks)[0]).shape == shape
"""

_ONE_TASK = """
grid.BATCH_CHUNKS = 16
local = zarr.storage.LocalStore(sys.argv[1])

def reading(n, reader):
    store = zarr.storage.WrapperStore(local) if reader == "store" else local
    options = {"shard": {"shards": (n, 1)}, "Zarr": {"filters": zarr.codecs.TransposeCodec(order=(1, 0))}}
    array = zarr.create_array(
        store, name=f"{reader}{n}", shape=(n, 1), chunks=(1, 1), dtype="f4", **options.get(reader, {})
    )
    array[:3] = 1
    return peak(input_of(as_array(array)).__getitem__, (slice(0, n), slice(0, 1)))

for reader in ("files", "store", "shard", "Zarr"):
    assert reading(2500, reader) - reading(500, reader) < 2000 * 100, reader  # a cell alone takes over 400 bytes
"""

_LISTINGS = """
listing.SORTED_AT_ONCE = 16
zarr.create_array(sys.argv[1], shape=(5000, 1), chunks=(1, 1), dtype="f8", zarr_format=2, compressors=None)
for i in range(5000):
    pathlib.Path(sys.argv[1], f"{i}.0").write_bytes(bytes(8))
for job in (listing.stamp, listing.warn_of_absent_chunks):
    assert peak(job, [as_array(sys.argv[1])]) < 5000 * 20, job
"""

SCRIPTS = {
    "a million chunks make no tasks": _A_MILLION_CHUNKS,
    "tiny objects are refused": _TINY_OBJECTS,
    "a task holds nothing for each stored chunk": _ONE_TASK,
    "listings are not held": _LISTINGS,
}


@pytest.mark.parametrize("script", SCRIPTS)
@pytest.mark.slow
def test_under_a_memory_cap(script, tmp_path, pytestconfig):
    command = [sys.executable, "-c", _START + SCRIPTS[script], tmp_path]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True, timeout=250)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("call", CALLS)
def test_the_advice_on_tiny_objects_works(call, tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_arrays, "MOST_TINY_OBJECTS", 50)
    W = normal(60, 4)
    zarr.create_array(tmp_path / "W", data=W, chunks=(1, 4))
    with pytest.raises(ValueError, match="60 objects of 32 bytes") as refusal:
        CALLS[call](tmp_path / "W")
    advice = re.search(r"dask\.array\.(from_zarr.*)\.$", str(refusal.value))[1]
    eval(advice, {"from_zarr": da.from_zarr, "path": tmp_path / "W", "new_path": tmp_path / "copy"})
    CALLS[call](tmp_path / "copy")
    assert_promises(W, rq.qr(tmp_path / "copy"))


def test_a_long_listing_is_stamped_and_counted_to_its_end(place, monkeypatch):
    """A page of a listing on S3 has 1,000 names."""
    monkeypatch.setattr(listing, "SORTED_AT_ONCE", 100)
    zarr.create_array(place / "W", shape=(1010, 1), chunks=(1, 1), dtype="f8", compressors=None, **place.options)
    place.filesystem.pipe({place / f"W/c/{i}/0": bytes(8) for i in range(1, 1010)})
    X = as_array(place / "W", **place.options)
    before = listing.stamp([X])
    place.write("W2/c/0/0", bytes(8))
    assert before and listing.stamp([X]) == before
    with pytest.warns(UserWarning, match="1 of the 1,010 chunks"):
        listing.warn_of_absent_chunks([X])
    place.write("W/c/999/0", np.ones(1).tobytes())
    assert listing.stamp([X]) not in (before, None)
