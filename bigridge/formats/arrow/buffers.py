"""Move plain values between NumPy or Python and Arrow, through Arrow's buffers.

`pa.array`, `pa.scalar` and `to_numpy` import pandas, to see whether the values are its own; and so
does a compute function that is passed anything but Arrow's objects. That import takes longer than
the fit of a small file, so the code that reads text, ids and categories converts with these.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from bigridge.arrays import Block, Mask

if TYPE_CHECKING:
    import pyarrow as pa


def from_numpy(values: Block, missing: Mask | None = None) -> pa.Array:
    """A vector of numbers or bools, with null where it is `missing`."""
    import pyarrow as pa

    data = _bits(values) if values.dtype == bool else pa.py_buffer(np.ascontiguousarray(values))
    present = None if missing is None else _bits(~missing)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [present, data])


def to_numpy(values: pa.Array | pa.ChunkedArray, dtype: DTypeLike, null: float = 0) -> Block:
    """Numbers or bools, with `null` where they are missing. It may be a view: never write to it."""
    import pyarrow as pa

    dtype = np.dtype(dtype)
    if len(values) == 0:
        return np.empty(0, dtype)
    if isinstance(values, pa.ChunkedArray):
        return np.concatenate([to_numpy(chunk, dtype, null) for chunk in values.chunks])
    if values.type != (wanted := pa.from_numpy_dtype(dtype)):
        values = values.cast(wanted)
    if values.null_count:
        values = values.fill_null(from_numpy(np.array([null], dtype))[0])
    data, stop = values.buffers()[1], values.offset + len(values)
    if dtype.kind != "b":
        return np.frombuffer(data, dtype, stop)[values.offset :]
    bits = np.unpackbits(np.frombuffer(data, np.uint8), count=stop, bitorder="little")
    return bits[values.offset :].view(bool)


def where(values: pa.Array | pa.ChunkedArray, kept: Mask) -> pa.Array | pa.ChunkedArray:
    return values.filter(from_numpy(kept))


def strings(words: Sequence[str | None]) -> pa.Array:
    """At most 2 GiB of text, with null for None."""
    import pyarrow as pa

    present = None
    if None in words:
        present = _bits(np.array([word is not None for word in words]))
    filled = [word or "" for word in words]
    text = "".join(filled)
    sizes = map(len, filled) if text.isascii() else (len(word.encode()) for word in filled)
    edges = np.append(0, np.fromiter(sizes, np.int64, len(filled)).cumsum())
    buffers = [present, pa.py_buffer(edges), pa.py_buffer(text.encode())]
    # The cast refuses text that is too long for the offsets of a plain string array.
    return pa.Array.from_buffers(pa.large_string(), len(words), buffers).cast(pa.string())


def string(word: str | None) -> pa.Scalar:
    return strings([word])[0]


def _bits(flags: Mask) -> pa.Buffer:
    import pyarrow as pa

    return pa.py_buffer(np.packbits(flags, bitorder="little"))
