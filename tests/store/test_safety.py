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
    zarr.create_group("group").create_array("W", data=W)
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
