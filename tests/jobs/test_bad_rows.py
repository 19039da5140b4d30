"""A bad entry is reported at its row on every route, even if the sizes of the chunks are unknown."""

import dask.array as da
import numpy as np
import pytest

import rhqr_dask as rq
from tests.jobs.solvers import AT_ONCE, LAZY, run
from tests.matrices import normal

KEPT = np.arange(3000) % 3 > 0


def filtered(X):
    """2,000 rows in 20 chunks of unknown size, which take a tree of two levels."""
    return da.from_array(X, chunks=(150, *X.shape[1:]))[da.from_array(KEPT, chunks=150)]


def with_entry(X, row, value):
    X = X.copy()
    X[np.flatnonzero(KEPT)[row], ...] = value
    return X


@pytest.mark.parametrize("name", [*LAZY, *AT_ONCE])
@pytest.mark.parametrize("row", [7, 1777])
def test_a_nan(name, row):
    with pytest.raises(ValueError, match=f"has a NaN at row {row}, column 0"):
        run(name, filtered(with_entry(normal(3000, 8), row, np.nan)))


@pytest.mark.parametrize("name", AT_ONCE)
def test_a_negative_weight(name):
    with pytest.raises(ValueError, match=r"weights has a negative number at row 1777\."):
        AT_ONCE[name](filtered(normal(3000, 8)), weights=filtered(with_entry(np.ones(3000), 1777, -1)))


def test_a_lazy_map_that_counts_no_rows_names_the_chunk():
    X = normal(3000, 8)
    fit = rq.summarize(X, X[:, 0]).regress()
    with pytest.raises(ValueError, match="an infinity at row 77 of row chunk 17, column 0"):
        fit.predict(filtered(with_entry(X, 1777, np.inf))).compute()
