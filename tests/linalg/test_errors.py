"""All solvers take input the same way, and refuse it the same way."""

import functools

import dask
import dask.array as da
import numpy as np
import pytest
import xarray
import zarr

import rhqr_dask as rq
from tests.matrices import normal
from tests.probes import counted


def _lstsq(A, **options):
    rows = da.ones_like(A[:, 0]) if isinstance(A, da.Array) and A.ndim == 2 else np.ones(900)
    return rq.lstsq(A, da.nan_to_num(da.ma.filled(rows, 1)), **options)


SOLVERS = {
    "reconstruct": rq.qr,
    "tsqr": functools.partial(rq.qr, method="tsqr"),
    "block": functools.partial(rq.qr, method="block", block_size=3),
    "householder": rq.householder,
    "pivoted_qr": rq.pivoted_qr,
    "svd": rq.svd,
    "lstsq": _lstsq,
    "tree": lambda W, **options: rq.qr(
        W.map_blocks(lambda x: x, meta=W._meta) if isinstance(W, da.Array) else W, basis="orthonormal", **options
    ),
}


@pytest.fixture(params=SOLVERS)
def solve(request):
    return SOLVERS[request.param]


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity"), (np.ma.masked, "masked entry")])
@pytest.mark.parametrize(("row", "column"), [(0, 0), (651, 6)])
def test_a_bad_entry_is_located(solve, value, word, row, column):
    W = np.ma.array(normal(900, 8), mask=False)
    W[row, column] = value
    W = W if value is np.ma.masked else W.data
    with pytest.raises(ValueError, match=f"{word} at row {row}, column {column}"):
        solve(da.from_array(W, chunks=(200, 4))).compute()


def test_a_bad_entry_is_located_with_unknown_chunk_sizes(solve):
    W = normal(4000, 8)
    W[3651] = [1, 1, 1, 1, 1, np.nan, 1, 1]
    X = da.from_array(W, chunks=(200, 8))
    with pytest.raises(ValueError, match=f"NaN at row {(W[:3651, 0] > 0).sum()}, column 5"):
        solve(X[X[:, 0] > 0]).compute()


def test_a_bad_entry_in_a_wide_matrix_is_located(solve):
    W = normal(4, 700, complex)
    W[3, 501] = complex(1, np.inf)
    with pytest.raises(ValueError, match="infinity at row 3, column 501"):
        solve(da.from_array(W, chunks=(2, 300))).compute()


@pytest.mark.parametrize("name", ["reconstruct", "tsqr", "svd"])
def test_finding_a_bad_entry_costs_no_further_read(name, tmp_path):
    W = normal(900, 8)
    W[899, 7] = np.nan
    X, log = counted(da.from_array(W, chunks=(200, 8)), tmp_path)
    with pytest.raises(ValueError, match="row 899, column 7"):
        SOLVERS[name](X).compute(scheduler="synchronous")
    assert max(log.counts().values()) == 1


def test_a_masked_array_without_masked_entries_is_fine():
    W = normal(900, 8)
    assert np.array_equal(rq.qr(np.ma.array(W, mask=False)).R.compute(), rq.qr(W).R.compute())


@pytest.mark.parametrize(
    ("W", "error", "message"),
    [
        (np.ones(5), ValueError, r"must be 2-D.*\(5,\).*\[:, None\]"),
        (da.ones((5, 4, 3)), ValueError, r"must be 2-D.*reshape"),
        (3.0, ValueError, "must be 2-D"),
        (np.array([["a", "b"]]), TypeError, "must hold numbers.*astype"),
        (np.ones((3, 2), object), TypeError, "must hold numbers"),
        (np.ones((3, 2), "M8[s]"), TypeError, "must hold numbers"),
        (None, TypeError, "must hold numbers"),
        (np.ones((3, 2), np.longdouble), TypeError, "astype"),
        ("no/such/store.zarr", FileNotFoundError, "store.zarr does not exist"),
        (dask.delayed(np.ones)((3, 2)), TypeError, "from_delayed"),
        (xarray.Dataset({"heat": (("x", "y"), np.ones((3, 2)))}), ValueError, "variables.*heat"),
        (da.ones((9, 4))[:, da.ones(4) > 0], ValueError, "compute_chunk_sizes"),
    ],
)
def test_bad_input_is_refused_at_the_call(solve, W, error, message):
    with pytest.raises(error, match=message):
        solve(W)


def test_a_group_lists_its_arrays(solve, tmp_path):
    group = zarr.create_group(tmp_path)
    group.create_array("left", shape=(3, 2), dtype="f8")
    group.create_array("deep/right", shape=(3, 2), dtype="f8")
    for value in (tmp_path, group):
        with pytest.raises(ValueError, match=r"group.*deep/right, left"):
            solve(value)


def test_files_that_hold_no_array(tmp_path):
    (tmp_path / "W.csv").write_text("1,2\n")
    (tmp_path / "text.npy").write_text("1,2\n")
    (tmp_path / "empty").mkdir()
    np.save(tmp_path / "cut.npy", np.ones((50, 2)))
    (tmp_path / "cut.npy").write_bytes((tmp_path / "cut.npy").read_bytes()[:-8])
    for name, message in [
        ("W.csv", "dask.dataframe.read_csv"),
        ("text.npy", "numpy.save"),
        ("cut.npy", "complete"),
        ("empty", "no Zarr"),
    ]:
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            rq.qr(tmp_path / name)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sketch": "count"}, ValueError, "'sparse', 'srht', 'gaussian'"),
        ({"sketch_size": 8}, ValueError, "too small. Use 24 or more"),
        ({"sketch_size": 99.5}, TypeError, "integer"),
        ({"seed": -1}, ValueError, "0 or more"),
        ({"seed": None}, TypeError, "integer"),
    ],
)
def test_bad_sketch_options(solve, options, error, message):
    with pytest.raises(error, match=message):
        solve(normal(900, 8), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "cholesky"}, "'reconstruct', 'tsqr', 'block'"),
        ({"basis": "orthogonal"}, "'orthonormal'"),
        ({"block_size": 4}, "method='block'"),
        ({"method": "block", "block_size": 0}, "1 or more"),
    ],
)
def test_bad_qr_options(options, message):
    with pytest.raises(ValueError, match=message):
        rq.qr(normal(900, 8), **options)


def test_a_sketch_too_small_for_the_promise_warns():
    with pytest.warns(UserWarning, match=r"cond\(Q\) may exceed 4. Use 337"):
        rq.qr(normal(900, 100), sketch_size=200)


def test_blocks_that_contradict_their_declared_shape(solve):
    W = da.from_delayed(dask.delayed(np.ones)((899, 8)), (900, 8), float)
    with pytest.raises(ValueError, match=r"shape \(899, 8\) where \(900, 8\)"):
        solve(W).compute()


def test_a_matrix_in_the_null_space_of_the_sketch_is_caught_by_the_second_read():
    psi = rq.qr(np.ones((400, 2))).sketch(np.eye(400)).compute()
    W = np.linalg.svd(psi)[2][-2:].T
    W[:, 1] = 1
    with pytest.raises(np.linalg.LinAlgError, match="another seed"):
        rq.qr(W, basis="orthonormal").compute()
