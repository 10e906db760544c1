"""Further columns that are computed from a source's own, a block at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigridge.arrays import span_length
from bigridge.blocks.source import COLUMNS, ROWS, Address, Source, overlaps
from bigridge.blocks.views import View


@dataclass(frozen=True)
class Terms:
    """x, x², ... up to `powers`; then xᵢxⱼ for i < j; then ‖x - knot‖³ for each knot."""

    powers: int = 1
    products: bool = False
    knots: Sequence[Sequence[float]] = ()


class Expansion(View):
    def __init__(self, source: Source, terms: Terms) -> None:
        self.parts, self._terms = [source], terms
        p = source.shape[COLUMNS]
        # A section is one power of all columns, one column times those after it, or the splines.
        sizes = [p] * terms.powers + list(range(p - 1, 0, -1)) * terms.products + [len(terms.knots)]
        self._edges = np.cumsum([0, *sizes]).tolist()
        super().__init__(
            source.label, (source.shape[ROWS], self._edges[-1]), np.dtype(float), source.chunks
        )
        names = source.column_names or [f"x{column}" for column in range(p)]
        self.column_names = (
            *(
                name + f"^{power}" * (power > 1)
                for power in range(1, terms.powers + 1)
                for name in names
            ),
            *(
                f"{first}*{second}"
                for at, first in enumerate(names * terms.products)
                for second in names[at + 1 :]
            ),
            *(f"knot{index}" for index in range(len(terms.knots))),
        )

    @property
    def holds_integers(self) -> bool:
        return False

    def _read(self, key: tuple[slice, ...]) -> Any:
        rows, columns = key
        source, powers, p = self.parts[0], self._terms.powers, self.parts[0].shape[COLUMNS]
        sections = list(overlaps(self._edges, columns))
        only_powers = columns.stop <= powers * p and span_length(columns) < p
        whole = None if only_powers else source.read(rows).astype(float)
        block, start = np.empty((span_length(rows), span_length(columns))), 0
        for section, part in sections:
            target = block[:, start : (start := start + span_length(part))]
            if whole is None or section < powers:
                target[:] = x = source.read(rows, part) if whole is None else whole[:, part]
                for _ in range(section):
                    target *= x
            elif section < len(self._edges) - 2:
                first = section - powers
                np.multiply(whole[:, first, None], whole[:, first + 1 :][:, part], out=target)
            else:
                from scipy.spatial.distance import cdist

                target[:] = cdist(whole, self._terms.knots[part]) ** 3
        return block

    def cut(self, axis: int, length: int) -> list[slice]:
        return self.parts[0].cut(axis, length) if axis == ROWS else super().cut(axis, length)

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        p = self.parts[0].shape[COLUMNS]
        read = p if self._terms.products or self._terms.knots else min(p, n_columns)
        return self.parts[0].read_bytes(n_rows, read) + 8 * n_rows * (
            read + n_columns + 2 * len(self._terms.knots)
        )

    def describe_cell(self, row: int, column: int) -> str:
        if column < self._terms.powers * (p := self.parts[0].shape[COLUMNS]):
            return self.parts[0].describe_cell(row, column % p)
        return super().describe_cell(row, column)

    def address(self) -> Address | None:
        inner = self.parts[0].address()
        return inner and {"expand": inner, "terms": vars(self._terms)}
