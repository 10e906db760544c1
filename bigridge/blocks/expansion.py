"""Further columns that are computed from a source's own, a block at a time."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Block, shifted, span_length
from bigridge.blocks.names import LazyNames, NumberedNames
from bigridge.blocks.source import COLUMNS, ROWS, Address, Key, Source, overlaps
from bigridge.blocks.views import View


@dataclass(frozen=True)
class Terms:
    """x, x², ... up to `powers`; xᵢxⱼ for i < j, then xᵢxⱼxₖ and so on; ‖x - knot‖³ for each knot.

    Attributes:
        products: The most factors in a product, if that is over 2; or else whether there are pairs.
    """

    powers: int = 1
    products: bool | int = False
    knots: Sequence[Sequence[float]] = ()

    def orders(self, p: int) -> range:
        """The numbers of factors in the products of p columns."""
        most = 2 if self.products is True else int(self.products)
        return range(2, min(most, p) + 1)

    def n_products(self, p: int, most: float = math.inf) -> int:
        """How many products p columns have. The count stops once it is past `most`."""
        count = 0
        for order in self.orders(p):
            if (count := count + math.comb(p, order)) > most:
                break
        return count


class TermNames(LazyNames):
    """Those of the `terms` of some `columns`, in sections.

    A section is one power of all columns; the product of some leading columns times each column
    after them; or the splines.

    Attributes:
        columns: The names before the expansion.
        leaders: For each section of products, its leading columns.
        edges: Where each section starts, and where the last one ends.
    """

    def __init__(self, columns: Sequence[str], terms: Terms) -> None:
        self.columns, self._powers, p = columns, terms.powers, len(columns)
        self.leaders: list[tuple[int, ...]] = []
        for order in terms.orders(p):
            self.leaders += itertools.combinations(range(p - 1), order - 1)
        sizes = [p] * terms.powers + [p - 1 - leaders[-1] for leaders in self.leaders]
        self.edges: list[int] = np.cumsum([0, *sizes, len(terms.knots)]).tolist()

    def __len__(self) -> int:
        return self.edges[-1]

    def between(self, start: int, stop: int) -> Iterator[str]:
        columns = self.columns
        for section, part in overlaps(self.edges, slice(start, stop)):
            if section < self._powers:
                power = f"^{section + 1}" if section else ""
                yield from (name + power for name in columns[part])
            elif section < len(self.edges) - 2:
                leaders = self.leaders[section - self._powers]
                leading = "".join(f"{columns[each]}*" for each in leaders)
                yield from (leading + name for name in columns[shifted(part, leaders[-1] + 1)])
            else:
                yield from (f"knot{index}" for index in range(part.start, part.stop))


class Expansion(View):
    def __init__(self, source: Source, terms: Terms) -> None:
        n, p = source.shape
        names = TermNames(source.column_names or NumberedNames(p), terms)
        self._leaders, self._edges = names.leaders, names.edges
        super().__init__([source], (n, self._edges[-1]), np.dtype(float), source.chunks)
        self._terms, self.holds_integers = terms, False
        self.column_names = names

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
                leaders = self._leaders[section - powers]
                leading = whole[:, leaders].prod(axis=1, keepdims=True)
                np.multiply(leading, whole[:, leaders[-1] + 1 :][:, part], out=target)
            else:
                from scipy.spatial.distance import cdist

                target[:] = cdist(whole, self._terms.knots[part]) ** 3
        return block

    def cut(self, axis: int, length: int) -> list[slice]:
        return self.parts[0].cut(axis, length) if axis == ROWS else super().cut(axis, length)

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        p = self.parts[0].shape[COLUMNS]
        read = p if self._terms.products or self._terms.knots else min(p, n_columns)
        factors = max(self._terms.orders(p), default=0)
        computed = 8 * n_rows * (read + n_columns + factors + 2 * len(self._terms.knots))
        return self.parts[0].read_bytes(n_rows, read) + computed

    def describe_cell(self, row: int, column: int) -> str:
        if column < self._terms.powers * (p := self.parts[0].shape[COLUMNS]):
            return self.parts[0].describe_cell(row, column % p)
        return super().describe_cell(row, column)

    def address(self) -> Address | None:
        inner = self.parts[0].address()
        return inner and {"expand": inner, "terms": vars(self._terms)}
