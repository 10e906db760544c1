"""Which cells a virtual dataset takes from each of its sources, and where it puts them."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import h5py

Slab: TypeAlias = tuple[tuple[int, ...], ...]
"""A regular selection: its start, stride, count and block along each axis."""


class Mapping(NamedTuple):
    """`taken` from the source (None for all of it) goes to `placed`."""

    file: str
    name: str
    taken: list[Slab] | None
    placed: list[Slab]


def mappings_of(dataset: h5py.Dataset) -> Iterator[Mapping]:
    """A name with %b in it stands for a source for each block of an unlimited selection."""
    properties, shape = dataset.id.get_create_plist(), dataset.shape
    for index in range(properties.get_virtual_count()):
        names = properties.get_virtual_filename(index), properties.get_virtual_dsetname(index)
        placed = _slabs(properties.get_virtual_vspace(index))
        if placed == []:
            continue
        taken = _slabs(properties.get_virtual_srcspace(index))
        ones = (1,) * len(shape)
        blocks: list[list[Slab]] = [placed or [((0,) * len(shape), ones, ones, shape)]]
        if "%b" in "".join(names).replace("%%", ""):
            start, stride, count, block = blocks[0][0]
            axis = count.index(h5py.h5s.UNLIMITED)
            blocks = [
                [(_with(start, axis, at), stride, _with(count, axis, 1), block)]
                for at in range(start[axis], shape[axis], stride[axis])
            ]
        for number, slabs in enumerate(blocks):
            yield Mapping(_numbered(names[0], number), _numbered(names[1], number), taken, slabs)


def _with(sizes: tuple[int, ...], axis: int, size: int) -> tuple[int, ...]:
    return (*sizes[:axis], size, *sizes[axis + 1 :])


def _numbered(name: str, number: int) -> str:
    return re.sub("%[%b]", lambda found: "%" if found[0] == "%%" else str(number), name)


def _slabs(space: h5py.h5s.SpaceID) -> list[Slab] | None:
    """None if all is selected."""
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return None if space.get_select_type() == h5py.h5s.SEL_ALL else []
    if space.is_regular_hyperslab():
        return [space.get_regular_hyperslab()]
    corners = space.get_select_hyper_blocklist()
    ones = (1,) * corners.shape[-1]
    return [(tuple(low), ones, ones, tuple(high - low + 1)) for low, high in corners]


def count_cells(slabs: list[Slab], shape: tuple[int, ...]) -> int:
    """How many cells of an array of this shape are selected."""
    if not shape or not math.prod(shape):
        return math.prod(shape)
    space = h5py.h5s.create_simple(shape)
    space.select_none()
    for start, stride, count, block in slabs:  # a count or a block may be unlimited
        most = (size // step + 1 for size, step in zip(shape, stride, strict=True))
        count, block = tuple(map(min, count, most)), tuple(map(min, block, shape))
        space.select_hyperslab(start, count, stride, block, h5py.h5s.SELECT_OR)
    space.select_hyperslab((0,) * len(shape), shape, op=h5py.h5s.SELECT_AND)
    return int(space.get_select_npoints())
