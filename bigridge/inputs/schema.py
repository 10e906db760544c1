"""What a fit remembers of its inputs, so that it can read new ones the same way."""

from __future__ import annotations

from dataclasses import dataclass, replace

from bigridge.arrays import Indices, Mask, Record
from bigridge.blocks.expansion import Expansion, Terms
from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError
from bigridge.formats.variants import Variants
from bigridge.inputs.categories import Levels
from bigridge.inputs.features import FeatureLevels, coded_names

_VARIANT_FIELDS = ("counted_alleles", "other_alleles", "chromosomes", "positions", "has_id")


@dataclass(frozen=True)
class Schema:
    """Names, alleles, categories and the roles of columns.

    Attributes:
        n_columns: Of X as it was passed, before categories were coded.
        column_levels: For each of those; or empty, if all are numbers.
        category_gaps: Whether a missing category is a gap, and not a level.
        covariate_names: Of the covariates before categories were coded.
        covariate_levels: For each of those.
        covariate_positions: Where they were in X's own table, if they were.
        id_names: The columns of X's table that held its ids.
        side_id_names: Those that the caller named as ids in the other tables.
        na, covariate_na: What the caller said stands for a missing value.
        keep_codes: As in `Table`.
        roles: A letter for each column of X's table: x, y, c (covariate), w (weights), i (id),
            r (random), f (folds) or - (dropped). Empty if all were X.
        terms: How X was expanded, if it was.
        samples: A digest of a panel's sample ids, in their order.
        unpacks: Whether the fit applied any `scale_factor` and `add_offset` of its arrays.
        weights_name: The column that held the weights, if it had a name.
        case_control: The responses in which 0 is missing; None if new ones must show it.
        records: For each training row, the row of X as it was passed, if some have several.
        column_kinds: Of the columns once they are coded and expanded; None if all are numbers.
        stored_share: Of the cells in X's columns of numbers. It is 1 unless they are sparse.
        kinship: The digest of the kinship, if X is the root of one.
        random_names: Those of the random terms that are labels, which new rows may have.
        random_from: The first column that is a root of a term, and so is never scaled.
        counted_alleles, other_alleles, chromosomes, positions, has_id: A panel's `variants`.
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
    column_levels: tuple[FeatureLevels, ...] = ()
    category_gaps: bool = False
    side_id_names: tuple[str, ...] = ()
    na: tuple[str, ...] | None = None
    covariate_na: tuple[str, ...] | None = None
    unpacks: bool = True
    weights_name: str | None = None
    chromosomes: tuple[str, ...] | None = None
    positions: Indices | None = None
    has_id: Mask | None = None
    case_control: tuple[int, ...] | None = ()
    records: Indices | None = None
    keep_codes: bool = False
    column_kinds: Indices | None = None
    stored_share: float = 1.0
    kinship: str | None = None
    random_names: tuple[str, ...] = ()
    random_from: int | None = None

    @classmethod
    def plain(cls, x: Source, covariates: Source | None) -> Schema:
        """Unnamed numbers."""
        n_covariates = covariates.shape[1] if covariates else 0
        return cls(x.shape[1], covariate_levels=(None,) * n_covariates)

    @property
    def variants(self) -> Variants | None:
        if self.counted_alleles and self.other_alleles:
            return Variants._make(getattr(self, name) for name in _VARIANT_FIELDS)
        return None

    def with_variants(self, variants: Variants | None) -> Schema:
        values = variants or (None,) * len(_VARIANT_FIELDS)
        fields: Record = dict(zip(_VARIANT_FIELDS, values, strict=True))
        return replace(self, **fields)

    @property
    def is_genetic(self) -> bool:
        """Whether X is a panel or a kinship, whose share of the variance is a heritability."""
        return bool(self.counted_alleles or self.kinship)

    def require_columns(self, subject: str) -> None:
        """Refuse `subject`, by that name, if X's columns are only the root of a kinship."""
        if self.kinship:
            raise BigridgeError(
                f"{subject} needs the markers, and X is a kinship. Use the genotypes as X. A fit "
                "of a kinship gives each individual's genetic_values() (predict --genetic)."
            )

    def as_coded(self) -> Schema:
        """The schema of a table whose categories are already indicators."""
        if not self.column_levels:
            return self
        names = self.column_names or [f"x{place}" for place in range(self.n_columns)]
        names = coded_names(names, self.column_levels)
        return replace(self, n_columns=len(names), column_names=names, column_levels=(), roles="")

    def without_covariates(self) -> Schema:
        """The schema of rows of which only X is wanted."""
        return replace(self, covariate_levels=(), random_names=())

    def expanded(self, x: Source) -> Source:
        return Expansion(x, self.terms) if self.terms else x
