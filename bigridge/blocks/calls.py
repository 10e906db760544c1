"""Genotype calls, which are stored as int8 and read as numbers."""

import numpy as np

from bigridge.arrays import Block
from bigridge.blocks.source import MISSING_CALL, Address, Key, Source
from bigridge.blocks.views import SameShape


class Calls(SameShape):
    """int8 genotypes. A block with a missing call is read as float32, with NaN."""

    def __init__(self, source: Source) -> None:
        super().__init__(source, np.dtype("f4"))
        self.read_copies = 2

    def _read(self, key: Key) -> Block:
        block = self.parts[0].read(*key)
        return as_dosages(block) if block.min(initial=0) == MISSING_CALL else block

    def calls(self) -> Source:
        return self.parts[0]

    def address(self) -> Address | None:
        inner = self.parts[0].address()
        return inner and {"calls": inner}


def as_dosages(calls: Block) -> Block:
    """float32, with NaN for a missing call."""
    dosages = calls.astype("f4")
    np.copyto(dosages, np.nan, where=calls == MISSING_CALL)
    return dosages


def as_calls(whole_dosages: Block) -> Block:
    """int8, with `MISSING_CALL` for NaN."""
    return np.fmax(whole_dosages, MISSING_CALL).astype("i1")
