"""`overwrite` deletes what is ours to delete, under whatever name the input was opened."""

import shutil

import dask
import dask.array as da
import numpy as np
import obstore.store
import pytest
import zarr
from zarr.storage import LocalStore, ObjectStore, ZipStore

import rhqr_dask as rq
from tests.checks import assert_promises
from tests.matrices import normal
from tests.probes import lazy, stored
from tests.servers import serving
from tests.store.test_resume import interrupted
from tests.store.test_safety import snapshot

W = normal(900, 6)


@pytest.mark.parametrize(
    ("place", "name"),
    [("local", "run[1]"), ("local", "run*"), ("local", "run?"), pytest.param("s3", "run[1]", marks=pytest.mark.slow)],
    indirect=["place"],
)
def test_a_name_is_never_a_pattern(place, name):
    rq.qr(2 * W).to_zarr(place / "run1", **place.options)
    before = place.snapshot("run1")
    for result in (rq.qr(W), rq.svd(W), rq.lstsq(W, W[:, 0])):
        result.to_zarr(place / name, overwrite=True, **place.options)
    assert place.snapshot("run1") == before
    assert not any("/Q/" in key or "/U/" in key or "unfinished" in key for key in place.snapshot(name))


def test_a_group_keeps_its_other_members_files_and_attributes(place):
    group = zarr.create_group(place / "g", attributes={"title": "mine"}, **place.options)
    group.create_array("notes", data=W)
    group.create_array("Q", data=W)
    place.write("g/Q/readme.txt", b"mine too")
    before = place.snapshot("g/notes")
    for V in (W, 2 * W):
        assert_promises(V, rq.qr(V).to_zarr(place / "g", overwrite=True, **place.options))
    group = zarr.open_group(place / "g", mode="r", **place.options)
    assert place.snapshot("g/notes") == before and place.read("g/Q/readme.txt") == b"mine too"
    assert group.attrs["title"] == "mine" and np.array_equal(group["notes"][...], W)


def test_what_cannot_be_kept_beside_a_result_is_refused(tmp_path):
    zarr.create_group(tmp_path / "v2", zarr_format=2).create_array("notes", data=W)
    zarr.create_group(tmp_path / "v3").create_array("R/deep", data=W)
    before = snapshot(tmp_path)
    for name, message in [("v2", "v2 group"), ("v3", "member R that is not a Zarr array")]:
        with pytest.raises(FileExistsError, match=message):
            rq.qr(W).to_zarr(tmp_path / name, overwrite=True)
    assert snapshot(tmp_path) == before


def _through_a_link(path, server):
    shutil.copytree(path, other := path.parent.parent / "other", ignore=shutil.ignore_patterns("c"))
    (other / "c").symlink_to(path / "c")
    return other


def _by_own_code(path, server):
    parts = path.parts
    return da.from_delayed(dask.delayed(lambda: zarr.load(LocalStore("/".join(parts)[1:])))(), W.shape, float)


SPELLINGS = {
    "ObjectStore": lambda path, server: zarr.open_array(ObjectStore(obstore.store.LocalStore(path), read_only=True)),
    "simplecache": lambda path, server: da.from_zarr(zarr.open_array(f"simplecache::file://{path}", mode="r")),
    "HTTP": lambda path, server: 2 * da.from_zarr(f"{server.url}/g/{path.name}") / 2,
    "link": _through_a_link,
    "own code": _by_own_code,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("member", "output"), [("W", "g"), ("W", "g/W"), ("Q", "g")])
def test_the_input_survives_under_any_name(spelling, member, output, tmp_path):
    zarr.create_group(tmp_path / "g").create_array(member, data=W, chunks=(300, 6))
    before = snapshot(tmp_path / "g" / member)
    with serving(tmp_path) as server:
        f = rq.qr(SPELLINGS[spelling](tmp_path / "g" / member, server))
        try:
            assert_promises(W, f.to_zarr(tmp_path / output, overwrite=True))
            assert (member, output) == ("W", "g")
        except (ValueError, FileExistsError) as error:
            assert "Choose a" in str(error)
    assert snapshot(tmp_path / "g" / member) == before


def test_a_plain_array_is_replaced_where_it_is_not_the_input(tmp_path):
    X = stored(W, tmp_path / "W", (300, 6))
    with serving(tmp_path) as server:
        for source in (X, np.sin(X) - np.sin(X) + X, f"{server.url}/W", lazy(W, 300)):
            stored(2 * W, tmp_path / "out", (300, 6), overwrite=True)
            assert_promises(W, rq.qr(source).to_zarr(tmp_path / "out", overwrite=True))


@pytest.mark.parametrize("link", ["Q", "Q/c", "Q/c/0", "R/c/0/0", "extra"])
def test_a_link_in_the_output_is_not_followed(link, tmp_path):
    rq.qr(2 * W).to_zarr(out := tmp_path / "out")
    (out / "extra").mkdir()
    (tmp_path / "kept").mkdir()
    (out / link).rename(tmp_path / "kept/it")
    (out / link).symlink_to(tmp_path / "kept/it")
    before = snapshot(tmp_path / "kept")
    assert_promises(W, rq.qr(W).to_zarr(out, overwrite=True))
    assert snapshot(tmp_path / "kept") == before


@pytest.mark.parametrize("place", ["s3"], indirect=True)
def test_folder_markers(place):
    def mark(key):
        place.filesystem.call_s3("put_object", Bucket=place.root.removeprefix("s3://"), Key=key, Body=b"")

    mark("out/")
    rq.qr(2 * W).to_zarr(place / "out", **place.options)
    for key in ("out/Q/", "out/Q/c/", "out/unfinished/"):
        mark(key)
    assert_promises(W, rq.qr(W).to_zarr(place / "out", overwrite=True, **place.options))


@pytest.mark.parametrize("place", ["local", "s3"], indirect=True)
def test_an_object_store_as_the_output(client, place):
    if options := place.options["storage_options"]:
        settings = {"access_key_id": "dummy", "secret_access_key": "dummy", "endpoint": options["endpoint_url"]}
        inner = obstore.store.from_url(
            place / "out", region="eu-west-1", client_options={"allow_http": True}, **settings
        )
    else:
        inner = obstore.store.LocalStore(place / "out", mkdir=True)
    rq.qr(2 * W).to_zarr(ObjectStore(inner), chunks=100)
    for options in ({"overwrite": True}, {"resume": True}):
        assert_promises(W, rq.qr(W).to_zarr(ObjectStore(inner), **options))
    assert len(place.snapshot("out/Q/c")) == 1 and not place.snapshot("out/unfinished")


def test_a_store_that_cannot_be_the_output_is_refused_before_any_work(tmp_path):
    f = rq.qr(da.from_delayed(dask.delayed(pytest.fail)("it was read"), W.shape, float))
    with pytest.raises(ValueError, match="reading only"):
        f.to_zarr(LocalStore(tmp_path, read_only=True))
    with pytest.raises(ValueError, match=r"cannot be the output.*make_archive"):
        f.to_zarr(ZipStore(tmp_path / "out.zip", mode="w"))
    assert not list(tmp_path.iterdir())
    rq.qr(W).to_zarr(tmp_path / "out")
    assert_promises(W, rq.open_zarr(ZipStore(shutil.make_archive(tmp_path / "out", "zip", tmp_path / "out"), mode="r")))


@pytest.mark.parametrize("opened", [str, lambda path: ObjectStore(obstore.store.LocalStore(path))])
def test_a_loop_of_links_and_a_plain_file_in_the_output(opened, tmp_path):
    rq.qr(2 * W).to_zarr(tmp_path)
    (tmp_path / "README.txt").write_text("mine")
    if opened is str:
        (tmp_path / "latest").symlink_to(".")
    assert_promises(W, rq.qr(W).to_zarr(opened(tmp_path), overwrite=True))
    assert (tmp_path / "README.txt").read_text() == "mine"


def test_resuming_alone_never_replaces_a_finished_result_by_a_third_matrix(tmp_path):
    rq.qr(W).to_zarr(tmp_path)
    assert interrupted(rq.qr(2 * W), tmp_path, until="checkpoints", overwrite=True)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        rq.qr(3 * W).to_zarr(tmp_path, resume=True)
    assert_promises(W, rq.open_zarr(tmp_path))
