"""What a format says about its numbers is obeyed, and the advice for what is refused works."""

import dataclasses
import re
import zipfile

import anndata
import dask
import dask.array as da
import dask.dataframe
import h5py
import netCDF4
import numpy as np
import pandas
import pint
import pytest
import scipy.sparse
import sparse
import xarray
import zarr
from numpy.testing import assert_allclose

import rhqr_dask as rq
from rhqr_dask._inputs.formats.npy import open_remote_npy
from tests.matrices import normal
from tests.servers import serving

W = normal(300, 6)
PACKING = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 2.0, "_FillValue": -9999}


def values(X):
    return np.linalg.svd(X, compute_uv=False)


def written(kind, X, encoding, folder):
    dataset, encoding = xarray.Dataset({"W": (("x", "y"), X)}), {"W": encoding}
    if kind.startswith("zarr"):
        dataset.to_zarr(folder / "d", zarr_format=int(kind[4]), encoding=encoding, consolidated=False)
        return zarr.open_array(folder / "d/W") if kind.endswith("array") else folder / "d/W"
    dataset.to_netcdf(path := folder / ("d.h5" if kind == "hdf5" else "d.nc"), encoding=encoding)
    return netCDF4.Dataset(path)["W"] if kind == "variable" else path / "W"


@pytest.mark.parametrize("kind", ["zarr2", "zarr3", "zarr3 array", "netcdf", "variable", "hdf5"])
@pytest.mark.parametrize("encoding", [PACKING, {"_FillValue": -9999.0}, {"dtype": "f4", "missing_value": 0.1}])
def test_packed_arrays_are_decoded_and_their_gaps_are_no_data(kind, encoding, tmp_path):
    X = W.copy()
    X[17, 3] = np.nan
    source = written(kind, X, encoding, tmp_path)
    with pytest.raises(ValueError, match=r"(NaN|masked entry) at row 17, column 3"):
        rq.svd(source).s.compute()
    found = rq.pca(source, center=False, missing="drop").singular_values
    assert_allclose(found, values(np.delete(W, 17, axis=0)), rtol=1e-4)


def test_zarrs_default_fill_value_is_no_gap(tmp_path):
    X, options = (
        np.maximum(W, 0),
        {"zarr_format": 2, "attributes": {"_ARRAY_DIMENSIONS": ["x", "y"], "add_offset": "n/a"}},
    )
    zarr.create_array(tmp_path, shape=X.shape, dtype="f8", fill_value=0, **options)[...] = X
    with pytest.warns(UserWarning, match="zeros count as numbers"):
        assert_allclose(rq.svd(tmp_path).s, values(X))


def test_dask_leaves_a_packed_array_raw_which_warns(tmp_path):
    with pytest.warns(UserWarning, match="scale_factor.*pass its path"):
        rq.svd(da.from_zarr(written("zarr3", W, PACKING, tmp_path)))


@pytest.mark.parametrize("fill", [0.0, 1.5])
@pytest.mark.parametrize("kind", ["coo", "gcxs", "dask"])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.grid
def test_pydata_sparse_with_any_fill_value(fill, kind, wide):
    X = np.where(W > 0.5, W, np.where(W < -1, 0, fill))
    X = X.T if wide else X
    given = sparse.COO.from_numpy(X, fill_value=fill)
    given = da.from_array(given, chunks=100) if kind == "dask" else given.asformat(kind)
    assert_allclose(rq.svd(given).s, values(X))
    assert_allclose(rq.lstsq(da.from_array(X, chunks=70), given).residuals, 0, atol=1e-20)


def follow(value, pattern, names=None, solve=rq.svd):
    """The result of the code that the error for this input suggests."""
    with pytest.raises((TypeError, ValueError)) as caught:
        solve(value)
    code = re.search(pattern, str(caught.value))[1]
    return eval(code, {"A": value, "dask": dask, "numpy": np, "xarray": xarray, "h5py": h5py, **(names or {})})


def test_objects_that_hold_a_matrix():
    for value in (anndata.AnnData(W), pint.Quantity(da.from_array(W), "m")):
        assert_allclose(rq.svd(follow(value, r"(A\.(X|magnitude))")).s, values(W))


def test_an_unknown_object_is_not_walked():
    class Endless:
        def __len__(self):
            return 10**9

        def __getitem__(self, index):
            pytest.fail("it was indexed")

    for solve in (rq.qr, rq.summarize, rq.dense.rec_rhqr, lambda A: rq.gmres(A, [1]), lambda b: rq.gmres([[1]], b)):
        with pytest.raises(TypeError, match="is a Endless"):
            solve(Endless())


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_an_anndata_store_points_to_its_matrix(suffix, tmp_path):
    data, path = anndata.AnnData(scipy.sparse.csr_matrix(W), obsm={"A": normal(300, 9)}), tmp_path / f"cells{suffix}"
    (data.write_h5ad if suffix == ".h5ad" else data.write_zarr)(path)
    with pytest.raises(ValueError, match="adding /X to the path"):
        rq.svd(path)
    assert_allclose(rq.svd(path / "X").s, values(W))


@pytest.mark.parametrize("shape", [(1800,), (300, 2, 3)])
def test_the_advice_for_other_dimensions_works(shape, tmp_path):
    X = W.reshape(shape)
    zarr.save_array(tmp_path / "z", X)
    np.save(tmp_path / "W.npy", X)
    xarray.DataArray(X, name="W").to_netcdf(tmp_path / "d.nc")
    with h5py.File(tmp_path / "d.h5", "w") as file:
        file["W"] = X
    cases = [X, X.tolist(), da.from_array(X), xarray.DataArray(X), zarr.open_array(tmp_path / "z"), sparse.COO(X)]
    cases += [str(tmp_path / name) for name in ("z", "W.npy", "d.nc/W", "d.h5/W")]
    cases += [xarray.open_dataarray(tmp_path / "d.nc"), h5py.File(tmp_path / "d.h5")["W"]]
    for value in cases + [pandas.Series(W.ravel())] * (len(shape) == 1):
        names = {"file": str(value).removesuffix("/W"), "name": "W"} if isinstance(value, str) else {}
        mended = follow(value, r"(?:Pass|as in) (.*?)(, or call .*|\.)$", names)
        assert_allclose(rq.svd(mended).s, values(X.reshape(len(X), -1)))


def test_text_files_go_through_dask(tmp_path):
    pandas.DataFrame(W).to_csv(path := tmp_path / "W.csv", index=False)
    assert_allclose(rq.svd(follow(path, r"(dask.dataframe.read_csv\(.*?\))")).s, values(W))


def test_a_file_lists_its_arrays(tmp_path):
    for kind in ("netcdf", "hdf5"):
        file = written(kind, W, {}, tmp_path).parent
        for path in (file, file / "wrong"):
            with pytest.raises(ValueError, match="adding /W to"):
                rq.qr(path)


def test_npy_files_behind_a_signed_url_and_inside_a_zip(tmp_path):
    np.save(tmp_path / "W.npy", W)
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.write(tmp_path / "W.npy", "W.npy")
    with serving(tmp_path) as server:
        signed = f"{server.url}/W.npy?signature=a%2Fb.zarr"
        for url in (signed, f"simplecache::file://{tmp_path}/W.npy", f"zip://W.npy::file://{tmp_path}/all.zip"):
            assert_allclose(rq.svd(url).s, values(W))


def test_an_empty_chunk_of_a_remote_npy_file_takes_no_memory(tmp_path):
    np.save(tmp_path / "W.npy", W)
    huge = dataclasses.replace(open_remote_npy(f"local://{tmp_path}/W.npy", {}), shape=(10**15, 6))
    assert huge[slice(4, 4), slice(0, 6)].shape == (0, 6)


def test_a_replaced_hdf5_file_is_noticed(tmp_path):
    f = rq.qr(path := written("hdf5", W, {}, tmp_path))
    path.parent.rename(tmp_path / "old.h5")
    written("hdf5", 2 * W, {}, tmp_path)
    with pytest.raises(RuntimeError, match="has been replaced"):
        f.R.compute()


@pytest.mark.parametrize("dim", [0, [0], "day", []])
def test_dim_must_name_dimensions(dim):
    with pytest.raises(ValueError, match=r"must name one or more of the dimensions of X.*'time', 'place'"):
        rq.pca(xarray.DataArray(W, dims=["time", "place"]), 2, dim=dim)
