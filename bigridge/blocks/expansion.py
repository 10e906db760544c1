"""Further columns that are computed from a source's own, a block at a time."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bigridge.arrays import Block, span_length
from bigridge.blocks.source import COLUMNS, ROWS, Address, Key, Source, overlaps
from bigridge.blocks.views import View


@dataclass(frozen=True)
class Terms:
    """x, x², ... up to `powers`; then xᵢxⱼ for i < j; then ‖x - knot‖³ for each knot."""

    powers: int = 1
    products: bool = False
    knots: Sequence[Sequence[float]] = ()

    def names(self, columns: Sequence[str]) -> tuple[str, ...]:
        names = list(columns)
        for power in range(2, self.powers + 1):
            names += (f"{name}^{power}" for name in columns)
        if self.products:
            names += (f"{first}*{second}" for first, second in itertools.combinations(columns, 2))
        return (*names, *(f"knot{index}" for index in range(len(self.knots))))


class Expansion(View):
    def __init__(self, source: Source, terms: Terms) -> None:
        n, p = source.shape
        # A section is one power of all columns, one column times those after it, or the splines.
        sizes = [p] * terms.powers
        if terms.products:
            sizes += range(p - 1, 0, -1)
        self._edges = np.cumsum([0, *sizes, len(terms.knots)]).tolist()
        super().__init__([source], (n, self._edges[-1]), np.dtype(float), source.chunks)
        self._terms, self.holds_integers = terms, False
        self.column_names = terms.names(source.column_names or [f"x{at}" for at in range(p)])

    def _read(self, key: Key) -> Block:
        rows, columns = key
        source, powers, p = self.parts[0], self._terms.powers, self.parts[0].shape[COLUMNS]
        only_powers = columns.stop <= powers * p and span_length(columns) < p
        whole = None if only_powers else source.read(rows).astype(float)
        block, start = np.empty((span_length(rows), span_length(columns))), 0
        for section, part in overlaps(self._edges, columns):
            target = block[:, start : start + span_length(part)]
            start += span_length(part)
            if whole is None or section < powers:
                x = source.read(rows, part) if whole is None else whole[:, part]
                target[:] = x
                for _ in range(section):
                    target *= x
            elif section < len(self._edges) - 2:
                first = section - powers
                np.multiply(whole[:, first, None], whole[:, first + 1 :][:, part], out=target)
            else:
                target[:] = cdist(whole, self._terms.knots[part]) ** 3
        return block

    def cut(self, axis: int, length: int) -> list[slice]:
        return self.parts[0].cut(axis, length) if axis == ROWS else super().cut(axis, length)

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        p = self.parts[0].shape[COLUMNS]
        read = p if self._terms.products or self._terms.knots else min(p, n_columns)
        computed = 8 * n_rows * (read + n_columns + 2 * len(self._terms.knots))
        return self.parts[0].read_bytes(n_rows, read) + computed

    def describe_cell(self, row: int, column: int) -> str:
        if column < self._terms.powers * (p := self.parts[0].shape[COLUMNS]):
            return self.parts[0].describe_cell(row, column % p)
        return super().describe_cell(row, column)

    def address(self) -> Address | None:
        inner = self.parts[0].address()
        return inner and {"expand": inner, "terms": vars(self._terms)}
