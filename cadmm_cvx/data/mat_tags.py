"""A check of a mat file's structure. scipy trusts it, and crashes Python on a wrong tag."""

import math
import struct
import zlib

# The numbers of the MAT-File Format, level 5.
_HEADER_BYTES, _TAG_BYTES, _FLAGS_BYTES, _INDEX_BYTES = 128, 8, 16, 4
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHARACTERS, _SPARSE, _NUMERIC, _SHAPED = 4, 5, range(6, 16), range(1, 16)
_COMPLEX_FLAG = 0x800
_MAX_DIMENSIONS = 32  # scipy refuses more


def check_tags(content: bytes, max_bytes: int) -> None:
    """Raise ValueError unless each array of a level 5 file has the parts that its class needs."""
    order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    view, at = memoryview(content), _HEADER_BYTES
    while at < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        variable = view[at : at + _TAG_BYTES + size]
        at += len(variable)
        if kind == _COMPRESSED:
            variable = memoryview(zlib.decompressobj().decompress(variable[_TAG_BYTES:], max_bytes))
        _check_variable(variable, order)


def _check_variable(content: memoryview, order: str) -> None:
    """Go through the tags in scipy's way: in a row, whatever size a nested array claims."""
    at = owed = 0
    while at + _TAG_BYTES <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        at += _TAG_BYTES
        if kind >> 16:  # a small element holds its size and its data in the tag
            kind, size = kind & 0xFFFF, 0
        if kind in _DATA_TYPES:
            at += size + -size % _TAG_BYTES
            owed = max(owed - 1, 0)
        elif kind != _MATRIX or owed:
            raise ValueError(f"a part of an array has the type {kind}")
        elif size:
            (flags,) = struct.unpack_from(f"{order}I", content, at + _TAG_BYTES)
            at += _FLAGS_BYTES
            owed = _parts(flags)
            if flags & 0xFF in _SHAPED:
                _check_shape(content, at, order, is_sparse=flags & 0xFF == _SPARSE)
    if owed or at > len(content):
        raise ValueError("an array is cut short")


def _check_shape(content: memoryview, at: int, order: str, is_sparse: bool) -> None:
    """scipy makes room for every entry before it finds that they are not there."""
    kind, size = struct.unpack_from(f"{order}II", content, at)
    size, at = (kind >> 16, at + _TAG_BYTES // 2) if kind >> 16 else (size, at + _TAG_BYTES)
    count = min(size // _INDEX_BYTES, _MAX_DIMENSIONS)
    shape = struct.unpack_from(f"{order}{count}I", content, at)
    if not shape or (not is_sparse and math.prod(shape) > len(content)):
        raise ValueError(f"an array cannot have the shape {shape}")


def _parts(flags: int) -> int:
    """How many elements follow the flags: the shape, the name, any indices, and the values."""
    kind, values = flags & 0xFF, 2 if flags & _COMPLEX_FLAG else 1
    if kind in _NUMERIC:
        return 2 + values
    return {_CHARACTERS: 3, _SPARSE: 4 + values}.get(kind, 0)
