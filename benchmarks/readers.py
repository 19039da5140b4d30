"""Our decoding of Zarr chunks beside other readers, in processor seconds, which threads do not hide."""

from __future__ import annotations

import functools
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import zarr

from rhqr_dask._inputs.zarr.array import ZarrArray

from .harness import Table, scratch
from .layouts import COLUMNS, LAYOUTS, write

_ROWS = 2**17
_ALL = np.s_[0:_ROWS, 0:COLUMNS]


def _seconds_per_gb(read: Callable[[], Any]) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        read()
        times.append(time.process_time() - start)
    return float(np.median(times)) * 1e9 / (8 * _ROWS * COLUMNS)


def _of(array: Any) -> float:
    return _seconds_per_gb(functools.partial(array.__getitem__, _ALL))


def readers() -> None:
    """Processor seconds for each decoded GB: ours, Zarr, TensorStore and zarrs on files; s3fs and obstore on S3."""
    import tensorstore

    table = Table("Local files", "layout", "ours", "Zarr", "TensorStore", "zarrs")
    for name, layout in LAYOUTS.items():
        with scratch() as folder:
            array = zarr.open_array(path := write(folder / "W", _ROWS, **layout), mode="r")
            spec = {"driver": "zarr3" if array.metadata.zarr_format == 3 else "zarr", "kvstore": path.as_uri() + "/"}
            other = tensorstore.open(spec).result()
            with zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"}):
                rust = zarr.open_array(path, mode="r")
            tensor = _seconds_per_gb(lambda other=other: other.read().result())
            table.row(name, _of(ZarrArray(array)), _of(array), tensor, _of(rust))
    _on_s3()


def _on_s3() -> None:
    """Against a moto server on loopback, whose own time is not counted."""
    import obstore.store
    import s3fs

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    words, url = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)], f"http://127.0.0.1:{port}"
    options = {"key": "dummy", "secret": "dummy", "endpoint_url": url, "client_kwargs": {"region_name": "eu-west-1"}}
    settings = {"access_key_id": "dummy", "secret_access_key": "dummy", "endpoint": url, "region": "eu-west-1"}
    with subprocess.Popen(words, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as server, scratch() as folder:
        try:
            time.sleep(3)
            (filesystem := s3fs.S3FileSystem(**options)).mkdir("bucket")
            table = Table("S3", "chunks", "ours on s3fs", "Zarr on s3fs", "ours on obstore")
            for i, chunks in enumerate([(32768, 8), (1000, 16)]):
                filesystem.put(str(write(folder / str(i), _ROWS, chunks=chunks)), f"bucket/{i}", recursive=True)
                array = zarr.open_array(f"s3://bucket/{i}", mode="r", storage_options=options)
                inner = obstore.store.from_url(f"s3://bucket/{i}", client_options={"allow_http": True}, **settings)
                other = zarr.open_array(zarr.storage.ObjectStore(inner, read_only=True), mode="r")
                table.row(chunks, _of(ZarrArray(array)), _of(array), _of(ZarrArray(other)))
        finally:
            server.kill()
