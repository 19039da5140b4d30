"""As test_layouts, for the formats other than a Zarr array, and for blocks that are not plain NumPy arrays."""

import anndata
import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas
import pytest
import scipy.sparse
import sparse
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import rhqr_dask as rq
from rhqr_dask._inputs import as_array, input_of, layers, turning, turns_in
from rhqr_dask._inputs.boxes import slices_of
from rhqr_dask._inputs.formats import groups
from tests.matrices import normal
from tests.probes import counted
from tests.servers import Fetches

pytestmark = pytest.mark.usefixtures("small_limits")

TALL = normal(30_000, 12)


@pytest.fixture(autouse=True)
def no_chunk_cache():
    """NetCDF's cache would hold all of a test's file."""
    before = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(1)
    yield
    netCDF4.set_chunk_cache(*before)


def _hdf5(path, W, chunks):
    with h5py.File(path, "w") as file:
        file.create_dataset("W", data=W, chunks=chunks, compression="gzip" if chunks else None)


def _netcdf(path, W, chunks):
    encoding = {"chunksizes": chunks, "zlib": True} if chunks else {}
    xarray.Dataset({"W": (("x", "y"), W)}).to_netcdf(path, encoding={"W": encoding})


def _assert_one_read(X, W, counting, nbytes):
    plan = rq.plan(X, solver="svd")
    job = rq.svd(X)
    job.s.compute()  # the first run imports and compiles
    with counting() as count:
        s = job.s.compute()
    np.testing.assert_allclose(s, np.linalg.svd(W, compute_uv=False), rtol=1e-13)
    assert plan.reads_for_r == 1 and 0.85 * nbytes <= count.nbytes <= 1.1 * nbytes
    return plan.fetched_for_r and plan.fetched_for_r / count.nbytes


@pytest.mark.grid
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("chunks", [(30_000, 1), (11_000, 2), (30_000, 12), (4100, 12)])
@pytest.mark.parametrize("entrance", ["HDF5 URL", "HDF5 path", "dataset", "NetCDF URL", "NetCDF path", "variable"])
def test_hdf5_and_netcdf(server, monkeypatch, entrance, chunks, wide):
    monkeypatch.setattr(turning, "IN_MEMORY_BYTES", 2**24)  # or reading scratch would count as reading the file
    W = TALL.T if wide else TALL
    name = "W.h5" if entrance in ("HDF5 URL", "HDF5 path", "dataset") else "W.nc"
    (_hdf5 if name == "W.h5" else _netcdf)(server.folder / name, W, chunks[::-1] if wide else chunks)
    file = Fetches(server, name)
    if entrance in ("dataset", "variable"):
        X = (h5py.File(file.path, rdcc_nbytes=0) if entrance == "dataset" else netCDF4.Dataset(file.path))["W"]
    else:
        X = f"{file.url if 'URL' in entrance else file.path}/W"
    counting = file.counting if "URL" in entrance else Fetches.counting_files
    assert _assert_one_read(X, W, counting, file.nbytes) == pytest.approx(1, abs=0.1)


@pytest.mark.grid
@settings(max_examples=6)
@given(rows=st.integers(500, 30_000), remote=st.booleans(), files=st.integers(1, 2))
def test_parquet_with_any_row_groups(server, monkeypatch, rows, remote, files):
    monkeypatch.setattr(turning, "IN_MEMORY_BYTES", 2**24)
    folder = server.folder / f"{rows}-{remote}-{files}"
    folder.mkdir(exist_ok=True)
    for i, part in enumerate(np.array_split(TALL, 1 if remote else files)):
        pandas.DataFrame(part, columns=list("abcdefghijkl")).to_parquet(folder / f"{i}.parquet", row_group_size=rows)
    table = Fetches(server, f"{folder.name}/0.parquet" if remote else folder.name)
    X, counting = (table.url, table.counting) if remote else (table.path, Fetches.counting_files)
    assert _assert_one_read(X, TALL, counting, table.nbytes) == pytest.approx(1, abs=0.05)


def test_a_parquet_file_that_is_replaced_is_noticed_although_its_footer_is_kept(tmp_path):
    frame = pandas.DataFrame(TALL[:, :3], columns=list("abc"))
    frame.to_parquet(path := tmp_path / "W.parquet", row_group_size=20_000)
    f = rq.qr(path)
    f.R.compute()
    frame.to_parquet(path, row_group_size=10_000)
    with pytest.raises(RuntimeError, match="replaced"):
        f.R.compute()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(30_000, 12), (12, 30_000), (3, 140_000), (140_000, 3)], ids=str)
def test_npy_behind_a_url(server, shape, order):
    np.save(server.folder / "W.npy", W := np.asarray(normal(*shape), order=order))
    file = Fetches(server, "W.npy")
    assert _assert_one_read(file.url, W, file.counting, file.nbytes) == pytest.approx(1, abs=0.05)


def test_a_wide_hdf5_dataset_without_chunks(server, monkeypatch):
    monkeypatch.setattr(turning, "IN_MEMORY_BYTES", 2**24)
    _hdf5(server.folder / "W.h5", TALL.T, None)
    file = Fetches(server, "W.h5")
    assert _assert_one_read(f"{file.path}/W", TALL.T, Fetches.counting_files, file.nbytes) == pytest.approx(1, abs=0.1)


def _sparse_group(path, A, chunk):
    anndata.io.write_elem(group := zarr.open_group(path, mode="w"), "X", A)
    for name in ("data", "indices", "indptr"):
        values = group["X"][name][...]
        group["X"].create_array(name, shape=values.shape, dtype=values.dtype, chunks=(chunk,), overwrite=True)[...] = (
            values
        )


@pytest.mark.grid
@pytest.mark.parametrize("chunk", [200, 7000, 10**6])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("form", ["csr", "csc"])
def test_sparse_groups(server, monkeypatch, form, wide, chunk):
    monkeypatch.setattr(groups, "_NONZEROS_AT_ONCE", 3000)
    A = scipy.sparse.random(6000, 40, 0.15, random_state=0)
    A = (A.T if wide else A).asformat(form)
    _sparse_group(server.folder / "A", A, chunk)
    store = Fetches(server, "A/X")
    assert _assert_one_read(store.url, A.toarray(), store.counting, store.nbytes) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_turned_sparse_chunks_have_the_fingerprints_of_those_read_directly(tmp_path, monkeypatch, form):
    _sparse_group(tmp_path, scipy.sparse.random(3000, 40, 0.1, form, random_state=0), 5000)
    X = as_array(tmp_path / "X")
    assert turns_in(X)
    blocks = [input_of(X)[rows, slice(0, 40)] for rows in slices_of(X.chunks[0])]
    for found, expected in zip(X.to_delayed().ravel(), blocks, strict=True):
        assert (found.compute() != expected).nnz == 0
    turned = rq.qr(X).persist()
    monkeypatch.setattr(layers, "MOST_FETCHES", np.inf)
    direct = rq.qr(tmp_path / "X").persist()
    np.testing.assert_array_equal(turned._record, direct._record)
    np.testing.assert_array_equal(turned.Q, direct.Q)


def test_a_packed_array(server):
    raw = (TALL * 1000).astype("i2")
    attributes = {"scale_factor": 0.001, "add_offset": 3.0}
    zarr.create_array(server.folder / "W", shape=raw.shape, dtype="i2", chunks=(30_000, 1), attributes=attributes)[
        ...
    ] = raw
    store = Fetches(server, "W")
    assert _assert_one_read(store.url, raw * 0.001 + 3, store.counting, store.nbytes) == 1


BLOCKS = {
    "Fortran": np.asfortranarray,
    "big-endian": lambda block: block.astype(">f8"),
    "CSR": scipy.sparse.csr_array,
    "CSC matrix": scipy.sparse.csc_matrix,
    "COO": sparse.COO.from_numpy,
    "filled COO": lambda block: sparse.COO.from_numpy(block, fill_value=1.0),
    "unmasked": np.ma.asarray,
    "mixed": lambda block: scipy.sparse.csr_array(block) if block[0, 0] else block.astype("f4"),
}


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", BLOCKS)
def test_any_kind_of_block_in_a_users_graph(tmp_path, kind, wide):
    W = TALL[:12_000].round()
    W = W.T if wide else W
    chunks = (7000, 0, 5000), (3, 0, 4, 5)
    X, log = counted(da.from_array(W, chunks[::-1] if wide else chunks), tmp_path)
    X = X.map_blocks(lambda block: BLOCKS[kind](block) if block.size else block, meta=W[:0, :0])
    job = rq.svd(X)
    assert turns_in(job._job.matrix)
    U, s, Vh = job.compute()
    assert log.reads() == 1
    np.testing.assert_allclose(U * s @ Vh, W, atol=1e-12)


def test_masked_entries_stay_masked():
    W = np.ma.array(TALL, mask=False, copy=True)
    W[20_001, 7] = np.ma.masked
    X = da.from_array(W, (30_000, 2), asarray=False).map_blocks(np.ma.copy, dtype=float)
    with pytest.raises(ValueError, match="masked entry at row 20001, column 7"):
        rq.qr(X).R.compute()
    assert rq.summarize(X, missing="drop").rows == 29_999


def test_a_block_of_another_shape_than_declared():
    X = da.from_array(TALL, (30_000, 2)).map_blocks(lambda block: block[1:], dtype=float)
    with pytest.raises(ValueError, match=r"shape \(29999, 2\) where \(30000, 2\) belongs"):
        rq.qr(X).R.compute()


@pytest.mark.parametrize("wide", [False, True])
def test_sparse_blocks_that_do_not_say_so_stay_whole_where_they_stay_sparse(wide):
    shape = (50_000, 100_000) if wide else (100_000, 50_000)
    blocks = {("undeclared", i, j): (scipy.sparse.csr_array, np.zeros((1, 1))) for i in range(2) for j in range(2)}
    plan = rq.plan(da.Array(blocks, "undeclared", [(size, size) for size in shape], dtype=float), solver="svd", k=2)
    assert plan.route == "krylov" and plan.tasks < 40 and plan.scratch == 0
