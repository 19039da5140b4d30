import pickle
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.callbacks import Callback

import rhqr_dask as rq
from tests.matrices import normal
from tests.probes import counted, stored


class TaskPeak(Callback):
    """The most that any task allocates, plus the arrays that it is given."""

    peak = tasks = 0

    def _pretask(self, key, graph, state):
        self._given = sum(nbytes(state["cache"][name]) for name in state["dependencies"][key])
        tracemalloc.reset_peak()
        self._before = tracemalloc.get_traced_memory()[0]

    def _posttask(self, key, result, graph, state, worker):
        self.peak = max(self.peak, self._given + tracemalloc.get_traced_memory()[1] - self._before)
        self.tasks += 1


def nbytes(value):
    if isinstance(value, tuple | list):
        return sum(map(nbytes, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0


@pytest.mark.parametrize(
    ("shape", "chunks", "dtype", "options"),
    [
        ((100_000, 64), (50_000, 64), "f8", {"basis": "orthonormal"}),
        ((100_000, 64), (50_000, 16), "i2", {}),
        ((100_000, 64), (50_000, 64), "f4", {"method": "tsqr", "sketch": "srht"}),
        ((100_000, 64), (50_000, 32), "f8", {"method": "block"}),
        ((8000, 400), (1000, 400), "f8", {"basis": "sketch-orthonormal"}),
        ((30_000, 200), (1000, 200), "f8", {"basis": "orthonormal"}),
        ((8000, 400), (1000, 400), "f8", {"method": "tsqr"}),
        ((8000, 400), (4000, 100), "f8", {"method": "block", "basis": "orthonormal"}),
    ],
)
@pytest.mark.grid
def test_the_prediction_bounds_the_measured_peak_closely(shape, chunks, dtype, options, tmp_path):
    W = 100 * normal(*shape)
    W[:, -1] = W[:, 0]  # the floor's path needs the most memory
    X = stored(W.astype(dtype), tmp_path / "W", chunks)
    f, plan = rq.qr(X, **options), rq.plan(X, **options)
    rq.qr(W[:2000, :9].astype(dtype), sketch=options.get("sketch", "sparse")).compute()  # load the kernels
    tracemalloc.start()
    with TaskPeak() as measured:
        f.persist(scheduler="synchronous", optimize_graph=False)
    with TaskPeak() as streamed:
        f.Q.persist(scheduler="synchronous", optimize_graph=False)
    tracemalloc.stop()
    peak = max(measured.peak, streamed.peak)
    assert peak <= plan.memory_per_task <= 2 * peak
    assert measured.tasks == plan.tasks


@pytest.mark.parametrize("method", [None, "tsqr"])
def test_the_graph_is_small(method, tmp_path):
    chunks = 2000
    X = da.from_zarr(zarr.create_array(tmp_path, shape=(chunks * 2**17, 128), chunks=(2**17, 128), dtype="f8"))
    assert rq.plan(X, method=method, basis="orthonormal").tasks <= 4 * chunks
    assert len(pickle.dumps(dict(rq.qr(X, method=method, basis="orthonormal").Q.dask))) <= 3000 * chunks


def test_it_prints():
    X = da.ones((10**6, 20), chunks=(10**5, 20))
    assert "2 (1 for R alone)" in str(rq.plan(X)) and "MiB" in rq.plan(X)._repr_html_()
    assert rq.plan(X[X[:, 0] > 0]).memory_per_task is None


@pytest.mark.parametrize(
    ("shape", "rows", "route", "reads"),
    [
        ((10**7, 128), 2**16, "tree", 2),
        ((10**6, 128), 200, "tree", 2),
        ((10**6, 2000), 4000, "tree", 2),
        ((10**6, 4000), 2000, "sketch", 3),
    ],
)
def test_the_route_follows_the_chunks(shape, rows, route, reads):
    X = da.ones(shape, chunks=(rows, -1))
    plan = rq.plan(X, basis="orthonormal")
    assert (plan.route, plan.reads, plan.reads_to_persist) == (route, reads, 1) and plan.reason in str(plan)
    assert rq.plan(X, solver="svd").reads == reads and rq.plan(X, solver="lstsq", b=X[:, 0]).reads == reads - 1


def test_a_matrix_in_memory_and_a_given_method_keep_one_sketch():
    X = da.ones((4000, 8), chunks=(1000, 8))
    for plan in (rq.plan(X.persist(), basis="orthonormal"), rq.plan(normal(4000, 8), solver="svd")):
        assert plan.route == "sketch" and "in memory" in plan.reason
    assert rq.plan(X, method="reconstruct", basis="orthonormal").route == "sketch"


@pytest.mark.parametrize("shape", [(3000, 6), (6, 3000)])
@pytest.mark.parametrize(
    ("solver", "options"), [("svd", {}), ("svd", {"k": 2}), ("lstsq", {}), ("lstsq", {"method": "sketched"})]
)
def test_plans_of_the_solvers_match_their_reads(shape, solver, options, tmp_path):
    A, log = counted(da.from_array(normal(*shape), chunks=500), tmp_path)
    options = options | ({"b": np.ones(shape[0])} if solver == "lstsq" else {})
    plan, result = rq.plan(A, solver=solver, **options), getattr(rq, solver)(A, **options)
    found = [(run(), log.reads())[1] for run in (lambda: dask.compute(*result), result.s.compute, result.persist)]
    assert found == [plan.reads, plan.reads_for_r, plan.reads_to_persist] and plan.reads_for_r == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 2}, "solver='svd'"),
        ({"solver": "svd", "basis": "orthonormal"}, "solver='qr'"),
        ({"solver": "lstsq"}, "Pass it as b"),
        ({"solver": "pca"}, "'qr', 'svd', 'lstsq'"),
    ],
)
def test_options_of_another_solver_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rq.plan(normal(50, 3), **options)
