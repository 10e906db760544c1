"""The terms of a mixed model beside X: a column of labels, a kinship, or the individual.

Each adds v·ZZᵀ to Var y, for some columns Z. So the model is ridge on X and those columns side by
side, with a penalty for each term, and every pass and solver takes it as it takes X.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from bigridge.arrays import Block, Floats, Indices, Mask, round_up
from bigridge.blocks.indicators import NO_LEVEL, Category, Coded
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import COLUMNS, Key, PackedCalls, Source
from bigridge.blocks.views import Stack
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import Ids
from bigridge.formats.arrow.buffers import strings, to_numpy
from bigridge.formats.ids import keys_of, places_among_ids
from bigridge.formats.table import Text
from bigridge.inputs.categories import levels_of, places_among
from bigridge.inputs.roles import RoleColumns
from bigridge.limits import Limit

if TYPE_CHECKING:
    from scipy.sparse import sparray

INDIVIDUAL = "individual"
"""The name of the term that an individual's records share beside X: its permanent environment."""


@dataclass(frozen=True)
class Term:
    """One random effect. Z has a row's indicators of the levels, times `root` if there is one.

    Attributes:
        width: The columns of Z.
        size: The mean of the diagonal of ZZᵀ.
        levels, families: The labels; or the ids of the individuals, which a kinship may lack.
        codes: Each training row's level, or `NO_LEVEL`; None once the rows are parted with.
        root: A kinship's, (levels, width).
        digest: Of that kinship.
    """

    name: str
    kind: Literal["labels", "individual", "kinship"]
    width: int
    size: float = 1.0
    levels: Sequence[str] = ()
    families: Sequence[str] | None = None
    codes: Indices | None = None
    root: Floats | None = None
    digest: str | None = None

    @property
    def is_personal(self) -> bool:
        """Whether its levels are individuals, whose ids and effects a saved fit must not hold."""
        return self.kind != "labels"

    @property
    def n_levels(self) -> int:
        return self.width if self.root is None else len(self.root)

    @property
    def key(self) -> tuple[object, ...]:
        """What it has in common with itself, once that is saved and its data is read again."""
        return self.kind, self.width, self.digest, tuple(self.without_rows().levels)

    def without_rows(self) -> Term:
        if self.is_personal:
            return Term(self.name, self.kind, self.width, self.size, digest=self.digest)
        return replace(self, codes=None)

    def matrix(self, codes: Indices) -> Floats | sparray:
        """The rows of Z that have these levels. It is sparse unless there is a root."""
        from scipy.sparse import csr_array

        rows = np.flatnonzero(codes >= 0)
        cells = np.ones(len(rows)), (rows, codes[rows])
        indicators = csr_array(cells, (len(codes), self.n_levels))
        return indicators if self.root is None else indicators @ self.root

    def source(self, codes: Indices, beside: Source) -> Source:
        """`matrix`, held so that `beside` stays as it is: packed, dense or sparse."""
        codes = np.maximum(codes, NO_LEVEL)
        if self.root is not None:
            return ArraySource(self.matrix(codes), self.name)
        if beside.calls() or (beside.density == 1 and self.width <= beside.shape[COLUMNS]):
            return _IndicatorCalls(self.name, codes, self.width)
        no_numbers = ArraySource(np.empty((len(codes), 0)), self.name)
        return Coded(no_numbers, [Category(codes, self.width)], None)

    def codes_of(self, offered: Offered | None, ids: Ids | None, n_rows: int) -> Indices:
        """The levels of new rows, by what was `offered` for this term or else by their ids.

        Each level that was not fitted has a number of its own, below `NO_LEVEL`.
        """
        if offered and offered.digest != self.digest:
            raise BigridgeError(
                f"random has {offered.name!r} in the place of the fit's {self.name!r}. Pass labels "
                "for labels, and for a kinship the matrix that was fitted."
            )
        if offered and offered.digest:
            return np.asarray(offered.values)
        if offered:
            keys, codes = offered.values, places_among(self.levels, offered.values)[0]
        elif self.is_personal and ids:
            known = Ids(strings(self.levels), self.families and strings(self.families))
            keys, codes = keys_of(ids), places_among_ids(known, ids)
        else:
            return np.full(n_rows, NO_LEVEL)
        return np.where(codes >= 0, codes, NO_LEVEL - 1 - _numbered(keys))


class Offered(NamedTuple):
    """A column of labels; or each row's place in the kinship that has this `digest`."""

    name: str
    values: Text | Indices
    digest: str | None = None


def offered_in(parts: Sequence[RoleColumns], role: str) -> Iterator[tuple[RoleColumns, Offered]]:
    """Yield each term of a role, with its part. One with no name is called after the role."""
    for part in (each for each in parts if each.role == role):
        if digest := part.opened.kinship:
            rows = np.arange(part.table.count_rows()) if part.rows is None else part.rows
            name = part.table.paths[0].name.partition(".")[0] if part.table.paths else "kinship"
            yield part, Offered(name, rows, digest)
            continue
        names = part.table.names_of(part.columns) or [role] * len(part.columns)
        for name, column in zip(names, part.columns, strict=True):
            yield part, Offered(name, part.text(column))


def terms_in(parts: Sequence[RoleColumns], role: str, n_rows: int) -> list[Term]:
    """The terms that a role's columns give, under names that differ."""
    terms, seen = [], Counter({"X": 1, INDIVIDUAL: 1})
    for part, (name, values, digest) in offered_in(parts, role):
        require_one_for_each(part, values, n_rows)
        seen[name] += 1
        name += f" {seen[name]}" * (seen[name] > 1)
        if digest:
            root, codes = part.opened.matrix().read(), np.asarray(values)
            size = float(np.vecdot(root, root)[codes[codes >= 0]].mean())
            known = _levels_of(part.opened.ids)
            terms.append(Term(name, "kinship", root.shape[1], size, *known, codes, root, digest))
        else:
            levels = levels_of(values, f"{name!r} of {part.table.label}", Limit.LEVELS)
            codes = places_among(levels, values)[0].astype(np.intp)
            terms.append(Term(name, "labels", len(levels), levels=tuple(levels), codes=codes))
    return terms


def require_one_for_each(part: RoleColumns, values: Text | Indices, n_rows: int) -> None:
    if len(values) != n_rows:
        raise BigridgeError(
            f"X has {n_rows:,} rows, but {part.role} has {len(values):,} ({part.table.label}). "
            "Give it one for each row of X, or give both their ids."
        )


def require_estimable(term: Term, recorded: Mask) -> None:
    """Refuse labels whose variance no data could tell from the mean, or from the noise."""
    assert term.codes is not None
    counts = np.bincount(term.codes[recorded & (term.codes >= 0)], minlength=1)
    if term.kind == "labels" and (np.count_nonzero(counts) < 2 or counts.max() < 2):
        problem = "only one label" if counts.max() > 1 else "another label in every row"
        raise BigridgeError(
            f"The random term {term.name!r} has {problem} ({listing(term.levels, 3)}), so its "
            "variance cannot be estimated. Leave it out. A measurement belongs in the covariates, "
            "and a matrix of relationships in a bigridge.Kinship."
        )


def require_other_than(individual: Term, term: Term) -> None:
    """Refuse labels that stand for the individuals. A saved fit would keep each one's effect."""
    pairs = np.array([individual.codes, term.codes])
    pairs = pairs[:, (pairs >= 0).all(axis=0)]
    counts = {np.unique(each, axis=-1).shape[-1] for each in (pairs, *pairs)}
    if term.kind == "labels" and len(counts) == 1:
        raise BigridgeError(
            f"The random term {term.name!r} has a label for each individual. Repeated records have "
            f"that term unasked, as {INDIVIDUAL!r}, so leave it out."
        )


def individuals_of(ids: Ids | None) -> Indices | None:
    """A number for each row's individual, in order of appearance; None unless some id repeats."""
    if ids is None:
        return None
    codes = _numbered(keys_of(ids))
    codes[codes < 0] = codes.max() + 1 + np.arange(np.count_nonzero(codes < 0))
    return codes if codes.max() + 1 < len(codes) else None


def individual_term(ids: Ids | None, recorded: Mask) -> Term | None:
    """The term with a level for each recorded individual; None unless one has several records."""
    if not ids or (individuals := individuals_of(ids)) is None:
        return None
    rows = np.flatnonzero(recorded)
    _, firsts, inverse = np.unique(individuals[rows], return_index=True, return_inverse=True)
    if len(firsts) == len(rows):
        return None
    codes = np.full(len(recorded), NO_LEVEL)
    codes[rows] = inverse
    levels = _levels_of(ids.take(rows[firsts]))
    return Term(INDIVIDUAL, "individual", len(firsts), 1.0, *levels, codes)


def with_terms(x: Source, terms: Sequence[Term], codes: Sequence[Indices] = ()) -> Source:
    """X, followed by the columns of each term at these levels: by default, those of training."""
    if not terms:
        return x
    pairs = zip(terms, codes or [np.asarray(term.codes) for term in terms], strict=True)
    stack = Stack([x, *(term.source(at, x) for term, at in pairs)], COLUMNS)
    stack.label = x.label
    return stack


def spans_of(terms: Sequence[Term], n_columns: int) -> list[slice]:
    """The columns of each term, which are the last of `n_columns`."""
    ends = n_columns - sum(term.width for term in terms) + np.cumsum([at.width for at in terms])
    return [slice(int(end) - term.width, int(end)) for term, end in zip(terms, ends, strict=True)]


def personal_columns(terms: Sequence[Term], n_columns: int) -> Mask:
    """Which of `n_columns`, X's and the terms', are about single individuals."""
    flags = np.repeat([term.is_personal for term in terms], [term.width for term in terms])
    return np.pad(flags.astype(bool), (n_columns - len(flags), 0))


def paired(terms: Sequence[Term], offered: Sequence[Offered]) -> dict[str, Offered]:
    """What was offered for new rows, by the name of its term. With other names it goes in order."""
    given = [term for term in terms if term.kind != "individual"]
    by_digest = {term.digest: term.name for term in given if term.digest}
    named = {by_digest.get(each.digest or "", each.name): each for each in offered}
    if len(named) == len(offered) and named.keys() <= {term.name for term in given}:
        return named
    labelled = [term for term in given if not term.digest]
    for wanted in (given, labelled):
        if len(wanted) == len(offered):
            return {term.name: each for term, each in zip(wanted, offered, strict=True)}
    raise BigridgeError(
        f"random has {listing(each.name for each in offered)}, but the fit's terms are "
        f"{listing(term.name for term in given) if given else 'none'}. Pass those, or leave it out."
    )


def _levels_of(ids: Ids | None) -> tuple[tuple[str, ...], tuple[str, ...] | None]:
    if ids is None:
        return (), None
    families = None if ids.family is None else tuple(ids.family.to_pylist())
    return tuple(ids.individual.to_pylist()), families


def _numbered(keys: Text) -> Indices:
    """The same number for equal keys, and -1 for a missing one."""
    import pyarrow.compute as pc

    return to_numpy(pc.index_in(keys, keys.drop_null().unique()), np.intp, null=-1)


class _IndicatorCalls(Source):
    """Indicators in bytes, which also pass for genotypes with one copy or none."""

    saved_by_copy = True

    def __init__(self, label: str, codes: Indices, width: int) -> None:
        super().__init__(label, (len(codes), width), np.dtype("i1"))
        self._codes = codes

    def _read(self, key: Key) -> Block:
        rows, columns = key
        return (self._codes[rows, None] == np.arange(columns.start, columns.stop)).view("i1")

    def calls(self) -> Source:
        return self

    @property
    def is_packed(self) -> bool:
        return True

    def read_packed(self, rows: Indices, columns: Indices) -> Iterator[PackedCalls]:
        places = np.full(self.shape[COLUMNS] + 1, -1)
        places[columns] = np.arange(len(columns))
        owners = places[self._codes[rows]]
        held = np.flatnonzero(owners >= 0)
        # No copy is 11, and one copy is 10.
        codes = np.full((len(columns), round_up(len(rows), 4) // 4), 0xFF, "u1")
        np.subtract.at(codes, (owners[held], held // 4), (1 << 2 * (held % 4)).astype("u1"))
        yield PackedCalls(codes, np.arange(len(rows)))
