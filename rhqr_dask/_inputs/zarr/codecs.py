"""The common Zarr codecs, decoding into a buffer that is used again."""

import gzip
import sys
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import google_crc32c
import numcodecs
import numpy as np
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, ShardingCodec, ZstdCodec

from ..._kernels import Array
from .grid import object_lengths

_DECOMPRESSORS = {ZstdCodec: numcodecs.Zstd, BloscCodec: numcodecs.Blosc, GzipCodec: numcodecs.GZip}
_V2_DECOMPRESSORS = (numcodecs.Zstd, numcodecs.Blosc, numcodecs.GZip, numcodecs.Zlib, numcodecs.LZ4)

_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"

# The longest header of a Zstandard frame. That of Blosc is shorter.
_HEAD_BYTES = 18

# What decoding raises for bytes that no encoder wrote.
DAMAGE = (ValueError, RuntimeError, EOFError, zlib.error, gzip.BadGzipFile)


class TruncatedError(ValueError):
    """Stored bytes end before their header says. Zarr would read past their end, or take them for absent."""


def crc32c(data: Array) -> int:
    return int(google_crc32c.value(data))


@dataclass(frozen=True)
class Codec:
    """Entries in C order, perhaps compressed, then perhaps followed by a CRC-32C."""

    decompressor: numcodecs.abc.Codec | None
    checksum: bool

    def decode(self, data: Array, out: Array) -> Array:
        """The entries, shaped like `out`: in `out`, or in `data` if that is not compressed."""
        if self.checksum:
            stored = int.from_bytes(data[-4:].tobytes(), "little")
            data = data[:-4]
            if crc32c(data) != stored:
                raise ValueError("its checksum does not match")
        if self.decompressor is None:
            return data.view(out.dtype).reshape(out.shape)
        if _declared_size(self.decompressor, data) == out.nbytes:
            self.decompressor.decode(data, out=out)
            return out
        return np.frombuffer(self.decompressor.decode(data), out.dtype).reshape(out.shape)


def _declared_size(decompressor: numcodecs.abc.Codec, data: Array) -> int | None:
    """The decoded size, from a Blosc or Zstandard header. A codec would fill too large a buffer in part, silently."""
    head = data[:_HEAD_BYTES].tobytes()
    if type(decompressor) is numcodecs.Blosc:  # its 16 bytes have the decoded size at 4, and the encoded one at 12
        if len(data) < max(int.from_bytes(head[12:16], "little"), 16):
            raise TruncatedError("it is shorter than its header says")
        return int.from_bytes(head[4:8], "little")
    return _zstd_size(head) if type(decompressor) is numcodecs.Zstd else None


def _zstd_size(head: bytes) -> int | None:
    """The Frame_Content_Size of a Zstandard frame, if it states one and needs no dictionary."""
    if len(head) < _HEAD_BYTES or not head.startswith(_ZSTD_MAGIC):
        return None
    descriptor = head[4]
    has_dictionary = descriptor & 3
    single_segment = descriptor >> 5 & 1
    width = 1 << (descriptor >> 6)
    if has_dictionary or (width == 1 and not single_segment):
        return None
    start = 5 if single_segment else 6  # otherwise a byte for the window comes first
    size = int.from_bytes(head[start : start + width], "little")
    return size + 256 if width == 2 else size


def _v3_codec(codecs: Sequence[object]) -> Codec | None:
    serializer, *rest = codecs
    if type(serializer) is not BytesCodec:
        return None
    if getattr(serializer.endian, "value", serializer.endian) not in (sys.byteorder, None):
        return None
    kinds = [type(codec) for codec in rest]
    checksum = kinds[-1:] == [Crc32cCodec]
    kinds = kinds[:-1] if checksum else kinds
    if len(kinds) > 1 or (kinds and kinds[0] not in _DECOMPRESSORS):
        return None
    return Codec(_DECOMPRESSORS[kinds[0]]() if kinds else None, checksum)


class Codecs(NamedTuple):
    chunk: Codec
    shard_index: Codec | None = None


def codecs_of(array: zarr.Array) -> Codecs | None:
    """The codecs of the array, or None if Zarr must do the decoding."""
    metadata = array.metadata
    regular = all(isinstance(length, int) and length for length in object_lengths(array))
    if array.dtype.kind not in "iufc" or not array.dtype.isnative or not array.ndim or not regular:
        return None
    if metadata.zarr_format == 2:
        known = metadata.compressor is None or type(metadata.compressor) in _V2_DECOMPRESSORS
        plain = known and metadata.order == "C" and not metadata.filters
        return Codecs(Codec(metadata.compressor, False)) if plain else None
    shards, *others = metadata.codecs
    if others or type(shards) is not ShardingCodec:
        codec = _v3_codec(metadata.codecs)
        return Codecs(codec) if codec else None
    codec = _v3_codec(shards.codecs)
    index_codec = _v3_codec(shards.index_codecs)
    at_end = getattr(shards.index_location, "value", shards.index_location) == "end"
    return Codecs(codec, index_codec) if codec and index_codec and at_end and not index_codec.decompressor else None
