"""A table of fold labels, joined to X like any other."""

from dataclasses import replace

import numpy as np

from bigridge.arrays import Block
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, listing
from bigridge.formats.specs import as_keys
from bigridge.inputs.categories import warn_of_lookalikes
from bigridge.inputs.joining.candidates import Samples, possible_columns
from bigridge.inputs.joining.join import join
from bigridge.inputs.opener import Opener
from bigridge.inputs.roles import RoleColumns

_HEADINGS = ("fold", "folds")


def joined_labels(data: object, x: Samples, runtime: Runtime) -> Block:
    """Each row's label, or None or NaN. Of several columns, it is the one headed "fold"."""
    opened = Opener(runtime, "folds", names=("IID", *_HEADINGS)).open(data)
    table = opened.table
    if opened.spec.columns is None and (named := list(filter(table.has_name, _HEADINGS))):
        opened = replace(opened, spec=replace(opened.spec, columns=named))
    chosen = table.find(filter(table.has_name, as_keys(opened.spec.columns)))
    possible = possible_columns(opened, chosen)
    table.prepare([], [*possible, *chosen])
    joined = join(x, opened, possible, unused=possible if chosen else ())
    columns = opened.free_columns(among=[at for at in table.columns if at not in joined.keys])
    if len(columns) != 1:
        raise BigridgeError(
            f"{table.label} has the columns {listing(map(table.name, columns))} besides any ids. "
            "Head the labels 'fold', or name them with bigridge.Table(..., columns=)."
        )
    part = RoleColumns(opened, columns, rows=joined.rows)
    if not table.is_text(columns[0]):  # a stray word among numbers is then refused
        return part.numbers(columns).read()[:, 0]
    labels = part.text(columns[0])
    warn_of_lookalikes("folds", labels.drop_null().unique().to_pylist())
    return np.array(labels.to_pylist(), object)
