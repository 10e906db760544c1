"""Add statistics together: shards of one job, or summaries of different rows or columns."""

import copy
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from bigridge.arrays import Item, Record
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.contents import Contents
from bigridge.design.layout import Layout
from bigridge.design.scaling import Scaling
from bigridge.design.training import TrainingData
from bigridge.engine.checkpoint_files import differences
from bigridge.errors import BigridgeError, listing
from bigridge.formats.ids import BY_POSITION, are_same_rows
from bigridge.formats.variants import Variants
from bigridge.inputs.column_kinds import NUMBER, kinds_side_by_side
from bigridge.inputs.schema import Schema
from bigridge.planning import steps
from bigridge.reducing.direction import known_ids, merging_axis
from bigridge.reducing.repeats import Summable, joined_contents
from bigridge.reducing.rereading import regathered
from bigridge.solvers.decomposing import decomposed
from bigridge.solvers.reduction import Gathered, Reduction
from bigridge.solvers.shards import GatheredShard, merge_shards
from bigridge.solvers.side import Statistics

_SHARED_OPTIONS = ("intercept", "standardize", "shared_scaling", "missing", "method", "precision")
_SHARED_LAYOUT = ("n_covariates", "covariate_names", "n_responses", "response_names")


def merge_parts(
    parts: Iterable[tuple[str, Reduction | GatheredShard]], axis: int | None
) -> Reduction:
    """`parts` have names for messages. Shards are taken one at a time, in bounded memory.

    Summaries are joined along `axis`, or else along the one in which they plainly differ.
    """
    remaining = iter(parts)
    first = next(remaining, None)
    if first is None:
        raise BigridgeError("There is nothing to merge. Pass summaries or shards.")
    everything = itertools.chain([first], remaining)
    if isinstance(first[1], GatheredShard):
        total = merge_shards(itertools.starmap(_as_shard, everything))
        del first, everything
        steps.merging([total], total.route.axis, is_summed=True)
        return decomposed(total)
    summaries = list(itertools.starmap(_as_summary, everything))
    first_two = [reduction for _, reduction in summaries[:2]]
    if axis is None:
        axis = merging_axis(*first_two) if first_two[1:] else first_two[0].route.axis
    if axis == COLUMNS:
        _require_same_ids(summaries)
    return join(summaries, axis)


def join(parts: Sequence[tuple[str, Summable]], axis: int, may_repeat: bool = False) -> Reduction:
    """The reduction of different data, end to end along `axis`.

    A part is read again if it was summed the other way, or on other scales than the whole has.
    Data that is in two parts is refused, unless it `may_repeat`.
    """
    (first_name, first), *others = parts
    kept = [_statistics(name, part) for name, part in parts]
    # True and "auto" are the same option where "auto" scales every column.
    excused = ["standardize"] if all(part.scaling.scales_all for _, part in parts) else []
    for name, part in others:
        changed = differences(_shared(first, axis), _shared(part, axis))
        if changed := [each for each in changed if each not in excused]:
            raise _unlike(name, first_name, changed)
    if axis == COLUMNS:
        panels = [(name, part.schema.samples) for name, part in parts if part.schema.samples]
        for name, samples in panels[1:]:
            if samples != panels[0][1]:
                raise _unlike(name, panels[0][0], ["samples or their order"])

    given = [part for _, part in parts]
    layout, schema = _joined_rows(given) if axis == ROWS else _joined_columns(given)
    along: list[Summable] = []
    for index, (name, part) in enumerate(parts):
        own = _scaled_as(schema, part) if axis == COLUMNS else part.schema
        if part.route.axis != axis or own is not part.schema:
            part = regathered(part if isinstance(part, Reduction) else decomposed(part), axis, own)
            kept[index] = part.statistics
        along.append(part)
        if axis == COLUMNS and not _same_row_values(along[0], part):
            raise _unlike(name, first_name, ["responses, covariates or weights"])
    steps.merging(along, axis)
    named = [(name, part) for (name, _), part in zip(parts, along, strict=True)]
    contents = Contents() if may_repeat else joined_contents(named, axis)
    total = copy.deepcopy(kept[0])
    for statistics in kept[1:]:
        total.append(cast(Any, statistics))
    notes = tuple(dict.fromkeys(note for part in along for note in part.layout.notes))
    training = TrainingData.stacked([part.training for part in along], axis, layout.shape, schema)
    training.contents = contents
    layout = replace(layout, notes=notes)
    route = replace(along[0].route, single=any(part.route.single for part in along))
    return decomposed(Gathered(layout, schema, first.options, training, route, total))


def _as_shard(name: str, part: Reduction | GatheredShard) -> tuple[str, GatheredShard]:
    if not isinstance(part, GatheredShard):
        raise BigridgeError(
            f"{name} is a whole summary, not a shard. Merge the shards first, then the summaries."
        )
    return name, part


def _as_summary(name: str, part: Reduction | GatheredShard) -> tuple[str, Reduction]:
    if not isinstance(part, Reduction):
        raise BigridgeError(f"{name} is a shard among whole summaries. Merge the shards first.")
    _statistics(name, part)
    return name, part


def _statistics(name: str, part: Summable) -> Statistics:
    if part.statistics is None or getattr(part.statistics, "is_final", False):
        raise BigridgeError(
            f"{name} has no statistics to merge: it is randomized, or was saved as a fit. "
            "Pass a summary from an exact method."
        )
    return part.statistics


def _unlike(name: str, other: str, changed: list[str]) -> BigridgeError:
    return BigridgeError(
        f"Cannot merge {name} with {other}: they differ in {listing(changed)}. Summaries "
        "merge when they have the same options, and either the same columns or the same rows "
        "and responses."
    )


def _shared(part: Summable, axis: int) -> Record:
    """What the parts must have in common."""
    layout, schema = part.layout, part.schema
    options = replace(part.options.in_double_if_auto(), method=part.route.method)
    shared = {name: getattr(options, name) for name in _SHARED_OPTIONS}
    shared |= {name: getattr(layout, name) for name in _SHARED_LAYOUT}
    if axis == ROWS:
        shared |= {"n_columns": layout.n_columns, "column_names": layout.column_names}
        return shared | {"expansion": schema.terms, "alleles": schema.counted_alleles}
    if schema.terms:
        raise BigridgeError(
            "Expanded columns cannot be merged side by side. Summarise them together."
        )
    return shared | {"n_input_rows": layout.n_input_rows}


def _scaled_as(whole: Schema, part: Summable) -> Schema:
    """The part's schema; or a copy under which its columns are scaled as they are in the whole."""
    own, wanted = part.scaling, Scaling.of(part.options.standardize, whole)
    if (own.is_sparse, own.is_panel) == (wanted.is_sparse, wanted.is_panel):
        return part.schema
    schema = replace(part.schema, stored_share=whole.stored_share)
    return schema if wanted.is_panel else schema.with_variants(None)


def _require_same_ids(parts: Sequence[tuple[str, Reduction]]) -> None:
    """Compare the ids that can be had. Panels are compared by their digests, with no reading."""
    if all(part.schema.samples for _, part in parts):
        return
    checked = [(name, part) for name, part in parts if not part.training.recipes[0].by_position]
    known = [(name, ids) for name, part in checked if (ids := known_ids(part.training))]
    for (earlier, ids), (name, others) in itertools.pairwise(known):
        if not are_same_rows(ids, others):
            raise BigridgeError(
                f"Cannot merge the columns of {name} with those of {earlier}: they differ in their "
                f"samples or their order. Summarise them sorted alike; or {BY_POSITION}."
            )


def _same_row_values(first: Summable, second: Summable) -> bool:
    pairs = zip(first.training.row_values(), second.training.row_values(), strict=True)
    return all(np.array_equal(own, others, equal_nan=True) for own, others in pairs)


def _joined_rows(parts: Sequence[Summable]) -> tuple[Layout, Schema]:
    count = sum(part.layout.n_input_rows for part in parts)
    schema = replace(parts[0].schema, stored_share=_stored_share(parts))
    return replace(parts[0].layout, n_input_rows=count), schema


def _joined_columns(parts: Sequence[Summable]) -> tuple[Layout, Schema]:
    schemas = [part.schema for part in parts]
    lists: Record = {"column_names": _end_to_end([schema.column_names for schema in schemas])}
    panels = [schema.variants for schema in schemas if schema.variants]
    variants = Variants.end_to_end(panels) if len(panels) == len(schemas) else None
    if any(schema.column_levels for schema in schemas):
        levels = [schema.column_levels or (None,) * schema.n_columns for schema in schemas]
        lists["column_levels"] = _end_to_end(levels)
    count = sum(schema.n_columns for schema in schemas)
    widths = [part.layout.n_columns for part in parts]
    lists["column_kinds"] = kinds_side_by_side([each.column_kinds for each in schemas], widths)
    schema = replace(schemas[0], n_columns=count, roles="", covariate_positions=(), **lists)
    schema = replace(schema, stored_share=_stored_share(parts)).with_variants(variants)
    names = _end_to_end([part.layout.column_names for part in parts])
    return replace(parts[0].layout, n_columns=sum(widths), column_names=names), schema


def _stored_share(parts: Sequence[Summable]) -> float:
    """That of the cells of all the parts' columns of numbers."""
    cells = []
    for part in parts:
        (n, p), kinds = part.layout.shape, part.schema.column_kinds
        cells.append(n * (p if kinds is None else int(np.count_nonzero(kinds == NUMBER))))
    shares = [part.schema.stored_share for part in parts]
    return float(np.dot(shares, cells) / sum(cells)) if any(cells) else 1.0


def _end_to_end(lists: Sequence[Sequence[Item] | None]) -> tuple[Item, ...] | None:
    return tuple(itertools.chain.from_iterable(filter(None, lists))) if all(lists) else None
