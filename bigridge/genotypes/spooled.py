"""Panels that can only be read from start to end, and so are parsed once into a spool."""

import weakref
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from bigridge.arrays import Block, Record
from bigridge.blocks.calls import as_calls
from bigridge.blocks.source import Source
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.table import MatrixTable
from bigridge.genotypes.calls import as_numbers, panel_address
from bigridge.storage.locations import Location
from bigridge.storage.spool import Spool, SpoolSource, StoredBlock

_in_use: weakref.WeakKeyDictionary[Source, tuple[object, Record]] = weakref.WeakKeyDictionary()


def store_genotypes(spool: Spool, block: Block) -> StoredBlock:
    """Store (samples, variants). Dosages that are all whole become calls, at a byte each."""
    are_whole = block.dtype.kind == "f" and not (np.abs(block - np.rint(block)) > 0).any()
    return spool.write(as_calls(block) if are_whole else block)


def spooled_genotypes(
    spool: Spool,
    blocks: Sequence[StoredBlock],
    axis: int,
    origin: Location,
    names: Sequence[str],
    hard_calls: bool = False,
) -> Source:
    """The blocks, end to end along `axis`, as a matrix that is found again at its `origin`."""
    source = SpoolSource(spool, blocks, axis)
    source.column_names, source.paths = names, [Path(origin.container)]
    source._address = panel_address(str(origin), hard_calls)
    return as_numbers(source)


def parsed_once(
    origin: Location, hard_calls: bool, parse: Callable[[], AnnotatedTable]
) -> AnnotatedTable:
    """What an earlier call gave, if its matrix is still in use and its file is as it was."""
    status = Path(origin.container).stat()
    key = origin, hard_calls, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    for matrix, (earlier, rest) in list(_in_use.items()):
        if earlier == key:
            return AnnotatedTable(MatrixTable(matrix), **rest)
    panel = parse()
    rest = {name: value for name, value in vars(panel).items() if name != "table"}
    _in_use[panel.matrix()] = key, rest
    return panel
