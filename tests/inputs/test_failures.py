"""An error blames the file or the storage, whichever is at fault, and only the storage is tried again."""

import gc
import gzip
import json
import shutil
import uuid
import zipfile

import dask.array as da
import fsspec
import h5py
import netCDF4
import numcodecs
import numpy as np
import pandas
import pytest
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from zarr.codecs import BloscCodec, GzipCodec, TransposeCodec, ZstdCodec
from zarr.storage import LocalStore, MemoryStore, ZipStore

import rhqr_dask as rq
from rhqr_dask._inputs import retry
from rhqr_dask._inputs.formats import handles
from rhqr_dask._inputs.ranged import RangedFile
from rhqr_dask._inputs.zarr import codecs
from tests.inputs.agreeing import assert_agrees, everywhere, without_warnings
from tests.matrices import normal

pytestmark = pytest.mark.usefixtures("short_pauses")

W = (normal(3000, 4) * 20).round()


def written(folder, kind):
    """The file, and the name of its matrix."""
    path = folder / f"d.{kind[:2] if kind == 'nc3' else kind}"
    if kind == "parquet":
        pandas.DataFrame(W, columns=list("abcd")).to_parquet(path, compression="gzip", use_dictionary=False)
        return path, path.name
    if kind == "h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("W", data=W, chunks=(3000, 4), compression="gzip")
    else:
        options = {"format": "NETCDF3_CLASSIC"} if kind == "nc3" else {"encoding": {"W": {"zlib": True}}}
        xarray.Dataset({"W": (("x", "y"), W)}).to_netcdf(path, **options)
    return path, f"{path.name}/W"


@pytest.mark.parametrize("damage", ["data", "cut"])
@pytest.mark.parametrize("way", ["path", "URL"])
@pytest.mark.parametrize("kind", ["parquet", "h5", "nc"])
def test_a_damaged_file_is_named_and_not_tried_again(server, monkeypatch, kind, way, damage):
    path, name = written(server.folder, kind)
    data = path.read_bytes()
    path.write_bytes(data[:-3000] + (bytes(100) + data[-2900:] if damage == "data" and kind != "parquet" else b""))
    if damage == "data" and kind == "parquet":
        path.write_bytes(data[:1000] + bytes(100) + data[1100:])
    monkeypatch.setattr(retry.time, "sleep", lambda seconds: pytest.fail("it was tried again"))
    with pytest.raises(ValueError, match=rf"{path.name}\S* is (damaged|not a complete)") as caught:
        rq.summarize(f"{server.url if way == 'URL' else server.folder}/{name}")
    assert not hasattr(caught.value, "__notes__")


@pytest.mark.parametrize("kind", ["nc", "h5"])
def test_a_damaged_variable_or_dask_array(tmp_path, kind):
    path, _ = written(tmp_path, kind)
    path.write_bytes(path.read_bytes()[:-3000] + bytes(3000))
    with pytest.raises(ValueError, match=rf"d\.{kind}/W is damaged"):
        rq.summarize(netCDF4.Dataset(path)["W"] if kind == "nc" else da.from_array(h5py.File(path)["W"]))


def test_another_handle_is_closed_while_the_file_is_sought(tmp_path, monkeypatch):
    """Another thread or the garbage collector may do so at any time."""
    path, _ = written(tmp_path, "nc")
    listing = handles._descriptors_named

    def with_a_passing_handle(name):
        with open(path, "rb"):
            return listing(name)

    monkeypatch.setattr(handles, "_descriptors_named", with_a_passing_handle)
    with xarray.open_dataset(path) as dataset:
        assert_agrees(dataset.W, W)


def test_a_read_that_was_retried_lets_go_of_its_buffer(server):
    """Python 3.15 resizes the buffer of each `read`."""
    (server.folder / "letters").write_bytes(b"abcdef")
    statuses = iter([503, 503])
    server.status = lambda path, count: next(statuses, 200)
    buffer = bytearray(8)
    gc.disable()
    try:
        with RangedFile(fsspec.filesystem("http"), f"{server.url}/letters", 6) as file:
            count = file.readinto(buffer)
        del buffer[count:]
    finally:
        gc.enable()
    assert buffer == b"abcdef" and next(statuses, None) is None


@pytest.mark.parametrize("kind", ["parquet", "h5", "nc", "nc3"])
def test_a_server_that_fails_at_any_request(server, kind):
    _, name = written(server.folder, kind)
    seen = []

    def twice_in_three(path, count):
        seen.append(path)
        return 200 if len(seen) % 3 == 0 or not path.endswith(name.split("/")[0]) else 503

    server.status = twice_in_three
    assert_agrees(url := f"{server.url}/{name}", W)
    f = rq.qr(url)
    for status, note in {503: "failed 7 times", 403: ""}.items():
        server.status = lambda path, count, status=status: status
        with pytest.raises(Exception, match=str(status)) as caught:
            f.R.compute()
        assert caught.value.status == status and note in " ".join(getattr(caught.value, "__notes__", [""]))
    server.status = lambda path, count: 404
    with pytest.raises(FileNotFoundError):
        f.R.compute()


@pytest.mark.parametrize("kind", ["parquet", "h5", "nc"])
def test_a_failure_within_the_library_is_not_taken_for_damage(server, kind):
    _, name = written(server.folder, kind)
    f = rq.qr(f"{server.url}/{name}")
    before = server.requests.total()
    f.R.compute()
    last = 2 * server.requests.total() - before
    server.status = lambda path, count: 503 if count >= last - (kind == "nc") else 200
    with pytest.raises(Exception, match="503") as caught:
        f.R.compute()
    assert caught.value.__notes__ == ["The request failed 7 times. Once the storage is back, repeat the call."]


V3 = [{}, {"compressors": None}, {"compressors": BloscCodec()}, {"compressors": [GzipCodec(), ZstdCodec()]}]
V3 += [{"filters": [TransposeCodec(order=(1, 0))]}]
V2 = [{"compressors": codec} for codec in (numcodecs.Blosc(), numcodecs.BZ2(), numcodecs.Zlib(), None)]


@settings(max_examples=10)
@given(
    options=st.sampled_from([*V3, *(own | {"zarr_format": 2, "order": order} for own in V2 for order in "CF")]),
    dtype=st.sampled_from(["f8", ">f4", "i2", "c8"]),
    chunks=st.tuples(st.integers(300, 3000), st.integers(1, 4)),
    sharded=st.booleans(),
    separator=st.sampled_from("./"),
)
def test_every_way_in_gives_what_zarr_reads(server, shared_client, options, dtype, chunks, sharded, separator):
    keys = {"name": "v2" if "zarr_format" in options else "default", "separator": separator}
    shards = (2 * chunks[0], chunks[1]) if sharded and "zarr_format" not in options else None
    layout = {"chunks": chunks, "shards": shards, "chunk_key_encoding": keys, "fill_value": 3}
    array = zarr.create_array(path := server.folder / uuid.uuid4().hex, shape=W.shape, dtype=dtype, **layout, **options)
    array[:2000] = W[:2000]
    sources = [path, array, f"{server.url}/{path.name}", da.from_zarr(path), shutil.make_archive(path, "zip", path)]
    for found in everywhere(sources, shared_client):
        assert_array_equal(found, array[...])
    array[2000:] = W[2000:]
    assert_agrees(path, W)


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize("chunks", [(1000, 4), (3000, 1), (3000, 4)])
@pytest.mark.parametrize("level", [0, 5])
def test_a_chunk_with_bytes_after_its_end_which_zarr_reads(tmp_path, chunks, level):
    array = zarr.create_array(tmp_path, data=np.tile(W, (4, 1)), chunks=chunks, compressors=BloscCodec(clevel=level))
    (tmp_path / "c/0/0").write_bytes((tmp_path / "c/0/0").read_bytes() + bytes(16))
    assert_agrees(tmp_path, array[...])


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize("chunks", [(1000, 4), (8000, 1)])
def test_zarr_has_the_last_word_on_damage(tmp_path, monkeypatch, chunks):
    def refusing(self, data, out):
        raise gzip.BadGzipFile

    array = zarr.create_array(tmp_path, data=np.tile(W, (4, 1)), chunks=chunks)
    monkeypatch.setattr(codecs.Codec, "decode", refusing)
    assert_agrees(tmp_path, array[...])


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:.*are absent")
@pytest.mark.parametrize("version", [2, 3])
def test_an_array_that_only_its_group_describes(tmp_path, version):
    group = zarr.open_group(tmp_path, zarr_format=version)
    group.create_array("g/W", shape=W.shape, dtype="f8", chunks=(1000, 4), fill_value=0)[1000:2000] = W[1000:2000]
    zarr.consolidate_metadata(tmp_path)
    (tmp_path / "g/W" / (".zarray" if version == 2 else "zarr.json")).unlink()
    array = zarr.open_consolidated(tmp_path, mode="r")["g/W"]
    for source in (array, da.from_zarr(array) * 1):
        assert_agrees(source, array[...])
    shutil.rmtree(tmp_path / "g/W")
    with pytest.raises(FileNotFoundError, match="is not there"):
        rq.summarize(array)


@pytest.mark.filterwarnings("ignore:.*are absent")
def test_metadata_that_zarr_writes_otherwise(tmp_path):
    zarr.create_array(tmp_path, shape=W.shape, dtype="f8", chunks=(1000, 4))[:2000] = W[:2000]
    metadata = json.loads((tmp_path / "zarr.json").read_text())
    metadata["chunk_grid"]["must_understand"] = True
    (tmp_path / "zarr.json").write_text(json.dumps(metadata))
    assert_agrees(tmp_path, zarr.open_array(tmp_path)[...])


class Halved(zarr.Array):
    def __getitem__(self, index):
        return super().__getitem__(index) / 2


def test_a_subclass_has_its_say(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array = Halved(zarr.create_array("W", data=W.astype("i2"), chunks=(700, 2))._async_array)
    with without_warnings():
        assert_agrees(array, W / 2, client)
    array.attrs["scale_factor"] = 0.5
    with pytest.warns(UserWarning, match="used as its own __getitem__ gives it"):
        assert_agrees(array, W / 2)


@pytest.mark.parametrize("mode", "wa")
def test_a_zip_that_is_open_for_writing_is_refused(client, tmp_path, mode):
    store = ZipStore(tmp_path / "W.zip", mode=mode)
    array = zarr.create_array(store, name="W", data=W, dimension_names=["x", "y"])
    backend = xarray.backends.ZarrStore.open_group(store, mode="r+", consolidated=False)
    labelled = xarray.open_dataset(backend, engine="store").W
    # Left to name an array itself, Dask copies the store, which in Zarr 3.1 empties the file.
    for source in (array, da.from_array(array, name=False)[5:], labelled, labelled.chunk(token=str(tmp_path))):
        for solve in (rq.qr, lambda X: rq.pca(X, dim="x" if X is array else None)):
            with pytest.raises(ValueError, match="ZipStore that was opened for writing"):
                solve(source)
    store.close()
    assert "W/c/0/0" in zipfile.ZipFile(tmp_path / "W.zip").namelist()
    for source in (tmp_path / "W.zip/W", zarr.open_array(ZipStore(tmp_path / "W.zip", mode="r"), path="W", mode="r")):
        assert_agrees(source, W, client)


@pytest.mark.parametrize("kind", ["path", "URL", "memory", "zip", "v2", "beside an array without names"])
def test_pca_of_a_lone_array_with_names(server, kind):
    options = {"attributes": {"scale_factor": 0.5}, "dimension_names": ["lat", "time", None]}
    if kind == "v2":
        options = {"zarr_format": 2, "attributes": {"scale_factor": 0.5, "_ARRAY_DIMENSIONS": ["lat", "time", "dim_2"]}}
    if kind.startswith("beside"):
        zarr.open_group(server.folder).create_array("other", data=W)
    store = MemoryStore() if kind == "memory" else LocalStore(server.folder / "W")
    field = W.reshape(3000, 2, 2).transpose(1, 0, 2)
    array = zarr.create_array(store, data=field, chunks=(1, 700, 2), fill_value=np.nan, **options)
    source = {"URL": f"{server.url}/W", "memory": array}.get(kind, server.folder / "W")
    source = shutil.make_archive(source, "zip", source) if kind == "zip" else source
    p = rq.pca(source, dim="time", center=False)
    assert p.components.dims == ("mode", "lat", "dim_2")
    assert_allclose(p.singular_values, np.linalg.svd(W / 2, compute_uv=False))
    assert_allclose(p.transform(source), p.scores)
