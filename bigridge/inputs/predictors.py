"""Which columns of X's own table are predictors, and which identify its rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from bigridge.errors import listing
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.specs import as_keys
from bigridge.formats.table import MatrixTable
from bigridge.genotypes.conventions import no_predictors
from bigridge.inputs.id_columns import IdColumn, headed_columns, self_evident
from bigridge.inputs.pipeline import label_columns, named_columns, x_id_columns
from bigridge.inputs.roles import RoleColumns
from bigridge.inputs.tables import RoleRequest, Tables


class Predictors:
    """X's table, parsed once for all its roles. With `labels`, y is text whatever it holds.

    Attributes:
        possible_ids: The columns that a join may look at.
    """

    def __init__(self, tables: Tables, requests: Sequence[RoleRequest], labels: bool) -> None:
        self._x = x = tables.x
        named, text = named_columns(x, requests), x.table.find(as_keys(x.spec.categorical))
        free, self.possible_ids = x.free_columns(named), x_id_columns(tables, named)

        def unnamed(columns: Sequence[int]) -> list[int]:
            return [
                at for at in columns if x.spec.columns is None and at in free and at not in text
            ]

        self._pedigree = unnamed(no_predictors(x.table))
        self._free = free = (
            [at for at in free if at not in self._pedigree] if self._pedigree else free
        )
        self._headed = unnamed(headed_columns(x)) if len(free) > 1 else []
        text += named_columns(x, [each for each in requests if labels and each.role == "y"])
        text += label_columns(x, requests)
        if not isinstance(x.table, MatrixTable):
            wanted = [column for column in (*free, *named) if column not in text]
            x.table.prepare(wanted, [*text, *self.possible_ids, *self._headed])

    def columns_and_ids(
        self, matched: Sequence[IdColumn], notes: list[str]
    ) -> tuple[Sequence[int], list[int]]:
        """Ids are those that a join `matched`, and those that need none to show what they are."""
        x, label = self._x, self._x.table.label
        if names := list(map(x.table.name, self._pedigree)):
            notes.append(f"{label} has PLINK's {listing(names)}, not fitted unless named")
        found = [*matched, *self_evident(x, self._headed)]
        found = [each for each in found if each.columns and not each.is_label]
        best = next((each for each in found if each.ids.named), next(iter(found), None))
        id_columns = x.named_id_columns() or (list(best.columns) if best else x.id_columns())
        left_out = {
            at: x.table.name(at) for each in found for at in each.columns if at in self._free
        }
        if not left_out or x.spec.columns is not None:
            return self._free, id_columns
        notes.append(f"{label} identifies its rows by {listing(left_out.values())}, not fitted")
        return [column for column in self._free if column not in left_out], id_columns


def positions_in(x: AnnotatedTable, parts: Sequence[RoleColumns]) -> tuple[int, ...]:
    """The positions of the parts' columns, if all are in X's own table."""
    columns = [(part.opened, column) for part in parts for column in part.columns]
    if any(opened is not x or column not in x.table.columns for opened, column in columns):
        return ()
    return tuple(x.table.columns.index(column) for _, column in columns)


def role_letters(x: AnnotatedTable, predictors: Sequence[int], others: Mapping[int, str]) -> str:
    """A letter for the role of each of X's columns, for `Schema.roles`."""
    if len(predictors) == len(x.table.columns) or list(predictors) != sorted(predictors):
        return ""
    is_predictor = np.isin(np.fromiter(x.table.columns, np.intp), predictors).tolist()
    pairs = zip(x.table.columns, is_predictor, strict=True)
    return "".join(others.get(column, "x" if is_x else "-") for column, is_x in pairs)
