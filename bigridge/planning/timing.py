"""About how long the parts of a job take, in seconds of one core. They are only rough.

The rates are those of the benchmarks. Slow storage is not allowed for.
"""

import math
from typing import NamedTuple

from bigridge.blocks.source import Source
from bigridge.engine.resources import Resources
from bigridge.engine.tiles import gram_form, is_sure_to_pack, product_form
from bigridge.thresholds import thresholds

_FLOPS = 30e9
_DECODED_BYTES, _STREAMED_BYTES = 600e6, 4e9
_SPARSE_GRAM_TERM = 15e-9
_DENSE_CELL, _DENSE_TERM = 1e-9, 0.1e-9  # of a product: for each cell, and for each vector too
_PACKED_GRAM_SPEED_UP, _PACKED_PRODUCT_SPEED_UP = 6, 4
_SPARSE_TERM = 7e-9
_RECURRENCE_TERM = 60e-9
_LANCZOS_SWEEPS = 100


class CoreSeconds(NamedTuple):
    in_passes: float
    in_caller: float

    def on(self, local: Resources, resources: Resources) -> float:
        """The seconds on the clock."""
        cores = resources.threads * resources.processes
        return self.in_passes / cores + self.in_caller / local.threads


def reading(x: Source) -> float:
    size = x.sparse_bytes(*x.shape) if x.is_sparse else math.prod(x.shape) * x.dtype.itemsize
    if (calls := x.calls()) and calls.is_packed:
        return math.prod(x.shape) / _STREAMED_BYTES / 2
    return size / (_STREAMED_BYTES if x.is_at_hand or x.calls() else _DECODED_BYTES)


def gram(x: Source, order: int, method: str) -> float:
    """The seconds of the pass's products."""
    terms = math.prod(x.shape) * order
    if method == "tsqr":
        return 3 * terms / _FLOPS
    if (form := gram_form(x)) == "sparse":
        return terms * x.density**2 * _SPARSE_GRAM_TERM
    return terms / _FLOPS / (_PACKED_GRAM_SPEED_UP if is_sure_to_pack(x, form) else 1)


def solve(order: int, method: str) -> float:
    """The seconds of one fit from the matrix."""
    if method == "gram" and order >= thresholds.large_order:
        return order**3 / _FLOPS + _LANCZOS_SWEEPS * 4 * order**2 / _STREAMED_BYTES
    return (20 if method == "tsqr" else 5) * order**3 / _FLOPS


def products(x: Source, count: int) -> float:
    """The seconds of a pass that multiplies `count` vectors by X and by its transpose."""
    cells = math.prod(x.shape)
    if x.is_sparse:
        return (cells * x.density + sum(x.shape)) * count * _SPARSE_TERM
    speed_up = _PACKED_PRODUCT_SPEED_UP if is_sure_to_pack(x, product_form(x)) else 1
    return cells * (_DENSE_CELL + count * _DENSE_TERM) / speed_up


def recurrences(order: int, count: int) -> float:
    """The seconds of what is done with `count` vectors between two passes."""
    return order * count * _RECURRENCE_TERM


def roughly(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1)):
        if seconds >= 2 * size:
            return f"about {float(f'{seconds / size:.2g}'):,.0f} {unit}"
    return "a second or so"
