"""What cannot fit is refused at once. A child process tries, under a cap on memory and time."""

import subprocess
import sys

import pytest

from rhqr_dask._inputs import chunking

_START = """
import re, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
import dask.array as da, numpy as np, pytest, scipy.sparse, zarr, rhqr_dask as rq
from rhqr_dask._reads import Graph

def refused(message, job, *args, **options):
    with pytest.raises(MemoryError, match=message) as caught:
        job(*args, **options)
    return str(caught.value)

def declared(name, shape, chunks):
    return zarr.create_array(f"{sys.argv[1]}/{name}", shape=shape, chunks=chunks, dtype="f8")
"""

_TOO_LARGE = """
wide, long = da.ones((10**6, 50_000), chunks=(1000, -1)), da.ones((10**10, 4), chunks=(4 * 10**6, 4))
huge, broad = declared("huge", (10**15, 8), (10**6, 8)), declared("broad", (10**8, 10**8), (1000, 1000))
for solve in (rq.qr, rq.svd, rq.pivoted_qr, rq.householder, lambda A, **o: rq.lstsq(A, A[:, 0], **o)):
    refused("50,000 columns.*fewer columns.*start the Client first", solve, wide)
    refused("sketch_size=1,000,000,000 is too large", solve, long, sketch_size=10**9)
refused("50,000 columns", rq.qr, wide, method="block")
for job in (rq.qr, rq.plan, rq.svd):
    refused("chunks.*1,000,000,000,000,000 rows", job, huge)
    refused("chunks", job, broad)
for result in (rq.qr(long), rq.svd(long), rq.pivoted_qr(long), rq.householder(long), rq.lstsq(long.T, np.ones(4))):
    refused("result takes.*to_zarr", result.compute)
    refused("result takes.*to_zarr", result.persist)

with pytest.warns(UserWarning, match="10,000,000 of the 10,000,000 chunks"):
    assert rq.plan(declared("fine", (10**7, 8), (1, 8))).tasks < 1000

A, b = scipy.sparse.eye_array(10**6).tocsr(), np.ones(10**6)
refused("smaller number of steps", rq.arnoldi, A, b, 10**6)
advice = refused("smaller restart", rq.gmres, A, b, restart=10**6)
assert rq.gmres(A, b, restart=int(re.search(r"such as (\\d+)", advice)[1]))[1] == 0
"""

# This one has few enough chunks, but a million of them. No solver may walk its graph before it refuses,
# nor cut b to its chunks: the cap on processor time would end that.
_MANY_CHUNKS = """
square = declared("square", (10**7, 10**6), (8, 10**6))
Graph.include = lambda *args: pytest.fail("a graph was built")
A = {}
for solve in (rq.qr, rq.svd, rq.pivoted_qr, rq.householder, rq.summarize, rq.pca):
    refused("columns are too large", solve, A)
refused("columns are too large", rq.qr, A, basis="orthonormal")
for b in (np.ones(10**7), da.ones(10**7, chunks=10**6)):
    refused("columns are too large", rq.lstsq, A, b)
    refused("columns are too large", rq.summarize, A, b, weights=b)
"""


def run_capped(script, folder):
    done = subprocess.run([sys.executable, "-c", _START + script, folder], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr or "It ran into the cap on processor time."


@pytest.mark.slow
def test_refusals_without_a_cluster(tmp_path):
    run_capped(_TOO_LARGE, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("A", ["square", "da.from_zarr(square)", "da.ones(square.shape, chunks=square.chunks)"])
def test_a_million_chunks_are_refused_before_they_are_walked(A, tmp_path):
    run_capped(_MANY_CHUNKS.format(A), tmp_path)


def test_the_limit_on_chunks_lies_above_100_terabytes():
    assert chunking.MOST_CHUNKS * chunking.CHUNK_BYTES / 2 > 100e12
