"""Each read loads W again, for every kind of lazy input, and notices if it has changed."""

import gc

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback

import rhqr_dask as rq
from tests.checks import assert_promises
from tests.matrices import hard, normal
from tests.probes import Log, counted, round_otherwise, stored

W = normal(12000, 8)
# Options, and the reads for Q in flat memory and for R alone.
JOBS = [
    ({"basis": "conditioned"}, 2, 1),
    ({"basis": "sketch-orthonormal"}, 3, 2),
    ({"basis": "orthonormal"}, 2, 1),
    ({"method": "tsqr", "basis": "sketch-orthonormal"}, 2, 1),
    ({"method": "tsqr", "basis": "orthonormal"}, 2, 1),
    ({"method": "block", "basis": "orthonormal"}, 2, 2),
    ({"method": "reconstruct", "basis": "orthonormal"}, 3, 2),
]


def _load(log, row):
    log.add(row)
    return W[row : row + 300].copy()


def _delayed(folder):
    log = Log(folder / "reads.log")
    return da.concatenate(
        [da.from_delayed(dask.delayed(_load)(log, r), (300, 8), float) for r in range(0, 12000, 300)]
    ), log


def _handwritten(folder):
    log = Log(folder / "reads.log")
    name = f"by-hand-{dask.base.tokenize(folder)}"
    return da.Array({(name, i, 0): (_load, log, 300 * i) for i in range(40)}, name, ((300,) * 40, (8,)), float), log


def _from_zarr(folder):
    return counted(stored(W, folder / "W", (300, 8)), folder)


SOURCES = {"zarr": _from_zarr, "delayed": _delayed, "handwritten": _handwritten}
STEPS = {
    "plain": lambda X: X,
    "arithmetic": lambda X: np.sin(X) * X + 1,
    "sliced": lambda X: X[7:-5:2, ::-1],
    "rechunked": lambda X: X.rechunk((470, 8)) if isinstance(X, da.Array) else X,
    "merged": lambda X: X.rechunk((6000, 8)) if isinstance(X, da.Array) else X,
    "stacked": lambda X: np.concatenate([X, X**2], axis=1),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(("options", "reads", "reads_for_r"), [JOBS[0], JOBS[1], JOBS[2], JOBS[3], JOBS[5]])
@pytest.mark.grid
def test_reads_of_every_kind_of_lazy_input(source, step, options, reads, reads_for_r, tmp_path):
    X, log = SOURCES[source](tmp_path)
    f = rq.qr(STEPS[step](X), **options)
    Q, _ = assert_promises(STEPS[step](W), f)
    assert log.reads() == 1
    assert np.array_equal(f.Q.compute(), Q)
    assert log.reads() == reads
    f.R.compute()
    assert log.reads() == reads_for_r


@pytest.mark.parametrize(("options", "reads", "reads_for_r"), JOBS)
@pytest.mark.grid
def test_reads_on_a_cluster_match_the_plan(client, options, reads, reads_for_r, tmp_path):
    X, log = _delayed(tmp_path)
    X = X.rechunk((1100, 8))
    plan = rq.plan(X, **options)
    rq.qr(X, **options).compute()
    assert (log.reads(), plan.reads_to_persist, plan.reads, plan.reads_for_r) == (1, 1, reads, reads_for_r)
    rq.qr(X, **options).to_zarr(tmp_path / "out")
    assert log.reads() == reads


def test_a_peer_to_peer_rechunk_is_run_again(client, tmp_path):
    X, log = counted(stored(W, tmp_path / "W", (12000, 2)), tmp_path)
    f = rq.qr(X.rechunk((3000, 8), method="p2p"), basis="sketch-orthonormal")
    Q = f.Q.compute()
    assert log.reads() == 3
    assert np.array_equal(assert_promises(W, f)[0], Q) and log.reads() == 1


@pytest.mark.parametrize(("method", "reads"), [("reconstruct", 3), ("tsqr", 2), ("block", 3)])
def test_unknown_chunk_sizes_cost_a_read_except_with_tsqr(method, reads, tmp_path):
    X, log = _from_zarr(tmp_path)
    X = X[X[:, 0] > 0]
    rq.qr(X, method=method).Q.compute()
    assert log.reads() == reads == rq.plan(X, method=method).reads
    rq.qr(X, method=method).compute()
    assert log.reads() == 1


@pytest.mark.parametrize("on_cluster", [False, True])
def test_persisted_input_is_used_as_it_is(on_cluster, request, tmp_path):
    if on_cluster:
        request.getfixturevalue("client")
    X, log = _from_zarr(tmp_path)
    f = rq.qr(2 * X.persist(), basis="orthonormal")
    f._job = f._finished()._replace(sources=())  # the graph alone must keep the data alive
    gc.collect()
    assert_promises(2 * W, f)
    assert log.reads() == 1


def test_scattered_chunks_stay_alive(client):
    futures = client.scatter(np.split(W, 4), hash=False)
    Q, R = rq.qr(da.concatenate([da.from_delayed(future, (3000, 8), float) for future in futures]))
    del futures
    gc.collect()
    np.testing.assert_allclose((Q @ R).compute(), W, atol=1e-13)


class _Peak(Callback):
    """The most rows that the scheduler held at once."""

    rows = 0

    def _posttask(self, key, result, graph, state, worker):
        held = [value for value in state["cache"].values() if isinstance(value, np.ndarray) and value.shape[1:] == (8,)]
        self.rows = max(self.rows, sum(map(len, held)))


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("step", ["plain", "sliced", "rechunked"])
@pytest.mark.parametrize("method", [None, "reconstruct", "tsqr"])
@pytest.mark.grid
def test_w_is_not_held_between_reads(source, step, method, tmp_path_factory):
    # Under a rechunk Dask's order holds up to about 15 chunks, however many there are. So there are 120.
    X = STEPS[step](da.concatenate([SOURCES[source](tmp_path_factory.mktemp("part"))[0] for _ in range(3)]))
    with _Peak() as peak:
        rq.qr(X, method=method, basis="orthonormal").Q.sum().compute(scheduler="synchronous")
    assert peak.rows <= len(X) / 4


def test_block_takes_at_most_two_panels_of_column_chunked_input(tmp_path):
    V = normal(2000, 40)
    X, log = counted(stored(V, tmp_path / "W", (1000, 8)), tmp_path)
    widths = []

    def note(key, graph, state):
        inputs = [state["cache"][name] for name in state["dependencies"][key]]
        widths.append(sum(x.shape[1] for x in inputs if isinstance(x, np.ndarray) and len(x) == 1000))

    with Callback(pretask=note):
        f = rq.qr(X, method="block", block_size=8, basis="orthonormal")
        f.Q.persist(optimize_graph=False)
    assert (max(widths), log.reads(), f.Q.chunks[1]) == (16, 2, (8,) * 5)
    assert_promises(V, f)


def _unsteady(block, log, after, change, block_id=None):
    if block_id == (2, 0):
        log.add("read")
        if log.counts()["read"] > after:
            return change(block.copy())
    return block


def _nudge(block):
    block[-1, -1] = np.nextafter(block[-1, -1], 9)
    return block


@pytest.mark.parametrize(("options", "reads", "_"), JOBS)
@pytest.mark.parametrize("change", [_nudge, np.negative, np.flipud, lambda x: x * np.nan, lambda x: x[1:]])
def test_a_source_that_changes_before_any_later_read_is_an_error(options, reads, _, change, tmp_path):
    for after in range(1, reads):
        X = da.from_array(W, chunks=(3000, 8)).map_blocks(_unsteady, Log(tmp_path / "log"), after, change, meta=W[:0])
        with pytest.raises(RuntimeError, match=r"changed between two reads \(row chunk 2\).*persist"):
            rq.qr(X, **options).Q.compute()


@pytest.mark.parametrize("method", ["reconstruct", "tsqr", "block"])
@pytest.mark.parametrize("name", ["vandermonde", "scaled"])
def test_other_rounding_on_another_cpu_never_passes_silently(method, name, monkeypatch):
    """Every triangular product rounds its last bit at random, as different BLAS kernels would."""
    rng = np.random.default_rng(0)
    round_otherwise(monkeypatch, lambda shape: rng.integers(-1, 2, shape))
    V = hard(name, 3000, 30)
    f = rq.qr(da.from_array(V, chunks=(1000, 30)), method=method, basis="orthonormal")
    if name == "scaled":
        assert_promises(V, f)
    else:
        with pytest.raises(RuntimeError, match="other rounding errors"):
            f.compute(scheduler="synchronous")


def test_small_chunks_share_a_task(monkeypatch):
    monkeypatch.undo()
    R = rq.qr(da.ones((2**19, 128), chunks=(1024, 128))).R
    assert sum(key[0].startswith("rhqr-sketch-") and "sum" not in key[0] for key in R.dask) == 16
