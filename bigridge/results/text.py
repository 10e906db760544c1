"""Summaries and fits as text for people."""

from collections.abc import Sequence

import numpy as np

from bigridge.arrays import Record
from bigridge.errors import listing
from bigridge.routes.reduction import Reduction
from bigridge.spectrum.choice import Choice

_MAX_RESPONSES_SHOWN = 12
_HIDDEN = ("unbounded", "undetermined", "noise_df", "noise_scale", "coef_df", "coef_scale")
_STATUS_NOTES = {
    "no signal": "the best penalty is infinite, so X adds nothing to the prediction",
    "interpolating": "the best penalty is 0, so the fit is least squares",
}


def describe_summary(reduction: Reduction) -> str:
    ranks = sorted({cohort.rank for cohort in reduction.cohorts})
    rank = f"{ranks[0]:,}" if len(ranks) == 1 else f"{ranks[0]:,} to {ranks[-1]:,}"
    route = reduction.route
    title = f"Summary of {_shape(reduction)} ({route.name}, {route.method}, rank {rank})"
    return "\n".join([title, *_data_notes(reduction)])


def describe_fit(
    reduction: Reduction, rule: str, restricted: bool, scalars: Record, choices: Sequence[Choice]
) -> str:
    """`scalars` has the attributes to show, each a scalar or an array (q,)."""
    shown = {name: value for name, value in scalars.items() if name not in _HIDDEN}
    scalars = {name: value for name, value in shown.items() if np.any(value == value)}  # not NaN
    how = "a fixed penalty" if rule == "fixed" else rule
    title = f"Ridge fit of {_shape(reduction)}, by {how}{'' if restricted else ' (unrestricted)'}"
    if reduction.layout.single_response:
        body = align([[name, value] for name, value in scalars.items()], left=2)
    else:
        rows = list(zip(reduction.layout.response_labels(), *scalars.values(), strict=True))
        body = align([["response", *scalars], *rows[:_MAX_RESPONSES_SHOWN]])
        if len(rows) > _MAX_RESPONSES_SHOWN:
            body.append(f"  ... and {len(rows) - _MAX_RESPONSES_SHOWN:,} more")
    notes = dict.fromkeys(f"  {note}" for note in map(_choice_note, choices) if note)
    return "\n".join([title, *body, *notes, *_data_notes(reduction)])


def describe_model(reduction: Reduction, model: str, details: Record, notes: bool = True) -> str:
    title = f"{model.capitalize()} fit of {_shape(reduction)}"
    body = align(list(details.items()), left=2)
    return "\n".join([title, *body, *(_data_notes(reduction) if notes else [])])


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


def _choice_note(choice: Choice) -> str | None:
    if "unbounded" in choice.details:
        return 'this criterion has no minimum when X can fit any y: use "gcv" or "mml"'
    if "undetermined" in choice.details:
        return 'this prior cannot tell signal from noise when X can fit any y: use "power" or "mml"'
    if not choice.converged:
        return "not converged: the optimum is at or beyond an end of the range that was searched"
    if choice.status in _STATUS_NOTES:
        return f"{choice.status}: {_STATUS_NOTES[choice.status]}"
    return None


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
    left_out = [layout.n_input_rows - cohort.frame.n_rows for cohort in reduction.cohorts]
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
    rank = min(cohort.frame.whitener.shape[1] for cohort in reduction.cohorts)
    if rank < layout.n_covariates:
        notes.append(
            f"the covariates are collinear (rank {rank}), so their coefficients are not unique"
        )
    return [f"  {note}" for note in (*notes, *layout.notes)]
