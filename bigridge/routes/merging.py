"""Add statistics together: shards of one job, or summaries of different rows or columns."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.engine.checkpoint import differences
from bigridge.errors import BigridgeError, listing
from bigridge.routes.decompose import decompose
from bigridge.routes.reduction import Reduction
from bigridge.routes.rereading import on_route
from bigridge.routes.training import TrainingData

_LAYOUT_ACROSS = ("n_covariates", "covariate_names", "n_responses", "response_names")


def merge_parts(parts: Iterable[tuple[str, Reduction]], route: str | None = None) -> Reduction:
    """`parts` have names for messages. Shards are taken one at a time, in bounded memory."""
    remaining = iter(parts)
    first = next(remaining, None)
    if first is None:
        raise BigridgeError("There is nothing to merge. Pass summaries or shards.")
    everything = itertools.chain([first], remaining)
    return decompose(
        _merge_shards(everything) if first[1].shard else _merge_summaries(list(everything), route)
    )


def _merge_shards(parts: Iterable[tuple[str, Reduction]]) -> Reduction:
    total: Any = None
    seen: dict[int, str] = {}
    for name, part in parts:
        if part.shard is None:
            raise BigridgeError(
                f"{name} is a whole summary, not a shard. Merge the shards first, then the "
                "summaries."
            )
        if total is None:
            first_name, total, label = (
                name,
                replace(part, statistics=copy.deepcopy(part.statistics)),
                part.shard,
            )
        elif changed := differences(
            label.job | {"shard count": label.count},
            part.shard.job | {"shard count": part.shard.count},
        ):
            raise BigridgeError(
                f"{name} and {first_name} are not shards of one job: they differ in "
                f"{listing(changed)}. Run that shard again with the same data and options."
            )
        elif part.shard.position in {index % label.count for index in seen}:
            earlier = next(
                each for index, each in seen.items() if index % label.count == part.shard.position
            )
            raise BigridgeError(
                f"Shard {part.shard} is repeated, in {earlier} and in {name}. Pass it once."
            )
        else:
            total.statistics.absorb(part.statistics)
        seen[part.shard.index] = name
    if missing := sorted(set(range(label.count)) - {index % label.count for index in seen}):
        names = [
            f"{index}/{label.count}"
            if index or 0 in seen
            else f"0/{label.count} (also written {label.count}/{label.count})"
            for index in missing
        ]
        raise BigridgeError(
            f"Shard {listing(names)} is missing. Run it, and pass all {label.count} shards."
        )
    return total


def _merge_summaries(parts: Sequence[tuple[str, Reduction]], route: str | None) -> Reduction:
    for name, part in parts:
        if part.shard:
            raise BigridgeError(f"{name} is a shard among whole summaries. Merge the shards first.")
        if part.statistics is None:
            raise BigridgeError(
                f"{name} has no statistics to merge: it is randomized, or was saved as a fit. "
                "Pass a summary from an exact method."
            )
    for (name, part), (other_name, other) in itertools.combinations(parts, 2):
        if other.cohorts and _same_responses(part, other) and _same_columns(part, other):
            raise BigridgeError(
                f"{other_name} repeats {name}: they summarise the same data. Pass it once."
            )
    first_name, first = parts[0]
    if route is None:
        route = "wide" if len(parts) > 1 and _same_responses(first, parts[1][1]) else "tall"
        route = first.route if len(parts) == 1 else route
    for name, part in parts[1:]:
        _require_alike(name, first_name, differences(_shared(first, route), _shared(part, route)))
    panels = [
        (name, part.schema.samples)
        for name, part in parts
        if part.schema.samples and route == "wide"
    ]
    for name, samples in panels[1:]:
        _require_alike(name, panels[0][0], ["samples or their order"] * (samples != panels[0][1]))
    routed = [on_route(part, route) for _, part in parts]
    for (name, _), part in zip(parts, routed, strict=True):
        if route == "wide" and not _same_responses(routed[0], part):
            _require_alike(name, first_name, ["responses, covariates or weights"])
    statistics: Any = copy.deepcopy(routed[0].statistics)
    starts = itertools.accumulate(part.layout.n_columns for part in routed)
    for part, start in zip(routed[1:], starts, strict=False):
        statistics.absorb(part.statistics, *[start] * (route == "wide"))
    return replace(_joined(routed, route), statistics=statistics)


def _require_alike(name: str, other: str, changed: list[str]) -> None:
    if changed:
        raise BigridgeError(
            f"Cannot merge {name} with {other}: they differ in {listing(changed)}. Summaries "
            "merge when they have the same options, and either the same columns or the same rows "
            "and responses."
        )


def _shared(part: Reduction, route: str) -> dict[str, Any]:
    options = asdict(part.options) | {"method": part.method}
    across = ("n_columns", "column_names") if route == "tall" else ("n_input_rows",)
    shared = {
        name: options[name]
        for name in ("intercept", "standardize", "missing", "method", "precision")
    }
    shared |= {name: getattr(part.layout, name) for name in (*_LAYOUT_ACROSS, *across)}
    if route == "wide" and part.schema.terms:
        raise BigridgeError(
            "Expanded columns cannot be merged side by side. Summarise them together."
        )
    return (
        shared
        | {"expansion": part.schema.terms}
        | ({"alleles": part.schema.counted_alleles} if route == "tall" else {})
    )


def _same_responses(first: Reduction, second: Reduction) -> bool:
    if first.row_values is not None and second.row_values is not None:
        pairs = zip(first.row_values, second.row_values, strict=True)
        return all(np.array_equal(mine, theirs, equal_nan=True) for mine, theirs in pairs)
    return _agree(first, second, ("n_rows", "weight", "y_centre", "y_squares", "covariate_centre"))


def _same_columns(first: Reduction, second: Reduction) -> bool:
    return _agree(first, second, ("x_mean", "multiplier", "total_variance"))


def _agree(first: Reduction, second: Reduction, names: Sequence[str]) -> bool:
    mine, theirs = (
        np.concatenate(
            [np.ravel(getattr(cohort.frame, name)) for cohort in part.cohorts for name in names]
        )
        for part in (first, second)
    )
    return mine.shape == theirs.shape and np.allclose(
        mine, theirs, 1e-9, 1e-13 * np.abs(mine).max()
    )


def _joined(parts: Sequence[Reduction], route: str) -> Reduction:
    """The first part, with the shape, the names and the sources of them all."""
    first, layouts = parts[0], [part.layout for part in parts]
    layout = replace(
        first.layout, notes=tuple(dict.fromkeys(note for each in layouts for note in each.notes))
    )
    schema = first.schema
    if route == "tall":
        layout = replace(layout, n_input_rows=sum(each.n_input_rows for each in layouts))
    else:
        lists = {
            name: [getattr(part.schema, name) for part in parts]
            for name in ("column_names", "counted_alleles", "other_alleles")
        }
        joined: dict[str, Any] = {
            name: sum(each, ()) if all(each) else None for name, each in lists.items()
        }
        count = sum(each.n_columns for each in layouts)
        layout = replace(layout, n_columns=count, column_names=joined["column_names"])
        schema = replace(schema, n_columns=count, roles="", covariate_positions=(), **joined)
    shape = (layout.n_input_rows, layout.n_columns)
    training = TrainingData.stacked(
        [part.training for part in parts], ROWS if route == "tall" else COLUMNS, shape
    )
    return replace(first, layout=layout, schema=schema, training=training)
