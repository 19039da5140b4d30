"""A result has the same bits whichever of its intermediate values travel between processes.

Dask reads an array into one buffer with the header of its message, so the array can start at any byte. Which values
travel depends on timing. Here all of them do.
"""

import itertools
import zlib

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas
import pytest
import scipy.sparse
from dask.core import toposort
from distributed.protocol import dumps, loads, to_serialize

import rhqr_dask as rq
from rhqr_dask._dask_internals import as_nodes
from rhqr_dask._kernels import RightFactor
from rhqr_dask._reads.graph import realigned
from tests.matrices import DTYPES, hard, normal


def received(value):
    """The value after Dask's own serialization, with every buffer at an odd address."""
    frames = []
    for frame in map(bytes, dumps({"data": to_serialize(value)})):
        buffer = np.frombuffer(b"\0" + frame, np.uint8).copy()
        frames.append(buffer[1:].data)
    return loads(frames)["data"]


def scheduler(start, finish):
    """Takes the tasks one by one. start(task, inputs) gives a handle, and finish(handle) gives its value."""

    def get(graph, keys, **options):
        tasks = as_nodes(dict(graph if isinstance(graph, dict) else graph.__dask_graph__()))
        handles = {}
        for key in toposort(tasks, dependencies={key: set(task.dependencies) for key, task in tasks.items()}):
            handles[key] = start(tasks[key], {name: handles[name] for name in tasks[key].dependencies})

        def values(keys):
            return [values(key) for key in keys] if isinstance(keys, list) else finish(handles[keys])

        return values(keys)

    return get


sending_everything = scheduler(lambda task, inputs: received(received(task)(inputs)), lambda value: value)


def _run(task, names, *values):
    return task[0](dict(zip(names[0], values, strict=True)))


def taking_turns(client):
    """Each task runs on another worker than the task before it."""
    workers = itertools.cycle(client.nthreads())

    def start(task, inputs):
        # In arrays of objects, so that Dask takes neither the task nor the keys for parts of its own graph.
        boxes = np.empty((2, 1), object)
        boxes[0, 0] = task
        boxes[1, 0] = list(inputs)
        return client.submit(_run, *boxes, *inputs.values(), workers=[next(workers)], pure=False)

    return scheduler(start, lambda future: future.result())


def _square(W):
    """A well-conditioned system that is made from W, and is sparse if W is."""
    top = W[:600].compute(scheduler="synchronous")
    product = top @ top.conj().T
    A = scipy.sparse.eye_array(600, dtype=W.dtype, format="csr") + product / abs(product).max()
    return da.from_array(A, chunks=(200, 600), asarray=False), normal(600, 1, W.dtype)[:, 0]


def _gmres_of_transpose(W):
    """Its blocks are in Fortran order, and reach the product without passing through a Chunk."""
    A, b = _square(W)
    return rq.gmres(A.persist().T, b)


def _gmres_preconditioned(W):
    """With a NumPy M in C order, as docs/solvers.md advises."""
    A, b = _square(W)
    M = np.asfortranarray(np.eye(600, dtype=W.dtype) + normal(600, 600, W.dtype) / 100)
    return rq.gmres(A, b, M=np.ascontiguousarray(M))


def _pca(X, **options):
    found = rq.pca(X, 3, **options)
    return found.components, found.singular_values, found.scores


def _with_gaps(W):
    return W + np.where(normal(*W.shape, seed=2) > 1.5, np.nan, 0).astype(W.dtype)


def _regress(W):
    fit = rq.summarize(W, _beside(W, 2)).regress()
    return fit.coef, fit.stderr, fit.predict(W), fit.robust(W, _beside(W, 2)).stderr


def _with_levels(W):
    X = W[:, :5].compute(scheduler="synchronous")
    table = pandas.DataFrame(X.toarray() if scipy.sparse.issparse(X) else X).add_prefix("x")
    frame = dd.from_pandas(table.assign(a=table.index % 7, b=(table.index // 400).astype(str), c=table.index % 90), 6)
    fit = rq.summarize(frame.drop(columns="c"), "x0", categorical=["a", "b"]).regress()
    return fit.coef, fit.predict(frame), fit.robust(frame).stderr, np.complex64(fit.robust(frame, cluster="c").stderr)


def _beside(W, columns):
    return normal(len(W), columns, W.dtype, 1)


CALLS = {
    "qr": rq.qr,
    "qr reconstruct": lambda W: rq.qr(W, method="reconstruct", basis="orthonormal"),
    "qr tsqr": lambda W: rq.qr(W, method="tsqr", basis="orthonormal"),
    "qr block": lambda W: rq.qr(W, method="block", basis="orthonormal", block_size=20),
    "qr wide": lambda W: rq.qr(W.T),
    "householder": lambda W: [(f := rq.householder(W)).U, f.apply(_beside(W, 3)), f.apply(_beside(W, 1)[:, 0])],
    "pivoted_qr": rq.pivoted_qr,
    "lstsq": lambda W: rq.lstsq(W, _beside(W, 2)),
    "lstsq sketched": lambda W: rq.lstsq(W, _beside(W, 2), method="sketched"),
    "lstsq wide": lambda W: rq.lstsq(W.T, _beside(W.T, 1)),
    "svd": rq.svd,
    "svd leading": lambda W: rq.svd(W, k=1),
    "svd iterative": lambda W: rq.svd(W, k=2, method="iterative"),
    "pca": _pca,
    "pca iterative": lambda W: _pca(W, method="iterative"),
    "pca wide": lambda W: _pca(W.T, method="exact"),
    "pca wide iterative": lambda W: _pca(W.T, method="iterative"),
    "pca filled": lambda W: _pca(_with_gaps(W), missing="mean"),
    "pca wide filled": lambda W: _pca(_with_gaps(W).T, missing="mean", method="exact"),
    "regress": _regress,
    "regress with levels": _with_levels,
    "gmres": lambda W: rq.gmres(*_square(W)),
    "gmres transposed": _gmres_of_transpose,
    "gmres preconditioned": _gmres_preconditioned,
    "arnoldi": lambda W: rq.arnoldi(*_square(W), 12),
}
GRADED = normal(1500, 40) * np.logspace(0, -2, 40) + 3
MATRICES = {
    "float64": GRADED,
    "float32": GRADED.astype("f4"),
    "complex": GRADED + 1j * GRADED[::-1],
    "singular": hard("vandermonde", 1500, 40),
    "sparse": scipy.sparse.csr_array(GRADED * (normal(1500, 40, seed=1) > 1.5)),
}


def bits(call, matrix, scheduler, rows=250):
    with dask.config.set(scheduler=scheduler):
        W = da.from_array(matrix, chunks=(rows, -1), asarray=False).map_blocks(lambda block: block.copy())
        return [zlib.crc32(np.asarray(value).tobytes()) for value in dask.compute(*call(W))]


@pytest.mark.grid
@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("call", CALLS)
def test_values_that_arrive_at_odd_addresses_change_no_bit(call, matrix):
    assert not received(GRADED).flags.aligned
    case = CALLS[call], MATRICES[matrix]
    assert bits(*case, sending_everything) == bits(*case, "synchronous")


def test_a_factor_that_arrives_at_an_odd_address_changes_no_bit_of_a_product_that_is_read():
    """The iteration reads W times a small matrix. With the 40 columns above, its alignment makes no difference."""
    case = (lambda W: rq.svd(W, k=3, method="iterative")), normal(6000, 200) * np.logspace(0, -2, 200)
    assert bits(*case, sending_everything, rows=1500) == bits(*case, "synchronous", rows=1500)


@pytest.mark.parametrize("call", ["qr block", "gmres", "gmres transposed"])
def test_workers_that_take_turns_change_no_bit(shared_client, call):
    assert bits(CALLS[call], GRADED, taking_turns(shared_client)) == bits(CALLS[call], GRADED, "synchronous")


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", DTYPES)
def test_only_unaligned_arrays_are_copied_and_they_keep_their_order(dtype, order):
    X = np.array(normal(5, 3, dtype), order=order)
    odd = received(X)
    same, (factor,), text = found = realigned((X, [RightFactor(odd, True, False, False)], "text"))
    assert (type(found), type(found[1]), type(factor)) == (tuple, list, RightFactor)
    assert same is X and text == "text" and factor[1:] == (True, False, False)
    assert not odd.flags.aligned and factor.matrix.flags.aligned
    assert factor.matrix.strides == X.strides and np.array_equal(factor.matrix, X)
