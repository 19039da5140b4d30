"""A gap is a gap by every way in: the values are xarray's, and the gaps those of xarray and of netCDF4."""

import time
import uuid
import warnings

import dask
import dask.array as da
import h5netcdf
import h5py
import netCDF4
import numpy as np
import pytest
import xarray
import zarr
from distributed.protocol import deserialize, serialize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rhqr_dask as rq
from rhqr_dask._inputs import chunking, recognize
from rhqr_dask._inputs.formats.packed import NETCDF_FILLS
from tests.conftest import close_files_of_xarray
from tests.inputs.agreeing import advice, assert_agrees, entries, everywhere, without_warnings
from tests.matrices import normal

pytestmark = pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")

RAW = (normal(120, 4) * 20).round()


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 2000)


@st.composite
def packings(draw):
    """Stored entries, and attributes as a writer may give them."""
    dtype = np.dtype(draw(st.sampled_from(["i1", "i2", "i4", "u1", "u2", "f4", "f8"])))
    raw = RAW.astype("i4").astype(dtype)
    attributes = {}
    factor = draw(st.sampled_from([np.float32, np.float64]))
    if draw(st.booleans()):
        attributes["scale_factor"] = factor(draw(st.sampled_from([0.1, -3])))
    if draw(st.booleans()):
        attributes["add_offset"] = factor(273.15)
    # xarray would round large entries to float32 before it compares them with a mark.
    if dtype.kind == "i" and (dtype.itemsize < 4 or factor is np.float64) and draw(st.booleans()):
        attributes["_Unsigned"] = "true"
    elif draw(st.booleans()):
        attributes["missing_value"] = raw[5, draw(st.sampled_from([0, slice(0, 2)]))]
    if draw(st.booleans()):
        attributes["_FillValue"] = raw.flat[RAW.argmin()]
    return raw, attributes


def decoded(raw, attributes):
    return xarray.decode_cf(xarray.Dataset({"W": (("x", "y"), raw, attributes)})).W.to_numpy()


def assert_as_xarray(found, expected):
    """Bit for bit, except that ours keeps float64 where xarray's float32 cannot hold the entries, or has no scale."""
    if found.dtype == expected.dtype or expected.dtype.kind != "f":
        assert_array_equal(found, expected)
    else:
        assert found.dtype == np.float64
        assert_allclose(found, expected, rtol=0, atol=2 * np.finfo("f4").eps * np.nanmax(abs(expected)))


def netcdf(path, raw, attributes, rows=None, format="NETCDF4", unlimited=False, **options):
    """Only the `rows` are written. A second variable makes the file as long as `raw`."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.createDimension("x", None if unlimited else len(raw))
        file.createDimension("y", raw.shape[1])
        variable = file.createVariable("W", raw.dtype, ("x", "y"), fill_value=attributes.get("_FillValue"), **options)
        variable.set_auto_maskandscale(False)
        variable.setncatts({name: value for name, value in attributes.items() if name != "_FillValue"})
        variable[:rows] = raw[:rows]
        file.createVariable("x", "i4", ("x",))[:] = np.arange(len(raw))
    return path


def test_the_fill_values_are_those_of_netcdf():
    assert all(np.array(netCDF4.default_fillvals[kind], kind) == value for kind, value in NETCDF_FILLS.items())


@pytest.mark.filterwarnings("ignore:.*with which NetCDF marks unwritten cells")
@settings(max_examples=12)
@given(packed=packings(), classic=st.booleans(), unlimited=st.booleans(), rows=st.sampled_from([None, 100]))
def test_netcdf_by_every_way_in(server, shared_client, packed, classic, unlimited, rows):
    raw, attributes = packed
    classic &= raw.dtype.kind != "u"
    rows = None if "_FillValue" not in attributes and raw.itemsize == 1 else rows
    name = f"{uuid.uuid4().hex}.nc"
    path = netcdf(server.folder / name, raw, attributes, rows, "NETCDF3_64BIT" if classic else "NETCDF4", unlimited)
    with xarray.open_dataset(path) as dataset, netCDF4.Dataset(path) as file:
        gaps = np.ma.getmaskarray(file["W"][:])
        expected = np.where(gaps, np.nan, dataset.W.to_numpy())
        assert gaps[rows or 120 :].all()
        assert_agrees(path / "W", expected)
        with xarray.open_dataset(path, chunks={"x": 50}) as lazily:
            for found in everywhere([path / "W", f"{server.url}/{name}/W", dataset.W, lazily.W], shared_client):
                assert_array_equal(found, expected)
        for found in everywhere([file["W"]], shared_client):
            assert_array_equal(found, np.ma.filled(file["W"][:].astype(float), np.nan))
    close_files_of_xarray()
    if not classic:
        with h5netcdf.File(as_hdf5(path)) as file:
            for found in everywhere([file["W"]], shared_client):
                assert_as_xarray(found, expected)


def test_a_masked_block_of_bytes_travels(tmp_path):
    with netCDF4.Dataset(netcdf(tmp_path / "d.nc", RAW.astype("i1"), {"missing_value": np.int8([126, 127])})) as file:
        block = recognize(file["W"], "W")[:9, :4]
    assert_array_equal(deserialize(*serialize(block)), RAW[:9])


def as_hdf5(path):
    """netCDF4 and h5py each bring an HDF5 of their own, and the two lock each other out."""
    (copy := path.with_suffix(".h5")).write_bytes(path.read_bytes())
    return copy


@settings(max_examples=15)
@given(packed=packings(), arrays_of_one=st.booleans(), order=st.sampled_from("<>"), version=st.sampled_from([2, 3]))
def test_hdf5_and_zarr_by_every_way_in(server, shared_client, packed, arrays_of_one, order, version):
    raw, attributes = packed
    expected = decoded(raw, attributes)
    name = uuid.uuid4().hex
    with h5py.File(path := server.folder / f"{name}.h5", "w") as file:
        file.create_dataset("W", data=raw.astype(raw.dtype.newbyteorder(order)), chunks=(50, 3))
        for key, value in attributes.items():
            file["W"].attrs[key] = (
                np.atleast_1d(np.bytes_(value) if key == "_Unsigned" else value) if arrays_of_one else value
            )
    with h5py.File(path) as file:
        for found in everywhere([path / "W", f"{server.url}/{name}.h5/W", file["W"]], shared_client):
            assert_as_xarray(found, expected)
    dataset = xarray.Dataset({"W": (("x", "y"), raw, attributes)})
    dataset.to_zarr(store := server.folder / name, zarr_format=version, consolidated=False)
    expected = xarray.open_zarr(store, consolidated=False).W
    with warnings.catch_warnings(action="ignore"):  # of the fill value 0
        for found in everywhere([f"{server.url}/{name}/W", zarr.open_array(store / "W"), expected], shared_client):
            assert_as_xarray(found, expected.to_numpy())
        assert_agrees(store / "W", expected.to_numpy())


def in_hdf5(folder, raw, **attributes):
    with h5py.File(path := folder / f"{uuid.uuid4().hex}.h5", "w") as file:
        file.create_dataset("W", data=raw).attrs.update(attributes)
    return path / "W"


@pytest.mark.parametrize("mark", [np.uint8(255), np.int8(-1), 255])
def test_unsigned_with_a_fill_value_of_either_sign(tmp_path, mark):
    raw = np.array([[1, -1], [-2, 3]], "i1")
    assert_array_equal(entries(in_hdf5(tmp_path, raw, _Unsigned="true", _FillValue=mark)), [[1, np.nan], [254, 3]])
    expected = [[1, np.nan], [-2, 3]]
    assert_array_equal(entries(in_hdf5(tmp_path, raw.view("u1"), _Unsigned="false", _FillValue=mark)), expected)


def test_numbers_held_as_text(tmp_path):
    with pytest.raises(ValueError, match=r"scale_factor of .* is text.*as the number 0\.1\."):
        rq.qr(in_hdf5(tmp_path, RAW, scale_factor=np.bytes_("0.1")))
    with pytest.raises(ValueError, match=r"add_offset of .* is text"):
        rq.qr(netcdf(tmp_path / "d.nc", RAW, {"add_offset": "2"}) / "W")
    with netCDF4.Dataset(tmp_path / "d.nc") as file:
        file.set_auto_scale(False)
        assert_agrees(file["W"], RAW)
    with pytest.warns(UserWarning, match="missing_value of .* is text, so it marks no gaps"):
        assert_array_equal(entries(in_hdf5(tmp_path, RAW, missing_value="3")), decoded(RAW, {"missing_value": "3"}))
    with pytest.raises(ValueError, match="must be one real number"):
        rq.qr(in_hdf5(tmp_path, RAW, scale_factor=[1.0, 2, 3, 4]))


@pytest.mark.parametrize("version", [2, 3])
def test_complex_fill_values(tmp_path, version):
    Z = RAW + 1j * RAW[::-1]
    Z[7, 1] = -999 - 9j
    dataset = xarray.Dataset({"W": (("x", "y"), Z, {"_FillValue": -999 - 9j})})
    dataset.to_zarr(tmp_path / "z", zarr_format=version, consolidated=False)
    expected = xarray.open_zarr(tmp_path / "z", consolidated=False).W.to_numpy()
    assert np.isnan(expected).sum() == 1
    for source in (tmp_path / "z/W", in_hdf5(tmp_path, Z, _FillValue=-999 - 9j)):
        assert_agrees(source, expected)


def test_float32_with_a_float32_scale_is_judged_as_float32(tmp_path):
    A = (normal(300, 2) @ normal(2, 5)).astype("f4")
    xarray.Dataset({"W": (("x", "y"), A)}).to_zarr(
        tmp_path / "z", consolidated=False, encoding={"W": {"scale_factor": np.float32(0.1)}}
    )
    for source in (in_hdf5(tmp_path, A, scale_factor=np.float32(0.1)), tmp_path / "z/W"):
        assert rq.qr(source).R.dtype == np.float32
        assert rq.lstsq(source, np.ones(300)).rank.compute() == 2


def test_integers_stay_in_double_precision_beside_unwritten_cells(tmp_path):
    assert rq.qr(netcdf(tmp_path / "d.nc", RAW.astype("i2"), {}) / "W").R.dtype == np.float64


@pytest.mark.parametrize("kind", ["path", "opened", "dask", "HDF5"])
def test_the_unwritten_cells_of_a_field(tmp_path, kind):
    with netCDF4.Dataset(path := tmp_path / "d.nc", "w") as file:
        dims = [file.createDimension(*dim).name for dim in {"time": 120, "lat": 2, "lon": 2}.items()]
        file.createVariable("W", "f8", dims)[:100] = RAW[:100].reshape(100, 2, 2)
        file.createVariable("flat", "f4", dims[:2], chunksizes=(10, 2))[:100] = RAW[:100, :2]
    if kind == "HDF5":
        with without_warnings():
            assert rq.summarize(as_hdf5(path) / "flat", missing="drop").rows == 100
        return
    X = path / "W" if kind == "path" else xarray.open_dataset(path, chunks={"time": 30} if kind == "dask" else None).W
    p = rq.pca(X, dim="time", missing="drop", center=False)
    assert_allclose(p.singular_values, np.linalg.svd(RAW[:100], compute_uv=False))
    assert p.transform(X).isnull().sum() == 20 * 4


@pytest.mark.parametrize(
    ("dtype", "attributes"), [("i2", {"_Unsigned": "true"}), ("i4", {"scale_factor": np.float32(0.5)}), ("f8", {})]
)
def test_unwritten_cells_that_xarray_makes_hard_to_see(tmp_path, dtype, attributes):
    path = netcdf(tmp_path / "d.nc", RAW.astype(dtype), attributes, 100, "NETCDF3_CLASSIC")
    source = xarray.open_dataset(path, engine="scipy").W if dtype == "f8" else path / "W"
    with warnings.catch_warnings(action="ignore"), netCDF4.Dataset(path) as file:
        assert_array_equal(np.isnan(entries(source)), file["W"][:].mask)


def test_a_saturated_pixel_that_is_netcdfs_mark_warns(tmp_path):
    raw = abs(RAW).astype("u2")
    raw[3, 1] = 65535
    path = netcdf(tmp_path / "d.nc", raw, {})
    for source in (as_hdf5(path) / "W", path / "W"):
        with pytest.warns(UserWarning, match="has the entry 65535, with which NetCDF marks") as caught:
            assert np.isnan(entries(source)).sum() == 1
    code = str(caught[0].message).rpartition("pass ")[2].rstrip(".")
    with without_warnings():
        assert_array_equal(entries(eval(code, {"xarray": xarray, "file": path, "name": "W"})), raw)
    with pytest.warns(UserWarning, match="has NetCDF's default fill value, which"):
        rq.qr(da.from_array(h5py.File(as_hdf5(path))["W"]))


def sources_with(folder, **attributes):
    path = netcdf(folder / f"{uuid.uuid4().hex}.nc", RAW.astype("i2"), attributes)
    xarray.open_dataset(path, decode_cf=False).to_zarr(path.with_suffix(".zarr"), consolidated=False)
    opened = [xarray.open_dataset(path, chunks=chunks).W for chunks in (None, {})]
    return [path / "W", as_hdf5(path) / "W", path.with_suffix(".zarr") / "W", *opened]


@pytest.mark.parametrize("packing", [{}, {"scale_factor": -0.5, "_FillValue": np.int16(RAW.max())}])
def test_values_outside_the_valid_range_count_and_warn(tmp_path, packing):
    expected = decoded(RAW.astype("i2"), packing)
    least, greatest = np.int16(RAW.min()), np.int16(RAW[packing.get("_FillValue") != RAW].max())
    for source in sources_with(tmp_path, valid_range=[least, greatest], **packing):
        with without_warnings():
            assert_array_equal(entries(source), expected)
    for bound in ({"valid_range": [least, greatest - 1]}, {"valid_min": least + 1}):
        for source in sources_with(tmp_path, **bound, **packing):
            with pytest.warns(UserWarning, match="outside the valid_range"):
                assert_array_equal(entries(source), expected)


def test_that_warning_comes_back_from_the_workers_and_its_advice_works(client, tmp_path):
    path = netcdf(tmp_path / "d.nc", RAW, {"valid_max": 40.0})
    with pytest.warns(UserWarning, match="netCDF4.Variable") as caught:
        assert rq.summarize(path / "W").rows == 120
        deadline = time.monotonic() + 20
        while not caught.list and time.monotonic() < deadline:
            time.sleep(0.01)
    assert rq.summarize(netCDF4.Dataset(path)["W"], missing="drop").rows == (RAW <= 40).all(axis=1).sum() < 120


PACKED = {"scale_factor": 0.5, "add_offset": 2.0, "_FillValue": np.int16(RAW.min()), "_Unsigned": "true"}


def test_a_dask_graph_that_leaves_the_numbers_raw_warns(tmp_path):
    _, hdf5, store, *_ = sources_with(tmp_path, **PACKED)
    with h5py.File(hdf5.parent) as file, h5netcdf.File(hdf5.parent) as other:
        for array in (da.from_zarr(store), da.from_array(file["W"]), da.from_array(other["W"], name=False)):
            for step in (
                array[10:],
                array.reshape(-1, 2),
                array.T,
                da.where(array > 9, 9, array.astype("u2") * 0.5 + 2),
            ):
                with pytest.warns(UserWarning, match="scale_factor and add_offset.*raw numbers are used"):
                    rq.qr(step)


@pytest.mark.parametrize("scale", ["0.5", [1, 2, 3, 4]])
def test_a_dask_graph_may_apply_a_scale_that_is_refused_by_path(tmp_path, scale):
    stored = zarr.create_array(tmp_path, data=RAW, attributes={"scale_factor": scale})
    with pytest.warns(UserWarning, match="scale_factor of .* apply it yourself"):
        assert_array_equal(entries(da.from_zarr(stored) * np.array(scale, float)), RAW * np.array(scale, float))


@pytest.mark.parametrize("kind", ["zarr", "zarr path", "HDF5"])
def test_the_advice_for_three_dimensions_unpacks(tmp_path, kind):
    raw = RAW.astype("i2").reshape(120, 2, 2)
    attributes = PACKED | {"_FillValue": int(RAW.min())}
    zarr.create_array(tmp_path / "z", data=raw, attributes=attributes)
    path = in_hdf5(tmp_path, raw, **PACKED)
    W = {"zarr": zarr.open_array(tmp_path / "z"), "zarr path": tmp_path / "z", "HDF5": path}[kind]
    mended = advice(
        lambda: rq.qr(W), ValueError, r"as in (.*)\.$", dask=dask, h5py=h5py, W=W, file=path.parent, name="W"
    )
    with without_warnings():
        assert_agrees(mended, decoded(raw.reshape(120, 4), PACKED))
