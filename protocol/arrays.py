"""Arrays as msgpack extensions: the number of axes, their lengths, then the raw entries."""

import math
import struct
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from coopt.protocol import limits
from coopt.protocol.limits import Malformed

_DTYPES: dict[int, np.dtype[Any]] = {1: np.dtype("<f8"), 2: np.dtype("<i8"), 3: np.dtype("?")}
_CODES = {"f": 1, "i": 2, "u": 2, "b": 3}
_HEADERS = [struct.Struct(f"<B{axes}I") for axes in range(limits.DIMENSIONS + 1)]


def pack_array(array: NDArray[Any]) -> object:
    if array.dtype.kind not in _CODES or array.ndim > limits.DIMENSIONS:
        raise Malformed(f"an array of {array.dtype} with {array.ndim} axes cannot be sent")
    code = _CODES[array.dtype.kind]
    entries = np.ascontiguousarray(array, _DTYPES[code])
    header = _HEADERS[array.ndim].pack(array.ndim, *array.shape)
    return msgpack.ExtType._make((code, b"".join((header, entries.data))))  # with no checks


def unpack_array(code: int, raw: bytes) -> NDArray[Any]:
    try:
        header, dtype = _HEADERS[raw[0]], _DTYPES[code]
        shape = header.unpack_from(raw)[1:]
    except (LookupError, struct.error):
        if code not in _DTYPES:
            raise Malformed(f"extension type {code} is unknown") from None
        raise Malformed(f"an array has no shape, or more than {limits.DIMENSIONS} axes") from None
    size = math.prod(shape)
    if size * dtype.itemsize != len(raw) - header.size:
        raise Malformed(f"an array of shape {shape} comes with {len(raw) - header.size} bytes")
    if not size and math.prod(filter(None, shape)) > limits.MESSAGE_BYTES:
        raise Malformed(f"an empty array has the shape {shape}")
    if dtype.kind == "b":
        return np.frombuffer(raw, np.uint8, offset=header.size).astype(bool).reshape(shape)
    return np.ndarray(shape, dtype, raw, header.size).copy()
