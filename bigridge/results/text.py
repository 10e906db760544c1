"""Summaries and fits as text for people."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from bigridge.arrays import Record
from bigridge.errors import listing
from bigridge.solvers.reduction import Reduction
from bigridge.spectrum.evidence import heritability_interval
from bigridge.spectrum.posterior import BatchPosterior

MAX_RESPONSES_SHOWN = 12

_HIDDEN = (
    "unbounded", "undetermined", "prior_decided", "redundant_rows",
    "noise_df", "noise_scale", "coef_df", "coef_scale",
)  # fmt: skip
_NEGLIGIBLE_SHARE = 1e-3


def describe_summary(reduction: Reduction) -> str:
    facts = [reduction.route.side, reduction.route.method]
    if not reduction.pending:  # the rank alone is not worth an eigensolve
        ranks = [solver.rank for solver in reduction.solved]
        low, high = min(ranks), max(ranks)
        facts.append(f"rank {low:,}" if low == high else f"rank {low:,} to {high:,}")
    title = f"Summary of {_shape(reduction)} ({', '.join(facts)})"
    return "\n".join([title, *_data_notes(reduction)])


def describe_fit(
    data: Reduction,
    title: str,
    scalars: Record,
    lines: Sequence[str],
    remarks: Iterable[str | None],
) -> str:
    """`title` has {} for the shape. The `scalars`, each (q,), are followed by further `lines`."""
    shown = {name: values for name, values in scalars.items() if name not in _HIDDEN}
    shown = {name: each.tolist() for name, each in shown.items() if np.any(each == each)}  # not NaN
    if data.layout.single_response:
        body = align([[name, *values] for name, values in shown.items()], left=2)
    else:
        body = listed_rows(
            {"response": data.layout.response_labels(), **shown}, MAX_RESPONSES_SHOWN
        )
    notes = [f"  {remark}" for remark in remarks if remark]
    return "\n".join([title.format(_shape(data)), *body, *lines, *notes, *_data_notes(data)])


def listed_rows(columns: Mapping[str, Sequence[object]], most: int) -> list[str]:
    """The lines of a table with these columns, and at `most` so many rows."""
    rows = list(zip(*columns.values(), strict=True))
    more = [f"  ... and {len(rows) - most:,} more"] if len(rows) > most else []
    return [*align([list(columns), *rows[:most]]), *more]


def describe_model(reduction: Reduction, model: str, details: Record) -> str:
    title = f"{model.capitalize()} fit of {_shape(reduction)}"
    body = align(list(details.items()), left=2)
    return "\n".join([title, *body, *_data_notes(reduction)])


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


def choice_notes(posteriors: Sequence[BatchPosterior]) -> Iterator[str]:
    """What a report says of these responses' choices, each of which has a posterior to itself."""
    choices = [posterior.choice for posterior in posteriors]
    statuses = {choice.status.item() for choice in choices}
    if "no signal" in statuses:
        yield _no_signal_note([each for each in posteriors if each.choice.status == "no signal"])
    if "interpolating" in statuses:
        exact = [each for each in posteriors if each.choice.status == "interpolating"]
        yield _interpolating_note(exact)
    if "grid edge" in statuses:
        yield "grid edge: the best penalty is at an end of your grid. Widen it, or leave it out"
    unconverged = [each for each in choices if not each.converged and each.status != "grid edge"]
    if any("passes" in choice.details for choice in unconverged):
        yield "not converged: the randomized method's errors are not small"
    elif unconverged:
        yield "not converged: the optimum is at or beyond an end of the range that was searched"
    if count := int(max(choice.detail("redundant_rows", 0).item() for choice in choices)):
        yield (
            f"{counted(count, 'row')} not counted: both X and y follow there from the other rows, "
            "as when a row is repeated or the data was centred beforehand"
        )


def _no_signal_note(posteriors: Sequence[BatchPosterior]) -> str:
    most = np.fmax.reduce([heritability_interval(each, 0.95)[0, 1] for each in posteriors])
    if np.isnan(most):
        return "no signal: y or X does not vary"
    return (
        "no signal: the best penalty is infinite, though the data allows X up to "
        f"{100 * most:.3g}% of the variance (95% limit)"
    )


def _interpolating_note(posteriors: Sequence[BatchPosterior]) -> str:
    note = "interpolating: the best penalty is 0, so the fit is least squares"
    most = 1 - min(heritability_interval(each, 0.95)[0, 0] for each in posteriors)
    if most < _NEGLIGIBLE_SHARE:
        return note
    return f"{note}, though the data allows noise of up to {100 * most:.3g}% of the variance"


def _shape(reduction: Reduction) -> str:
    layout = reduction.layout
    parts = [f"{counted(reduction.n_rows, 'row')} x {counted(layout.n_columns, 'column')}"]
    if layout.n_covariates:
        parts.append(counted(layout.n_covariates, "covariate"))
    if not layout.single_response:
        parts.append(counted(layout.n_responses, "response"))
    return ", ".join(parts)


def _data_notes(reduction: Reduction) -> list[str]:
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
    return [f"  {note}" for note in (*notes, *layout.notes)]
