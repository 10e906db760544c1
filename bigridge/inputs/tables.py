"""Find what the caller's y, covariates and weights refer to: columns of a table, or other data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

from bigridge.arrays import Record
from bigridge.blocks.names import NameIndex, are_same_names
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, did_you_mean, listing
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.ids import has_families
from bigridge.formats.specs import Column, Table, as_keys
from bigridge.formats.table import BaseTable, MatrixTable, is_position
from bigridge.genotypes.conventions import checked_side_panel, is_pedigree, pedigree_names
from bigridge.inputs.forms import (
    as_label_table,
    as_one,
    column_keys,
    in_parts,
    is_mixed_list,
    may_be_keys,
    with_defaults,
)
from bigridge.inputs.opener import Opener, open_annotations
from bigridge.inputs.roles import LABEL_ROLES

_LISTING = ("covariates", "random")  # the roles that may come from several tables
_SHARED = ("id", "drop", "categorical")


@dataclass(frozen=True)
class RoleRequest:
    """What a role asks of a table: the columns that `keys` name, or else all that are left."""

    role: str
    opened: AnnotatedTable
    keys: Sequence[Column] | None = None
    is_vector: bool = False


@dataclass
class Tables:
    """X, and the tables that go with it. The names in X's instructions apply to them all.

    Attributes:
        given: X, with those instructions.
        na: For a table that does not say what stands for a missing value.
        usual_ids: Names of id columns that need not be found.
        keeps_rows: As in `Context`.
    """

    given: AnnotatedTable
    runtime: Runtime
    na: Sequence[str] | None = None
    usual_ids: Sequence[str] = ()
    keeps_rows: bool = False
    sides: list[AnnotatedTable] = field(default_factory=list)

    @cached_property
    def x(self) -> AnnotatedTable:
        """X, with only the instructions that are about its own columns."""
        given = self.given
        own: Record = {
            option: [key for key in self._keys(option) if self._is_own(option, key)]
            for option in _SHARED
        }
        x = replace(given, spec=replace(given.spec, **own))
        if not own["id"] and given.spec.id is not None and (obs := self.annotations):
            named = [key for key in self._keys("id") if obs.table.has_name(key)]
            return replace(x, ids=obs.ids_in(obs.table.find(named))) if named else x
        return x

    @cached_property
    def annotations(self) -> AnnotatedTable | None:
        opened = open_annotations(self.given)
        named = self._found_in(opened, "categorical") if opened else []
        given = self.given.spec
        spec = Table(
            None, categorical=named, keep_zeros=given.keep_zeros, keep_codes=given.keep_codes
        )
        return opened and replace(opened, spec=spec)

    @cached_property
    def _families(self) -> AnnotatedTable | None:
        """The column FID, if X has its ids from a file of samples that names any families."""
        if not (self.x.ids and has_families(self.x.ids)):
            return None
        import pyarrow as pa

        opener = Opener(self.runtime, f"the ids of {self.x.table.label}", keeps_rows=True)
        return opener.open(pa.table({"FID": self.x.ids.family}))

    @property
    def repeated(self) -> bool:
        return any(each.spec.repeated for each in (self.given, *self.sides))

    def requests(self, given: Mapping[str, object]) -> list[RoleRequest]:
        """`given` has the roles, y first: the others may name columns of its table."""
        roles = {role: value for role, value in given.items() if value is not None}
        return [each for role, value in roles.items() for each in self.requests_for(role, value)]

    def with_stored(self, given: Mapping[str, object], labels: bool = False) -> Record:
        """The roles, with what X's format stores in place of any that is None.

        A panel's response is its first phenotype that holds numbers, unless it is to be `labels`.
        """
        stored = dict(self.x.stored)
        if given.get("y", 0) is None and stored.get("y") == 0 and self.annotations and not labels:
            table = self.annotations.table
            numeric = [at for at in table.columns if not table.is_text(at)]
            stored["y"] = numeric[0] if numeric else None  # type: ignore[assignment]
        return {role: stored.get(role) if value is None else value for role, value in given.items()}

    def requests_for(
        self, role: str, value: object, names: Sequence[str] = ()
    ) -> list[RoleRequest]:
        """Where a role's values are: several places only if it lists. `names` will be wanted."""
        if request := self._named(role, value):
            return [request]
        if role not in _LISTING or not is_mixed_list(value, of_labels=role == "random"):
            return [self._whole(role, self._open(role, value, names))]
        items, holders = list(value), self.holders(role)  # type: ignore[call-overload]
        is_data = [
            all(column_keys(item, holder.table) is None for holder in holders) for item in items
        ]
        opened = [self._open(role, item, names) for item in compress(items, is_data)]
        if (
            all(is_data)
            and role == "covariates"
            and self._are_pieces([each.table for each in opened])
        ):
            return [self._whole(role, self._open(role, as_one(items), names))]
        wholes = [self._whole(role, each) for each in opened]
        # A pedigree's columns are fitted only by name.
        pedigrees = [request.opened for request in wholes if is_pedigree(request.opened.table)]
        requests = []
        for item, is_whole in zip(items, is_data, strict=True):
            request = wholes.pop(0) if is_whole else self._named(role, item, pedigrees)
            requests.append(request or self._whole(role, self._open(role, item, names)))
        return requests

    def require_names_found(self) -> None:
        """Refuse a name that no table has."""
        given = self.given
        elsewhere = [*given.other_names, *(given.ids.columns() if given.ids else ())]
        for option in _SHARED:
            if not (keys := [key for key in self._keys(option) if not self._is_own(option, key)]):
                continue
            holders = [*self.sides, *filter(None, [self.annotations])]
            found = [key for holder in holders for key in self._found_in(holder, option)]
            for key in keys:
                if key not in found and str(key) not in NameIndex(elsewhere, "X"):
                    raise _absent(f"--{option}", key, [given, *holders])

    def _keys(self, option: str) -> list[Column]:
        return as_keys(getattr(self.given.spec, option))

    def _is_own(self, option: str, key: Column) -> bool:
        x = self.given
        if x.is_of_samples and option != "drop":  # a variant is neither an id nor a category
            return False
        return _has(x, key) or is_position(key)

    def _found_in(self, opened: AnnotatedTable, option: str) -> list[Column]:
        """The keys of an option that a table has. A position is X's, if X has such columns."""
        width = len(opened.table.columns)
        positions = [key for key in self._keys(option) if not self._is_own(option, key)]
        reached = [key for key in filter(is_position, positions) if -width <= int(key) < width]
        return [key for key in self._keys(option) if _has(opened, key) or key in reached]

    def holders(self, role: str) -> list[AnnotatedTable]:
        """X's annotations, X's own table, any families of its ids, and the response's table."""
        first = self.annotations or self.x
        holders = [first] if self.x.is_of_samples else [first, self.x]
        holders += [self._families] if role in LABEL_ROLES and self._families else []
        return holders + (self.sides[:1] if role != "y" else [])

    def _named(
        self, role: str, value: object, more: Sequence[AnnotatedTable] = ()
    ) -> RoleRequest | None:
        """Columns of one of the `holders`, or of `more`."""
        if not may_be_keys(value):
            return None
        holders = [*self.holders(role), *more]
        first = holders[0]
        if self.x.variants and isinstance(value, str):
            # A column of the response's table that no role takes would be one more response.
            whole = [side for side in self.sides[:1] if side.spec.columns is None and role != "y"]
            holders = likeliest_first([*whole, *holders], [value], self.annotations)
        for holder in holders:
            keys = column_keys(value, holder.table)
            is_side = any(holder is side for side in self.sides)  # a position is one of X's
            if keys and all(map(holder.table.has_name if is_side else holder.table.has, keys)):
                return RoleRequest(role, holder, keys, not isinstance(value, list | tuple))
        if not (keys := column_keys(value, first.table)):
            return None
        absent = [key for key in keys if not any(holder.table.has(key) for holder in holders)]
        if absent:
            if all(holder.table is first.table for holder in holders):
                first.table.find(keys)  # says what the table has instead
            raise _absent(role, absent[0], holders)
        if role in _LISTING:  # in several tables
            return None
        raise BigridgeError(f"The columns {listing(keys)} are in different tables. Join them.")

    def _open(self, role: str, value: object, names: Sequence[str]) -> AnnotatedTable:
        n_rows = self.x.table.count_rows() if role == "covariates" and in_parts(value) else None
        if self.na is not None and role == "covariates":
            value = with_defaults(value, self.na)
        if role in LABEL_ROLES:
            value = as_label_table(value)
        asked = [key for option in _SHARED for key in self._keys(option)]
        opened = Opener(
            self.runtime, role, n_rows, names=("IID", *names, *asked), keeps_rows=self.keeps_rows
        ).open(value)
        return checked_side_panel(opened, role, value)

    def _whole(self, role: str, opened: AnnotatedTable) -> RoleRequest:
        """Add a table to those that go with X."""
        spec, shared = opened.spec, {each: self._found_in(opened, each) for each in _SHARED}
        wanted = as_keys(spec.columns)
        usual = [name for name in self.usual_ids if _has(opened, name)]
        dropped = [key for key in shared["drop"] if key not in wanted]
        spec = replace(
            spec,
            id=(shared["id"] or usual or None) if spec.id is None else spec.id,
            drop=[*as_keys(spec.drop), *dropped, *pedigree_names(opened, role)],
            categorical=[*as_keys(spec.categorical), *shared["categorical"]],
            by_position=spec.by_position or self.given.spec.by_position,
            keep_zeros=spec.keep_zeros or self.given.spec.keep_zeros,
            keep_codes=spec.keep_codes or self.given.spec.keep_codes,
        )
        self.sides.append(replace(opened, spec=spec))
        return RoleRequest(role, self.sides[-1])

    def _are_pieces(self, tables: Sequence[BaseTable]) -> bool:
        """Whether they are the rows of one table, and not different covariates."""
        first = tables[0]
        if all(isinstance(table, MatrixTable) and not table.names for table in tables):
            return True  # stacked whichever way fits
        if any(table.names for table in tables):
            return all(are_same_names(table.names, first.names) for table in tables)
        return sum(table.count_rows() for table in tables) == self.x.table.count_rows()


def likeliest_first(
    holders: Sequence[AnnotatedTable], names: Sequence[str], panels_own: AnnotatedTable | None
) -> list[AnnotatedTable]:
    """A panel has a `sex` too. It gives way to a table's SEX; and to any, if it is all unknown."""

    def is_unlikely(holder: AnnotatedTable) -> bool:
        table = holder.table
        spelled = table.find(set(names).intersection(table.names or ()))
        if holder is panels_own:
            return all(not len(table.values(column).drop_null()) for column in spelled)
        return not spelled

    return sorted(holders, key=is_unlikely)


def _has(opened: AnnotatedTable, key: Column) -> bool:
    return opened.table.has_name(key) or bool(opened.labels_named(key))


def _absent(asker: str, key: Column, holders: Sequence[AnnotatedTable]) -> BigridgeError:
    tables = {holder.table.label: holder.table for holder in holders if not holder.variants}
    names = [name for table in tables.values() for name in (table.names or ())[:10_000]]
    has = [
        f"{label} has {listing(table.names) if table.names else 'no header'}"
        for label, table in tables.items()
    ]
    remedy = did_you_mean(str(key), names) or "Correct it, or leave it out."
    return BigridgeError(f"{asker} names {key!r}, which no table has. {'; '.join(has)}. {remedy}")
