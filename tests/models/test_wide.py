"""A summary has a triangle of all columns, however few the rows. One that cannot fit is refused before the read."""

import re

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import rhqr_dask as rq
from rhqr_dask._jobs.memory import Room
from rhqr_dask._models import summary
from rhqr_dask.estimators import PCA, LinearRegression, Ridge
from tests.matrices import normal

B = np.arange(100.0)
SPARSE = scipy.sparse.eye_array(100, 400_000, format="csr")


@pytest.mark.parametrize(
    "fit", [rq.summarize, LinearRegression().fit, Ridge().fit, Ridge().partial_fit, PCA(2).partial_fit]
)
def test_a_sparse_matrix_of_very_many_columns_is_refused(fit):
    with pytest.raises(MemoryError, match=r"400,000 columns.*dense triangle.*9\.31 TiB.*lstsq.*pca"):
        fit(SPARSE, B)


@pytest.mark.parametrize(
    ("name", "room"), [("room", Room(2**23, "a worker")), ("_room_here", Room(2**20, "this machine"))]
)
def test_the_fixes_that_it_names_work(monkeypatch, name, room):
    monkeypatch.setattr(summary, name, lambda: room)
    A = normal(20, 500)
    with pytest.raises(MemoryError, match=f"but {room.where} has room") as caught:
        rq.summarize(A, B[:20])
    most = int(re.search(r"at most (\d+) columns", str(caught.value))[1])
    assert most > 20
    assert_allclose(rq.summarize(A[:, :most], B[:20]).regress().predict(A[:, :most]), B[:20], atol=1e-9)
    assert_allclose(A @ rq.lstsq(A, B[:20]).x.compute(), B[:20], atol=1e-9)
    assert rq.pca(A, 2).components.shape == (2, 500)


def test_a_wide_matrix_that_just_fits_is_summarized(monkeypatch):
    monkeypatch.setattr(summary, "room", lambda: Room(9 * 200**2 * 8, "a worker"))
    assert rq.summarize(normal(20, 200)).rows == 20
