"""Objects of pyarrow and polars, and any others that offer Arrow's C interface."""

from collections.abc import Sequence
from typing import Any

from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, packages_of


class ArrowObjects(Format):
    def holds(self, data: object) -> bool:
        signs = ["__arrow_c_stream__", "__arrow_c_array__"]
        if packages_of(data) & {"pyarrow", "polars"}:
            signs += ["to_batches", "sink_ipc"]  # a data set or its scanner; a LazyFrame
        return any(hasattr(type(data), sign) for sign in signs)

    def wrap(self, data: Any, context: Context) -> AnnotatedTable:
        from bigridge.formats.arrow.importing import table_of  # pyarrow is slow to import

        return AnnotatedTable(table_of([data], context.label))

    def join(self, parts: Sequence[Any], context: Context) -> AnnotatedTable | None:
        """Tables with the same named columns are one table."""
        from bigridge.formats.arrow.importing import table_of

        names = {frozenset(_column_names(part)) for part in parts}
        is_one = len(names) == 1 and all(names)
        return AnnotatedTable(table_of(parts, context.label)) if is_one else None


def _column_names(data: Any) -> Sequence[str]:
    """As pyarrow or polars gives them."""
    return getattr(data, "column_names", None) or getattr(data, "columns", ())
