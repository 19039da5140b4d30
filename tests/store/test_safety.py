"""Nothing of the user's is lost."""

from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray
import zarr

import rhqr_dask as rq
from tests.checks import assert_promises
from tests.matrices import normal
from tests.probes import stored
from tests.store.test_resume import interrupted

W = normal(900, 6)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_an_existing_store_is_replaced_only_with_overwrite(tmp_path):
    rq.qr(W).to_zarr(tmp_path, chunks=100)
    before = snapshot(tmp_path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        rq.qr(2 * W).to_zarr(tmp_path)
    assert snapshot(tmp_path) == before
    assert_promises(2 * W, rq.qr(2 * W).to_zarr(tmp_path, overwrite=True))
    assert len(list((tmp_path / "Q/c").iterdir())) == 1


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_another_zarr_store_can_be_overwritten(zarr_format, tmp_path):
    stored(W, tmp_path, (100, 6), zarr_format=zarr_format)
    assert_promises(W, rq.qr(W).to_zarr(tmp_path, overwrite=True))
    assert len(list(tmp_path.iterdir())) == 5


def test_bad_input_leaves_the_earlier_result_and_no_new_one(tmp_path):
    rq.qr(W).to_zarr(tmp_path / "old")
    before = snapshot(tmp_path)
    for name in ("old", "new"):
        with pytest.raises(ValueError, match="NaN"):
            rq.qr(W * np.nan).to_zarr(tmp_path / name, overwrite=True)
    assert snapshot(tmp_path) == before
    assert_promises(W, rq.qr(W).to_zarr(tmp_path / "new"))


@pytest.mark.parametrize("name", ["thesis.tex", "unfinished/thesis.tex"])
@pytest.mark.parametrize("options", [{}, {"overwrite": True}, {"resume": True, "overwrite": True}])
def test_other_files_are_never_replaced(name, options, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("years of work")
    for output in (tmp_path, tmp_path / name):
        with pytest.raises(FileExistsError, match="another path"):
            rq.qr(W).to_zarr(output, **options)
    assert snapshot(tmp_path) == {tmp_path / name: b"years of work"}


SOURCES = {
    "path": lambda group: group / "W",
    "dask": lambda group: 2 * da.from_zarr(group / "W")[5:],
    "inlined": lambda group: da.from_zarr(group, "W", inline_array=True),
    "xarray": lambda group: xarray.open_zarr(group, consolidated=False)["W"],
    "npy": lambda group: group / "W" / "copy.npy",
    "delayed": lambda group: da.from_delayed(dask.delayed(np.load)(str(group / "W" / "copy.npy")), W.shape, float),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("output", ["data/W", "data", ".", "link", "data/W/../W/"])
def test_the_input_is_never_touched(source, output, tmp_path):
    xarray.Dataset({"W": (("x", "y"), W)}).to_zarr(tmp_path / "data", consolidated=False)
    np.save(tmp_path / "data/W/copy.npy", W)
    (tmp_path / "link").symlink_to(tmp_path / "data")
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match="overlaps the input"):
        rq.qr(SOURCES[source](tmp_path / "data")).to_zarr(f"{tmp_path}/{output}", overwrite=True, resume=True)
    assert snapshot(tmp_path) == before


def _member(group, name):
    return zarr.open_group(group)[name][...]


@pytest.mark.parametrize(
    ("load", "arguments", "output"),
    [(zarr.load, ["W"], "W"), (zarr.load, [Path("W")], "W"), (_member, ["group", "W"], "group/W")],
)
def test_nor_is_an_input_that_a_task_opens_by_a_bare_name(load, arguments, output, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored(W, "W", (300, 6))
    zarr.create_group("group")["W"] = W
    f, before = rq.qr(da.from_delayed(dask.delayed(load)(*arguments), W.shape, float)), snapshot(tmp_path)
    with pytest.raises(ValueError, match="overlaps the input"):
        f.to_zarr(output, overwrite=True)
    assert snapshot(tmp_path) == before
    assert_promises(W, f.to_zarr("group/QR"))


def test_nor_is_anything_written_inside_it_or_over_an_opened_result(tmp_path):
    f = rq.qr(stored(W, tmp_path / "W", (300, 6)))
    with pytest.raises(ValueError, match="overlaps"):
        f.to_zarr(tmp_path / "W" / "out")
    written = f.to_zarr(tmp_path / "W-factors")
    for g in (written, rq.open_zarr(tmp_path / "W-factors"), rq.qr(written.Q)):
        with pytest.raises(ValueError, match="overlaps"):
            g.to_zarr(tmp_path / "W-factors", overwrite=True)
    assert_promises(W, written)


RESULTS = {
    "qr": lambda: rq.qr(W),
    "svd": lambda: rq.svd(W),
    "lstsq": lambda: rq.lstsq(W, W[:, 0]),
    "pca": lambda: rq.pca(W, 2),
    "summary": lambda: rq.summarize(W),
}


@pytest.mark.parametrize("kind", RESULTS)
@pytest.mark.grid
def test_the_users_arrays_and_attribute_complete_stay(place, kind):
    """The group looks like an output of the first release's svd and lstsq commands, which had no header."""
    names = {"U", "s", "Vh", "x", "residuals", "rank"} - set(getattr(RESULTS[kind](), "_fields", ()))
    group = zarr.create_group(place / "g", attributes={"complete": False}, **place.options)
    for name in names | {"s"}:
        group[name] = W[:2]
    before = [place.snapshot(f"g/{name}") for name in names]
    for _ in range(2):
        RESULTS[kind]().to_zarr(place / "g", overwrite=True, **place.options)
        assert [place.snapshot(f"g/{name}") for name in names] == before
        assert zarr.open_group(place / "g", mode="r", **place.options).attrs["complete"] is False


@pytest.mark.parametrize("kind", ["svd", "lstsq"])
@pytest.mark.parametrize(
    ("before", "after"), [({}, {}), ({"complete": True}, {}), ({"complete": "90%"}, {}), ({}, {"complete": "checked"})]
)
@pytest.mark.grid
def test_only_our_own_attribute_complete_goes_with_its_result(kind, before, after, tmp_path):
    zarr.create_group(tmp_path, attributes=before)
    assert interrupted(RESULTS[kind](), tmp_path, until="s/c/0", overwrite=True)
    assert zarr.open_group(tmp_path).attrs["complete"] == before.get("complete", False)
    RESULTS[kind]().to_zarr(tmp_path, resume=True, overwrite=True)
    zarr.open_group(tmp_path).attrs.update(after)
    rq.qr(W).to_zarr(tmp_path, overwrite=True)
    assert {
        name: value for name, value in zarr.open_group(tmp_path).attrs.items() if name != "rhqr_dask"
    } == before | after
