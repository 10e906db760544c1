"""Array types and constants that every layer shares."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import is_dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

DataFrame: TypeAlias = "pd.DataFrame"
Index: TypeAlias = "pd.Index"
"""Both are named without importing pandas, which is slow."""

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

Shape: TypeAlias = tuple[int, ...]
Block: TypeAlias = NDArray[Any]
"""Two-dimensional data in the dtype it was stored in. It may be the caller's: never write to it."""

Record: TypeAlias = dict[str, Any]
"""Named arrays, plain values and further records: what checkpoints and saved files hold."""

Item = TypeVar("Item")

EPS = float(np.finfo(np.float64).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)

TOLERANCE = 1e-6
"""The relative error above which a fit is redone more exactly, or comes with a warning."""


def spans(stop: int, length: int, start: int = 0) -> list[slice]:
    """Cut `range(start, stop)` into consecutive slices of `length`; the last may be shorter."""
    return [slice(first, min(first + length, stop)) for first in range(start, stop, length)]


def span_length(span: slice) -> int:
    return int(span.stop - span.start)


def shifted(span: slice, offset: int) -> slice:
    return slice(span.start + offset, span.stop + offset)


def round_up(count: int, multiple: int) -> int:
    return (count + multiple - 1) // multiple * multiple


def whole_chunks(length: int, chunk: int) -> int:
    """The longest run of whole chunks within `length`, or else one chunk."""
    return max(chunk, length // chunk * chunk)


def reciprocal(values: Floats) -> Floats:
    """1 / values, and 0 where a value is 0."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values != 0)


def padded(arrays: Sequence[Floats]) -> Floats:
    """Stack arrays whose last axes differ in length, filling out the shorter with NaN."""
    stacked = np.full((len(arrays), *np.max([array.shape for array in arrays], axis=0)), np.nan)
    for target, array in zip(stacked, arrays, strict=True):
        target[tuple(map(slice, array.shape))] = array
    return stacked


def even_spans(stop: int, most: int) -> list[slice]:
    """Like `spans`, but without a short one at the end."""
    if stop == 0:
        return []
    count = math.ceil(stop / most)
    return spans(stop, math.ceil(stop / count))


def split_evenly(items: Sequence[Item], count: int) -> list[Sequence[Item]]:
    """At most `count` consecutive runs, none empty, whose lengths differ by at most 1."""
    count = min(count, len(items))
    size = len(items)
    return [items[size * index // count : size * (index + 1) // count] for index in range(count)]


def bytes_in(*values: object) -> int:
    """The size of all the arrays in some dataclasses or containers. Views of one count once."""
    owners = {}
    for array in _arrays_in(values):
        owner = array.base if isinstance(array.base, np.ndarray) else array
        owners[id(owner)] = owner.nbytes
    return sum(owners.values())


def _arrays_in(values: Iterable[object]) -> Iterator[Block]:
    for value in values:
        if isinstance(value, np.ndarray):
            yield value
        elif isinstance(value, dict):
            yield from _arrays_in(value.values())
        elif isinstance(value, list | tuple):
            yield from _arrays_in(value)
        elif is_dataclass(value):
            yield from _arrays_in(vars(value).values())


def joined(blocks: Iterable[Floats], length: int) -> Floats:
    """`numpy.concatenate` to this `length`, without holding all the blocks as well."""
    whole, start = np.empty(0), 0
    for block in blocks:
        if start == 0:
            whole = np.empty((length, *block.shape[1:]))
        whole[start : start + len(block)] = block
        start += len(block)
    return whole


def scattered(length: int, parts: Iterable[tuple[slice | Indices, NDArray[Any]]]) -> NDArray[Any]:
    """One array of this `length`, from parts that each give its values at some ascending positions.

    A part that has all the positions is returned as it is, since it may be too large to copy.
    """
    whole = None
    for positions, values in parts:
        if len(values) == length:
            whole = values
            continue
        if whole is None:
            whole = np.empty((length, *values.shape[1:]), values.dtype)
        whole[positions] = values
    assert whole is not None, "there must be a part"
    return whole


def restoring_order(positions: Iterable[Indices]) -> Indices:
    """The index that puts parts back in order, once those from these `positions` are joined."""
    return np.argsort(np.concatenate(list(positions)))


def regrouped(blocks: Iterable[Block], length: int) -> Iterator[Block]:
    """Yield the same lines `length` at a time, so that no chunk of a store is written twice."""
    held: list[Block] = []
    for block in blocks:
        while len(block):
            room = length - sum(map(len, held))
            held.append(block[:room])
            if len(block) >= room:
                yield np.concatenate(held)
                held = []
            block = block[room:]
    if held:
        yield np.concatenate(held)


def in_step(blocks: Iterable[Floats], others: Iterable[Floats]) -> Iterator[tuple[Floats, Floats]]:
    """Yield each block with the same lines of `others`, which are cut in other places."""
    remaining, held = iter(others), list[Floats]()
    for block in blocks:
        while sum(map(len, held)) < len(block):
            held.append(next(remaining))
        lines = np.concatenate(held) if len(held) > 1 else held[0]
        yield block, lines[: len(block)]
        held = [lines[len(block) :]]
    next(remaining, None)  # lets a pass finish


def sums_by_group(values: Floats, groups: Indices) -> Floats:
    """The sum of the rows of `values` in each of the groups, which are numbered from 0."""
    sums = np.zeros((int(groups.max(initial=-1)) + 1, values.shape[1]))
    np.add.at(sums, groups, values)
    return sums
