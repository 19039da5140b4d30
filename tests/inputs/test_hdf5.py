"""HDF5 and NetCDF files give what h5py and netCDF4 read, or are refused."""

import itertools
import os
import subprocess
import sys
import uuid

import anndata
import dask.array as da
import fsspec
import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
import scipy.sparse
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rhqr_dask as rq
from rhqr_dask._inputs import chunking
from tests.inputs.agreeing import advice, assert_agrees, entries, everywhere, without_warnings
from tests.matrices import normal
from tests.servers import Fetches

hdf5plugin.register(force=True)  # netCDF4 brings filters of its own, with which h5py cannot write

W = (normal(200, 6) * 20).round()


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 4000)


def written(path, values=W, **options):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        file.create_dataset("W", data=values, **options)
    return path


FILTERS = [{}, {"compression": "gzip", "shuffle": True}, {"compression": "lzf"}, {"fletcher32": True}]
FILTERS += [dict(hdf5plugin.Zstd()), dict(hdf5plugin.Blosc()), dict(hdf5plugin.LZ4())]


@settings(max_examples=12)
@given(
    dtype=st.sampled_from(["<f8", ">f8", "f4", "f2", ">i2", "i8", "c16", "?"]),
    chunks=st.none() | st.tuples(st.integers(20, 200), st.integers(1, 6)),
    filters=st.sampled_from(FILTERS),
    user_block=st.sampled_from([0, 512, 4096, 2**16]),
    libver=st.sampled_from(["earliest", "latest"]),
    link=st.sampled_from(["hard", "soft", "external", "external group"]),
)
def test_every_way_in_gives_what_h5py_reads(server, shared_client, dtype, chunks, filters, user_block, libver, link):
    (folder := server.folder / uuid.uuid4().hex / "a").mkdir(parents=True)
    with h5py.File(folder / "d.h5", "w", userblock_size=user_block, libver=libver) as file:
        file.create_dataset("g/X", data=W.astype(dtype), chunks=chunks, **filters)
        file["W"] = h5py.SoftLink("/g/X") if link == "soft" else file["g/X"]
    with h5py.File(folder.parent / "top.h5", "w") as file:
        file["g/X"] = W + 1  # which HDF5 would take for the target of the link, if left to itself behind a URL
        file["W"] = h5py.ExternalLink("a/d.h5", "/g/X")
        file["other"] = h5py.ExternalLink("a/d.h5", "/g")
    name, member = {"external": ("top.h5", "W"), "external group": ("top.h5", "other/X")}.get(link, ("a/d.h5", "W"))
    with h5py.File(folder.parent / name) as file:
        expected = file[member][...].astype(np.result_type(dtype, float))
        sources = [folder.parent / name / member, f"{server.url}/{folder.parent.name}/{name}/{member}", file[member]]
        for found in [*everywhere(sources, shared_client), entries(da.from_array(file[member], (70, 6)))]:
            assert_array_equal(found, expected)
    assert_agrees(sources[0], expected)


def virtual(folder, names=("0.h5", "1.h5"), rows=200, top="v.h5"):
    layout = h5py.VirtualLayout((rows, 6), "f8")
    for i, name in enumerate(names):
        if name != ".":
            written(folder / name, W[100 * i : 100 * i + 100])
        layout[100 * i : 100 * i + 100] = h5py.VirtualSource(name, "W" if name != "." else f"W{i}", (100, 6))
    with h5py.File(folder / top, "w") as file:
        file["W0"], file["W1"] = W[:100], W[100:]
        file.create_virtual_dataset("V", layout)
    return folder / top / "V"


def test_a_virtual_dataset_needs_all_its_sources(client, tmp_path):
    path = virtual(tmp_path)
    with without_warnings():
        assert_agrees(path, W, client)
    f = rq.qr(path)
    os.rename(tmp_path / "1.h5", tmp_path / "away.h5")
    for call in (f.R.compute, lambda: rq.qr(path)):
        with pytest.raises(FileNotFoundError, match=r"its source W in 1\.h5 is not there"):
            call()
    h5py.File(tmp_path / "1.h5", "w").close()
    with pytest.raises(FileNotFoundError, match=r"its source W in .*1\.h5 is not there"):
        rq.qr(path)


def test_a_dask_array_needs_only_the_sources_of_its_own_rows(tmp_path):
    path = virtual(tmp_path)
    os.remove(tmp_path / "1.h5")
    with h5py.File(path.parent) as file, pytest.warns(UserWarning, match=r"its source W in 1\.h5 is not there"):
        array = da.from_array(file["V"], (50, 6)) + 0
        assert_allclose(rq.summarize(array[:100]).mean, W[:100].mean(axis=0))
        with pytest.raises(FileNotFoundError, match=r"its source W in 1\.h5 is not there"):
            rq.summarize(array)


@pytest.mark.filterwarnings("ignore:.*phony_dims")
def test_a_virtual_dataset_in_a_file_that_is_named_as_netcdf(server):
    assert_array_equal(entries(path := virtual(server.folder, top="v.nc")), W)
    with pytest.raises(ValueError, match="lie in other files"):
        rq.qr(f"{server.url}/v.nc/V")
    os.remove(server.folder / "1.h5")
    with netCDF4.Dataset(path.parent) as file, xarray.open_dataset(path.parent) as dataset:
        for source in (path, file["V"], dataset.V, dataset.V.chunk(100)):
            with pytest.raises(FileNotFoundError, match=r"its source W in 1\.h5 is not there"):
                rq.qr(source)


@pytest.mark.filterwarnings("ignore:.*phony_dims")
@pytest.mark.parametrize("options", [{"userblock_size": 4096}, {}])
def test_netcdf_with_a_user_block_or_a_plugin(server, client, options):
    with h5py.File(server.folder / "d.nc", "w", **options) as file:
        file.create_dataset("W", data=W, **hdf5plugin.LZ4())
    for top in (server.folder, server.url):
        assert_array_equal(entries(f"{top}/d.nc/W", client), W)


def test_raw_files_are_those_of_the_callers_folder(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = written(tmp_path / "d.h5", external=[("raw.bin", 0, W.nbytes)])
    assert_array_equal(entries(path / "W", client), W)
    os.remove("raw.bin")
    with pytest.raises(FileNotFoundError, match=r"keeps its values in .*raw\.bin, which is not there"):
        rq.qr(path / "W")


def test_the_sources_of_a_source_and_those_that_have_moved_along(tmp_path):
    virtual(tmp_path / "old", [str(tmp_path / "old" / name) for name in ("0.h5", "1.h5")])
    os.rename(tmp_path / "old", tmp_path / "new")
    layout = h5py.VirtualLayout((200, 6), "f8")
    layout[:] = h5py.VirtualSource("new/v.h5", "V", (200, 6))
    with h5py.File(tmp_path / "top.h5", "w") as file:
        file.create_virtual_dataset("V", layout)
    assert_array_equal(entries(tmp_path / "top.h5/V"), W)
    os.remove(tmp_path / "new/0.h5")
    with pytest.raises(FileNotFoundError, match=r"0\.h5 is not there"):
        rq.qr(tmp_path / "top.h5/V")


def test_values_in_other_files_are_refused_behind_a_url(server):
    virtual(server.folder)
    written(server.folder / "raw.h5", external=[(server.folder / "raw.bin", 0, W.nbytes)])
    with fsspec.open(f"{server.url}/v.h5") as remote, h5py.File(remote) as file:
        for source in (f"{server.url}/v.h5/V", f"{server.url}/raw.h5/W", file["V"]):
            with pytest.raises(ValueError, match="lie in other files"):
                rq.qr(source)
    with pytest.raises(ValueError, match=r"one of its arrays \(V, W0, W1\)"):
        rq.qr(f"{server.url}/v.h5")
    virtual(server.folder, [".", "."])
    assert_array_equal(entries(f"{server.url}/v.h5/V"), W)


def test_a_link_that_leads_nowhere(server):
    with h5py.File(server.folder / "d.h5", "w") as file:
        file["W"], file["circle"] = h5py.ExternalLink("gone.h5", "/X"), h5py.SoftLink("/circle")
    for top in (server.folder, server.url):
        with pytest.raises(FileNotFoundError, match=r"W is a link to /X in gone\.h5, which is not there"):
            rq.qr(f"{top}/d.h5/W")
        with pytest.raises(FileNotFoundError, match="circle is a link"):
            rq.qr(f"{top}/d.h5/circle")


def test_what_was_never_written_warns(server):
    with h5py.File(path := server.folder / "d.h5", "w") as file:
        file.create_dataset("W", W.shape, "f8", chunks=(50, 6), fillvalue=7)[:150] = W[:150]
        file.create_dataset("flat", W.shape, "f8")
    with netCDF4.Dataset(server.folder / "d.nc", "w") as file:
        dims = [file.createDimension(*dim).name for dim in {"x": 200, "y": 6}.items()]
        file.createVariable("W", "f8", dims, chunksizes=(50, 6), fill_value=False)[:150] = W[:150]
    with h5py.File(path) as file:
        for source in (path / "W", f"{server.url}/d.h5/W", file["W"], da.from_array(file["W"]) * 2):
            with pytest.warns(UserWarning, match=r"1 of the 4 chunks of .*d\.h5/W are absent.* fill value 7"):
                rq.summarize(source)
    others = {path / "flat": "1 of the 1 chunks", server.folder / "d.nc/W": "1 of the 4 chunks"}
    for source, message in (others | {virtual(server.folder, rows=210): "60 of the 1,260 entries"}).items():
        with pytest.warns(UserWarning, match=message):
            rq.plan(source)


def _netcdf(path, values=W, **options):
    path.parent.mkdir(exist_ok=True)
    xarray.Dataset({"W": (("x", "y"), values)}).to_netcdf(path, **options)


LIBRARIES = {"h5py": (written, h5py.File), "netCDF4": (_netcdf, netCDF4.Dataset)}


@pytest.mark.parametrize("library", LIBRARIES)
def test_workers_read_the_file_of_the_users_handle(client, tmp_path, monkeypatch, library):
    write, opening = LIBRARIES[library]
    name = f"{uuid.uuid4().hex}.nc"
    write(tmp_path / "a" / name, W)
    write(tmp_path / "b" / name, W + 1)
    monkeypatch.chdir(tmp_path / "a")
    with opening(name) as file:
        monkeypatch.chdir(tmp_path / "b")
        assert_array_equal(entries(file["W"], client), W)
        os.replace(tmp_path / "b" / name, tmp_path / "a" / name)
        assert_array_equal(entries(file["W"], "threads"), W)
        with pytest.raises(RuntimeError, match=r"replaced or deleted.*load it first"):
            rq.summarize(file["W"])
        assert_array_equal(entries(file["W"][...], client), W)


def test_netcdf_handles_whose_file_on_disk_is_another(client, tmp_path):
    for name, values in {"d.nc": W, "new.nc": W + 1}.items():
        _netcdf(tmp_path / name, values)
    data = (path := tmp_path / "d.nc").read_bytes()

    def assert_refused(variable, expected=W):
        error = {"error": RuntimeError, "pattern": r"load it first: (.*)\.$"}
        mended = advice(lambda: rq.summarize(variable), **error, numpy=np, array=variable)
        assert_array_equal(entries(mended, client), expected)

    with xarray.open_dataset(path) as dataset, netCDF4.Dataset(path) as old:
        os.replace(tmp_path / "new.nc", path)
        assert_refused(dataset.W)
        with netCDF4.Dataset(path) as new:
            assert_refused(old["W"])
            assert_array_equal(entries(new["W"], client), W + 1)
    with netCDF4.Dataset(path, memory=data) as file:
        assert_refused(file["W"])


def test_files_that_are_open_for_writing(client, tmp_path):
    _netcdf(tmp_path / "3.nc", W + 1, format="NETCDF3_CLASSIC")
    with netCDF4.Dataset(tmp_path / "3.nc", "a") as file:
        file["W"][:] = W
        assert_array_equal(entries(file["W"], client), W)
    _netcdf(tmp_path / "4.nc")
    with netCDF4.Dataset(tmp_path / "4.nc", "a") as file, h5py.File(tmp_path / "d.h5", "w", libver="latest") as other:
        for variable in (file["W"], other.create_dataset("W", data=W)):
            with pytest.raises(PermissionError, match=r"is open for writing\. Close it"):
                rq.summarize(variable)
    with h5py.File(tmp_path / "d.h5", locking=False):
        for name in ("4.nc/W", "d.h5/W"):
            assert_array_equal(entries(tmp_path / name, client), W)


def test_a_file_in_memory_is_not_taken_for_the_one_on_disk(client, tmp_path):
    with h5py.File(written(tmp_path / "d.h5"), "r+", driver="core", backing_store=False) as file:
        file["W"][0] = 0
        assert_agrees(file["W"], file["W"][...], client)


@pytest.mark.parametrize("options", [{}, {"chunks": (50, 6), "maxshape": (None, 6)}])
def test_a_file_may_gain_data_after_the_call_but_not_be_written_anew(tmp_path, options):
    f = rq.qr(written(path := tmp_path / "d.h5", **options) / "W")
    R = f.R.compute()
    with h5py.File(path, "a") as file:
        file["R"] = R
    assert_array_equal(f.R.compute(), R)
    written(path, W + 1, **options)
    with pytest.raises(RuntimeError, match="replaced or changed"):
        f.R.compute()


@pytest.mark.parametrize("kind", ["HDF5 URL", "NetCDF URL", "NetCDF 3 URL", "npy URL", "NetCDF path"])
def test_a_file_that_is_replaced_by_one_of_the_same_shape(server, kind):
    name = {"HDF5": "d.h5", "NetCDF": "d.nc", "npy": "d.npy"}[kind.split()[0]]

    def write(values):
        path = server.folder / "new" / name
        path.parent.mkdir(exist_ok=True)
        options = {"format": "NETCDF3_CLASSIC"} if "3" in kind else {}
        {"d.h5": written, "d.nc": _netcdf, "d.npy": np.save}[name](path, values, **options)
        os.replace(path, server.folder / name)

    write(np.tile(W, (10, 1)))
    f = rq.qr(f"{server.url if 'URL' in kind else server.folder}/{name}{'' if 'npy' in kind else '/W'}")
    write(np.tile(W + 1, (10, 1)))
    with pytest.raises(RuntimeError, match="replaced or changed"):
        f.R.compute()


def test_filters_are_loaded_when_they_are_needed(tmp_path):
    path = written(tmp_path / "d.h5", **hdf5plugin.Zstd())
    script = f"""
import sys, rhqr_dask._inputs as inputs
read = inputs.as_array({str(path / "W")!r}).compute
sys.modules["hdf5plugin"] = None
try:
    read()
except ImportError as error:
    print(error)
del sys.modules["hdf5plugin"]
print(read().sum())
"""
    environment = {name: value for name, value in os.environ.items() if name != "HDF5_PLUGIN_PATH"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment)
    assert done.stdout.endswith(f"set HDF5_PLUGIN_PATH.\n{W.sum()}\n"), done.stderr


@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("shape", [(9000, 3, 4), (5, 300, 500)], ids=str)
def test_netcdf_3_behind_a_url_is_fetched_once_and_by_the_workers(client, server, monkeypatch, shape, unlimited):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 2**20 if shape[0] == 5 else 2**16)
    field = normal(shape[0], shape[1] * shape[2])
    dataset = xarray.Dataset({"W": (("time", "lat", "lon"), field.reshape(shape))}, {"lat": np.arange(shape[1]) / 2})
    dataset["other"] = ("time", np.ones(shape[0], "i2"))
    dataset.to_netcdf(server.folder / "d.nc", format="NETCDF3_64BIT", unlimited_dims=unlimited)
    file = Fetches(server, "d.nc")
    with file.counting() as count:
        p = rq.pca(f"{file.url}/W", 2, dim="time", center=False)
    assert_allclose(p.singular_values, np.linalg.svd(field, compute_uv=False)[:2])
    assert_array_equal(p.components.lat, dataset.lat)
    assert count.times == pytest.approx(2 if shape[0] == 5 else 1, rel=0.1)  # a wide matrix takes two reads


def test_netcdf_3_that_cannot_be_read(server):
    _netcdf(path := server.folder / "d.nc", format="NETCDF3_64BIT_DATA", engine="netcdf4")
    with pytest.raises(ValueError, match=r"CDF-5.*Download the file"):
        rq.qr(f"{server.url}/d.nc/W")
    assert_array_equal(entries(path / "W"), W)
    _netcdf(short := server.folder / "short.nc", format="NETCDF3_CLASSIC")
    short.write_bytes(short.read_bytes()[:-100])
    _netcdf(records := server.folder / "records.nc", format="NETCDF3_CLASSIC", unlimited_dims=["x"])
    os.truncate(records, records.stat().st_size - 100)
    for top, name in itertools.product([server.url, server.folder], ["short.nc", "records.nc"]):
        with pytest.raises(ValueError, match=f"{name} is damaged"):
            rq.qr(f"{top}/{name}/W")


@pytest.mark.parametrize("kind", ["path", "URL", "Zarr"])
def test_times_that_xarray_cannot_decode_stay_numbers(server, kind):
    coords = {
        "time": ("time", np.arange(200.0), {"units": "months since 1960-01-01"}),
        "day": ("time", np.arange(200), {"units": "days since 2000-01-01"}),
    }
    dataset = xarray.Dataset({"W": (("time", "y"), W)}, coords)
    dataset.to_zarr(server.folder / "d.nc", consolidated=False) if kind == "Zarr" else dataset.to_netcdf(
        server.folder / "d.nc"
    )
    source = f"{server.url if kind == 'URL' else server.folder}/d.nc/W"
    rq.pca(source, 2, dim="time").to_zarr(server.folder / "p")
    scores = rq.open_zarr(server.folder / "p").scores
    assert_array_equal(scores.time, np.arange(200))
    assert scores.day[1] == np.datetime64("2000-01-02")
    assert_array_equal(entries(source), W)


def test_the_advice_for_a_field_with_such_times(tmp_path):
    time = ("time", np.arange(200.0), {"units": "months since 1960-01-01"})
    xarray.Dataset({"W": (("time", "y", "z"), W.reshape(200, 2, 3))}, {"time": time}).to_netcdf(tmp_path / "d.nc")
    names = {"xarray": xarray, "file": tmp_path / "d.nc"}
    assert_array_equal(entries(advice(lambda: rq.qr(tmp_path / "d.nc/W"), ValueError, "Pass (.*), or", **names)), W)


@pytest.mark.parametrize("text", [np.bytes_, lambda text: np.array([text], "S"), lambda text: [text]])
def test_anndata_with_attributes_of_other_writers(tmp_path, text):
    anndata.AnnData(scipy.sparse.csc_matrix(W)).write_h5ad(path := tmp_path / "d.h5ad")
    with h5py.File(path, "r+") as file:
        file["X"].attrs["encoding-type"] = text("csc_matrix")
    assert_allclose(rq.summarize(path / "X").mean, W.mean(axis=0))


def test_a_10x_matrix_has_a_row_for_each_cell(tmp_path):
    genes_by_cells = scipy.sparse.csc_matrix(W.T.astype("i4"))
    with h5py.File(path := tmp_path / "filtered_feature_bc_matrix.h5", "w") as file:
        for name in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{name}"] = getattr(genes_by_cells, name)
        file["matrix/barcodes"] = np.arange(200).astype("S")
        file["matrix/features/name"] = np.arange(6).astype("S")
    with pytest.raises(ValueError, match="adding /matrix to the path"):
        rq.pca(path)
    assert_allclose(rq.pca(path / "matrix").mean, W.mean(axis=0))
