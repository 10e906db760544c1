"""What a fit remembers of its inputs, so that it can read new ones the same way."""

from __future__ import annotations

from dataclasses import dataclass

from bigridge.arrays import Record
from bigridge.blocks.expansion import Expansion, Terms
from bigridge.blocks.source import Source
from bigridge.formats.annotated import Alleles
from bigridge.inputs.categories import Levels


@dataclass(frozen=True)
class Schema:
    """Names, alleles, categories and the roles of columns.

    Attributes:
        n_columns: Of X as it was passed.
        covariate_names: Of the covariates before categories were coded.
        covariate_levels: For each of those.
        covariate_positions: Where they were in X's own table, if they were.
        roles: A letter for each column of X's table: x, y, c (covariate), w (weights), i (id), or
            - (dropped). Empty if all were X.
        terms: How X was expanded, if it was.
        samples: A digest of a panel's sample ids, in their order.
    """

    n_columns: int
    column_names: tuple[str, ...] | None = None
    counted_alleles: tuple[str, ...] | None = None
    other_alleles: tuple[str, ...] | None = None
    covariate_names: tuple[str, ...] | None = None
    covariate_levels: tuple[Levels, ...] = ()
    covariate_positions: tuple[int, ...] = ()
    id_names: tuple[str, ...] = ()
    roles: str = ""
    terms: Terms | None = None
    samples: str | None = None

    @classmethod
    def plain(cls, x: Source, covariates: Source | None) -> Schema:
        """Unnamed numbers."""
        n_covariates = covariates.shape[1] if covariates else 0
        return cls(x.shape[1], covariate_levels=(None,) * n_covariates)

    @classmethod
    def from_record(cls, record: Record) -> Schema:
        if terms := record["terms"]:
            terms = Terms(terms["powers"], terms["products"], tuple(map(tuple, terms["knots"])))
        return cls(**record | {"terms": terms})

    @property
    def alleles(self) -> Alleles | None:
        if self.counted_alleles and self.other_alleles:
            return Alleles(self.counted_alleles, self.other_alleles)
        return None

    def expanded(self, x: Source) -> Source:
        return Expansion(x, self.terms) if self.terms else x
