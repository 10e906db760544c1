"""Add rows or columns to a summary, reading only those."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigridge.arrays import Block
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.engine.budget import reserving
from bigridge.errors import BigridgeError
from bigridge.formats.ids import require_same_order
from bigridge.inputs.assembly import Inputs, assemble, open_x
from bigridge.inputs.matching import match_more_rows
from bigridge.reducing.first_pass import gather
from bigridge.reducing.merging import join
from bigridge.reducing.repeats import Summable
from bigridge.solvers.reduction import Gathered, Reduction


def with_more_rows(
    old: Reduction,
    x: object,
    y: object,
    covariates: object,
    weights: object,
    may_repeat: bool = False,
) -> Reduction:
    """Rows that the summary already has are refused, unless they `may_repeat`."""
    roles, options = {"y": y, "covariates": covariates, "weights": weights}, old.options
    # New rows may list the columns in another order, swap alleles, or lack some categories.
    inputs = match_more_rows(old.schema, x, roles, options.intercept, options.missing, old.runtime)
    new = _gather_like(old, inputs, ROWS)
    names = ("covariate_names", "response_names", "column_names")
    # Names are compared only where both have them.
    layouts = (vars(old.layout), vars(new.layout))
    absent = [name for name in names if not all(layout[name] for layout in layouts)]
    return join(_named(old, new, inherited=absent), ROWS, may_repeat)


def with_more_columns(old: Reduction, x: object) -> Reduction:
    sources = old.training.row_sources(old.layout.single_response)
    roles = {role: sources.get(role) for role in ("y", "covariates", "weights")}
    opened = open_x(x, roles, old.runtime)
    stored = None if opened.variants else opened.stored.get("y")
    if isinstance(stored, Source) and not _agree(stored.read(), sources["y"].read()):
        raise BigridgeError(
            f"{opened.table.label} has other responses than the summary, and so other rows. "
            "Summarise it, and merge the summaries."
        )
    intercept, missing = old.options.intercept, old.options.missing
    inputs = assemble(opened, roles, old.runtime, intercept, missing, records=old.schema.records)
    if inputs.ids and not opened.spec.by_position:
        require_same_order(old.training.row_ids(), inputs.ids, opened.table.label)
    new = _gather_like(old, inputs, COLUMNS)
    return join(_named(old, new, inherited=["covariate_names", "response_names"]), COLUMNS)


def _agree(first: Block, second: Block) -> bool:
    """Whether they are equal wherever both have a value."""
    if first.shape != second.shape:
        return len(first) == len(second)  # other responses of the same rows, perhaps
    return bool(((first == second) | np.isnan(first) | np.isnan(second)).all())


def _gather_like(old: Reduction, inputs: Inputs, axis: int) -> Gathered:
    with reserving(old.held_bytes * 3 // 2):  # and the sum of the two's statistics
        options = replace(old.options, method=old.route.method)
        return gather(inputs, options, old.runtime, axis)


def _named(old: Reduction, new: Gathered, inherited: Sequence[str]) -> list[tuple[str, Summable]]:
    """The two parts by name. The new one takes the `inherited` fields of the old layout."""
    layout = replace(new.layout, **{name: getattr(old.layout, name) for name in inherited})
    return [("the summary", old), ("the new data", replace(new, layout=layout))]
