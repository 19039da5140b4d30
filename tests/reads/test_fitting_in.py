"""On the cluster that the user has: annotations, an asynchronous Client, other releases, and progress."""

import asyncio
import io
import os
import re
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, get_worker
from numpy.testing import assert_allclose

import rhqr_dask as rq
from rhqr_dask._reads import cluster
from tests.conftest import local_cluster
from tests.matrices import normal
from tests.probes import Log, counted, lazy

W = normal(1600, 4)
JOBS = {
    "persist": lambda X, out: rq.qr(X).compute(),
    "lazy Q": lambda X, out: rq.qr(X, basis="orthonormal").Q.compute(),
    "block": lambda X, out: rq.qr(X, method="block", block_size=2).Q.compute(),
    "to_zarr": lambda X, out: rq.qr(X).to_zarr(out),
    "lstsq": lambda X, out: rq.lstsq(X, W[:, 0]).compute(),
    "svd": lambda X, out: rq.svd(X.T, k=2).compute(),
    "scores": lambda X, out: rq.pca(X).to_zarr(out),
    "gmres": lambda X, out: rq.gmres(X[:4], np.ones(4)),
}


def _note_task(block, log, block_id=None):
    worker = get_worker()
    found = worker.state.tasks[worker.get_current_task()].annotations
    log.add(f"{block_id[0] % 2}|{worker.address}|{found.get('retries')}|{found.get('priority')}")
    return block


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("by_chunk", [False, True])
@pytest.mark.grid
def test_the_annotations_of_w_hold_in_every_read(client, job, by_chunk, tmp_path):
    log, addresses = Log(tmp_path / "log"), sorted(client.nthreads())
    X = da.from_array(W, chunks=(200, 4))
    # Dask's own optimizer drops annotations where it fuses tasks.
    with dask.config.set({"optimization.fuse.active": False}):
        with dask.annotate(
            workers=(lambda key: addresses[key[1] % 2]) if by_chunk else addresses[1], retries=3, priority=7
        ):
            X = X.map_blocks(_note_task, log, meta=W[:0])
        JOBS[job](X, tmp_path / "out")
    expected = {f"{i}|{addresses[i if by_chunk else 1]}|3|7" for i in range(1 if job == "gmres" else 2)}
    assert set(log.counts()) == expected


def test_resources_and_annotations_around_the_call():
    with dask.annotate(resources={"disk": 1}):
        X = da.ones((1600, 4), chunks=(200, 4))
    with dask.annotate(retries=2):
        f = rq.qr(X)
    for graph in (f.Q.dask, f.__dask_graph__()):
        found = [layer.annotations for layer in graph.layers.values()]
        assert {"retries": 2, "resources": {"disk": 1}} in found and all(one["retries"] == 2 for one in found)


def test_an_asynchronous_client():
    async def run():
        options = {"processes": False, "protocol": "tcp", "asynchronous": True}
        async with local_cluster(**options) as local, Client(local, asynchronous=True) as client:
            X = lazy(W, (400, 4))
            Q, R = await client.compute(rq.qr(X))
            assert_allclose(Q @ R, W, atol=1e-13)
            assert_allclose(await client.compute(rq.lstsq(X, W[:, 0]).x), [1, 0, 0, 0], atol=1e-14)
            assert_allclose(await client.compute(client.persist(rq.qr(X)).R), R)
            with pytest.raises(RuntimeError, match=r"asyncio\.to_thread"):
                rq.summarize(X)
            assert (await asyncio.to_thread(rq.summarize, X)).rows == 1600

    asyncio.run(run())


def _pretend(version):
    sys.modules["rhqr_dask"] = version and type(sys)("rhqr_dask")
    if version:
        sys.modules["rhqr_dask"].__version__ = version


@pytest.mark.parametrize(("version", "message"), [("0.1.0", "has 0.1.0"), (None, "cannot import it")])
def test_a_worker_without_this_release_is_one_error_before_any_work(client, version, message, tmp_path):
    X, log = counted(lazy(W, 400), tmp_path)
    lazy_results, address = (rq.qr(X), rq.svd(X)), min(client.nthreads())
    cluster._checked.clear()
    client.run(lambda: sys.modules.update(kept=__import__("rhqr_dask")), workers=[address])
    client.run(_pretend, version, workers=[address])
    try:
        for job in (
            lambda: rq.qr(X),
            lambda: rq.pca(X),
            lambda: rq.gmres(X[:4], W[0]),
            *(f.persist for f in lazy_results),
        ):
            with pytest.raises(ImportError, match=f"worker at {address} {message}.*Install this release"):
                job()
    finally:
        client.run(lambda: sys.modules.update(rhqr_dask=sys.modules.pop("kept")), workers=[address])
    assert log.reads() == 0 and rq.qr(X).R.compute().shape == (4, 4)


def test_query_planning_is_refused_with_the_switch():
    code = "import rhqr_dask as rq; rq.qr([[1.0]]).compute()"
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert "DASK_ARRAY__QUERY_PLANNING=False" in done.stderr.splitlines()[-1]


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_log_gets_two_lines_for_each_short_read(on_cluster, request, capsys, tmp_path):
    if on_cluster:
        request.getfixturevalue("client")
    rq.qr(lazy(W, (100, 4)), basis="sketch-orthonormal").to_zarr(tmp_path, progress=True)
    lines = [re.sub(r", [\d.]+ \w+/s$", " and a rate", line) for line in capsys.readouterr().err.splitlines()]
    titles = ["read 1 of W", "read 2 of W", "write Q"]
    assert lines == [
        f"{title}: {end}" for title in titles for end in ("0% of 50.00 kiB", "100% of 50.00 kiB and a rate")
    ]


def test_a_terminal_gets_one_bar_for_each_read(monkeypatch):
    pytest.importorskip("tqdm")
    monkeypatch.setattr(sys, "stderr", terminal := type("Terminal", (io.StringIO,), {"isatty": lambda self: True})())
    rq.pca(lazy(W.T, 400), 2, progress=True)
    ends = [line.split("\r")[-1] for line in terminal.getvalue().split("\n")[:-1]]
    assert [re.fullmatch(r"read (\d) of X: 100%\|.*\| 51.2k/51.2k .*B/s\] *", line)[1] for line in ends] == ["1", "2"]
