import dask.array as da
import numpy as np
import pytest

import rhqr_dask as rq
from tests.checks import backward_error
from tests.dense.test_rhqr import assert_close
from tests.linalg.test_qr import LAYOUTS
from tests.matrices import HARD, hard, normal
from tests.probes import counted


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.grid
def test_hard_matrices(name, dtype):
    W, X = hard(name, 1500, 40, dtype), normal(1500, 3, dtype)
    h = rq.householder(da.from_array(W, chunks=(700, 40))).persist()
    U, S, _, R = h.compute()
    assert np.array_equal(U, np.tril(U)) and U.dtype == dtype
    assert_close(S, rq.qr(W).sketch(U).compute())
    assert backward_error(W, h.apply(np.eye(1500, 40, dtype=dtype)).compute(), R) <= 100
    assert_close(h.apply_inverse(h.apply(X)).compute(), X)


@pytest.mark.parametrize("sketch", ["sparse", "srht", "gaussian"])
@pytest.mark.grid
def test_it_agrees_with_left_looking_rhqr(sketch):
    W = normal(1500, 12, complex)
    H = rq.dense.rhqr_left(W, sketch=sketch, seed=5)
    h = rq.householder(da.from_array(W, chunks=(7, 12)).rechunk(((7, 700, 793), 5)), sketch=sketch, seed=5)
    for name, factor in h.compute()._asdict().items():
        assert_close(factor, getattr(H, name))
    x = normal(1500, 1)[:, 0]
    assert_close(h.apply(da.from_array(x, chunks=400)).compute(), H.apply(x))


@pytest.mark.parametrize(("shape", "chunks"), LAYOUTS)
def test_awkward_shapes_and_chunks(shape, chunks):
    W = normal(*shape)
    h = rq.householder(da.from_array(W, chunks=chunks))
    result = h.compute()
    assert [X.shape for X in result] == [X.shape for X in (h.U, h.S, h.T, h.R)]
    assert_close(h.apply_inverse(W).compute(), np.r_[result.R, np.zeros((len(W) - len(result.R), shape[1]))])


def test_unknown_chunk_sizes():
    X = da.from_array(normal(3000, 6), chunks=(700, 6))
    X = X[X[:, 0] > 0]
    h = rq.householder(X)
    assert_close(h.apply(h.apply_inverse(X)).compute(), X.compute())


def test_reads_and_row_counts(client, tmp_path):
    W = normal(1500, 6)
    X, log = counted(da.from_array(W, chunks=(400, 6)), tmp_path)
    h = rq.householder(X).persist()
    h.compute()
    assert log.reads() == 3
    assert_close(h.apply_inverse(X)[6:].compute(), 0, units=1000)
    assert log.reads() == 2
    assert "1,500 x 6" in h._repr_html_()
    with pytest.raises(ValueError, match="X has 1499 rows"):
        h.apply(W[1:])
