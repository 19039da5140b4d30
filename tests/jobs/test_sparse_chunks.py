"""A job that never makes a sparse chunk dense gets the larger chunks, by every way in."""

import numpy as np
import pytest
import scipy.sparse
import zarr

import rhqr_dask as rq
from rhqr_dask._cli.main import main
from rhqr_dask._inputs import chunking
from rhqr_dask._jobs import Passes, routes

X = scipy.sparse.csr_array(scipy.sparse.random(1200, 512, density=0.01, random_state=0))


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 100 * 512 * 8)  # 100 dense rows, or 400 sparse ones
    monkeypatch.setattr(routes, "_ITERATIVE_SIDE", 500)
    group = zarr.create_group(tmp_path / "X", attributes={"encoding-type": "csr_matrix", "shape": X.shape})
    for name in ("data", "indices", "indptr"):
        values = getattr(X, name)
        group.create_array(name, shape=values.shape, dtype=values.dtype)[...] = values
    return str(tmp_path / "X")


@pytest.fixture
def rows(monkeypatch):
    """The rows of the first chunk, for each call that computes at once."""
    seen, start = [], Passes.__init__
    monkeypatch.setattr(
        Passes, "__init__", lambda self, r, *args: seen.append(r.matrix.chunks[0][0]) or start(self, r, *args)
    )
    return seen


def test_the_functions_and_the_estimator(path, rows):
    estimators = pytest.importorskip("rhqr_dask.estimators")
    expected = np.linalg.svd(X.toarray() - X.mean(axis=0), compute_uv=False)[:2]
    for given in (path, X):
        rq.svd(given, k=2, tol=0.1)
        rq.pca(given, 2, tol=0.1)
        np.testing.assert_allclose(estimators.PCA(2).fit(given).singular_values_, expected, rtol=1e-6)
        assert rq.svd(given, k=2, method="exact").U.chunks[0][0] == 400
        assert rq.svd(given).U.chunks[0][0] == 100
    assert rows == [400] * 6


def test_the_commands(path, rows, shared_client, capsys):
    for command in ("svd", "pca"):
        words = [command, path, "-k", "2", "--tol", "0.1", "--scheduler", shared_client.scheduler.address]
        assert main(words) == main([*words, "--chunk-rows", "600"]) == 0
    assert rows == [400, 600] * 2
    assert main(["plan", path, "--solver", "svd", "-k", "2"]) == 0
    assert "3 chunks" in capsys.readouterr().out
