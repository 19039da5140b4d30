"""What the choices of docs/guide/storing.md cost: chunks, codec and the size of a worker."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask
import zarr
from zarr.codecs import BloscCodec, GzipCodec

import rhqr_dask as rq
from tests.servers import serving

from .harness import Table, Usage, cluster, on_cluster, race, scratch
from .layouts import COLUMNS, write

ROWS = 2**20
ADVISED = (2**14, COLUMNS)

CHUNKS: dict[str, dict[str, Any]] = {
    "whole rows, 128 KiB": {"chunks": (2**7, COLUMNS)},
    "whole rows, 1 MiB": {"chunks": (2**10, COLUMNS)},
    "whole rows, 16 MiB": {"chunks": ADVISED},
    "whole rows, 64 MiB": {"chunks": (2**16, COLUMNS)},
    "1 MiB, in shards of 64 MiB": {"chunks": (2**10, COLUMNS), "shards": (2**16, COLUMNS)},
    "whole columns, 8 MiB": {"chunks": (ROWS, 1)},
}
CODECS: dict[str, dict[str, Any]] = {
    "none": {"compressors": None},
    "Blosc with LZ4": {"compressors": BloscCodec(cname="lz4", shuffle="shuffle")},
    "Zstandard": {},
    "gzip": {"compressors": GzipCodec(level=1)},
}


def _compare(title: str, layouts: Mapping[str, Mapping[str, Any]]) -> None:
    table = Table(title, "layout", "stored / raw", "local, s", "100 MB/s per worker, s")
    with scratch() as folder, serving(folder, rate=100e6) as server, cluster("1GB"):
        for i, (name, layout) in enumerate(layouts.items()):
            with dask.config.set(scheduler="threads"):  # whole columns are written from more than a worker holds
                array = zarr.open_array(path := write(folder / str(i), ROWS, **layout))
            jobs = {str(source): functools.partial(rq.summarize, source) for source in (path, f"{server.url}/{i}")}
            table.row(name, array.nbytes_stored() / array.nbytes, *race(jobs, 3).values())


def _orthonormal_q(source: Path | str, out: Path) -> None:
    rq.qr(source, basis="orthonormal").to_zarr(out)


def storing() -> None:
    """summarize of 1.07 GB in six kinds of chunks and four codecs; an orthonormal Q on workers of three sizes."""
    _compare("Chunks, in Zstandard", CHUNKS)
    _compare("Codecs, in whole rows of 16 MiB", {name: own | {"chunks": ADVISED} for name, own in CODECS.items()})
    table = Table("4.3 GB to an orthonormal Q, at 100 MB/s per worker", "worker", *Usage._fields)
    with scratch() as folder, serving(folder, rate=100e6) as server:
        write(folder / "W", 4 * ROWS, chunks=ADVISED)
        job = functools.partial(_orthonormal_q, f"{server.url}/W", out := folder / "out")
        for memory in ("500MB", "1GB", "4GB"):
            table.row(memory, *on_cluster(job, memory, [out])[0])
