import pickle
import shutil
import tracemalloc

import anndata
import dask
import dask.array as da
import dask.dataframe as dd
import deltalake
import fsspec
import h5netcdf
import h5py
import netCDF4
import numpy as np
import pandas
import polars
import pyarrow
import pytest
import scipy.sparse
import sparse
import xarray
import zarr

import rhqr_dask as rq
from rhqr_dask._inputs import chunking
from tests.checks import assert_promises
from tests.matrices import normal

W = normal(1100, 9)


def _zarr(path, **options):
    zarr.create_array(path, shape=W.shape, **{"dtype": "f8", "chunks": (100, 4)} | options)[...] = W
    return path


def _npy(path, array):
    np.save(path.with_suffix(".npy"), array)
    return path.with_suffix(".npy")


def _remote_npy(path, array):
    with fsspec.open(url := f"memory://{path}.npy", "wb") as file:
        np.save(file, array)
    return url


def _xarray_store(path, **options):
    xarray.Dataset({"W": (("x", "y"), W)}).to_zarr(path, consolidated=False, encoding={"W": {"chunks": (100, 9)}})
    return xarray.open_zarr(path, consolidated=False, **options)["W"]


def _parquet(path, files=1):
    path.mkdir()
    for i, rows in enumerate(np.array_split(W, files)):
        pandas.DataFrame(rows, columns=list("abcdefghi")).to_parquet(path / f"part.{i}.parquet", row_group_size=170)
    return path


def _hdf5(path):
    with h5py.File(path := path.with_suffix(".h5"), "w") as file:
        file.create_dataset("deep/W", data=W, chunks=(100, 4), compression="gzip")
    return path


def _netcdf(path, **options):
    xarray.Dataset({"W": (("x", "y"), W)}).to_netcdf(path := path.with_suffix(".nc"), **options)
    return path


def _h5netcdf(path):
    file = h5netcdf.File(_netcdf(path))
    file["W"].keeps_open = file
    return file["W"]


def _delta(path):
    deltalake.write_deltalake(path, pandas.DataFrame(W, columns=list("abcdefghi")))
    return path


def _anndata(path, kind, suffix):
    data, path = anndata.AnnData(kind(W)), path.with_suffix(suffix)
    (data.write_h5ad if suffix == ".h5ad" else data.write_zarr)(path)
    return path


def _zipped(path, with_folder):
    return shutil.make_archive(path, "zip", *((_zarr(path).parent, path.name) if with_folder else (_zarr(path),)))


def _uploaded(path, member=""):
    fsspec.filesystem("memory").put(str(path), url := f"memory://{path}", recursive=True)
    return url + member


KINDS = {
    "pandas": lambda path: pandas.DataFrame(W),
    "Dask frame": lambda path: dd.from_pandas(pandas.DataFrame(W), npartitions=3),
    "Arrow table": lambda path: pyarrow.table(dict(zip("abcdefghi", W.T, strict=True))),
    "Polars frame": lambda path: polars.DataFrame({"embedding": W}),
    "Parquet scan": lambda path: polars.scan_parquet(_parquet(path, 2)),
    "Parquet list": lambda path: sorted(_parquet(path, 2).iterdir()),
    "Parquet in Delta": _delta,
    "Parquet file": lambda path: _parquet(path) / "part.0.parquet",
    "Parquet folder": lambda path: _parquet(path, 12),
    "Parquet pattern": lambda path: _parquet(path, 2) / "*.parquet",
    "Parquet URL": lambda path: _uploaded(_parquet(path, 2)),
    "HDF5 path": lambda path: _hdf5(path) / "deep/W",
    "HDF5 URL": lambda path: _uploaded(_hdf5(path), "/deep/W"),
    "HDF5 dataset": lambda path: h5py.File(_hdf5(path), "r+")["deep/W"],
    "NetCDF path": lambda path: _netcdf(path) / "W",
    "NetCDF 3 path": lambda path: _netcdf(path, format="NETCDF3_CLASSIC") / "W",
    "NetCDF URL": lambda path: _uploaded(_netcdf(path), "/W"),
    "NetCDF 3 URL": lambda path: _uploaded(_netcdf(path, format="NETCDF3_CLASSIC"), "/W"),
    "NetCDF h5netcdf": _h5netcdf,
    "NetCDF variable": lambda path: netCDF4.Dataset(_netcdf(path))["W"],
    "AnnData CSR path": lambda path: _anndata(path, scipy.sparse.csr_matrix, ".h5ad") / "X",
    "AnnData CSC group": lambda path: zarr.open_group(_anndata(path, scipy.sparse.csc_matrix, ".zarr"))["X"],
    "AnnData dataset": lambda path: anndata.read_h5ad(_anndata(path, scipy.sparse.csr_matrix, ".h5ad"), "r").X,
    "zipped zarr": lambda path: _zipped(path, False),
    "zipped zarr folder": lambda path: _zipped(path, True),
    "zipped zarr URL": lambda path: _uploaded(_zipped(path, True)),
    "pydata sparse": lambda path: sparse.COO.from_numpy(W, fill_value=W[0, 0]),
    "numpy": lambda path: W,
    "nested lists": lambda path: W.tolist(),
    "zarr array": lambda path: zarr.open_array(_zarr(path)),
    "zarr v3 path": _zarr,
    "zarr v2 path": lambda path: str(_zarr(path, zarr_format=2)),
    "zarr v2 big-endian Fortran": lambda path: _zarr(path, zarr_format=2, dtype=">f8", order="F"),
    "sharded zarr": lambda path: _zarr(path, shards=(300, 8)),
    "file URL": lambda path: f"file://{_zarr(path)}",
    "other URL": lambda path: _zarr(f"memory://{path}"),
    "npy": lambda path: _npy(path, W),
    "Fortran big-endian npy": lambda path: _npy(path, np.asfortranarray(W, ">f8")),
    "npy URL": lambda path: _remote_npy(path, W),
    "Fortran npy URL": lambda path: _remote_npy(path, np.asfortranarray(W)),
    "memmap": lambda path: np.load(_npy(path, W), mmap_mode="r"),
    "memmap view": lambda path: np.load(_npy(path, np.c_[W, W][::-1].T), mmap_mode="r").T[::-1, 9:],
    "xarray": lambda path: xarray.DataArray(W),
    "xarray on dask": _xarray_store,
    "xarray on a file": lambda path: _xarray_store(path, chunks=None),
    "sparse matrix": lambda path: scipy.sparse.coo_matrix(W),
    "sparse chunks": lambda path: da.from_array(W, chunks=(300, 5)).map_blocks(scipy.sparse.csc_array),
}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 25_000)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{}, {"method": "tsqr"}, {"method": "block", "block_size": 4}])
@pytest.mark.grid
def test_every_kind_of_input(kind, options, tmp_path):
    f = rq.qr(KINDS[kind](tmp_path / "W"), **options)
    assert f.Q.numblocks[0] > 1
    assert_promises(W, f)
    assert f.diagnostics().backward_error < 1e-14


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.grid
def test_every_solver_takes_them(kind, tmp_path):
    A, s = KINDS[kind](tmp_path / "W"), np.linalg.svd(W, compute_uv=False)
    np.testing.assert_allclose(rq.svd(A).s, s)
    np.testing.assert_allclose(rq.pca(A, center=False).singular_values, s)
    np.testing.assert_allclose(rq.lstsq(A, A).x, np.eye(9), atol=1e-14)
    assert rq.pivoted_qr(A).rank.compute() == 9
    np.testing.assert_allclose(rq.householder(A).apply_inverse(A).compute()[9:], 0, atol=1e-13)


ON_DISK = ["memmap", "memmap view", "npy", "zarr array", "xarray on a file", "zipped zarr"]
ON_DISK += [kind for kind in KINDS if kind.startswith(("Parquet", "HDF5", "NetCDF", "AnnData")) and "URL" not in kind]


@pytest.mark.parametrize("kind", ON_DISK)
@pytest.mark.grid
def test_data_on_disk_stays_out_of_the_graph_and_workers_read_it(client, kind, tmp_path):
    f = rq.qr(KINDS[kind](tmp_path / "W"))
    assert len(pickle.dumps(dict(f.Q.dask))) < W.nbytes / 4
    assert_promises(W, f)


def test_a_copy_on_write_memmap_is_read_as_the_user_sees_it(tmp_path):
    mapped = np.load(_npy(tmp_path / "W", W), mmap_mode="c")
    mapped[:, 0] = 7
    assert_promises(np.array(mapped), rq.qr(mapped))


def test_chunks_are_made_of_whole_stored_chunks(tmp_path):
    assert rq.qr(_zarr(tmp_path / "W")).Q.chunks[0] == (300, 300, 300, 200)


def test_a_relative_path_works_on_workers(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_promises(W, rq.qr(_zarr("W.zarr")).to_zarr("out.zarr"))
    assert_promises(W, rq.qr(zarr.open_array("W.zarr")))


def test_a_future_is_refused_with_the_way_to_wrap_it(client):
    with pytest.raises(TypeError, match=r"is a Future.*from_delayed"):
        rq.qr(client.scatter(W))


def test_an_array_changed_in_place_is_factored_anew(client):
    V = W.copy()
    first = rq.qr(V).persist()
    R = first.R.compute()
    V *= 2
    np.testing.assert_allclose(rq.qr(V).R, 2 * R)


def test_sparse_chunks_are_made_dense_a_tile_at_a_time():
    block = scipy.sparse.random_array((200_000, 50), density=0.002, random_state=np.random.default_rng(0), format="csr")
    A = da.from_delayed(dask.delayed(block), block.shape, float)
    result = rq.lstsq(A, np.ones(200_000))
    result.compute()
    tracemalloc.start()
    x = result.x.compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000 * 50 * 8 / 8
    np.testing.assert_allclose(x, np.linalg.solve((block.T @ block).toarray(), block.T @ np.ones(200_000)))
