"""The data of a summary or a model as text for people, and tables as lines."""

from collections.abc import Mapping, Sequence

from bigridge.arrays import Record
from bigridge.errors import listing
from bigridge.solvers.reduction import Reduction

MAX_RESPONSES_SHOWN = 12


def describe_summary(reduction: Reduction) -> str:
    facts = [reduction.route.side, reduction.route.method]
    if not reduction.pending:  # the rank alone is not worth an eigensolve
        ranks = [solver.rank for solver in reduction.solved]
        low, high = min(ranks), max(ranks)
        facts.append(f"rank {low:,}" if low == high else f"rank {low:,} to {high:,}")
    title = f"Summary of {shape_of(reduction)} ({', '.join(facts)})"
    return "\n".join([title, *data_notes(reduction)])


def listed_rows(columns: Mapping[str, Sequence[object]], most: int) -> list[str]:
    """The lines of a table with these columns, and at `most` so many rows."""
    rows = list(zip(*columns.values(), strict=True))
    more = [f"  ... and {len(rows) - most:,} more"] if len(rows) > most else []
    return [*align([list(columns), *rows[:most]]), *more]


def describe_model(reduction: Reduction, model: str, details: Record) -> str:
    title = f"{model.capitalize()} fit of {shape_of(reduction)}"
    body = align(list(details.items()), left=2)
    return "\n".join([title, *body, *data_notes(reduction)])


def align(rows: Sequence[Sequence[object]], left: int = 1) -> list[str]:
    """Lines of a table whose first `left` columns are flush left."""
    cells = [
        [f"{cell:.7g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    formats = [f"{'<' if index < left else '>'}{width}" for index, width in enumerate(widths)]
    return ["  " + "  ".join(map(format, row, formats)).rstrip() for row in cells]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shape_of(reduction: Reduction) -> str:
    layout = reduction.layout
    parts = [f"{counted(reduction.n_rows, 'row')} x {counted(layout.n_columns, 'column')}"]
    if layout.n_covariates:
        parts.append(counted(layout.n_covariates, "covariate"))
    if not layout.single_response:
        parts.append(counted(layout.n_responses, "response"))
    return ", ".join(parts)


def data_notes(reduction: Reduction) -> list[str]:
    layout, notes = reduction.layout, []
    standards = [side.standardisation for side in reduction.sides]
    left_out = [layout.n_input_rows - standard.n_rows for standard in standards]
    if max(left_out):
        fewest = "" if min(left_out) == max(left_out) else f"{min(left_out):,} to "
        most = counted(max(left_out), "row")
        lacking = "value" if reduction.options.missing == "drop" else "response"
        notes.append(f"{fewest}{most} left out (missing {lacking} or weight 0)")
    if reduction.n_imputed:
        notes.append(f"{counted(reduction.n_imputed, 'missing value')} imputed with column means")
    if len(constant := reduction.constant_columns):
        names = layout.column_labels()
        shown = listing((names[column] for column in constant), limit=5)
        notes.append(f"{counted(len(constant), 'constant column')}, with coefficient 0: {shown}")
    rank = min(standard.whitener.shape[1] for standard in standards)
    if rank < layout.n_covariates:
        notes.append(
            f"the covariates are collinear (rank {rank}), so their coefficients are not unique"
        )
    return [f"  {note}" for note in (*notes, *reduction.notes)]
