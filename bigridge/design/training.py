"""A summary's way back to its training data, which a loaded one opens only when it must."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self, cast

import numpy as np

from bigridge.arrays import Index, Indices, Record
from bigridge.blocks.dataset import Dataset, RowReader, RowValues
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.design.addresses import (
    URL,
    Entry,
    is_within_reach,
    lasting,
    paths_in,
    without_remote_ids,
    without_urls,
)
from bigridge.design.contents import Contents, id_digests
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.ids import are_more_than_counts, has_repeats
from bigridge.formats.rechunk import best_copy
from bigridge.inputs.assembly import Inputs, assemble, with_individuals
from bigridge.inputs.matching import match_more_rows, match_x
from bigridge.inputs.opener import Opener
from bigridge.inputs.recipe import Recipe
from bigridge.inputs.roles import LABEL_ROLES
from bigridge.inputs.schema import Schema
from bigridge.inputs.terms import Term, individuals_of, with_terms

_OTHER_ROLES = ("y", "covariates", "weights", *LABEL_ROLES)
_NO_PATH = "It had no path to save, and only keep_rows=True saves its values."

logger = logging.getLogger(__name__)


class TrainingDataError(BigridgeError):
    """The training data is out of reach, or is no longer what it was."""


@dataclass
class TrainingData:
    """The sources of a dataset, and how to run passes over them.

    Attributes:
        entries: By role: "x", "y", and any of "covariates" and "weights".
        shape: Of X.
        schema: How X was read.
        held: All but X, once a route has asked for them whole. They are then never read again.
        ids: Of X's rows, or their record.
        index: Of X, if it was a standard.
        protected: The files that sources depended on when they were last open.
        recipes: One for each part of the rows. They give the ids and roles that have no address.
        moved: By role, what the caller has passed in place of the original.
        transform: What makes the data that was summarised, if the entries are not that.
        terms: The random ones, whose columns follow X's. `shape` counts those too.
        folds: The labels of a column that was named for folds.
    """

    entries: dict[str, Entry]
    shape: tuple[int, int]
    schema: Schema
    runtime: Runtime
    held: RowValues | None = None
    ids: Ids | Record | None = None
    index: Index | None = None
    protected: tuple[Path, ...] = ()
    recipes: Sequence[Recipe] = (Recipe(),)
    contents: Contents = field(default_factory=Contents)
    moved: Mapping[str, object] = field(default_factory=dict)
    transform: Callable[[Dataset], Dataset] | None = None
    terms: Sequence[Term] = ()
    folds: Term | None = None

    @classmethod
    def of(cls, inputs: Inputs, runtime: Runtime) -> Self:
        """Of inputs that have just been opened. A checkpoint is for their first pass alone."""
        dataset = inputs.dataset()
        return cls(
            {**dataset.roles(), "x": inputs.sources["x"]},
            dataset.x.shape,
            inputs.schema,
            replace(runtime, checkpoint=None),
            ids=inputs.ids,
            index=inputs.index,
            recipes=[inputs.recipe],
            contents=Contents.of(inputs.recipe),
            terms=inputs.terms,
            folds=inputs.folds,
        )

    @classmethod
    def stacked(
        cls, parts: Sequence[TrainingData], axis: int, shape: tuple[int, int], schema: Schema
    ) -> Self:
        """The training data of merged summaries. Parts side by side have all but X in common."""
        first = parts[0]
        entries = dict(first.entries)
        roles = [role for part in parts for role in part.entries] if axis == ROWS else ["x"]
        for role in dict.fromkeys(roles):
            # Only weights can be absent from some parts and present in others.
            pieces = [part.entries.get(role, _unit_weights(part.shape[ROWS])) for part in parts]
            entries[role] = _stack(pieces, axis)
        ids, recipes = first.ids, first.recipes
        if axis == ROWS:  # those that were saved as addresses are not worth reading for this
            ids = Ids.end_to_end([at.ids if isinstance(at.ids, Ids) else None for at in parts])
            recipes = [recipe for part in parts for recipe in part.recipes]
        protected = tuple(path for part in parts for path in part.protected)
        return cls(entries, shape, schema, first.runtime, first.held, ids, None, protected, recipes)

    @property
    def x_shape(self) -> tuple[int, int]:
        """That of X alone."""
        return self.shape[ROWS], self.shape[COLUMNS] - sum(term.width for term in self.terms)

    # Reading it again

    @property
    def is_open(self) -> bool:
        """Whether its rows can be read without opening anything."""
        is_open = all(isinstance(entry, Source) for entry in self.entries.values())
        return is_open and all(term.codes is not None for term in self.terms)

    @property
    def has_addresses(self) -> bool:
        """Whether its rows can be found again from another process."""
        return not self.lasting(None)._lacking()

    def point_to(self, moved: Mapping[str, object]) -> None:
        """Take these arguments, by role, in place of the originals."""
        if unknown := [role for role in moved if role not in self._roles]:
            raise BigridgeError(f"This was made without {unknown[0]}. Leave that argument out.")
        if not moved:
            return
        # What is passed is all the rows, and not those of the first part.
        recipe = self.recipes[0] if len(self.recipes) == 1 else self.recipes[0].without_paths()
        self.moved = {role: recipe.moved_to(role, data) for role, data in moved.items()}
        if "x" in moved:
            self.entries["x"] = match_x(self.schema, self.moved["x"], self.runtime)
        self.entries |= dict.fromkeys(moved.keys() - {"x", "random"})
        self.recipes = [recipe]

    def source(self, role: str) -> Source:
        if self.transform:
            return self.dataset().roles()[role]
        return with_terms(self.given(role), self.whole_terms() if role == "x" else ())

    def given(self, role: str) -> Source:
        """A role's source as the caller passed it, before any `transform`."""
        if role != "x" and self._has_recipe(role):
            if "x" in self.moved:  # this may have been in the same file
                try:
                    self._reopened(role)
                except TrainingDataError:
                    self.entries[role] = None
            if not is_within_reach(self.entries[role]):
                self._follow_recipes()
        found, is_whole = self._reopened(role), role == "x" and not self.transform
        if found.shape[0] != self.shape[0] or (is_whole and found.shape != self.x_shape):
            raise changed_source(f"{found.label} has shape {found.shape}, and X had {self.x_shape}")
        return best_copy(found)

    def dataset(self) -> Dataset:
        given = Dataset(**self._others(), x=with_terms(self.given("x"), self.whole_terms()))
        return self.transform(given) if self.transform else given

    def row_ids(self) -> Ids | None:
        """The ids of the rows. Those that were not saved are read again, if there is a way."""
        has_moved = isinstance(self.ids, dict) and "address" in self.ids and "x" in self.moved
        had_any = any(each.has_ids for each in self.recipes)
        if (self.ids is None or has_moved) and had_any and self._has_recipe("x"):
            self._follow_recipes()
        if isinstance(self.ids, dict):
            self.ids = Opener(self.runtime, "X").reopen_ids(self.ids)
        return self.ids

    def inputs(self) -> Inputs:
        """The data as it was passed, without any terms."""
        others = self.row_sources(single_response=False) if self.held else self._others()
        recipe = replace(self.recipes[0], repeated=any(each.repeated for each in self.recipes))
        sources = {"x": self.given("x"), **others}
        return Inputs(sources, self.schema, ids=self.row_ids(), recipe=recipe)

    def individuals(self) -> Indices | None:
        """A number for each row's individual, if some have several records."""
        is_repeated = any(each.repeated for each in self.recipes)
        return individuals_of(self.row_ids()) if is_repeated else None

    def whole_terms(self) -> Sequence[Term]:
        """The terms with their levels and rows, which are read again if they were not saved."""
        if any(term.codes is None for term in self.terms):
            found = with_individuals(self._opened_again()).terms
            if [each.key for each in found] != [each.key for each in self.terms]:
                raise changed_source("the random terms have other levels")
            self.terms = [
                replace(new, name=old.name) for new, old in zip(found, self.terms, strict=True)
            ]
        return self.terms

    def labels(self, name: str) -> Term:
        """A column of the training tables, by its name."""
        for term in filter(None, [self.folds, *self.terms]):
            if term.name == name and term.codes is not None:
                return term
        if len(self.recipes) > 1 or not self._has_recipe("x"):
            raise BigridgeError(
                f"{name!r} is no file, and the training tables cannot be opened again to look for "
                "such a column. Pass the labels themselves."
            )
        return cast(Term, self._opened_again(folds=name).folds)

    def row_values(self) -> RowValues:
        if self.held is None:
            self.held = RowReader(self.dataset()).read(slice(0, self.shape[0]))
        return self.held

    def row_sources(self, single_response: bool) -> dict[str, Source]:
        """y, and any covariates and weights: those that are held, or else the originals."""
        if self.held is None:
            if self.transform:
                return self.dataset().row_sources()
            return self._others()
        responses, covariates, weights, _ = self.held
        arrays = {"y": responses[:, 0] if single_response else responses}
        if covariates.shape[1]:
            arrays["covariates"] = covariates
        if (weights != 1).any():
            arrays["weights"] = weights
        return {role: ArraySource(values, role) for role, values in arrays.items()}

    def paths(self) -> Iterator[Path]:
        """The local inputs, so that no output replaces them."""
        yield from self.protected
        yield from paths_in(self.entries)

    def _others(self) -> dict[str, Source]:
        """All but X. Their recipes may open X on the way, so they are best asked for first."""
        if self._lacking() - {"x"}:
            self._reopened("x")  # it is the first thing to ask for
        return {role: self.given(role) for role in self.entries if role != "x"}

    @property
    def _roles(self) -> set[str]:
        is_random = any(term.kind != "individual" for term in self.terms)
        return {*self.entries, *(["random"] if is_random else [])}

    def _lacking(self) -> set[str]:
        """The roles that only the caller can give."""
        roles = {role for role, entry in self.entries.items() if not is_within_reach(entry)}
        if any(term.codes is None for term in self.terms):
            roles |= self._roles - self.entries.keys()
        return {role for role in roles if role == "x" or not self._has_recipe(role)}

    def _has_recipe(self, role: str) -> bool:
        return role in self.moved or all(role in each.described for each in self.recipes)

    def _reopened(self, role: str) -> Source:
        entry = self.entries[role]
        with _needing("X" if role == "x" else role, {role, *self._lacking()}):
            if isinstance(remote := without_urls(entry), dict) and remote is not entry:
                raise BigridgeError(
                    f"It was at {remote[URL]}, and a URL is fetched only if you pass it."
                )
            if entry is None:
                raise BigridgeError(_NO_PATH)
            found = self.entries[role] = Opener(self.runtime, "X").reopen(entry)
        return found

    def _follow_recipes(self) -> None:
        """Open again, as they were first opened, the ids and the roles that have no address."""
        with warnings.catch_warnings(action="ignore"):  # they were given the first time
            parts = list(map(self._opened_by, self.recipes))
        for role in self.entries.keys() - {"x"}:
            if not is_within_reach(self.entries[role]) and self._has_recipe(role):
                pieces = [_role_of(part, role) for part in parts]
                self.entries[role] = pieces[0] if len(parts) == 1 else _stack(pieces, ROWS)
        x = parts[0].sources["x"]
        is_whole = x.address() is not None and x.shape == self.x_shape and not self.transform
        if is_whole and not isinstance(self.entries["x"], Source):  # text is then parsed once
            self.entries["x"] = x
        if not isinstance(self.ids, Ids):
            self.ids = Ids.end_to_end([part.ids for part in parts]) or self.ids

    def _opened_again(self, **labels: str) -> Inputs:
        """The inputs with the random terms that were passed, and with any further `labels`."""
        if not (labels or "random" in self._roles):
            return self.inputs()
        if "random" in (lacking := self._lacking()):
            with _needing("random terms", lacking):
                raise BigridgeError(_NO_PATH)
        with warnings.catch_warnings(action="ignore"):  # they were given the first time
            return self._opened_by(self.recipes[0], **labels)

    def _opened_by(self, recipe: Recipe, **labels: str) -> Inputs:
        arguments = recipe.arguments()
        if "x" not in arguments and "x" not in self.moved:
            # An X that was no file can have given the others nothing but its count of rows.
            blank = np.broadcast_to(0.0, (self._reopened("x").shape[ROWS], 1))
            arguments = {role: each for role, each in arguments.items() if recipe.paths(role)}
            arguments["x"], recipe = blank, replace(recipe, follows_schema=False)
        arguments |= {**self.moved, **labels}
        for role in self.entries.keys() - arguments.keys():
            arguments[role] = AnnotatedTable.of(self._reopened(role))
        x, given = arguments["x"], {role: arguments.get(role) for role in _OTHER_ROLES}
        how = recipe.intercept, recipe.missing
        with _needing("data", self.entries):
            if "x" in self.moved or recipe.follows_schema:
                return match_more_rows(self.schema, x, given, *how, self.runtime, recipe.labels)
            return assemble(x, given, self.runtime, *how, recipe.labels)

    # Parting with it

    def identified(self) -> Contents:
        """The contents, with the digests of any ids at hand that each stand for one row alone."""
        ids = self.ids
        if isinstance(ids, dict) and "address" not in ids:
            ids = self.row_ids()
        if self.contents.id_digests is not None or not isinstance(ids, Ids):
            return self.contents
        may_repeat = any(each.repeated for each in self.recipes) or has_repeats(ids)
        if may_repeat or not are_more_than_counts(ids):
            return self.contents
        return replace(self.contents, id_digests=np.sort(id_digests(ids)))

    def lasting(self, copied: Callable[[Source], Entry] | None) -> TrainingData:
        """What outlives this process. Only with `copied`, for values in memory, has it any rows."""
        needs_only_x = self.held is not None and not self.transform
        entries = {"x": lasting(self.entries["x"], copied, even_lazy=False)}
        needs_others = bool(entries["x"]) and not needs_only_x
        for role, entry in self.entries.items():
            if role != "x":
                entries[role] = lasting(entry, copied if needs_others else None, even_lazy=True)
        ids = self.ids
        if isinstance(ids, Ids):
            ids = ids.record() if copied or ids.address else None
        ids = without_remote_ids(ids) if copied or "address" in (ids or ()) else None
        return replace(
            self,
            entries=entries,
            held=self.held if copied else None,
            ids=ids,
            index=None,
            protected=tuple(dict.fromkeys(self.paths())),
            moved={},
            terms=self.terms if copied else [term.without_rows() for term in self.terms],
            folds=None,
        )

    def without_rows(self) -> TrainingData:
        """What a fit keeps by default: where the data was, and nothing about any one row."""
        return replace(self.lasting(None), contents=Contents())

    def forgotten(self) -> TrainingData:
        """Holding no source alive, and no record of any."""
        return TrainingData(dict.fromkeys(self.entries), self.shape, self.schema, self.runtime)

    def __getstate__(self) -> Record:
        """A pickle holds what a saved summary does. Only a wide one has values that are `held`."""
        if self.held is not None:
            warn_of_rows("A pickled wide summary or shard")
        kept = self.lasting(None if self.held is None else self._in_memory)
        return vars(replace(kept, contents=self.identified()))

    def __deepcopy__(self, memo: dict[int, object]) -> TrainingData:
        return replace(self, entries=dict(self.entries))  # sources are never written to

    def _in_memory(self, source: Source) -> Source:
        whole = tuple(slice(0, length) for length in source.shape)
        if source.density < 1:
            return Opener(self.runtime, source.label).open(source.read_sparse(*whole)).matrix()
        return ArraySource(source.read().reshape(source.stored_shape), source.label)


def changed_source(difference: str) -> TrainingDataError:
    return TrainingDataError(
        f"The training data has changed since it was summarised: {difference}. Summarise it "
        "again, or point bigridge.load at the original."
    )


def warn_of_rows(subject: str) -> None:
    """Say that what is being written is as personal as the data."""
    logger.warning(
        "%s holds the data of individual rows. Share it only as you would the data; a fit holds "
        "none by default.",
        subject,
    )


def _stack(pieces: Sequence[Entry], axis: int) -> Entry:
    return None if None in pieces else {"stack": list(pieces), "axis": axis}


def _unit_weights(n_rows: int) -> Source:
    return ArraySource(np.broadcast_to(1.0, n_rows), "weights")


def _role_of(inputs: Inputs, role: str) -> Source | None:
    absent = _unit_weights(inputs.sources["x"].shape[ROWS]) if role == "weights" else None
    return inputs.sources.get(role, absent)


@contextmanager
def _needing(name: str, roles: Collection[str]) -> Iterator[None]:
    """Explain a failure to open the training data of this name, and how to pass these roles."""
    try:
        yield
    except BigridgeError as error:
        asked = [role for role in ("X", *_OTHER_ROLES) if role.lower() in roles]
        arguments = ", ".join(f"{role}=..." for role in asked)
        flags = ", ".join(f"--training-{role.lower()}" for role in asked)
        raise TrainingDataError(
            f"This needs the training {name}. {error} Say where it is with bigridge.load(path, "
            f"{arguments}) ({flags})."
        ) from error
