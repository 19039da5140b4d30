"""s3:// against a moto server on loopback, with dummy credentials."""

import io
import uuid

import numpy as np
import pytest
import s3fs
import zarr

import rhqr_dask as rq
from rhqr_dask._inputs import as_array, chunking
from tests.checks import assert_promises
from tests.matrices import normal
from tests.probes import Log

W = normal(1200, 6)


@pytest.fixture
def options(s3_options):
    return s3_options


@pytest.fixture
def bucket(options, monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 20_000)
    s3fs.S3FileSystem(**options).mkdir(name := uuid.uuid4().hex)
    zarr.create_array(f"s3://{name}/data/W", data=W, chunks=(400, 6), storage_options=options)
    return f"s3://{name}"


def test_in_and_out_on_a_cluster(client, bucket, options):
    f = rq.qr(f"{bucket}/data/W", storage_options=options, basis="orthonormal")
    f.to_zarr(f"{bucket}/out", storage_options=options)
    assert_promises(W, rq.open_zarr(f"{bucket}/out", storage_options=options))
    with pytest.raises(FileExistsError):
        f.to_zarr(f"{bucket}/out", storage_options=options)
    f.to_zarr(f"{bucket}/out-2", storage_options=options)
    f.to_zarr(f"{bucket}/out", storage_options=options, overwrite=True, chunks=1200)
    filesystem = s3fs.S3FileSystem(**options, skip_instance_cache=True)
    assert len(filesystem.find(f"{bucket}/out/Q/c")) == 1 and not filesystem.exists(f"{bucket}/out/unfinished")
    assert_promises(W, rq.open_zarr(f"{bucket}/out-2", storage_options=options))


def _fail_once(block, log, block_id=None):
    if block_id == (2, 0):
        log.add("load")
        if log.counts()["load"] == 2:
            raise ConnectionError("lost")
    return block


def test_resuming(bucket, options, tmp_path):
    log = Log(tmp_path / "log")
    X = as_array(f"{bucket}/data/W", storage_options=options).map_blocks(_fail_once, log, meta=W[:0])
    with pytest.raises(ConnectionError):
        rq.qr(X).to_zarr(f"{bucket}/out", storage_options=options)
    with pytest.raises(ValueError, match="unfinished"):
        rq.open_zarr(f"{bucket}/out", storage_options=options)
    assert_promises(W, rq.qr(X).to_zarr(f"{bucket}/out", storage_options=options, resume=True))
    assert log.counts()["load"] == 4  # one more to recognize it


def test_a_npy_object_and_mistakes(bucket, options):
    np.save(file := io.BytesIO(), W)
    s3fs.S3FileSystem(**options).pipe(f"{bucket}/W.npy", file.getvalue())
    assert_promises(W, rq.qr(f"{bucket}/W.npy", storage_options=options))
    with pytest.raises(FileNotFoundError, match="no Zarr array"):
        rq.qr(f"{bucket}/missing", storage_options=options)
    with pytest.raises(ValueError, match="overlaps the input"):
        rq.qr(f"{bucket}/data/W", storage_options=options).to_zarr(
            f"{bucket}/data", storage_options=options, overwrite=True
        )
