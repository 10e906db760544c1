"""The coefficients as a table, with the measures by which they are selected."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bigridge.arrays import Block, DataFrame, Floats, reciprocal, shifted, spans
from bigridge.blocks.names import name_index, name_index_bytes
from bigridge.engine.allocator import release_freed
from bigridge.results.cohort_fit import CohortFit
from bigridge.routes.reduction import Reduction
from bigridge.saving.output import data_frame
from bigridge.spectrum.marginals import Marginals

HDBRR_C = 100.0

_GRADES = ("none", "weak", "positive", "strong", "very strong")  # Kass and Raftery (1995)
_GRADE_EDGES = (0, 2, 6, 10)
_N_MEASURES = 6
_BLOCK_ROWS = 2**12
_BLOCK_BYTES = 1000 * _BLOCK_ROWS  # with the text that it becomes
_ROW_BYTES, _HDBRR_BYTES, _ALLELE_BYTES, _CODE_BYTES = 65, 9, 24, 16


class CoefficientTable:
    """A row for each response and column of X. HDBRR's columns are there if its `hdbrr_c` is."""

    def __init__(self, fits: Sequence[CohortFit], level: float, hdbrr_c: float | None) -> None:
        self._fits, self._level, self._hdbrr_c = fits, level, hdbrr_c
        self._reduction, self._layout = fits[0].reduction, fits[0].reduction.layout
        schema = self._reduction.schema
        self._alleles = None if schema.terms else schema.counted_alleles

    def whole(self) -> DataFrame:
        import pandas as pd

        layout, p = self._layout, self._layout.n_columns
        remedy = ", or write it block by block, with table(out=...)"
        job = f"A table of {p * layout.n_responses:,} coefficients"
        compact = self._whole_bytes(False) > self._reduction.resources(portable=False).limit
        self._reduction.require_room(job, self._whole_bytes(compact), remedy)
        blocks = self._values()
        first = next(blocks)  # any passes are made now, before the table takes its room
        index = name_index(layout.column_labels(), compact)
        if not layout.single_response:
            levels = [layout.response_labels(), index]
            index = pd.MultiIndex.from_product(levels, names=["response", "name"])
        if compact:
            release_freed()  # every byte counts
        columns = {name: np.empty(len(index), block.dtype) for name, block in first[-1].items()}
        for response, span, values in itertools.chain([first], blocks):
            for name, block in values.items():
                columns[name][shifted(span, response * p)] = block
        table = _frame(columns, self._alleles and self._alleles * layout.n_responses)
        table.index = index
        return table

    def blocks(self) -> Iterator[DataFrame]:
        """The same in consecutive parts, with the index as their first columns."""
        self._reduction.require_room("The table of coefficients", self._working_bytes())
        names, responses = self._layout.column_labels(), self._layout.response_labels()
        for response, span, values in self._values():
            table = _frame(values, self._alleles and self._alleles[span])
            table.insert(0, "name", names[span])
            if not self._layout.single_response:
                table.insert(0, "response", responses[response])
            yield table

    def _values(self) -> Iterator[tuple[int, slice, dict[str, Block]]]:
        """In the table's order: a response's position in y, some columns of X, and their rows."""
        measure = partial(_measures, self._level)
        places = []
        for fit in self._fits:
            _ = fit.coef, fit.coef_se  # their passes come first, while there is most room
            mapped = fit.map_marginals(measure, _N_MEASURES) if fit.needs_scores else None
            places += [(fit, index, mapped) for index in range(len(fit.posteriors))]
        for response, place in enumerate(self._reduction.order):
            fit, index, mapped = places[place]
            for span in spans(self._layout.n_columns, _BLOCK_ROWS):
                if mapped is None:
                    values = _columns(fit, index, span, measure(fit.students(index, span)))
                else:
                    values = _columns(fit, index, span, mapped[span, index])
                if self._hdbrr_c:
                    values |= _hdbrr_columns(fit, index, span, self._hdbrr_c)
                yield response, span, values

    def _working_bytes(self) -> int:
        mapped = sum(len(fit.posteriors) for fit in self._fits if fit.needs_scores)
        return _BLOCK_BYTES + 8 * _N_MEASURES * self._layout.n_columns * mapped

    def _whole_bytes(self, compact: bool) -> int:
        layout = self._layout
        row = _ROW_BYTES + _HDBRR_BYTES * bool(self._hdbrr_c) + _ALLELE_BYTES * bool(self._alleles)
        names = name_index_bytes(layout.column_labels(), compact)
        if not layout.single_response:  # a MultiIndex sorts the names, and gives each row codes
            row, names = row + _CODE_BYTES, 6 * names
        return row * layout.n_columns * layout.n_responses + names + self._working_bytes()


def plain_table(reduction: Reduction, names: Sequence[str], **columns: Floats) -> DataFrame:
    """For a model that has only a few numbers for each column of X."""
    needed = 8 * len(columns) * len(names) + name_index_bytes(names)
    reduction.require_room(f"A table of {len(names):,} coefficients", needed)
    return data_frame(columns, name_index(names))


def _frame(values: dict[str, Block], alleles: Sequence[str] | None) -> DataFrame:
    import pandas as pd

    grades = pd.Categorical.from_codes(values["evidence"], _GRADES, ordered=True)
    table = pd.DataFrame(values | {"evidence": grades}, copy=False)
    if alleles:
        table.insert(0, "allele", alleles)
    return table


def _columns(fit: CohortFit, index: int, span: slice, measures: Floats) -> dict[str, Block]:
    """Each (b,), for one of the cohort's responses."""
    coef, multiplier = fit.coef[span, index], fit.cohort.frame.multiplier[span]
    ends = coef + measures[:, :4].T * multiplier
    neighbourhood, two_log_bf = np.where(multiplier == 0, np.nan, measures[:, 4:].T)
    grades = np.where(two_log_bf > -math.inf, np.searchsorted(_GRADE_EDGES, two_log_bf), -1)
    return {
        "coef": coef,
        "se": fit.coef_se[span, index],
        **dict(zip(("lower", "upper", "lower_50", "upper_50"), ends, strict=True)),
        "neighbourhood": neighbourhood,
        "two_log_bf": two_log_bf,
        "evidence": grades.astype(np.int8),
    }


def _hdbrr_columns(fit: CohortFit, index: int, span: slice, c: float) -> dict[str, Block]:
    """Selected is |β| beyond where normal densities of sd σβ and c σβ cross."""
    mixture = fit.posteriors.mixtures.get(index)
    variance = mixture.coef_variance if mixture else 0.0
    scaled = fit.coef[span, index] * reciprocal(fit.cohort.frame.multiplier[span])
    half_squares = scaled**2 * reciprocal(np.array([2 * variance]))
    threshold = math.log(c) / (1 - c**-2)
    return {"hdbrr_score": -np.expm1(-half_squares), "hdbrr_selected": half_squares > threshold}


def _measures(level: float, marginals: Marginals) -> Floats:
    intervals = marginals.margins(level), marginals.margins(0.5)
    evidence = marginals.neighbourhood(), 2 * marginals.log_bayes_factor()
    return np.column_stack([*intervals, *evidence])
