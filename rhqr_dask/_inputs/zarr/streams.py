"""Decoding one stored chunk a piece at a time, for chunks that are too large to hold."""

import gzip
import importlib
import io
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import ModuleType

import google_crc32c
import numcodecs
import numpy as np

from ..._kernels import Array
from .codecs import Codec

# load(offset, length) gives these bytes of the stored chunk, or fewer at its end.
Load = Callable[[int, int], Array]

PIECE_BYTES = 2**23

_BLOSC_HEADER = struct.Struct("<4sIII")  # versions, flags and item size; decoded, block and encoded sizes
_BLOSC_IS_RAW = 2


def _zstd() -> ModuleType | None:
    for name in ("compression.zstd", "backports.zstd"):
        with suppress(ImportError):
            return importlib.import_module(name)
    return None


def can_stream(codec: Codec) -> bool:
    kind = type(codec.decompressor)
    if kind is numcodecs.Zstd:
        return _zstd() is not None
    return kind in (type(None), numcodecs.GZip, numcodecs.Zlib) or (kind is numcodecs.Blosc and not codec.checksum)


class _Stream(io.RawIOBase):
    """Pieces of bytes as a file."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        while not self._rest:
            if (piece := next(self._pieces, None)) is None:
                return 0
            self._rest = memoryview(piece)
        count = min(len(buffer), len(self._rest))
        buffer[:count] = self._rest[:count]
        self._rest = self._rest[count:]
        return count


def _stored(load: Load) -> Iterator[bytes]:
    """Each request starts at the last byte of the one before, since a server refuses a range past the end."""
    offset = again = 0
    while len(piece := load(offset - again, PIECE_BYTES + again)[again:]):
        yield piece.tobytes()
        if len(piece) < PIECE_BYTES:
            return
        offset += len(piece)
        again = 1


def _checked(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """The bytes before the CRC-32C at their end."""
    checksum = 0
    last = b""
    for piece in pieces:
        piece = last + piece
        last = piece[-4:]
        checksum = google_crc32c.extend(checksum, piece := piece[:-4])
        yield piece
    if checksum != int.from_bytes(last, "little"):
        raise ValueError("its checksum does not match")


def _inflated(pieces: Iterator[bytes]) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for piece in pieces:
        while piece and not inflater.eof:
            yield inflater.decompress(piece, PIECE_BYTES)
            piece = inflater.unconsumed_tail
    yield inflater.flush()
    if not inflater.eof:
        raise EOFError("it ends too soon")


def _unzstd(pieces: Iterator[bytes]) -> Iterator[bytes]:
    zstd = _zstd()
    assert zstd is not None
    window = zstd.DecompressionParameter.window_log_max
    try:
        with zstd.ZstdFile(_Stream(pieces), options={window: window.bounds()[1]}) as file:
            yield from iter(lambda: file.read(PIECE_BYTES), b"")
    except zstd.ZstdError as error:
        raise ValueError(error) from None


def _exactly(load: Load, offset: int, length: int) -> bytes:
    if len(data := load(offset, length).tobytes()) != length:
        raise EOFError("it ends too soon")
    return data


def _unblosc(load: Load) -> Iterator[bytes]:
    """Blosc encodes a chunk as independent blocks. A few at a time get a header of their own, and go to its decoder."""
    kind, nbytes, block, size = _BLOSC_HEADER.unpack(_exactly(load, 0, _BLOSC_HEADER.size))
    if kind[2] & _BLOSC_IS_RAW:
        for first in range(0, nbytes, PIECE_BYTES):
            yield _exactly(load, _BLOSC_HEADER.size + first, min(PIECE_BYTES, nbytes - first))
        return
    if not 0 < block <= nbytes:
        raise ValueError("its header is not that of Blosc")
    count = -(-nbytes // block)
    starts = np.frombuffer(_exactly(load, _BLOSC_HEADER.size, 4 * count), "<u4").astype(np.int64)
    if starts.max() >= size or len(np.unique(starts)) < count:
        raise ValueError("its table of blocks points past its end")
    ends = np.append(np.sort(starts), size)[starts.argsort().argsort() + 1]  # threads write blocks in any order
    firsts = range(0, nbytes // block, max(PIECE_BYTES // block, 1))  # a short last block cannot be decoded alone
    for first, end in zip(firsts, [*firsts[1:], count], strict=True):
        order = starts[first:end].argsort()
        own_starts = starts[first:end][order]
        own_ends = ends[first:end][order]
        runs = np.split(np.arange(len(order)), np.flatnonzero(own_starts[1:] != own_ends[:-1]) + 1)
        spans = [(int(own_starts[run[0]]), int(own_ends[run[-1]])) for run in runs]
        body = b"".join(_exactly(load, start, stop - start) for start, stop in spans)
        lengths = own_ends - own_starts
        head = _BLOSC_HEADER.size + 4 * len(order)
        table = (head + lengths.cumsum() - lengths)[order.argsort()].astype("<u4")
        header = _BLOSC_HEADER.pack(kind, min(end * block, nbytes) - first * block, block, head + len(body))
        yield numcodecs.Blosc().decode(header + table.tobytes() + body)


def decoded_stream(codec: Codec, load: Load) -> io.BufferedIOBase:
    """The decoded bytes of a chunk, as a file. Some damage shows only when that is read to its end."""
    kind = type(codec.decompressor)
    if kind is numcodecs.Blosc:
        return io.BufferedReader(_Stream(_unblosc(load)))
    pieces = _checked(_stored(load)) if codec.checksum else _stored(load)
    if kind is numcodecs.GZip:
        return gzip.GzipFile(fileobj=io.BufferedReader(_Stream(pieces)), mode="rb")
    if kind in (numcodecs.Zlib, numcodecs.Zstd):
        pieces = _inflated(pieces) if kind is numcodecs.Zlib else _unzstd(pieces)
    return io.BufferedReader(_Stream(pieces))
