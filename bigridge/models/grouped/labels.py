"""Which group each column of X is in, from whatever the caller gave."""

from __future__ import annotations

import itertools
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from bigridge.arrays import Indices
from bigridge.blocks.names import NameIndex, NumberedNames
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, did_you_mean, listing
from bigridge.files import PathLike
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.specs import Genotypes, Table
from bigridge.genotypes.call_counts import count_calls
from bigridge.inputs.assembly import Inputs
from bigridge.inputs.categories import warn_of_lookalikes
from bigridge.inputs.opener import Opener
from bigridge.mixed.terms import Grouping, Label
from bigridge.models.grouped.label_files import GroupLabels, read_labels

Groups: TypeAlias = PathLike | Mapping[Any, Any] | Iterable[Any]

_BAND_EDGES = (0, 0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5)
_CHROMOSOME = re.compile(r"(chr(om(osome)?)?[_ ]?)?(\d+[a-z]?|[xywzm]|xy|mt|un|par[12])", re.I)


@dataclass(frozen=True)
class _Columns:
    """One way to list X's columns: as they are fitted, or before they were coded or filtered.

    Attributes:
        origins: For each fitted column, its place in this list.
    """

    names: Sequence[str]
    origins: Indices
    noun: str


def grouping_of(
    given: Groups, x: object, inputs: Inputs, runtime: Runtime
) -> tuple[Grouping, tuple[str, ...]]:
    """The grouping of the columns, and notes on how it was read. `x` is X as it was passed."""
    ways = _ways_to_list(inputs)
    try:
        return _grouping(given, ways, inputs, runtime)
    except BigridgeError:  # opening a panel again may be slow, and is seldom needed
        if (whole := _before_filtering(x, ways[0].names, runtime)) is None:
            raise
    return _grouping(given, [*ways, whole], inputs, runtime)


def _grouping(
    given: Groups, ways: Sequence[_Columns], inputs: Inputs, runtime: Runtime
) -> tuple[Grouping, tuple[str, ...]]:
    notes: list[str] = []
    if is_by_chromosome := isinstance(given, str) and given == "chromosome":
        listed = GroupLabels(_chromosomes(inputs))
    elif isinstance(given, str) and given == "frequency":
        listed = GroupLabels(_frequency_bands(inputs, runtime))
    elif isinstance(given, str | os.PathLike) or hasattr(given, "columns"):
        listed = read_labels(given, [way.names for way in ways], runtime, notes)
    else:
        listed = _in_memory(given, inputs.sources["x"].column_names is not None)
    labels = _by_position(listed, ways) if listed.names is None else _by_name(listed, ways)
    return _sorted(labels, ways[0].names, listed.source, is_by_chromosome), tuple(notes)


def _chromosomes(inputs: Inputs) -> Sequence[str]:
    schema = inputs.schema
    if schema.chromosomes is None or schema.terms:
        raise BigridgeError(
            'groups="chromosome" needs a chromosome for each column, as a panel of genotypes has, '
            "and X has none. Pass a label for each column, or a file of them."
        )
    return schema.chromosomes


def _frequency_bands(inputs: Inputs, runtime: Runtime) -> list[str]:
    """Each variant's band of minor allele frequency, among all the samples. It takes a pass."""
    if not inputs.is_panel or inputs.schema.terms:
        raise BigridgeError(
            'groups="frequency" needs a panel of genotypes, and X is none. Pass a label for each '
            "column, or a file of them."
        )
    panel = AnnotatedTable.of(inputs.sources["x"])
    frequencies = count_calls(panel, runtime, "Counting alleles").minor_frequencies
    names = [f"{low:.2f}-{high:.2f}" for low, high in itertools.pairwise(_BAND_EDGES)]
    return [names[at] for at in np.digitize(frequencies, _BAND_EDGES[1:-1]).tolist()]


def _ways_to_list(inputs: Inputs) -> list[_Columns]:
    source, schema = inputs.sources["x"], inputs.schema
    p = source.shape[1]
    names = source.column_names or NumberedNames(p)
    ways = [_Columns(names, np.arange(p), "columns")]
    if schema.column_levels and not schema.terms:
        widths = [len(levels) if levels else 1 for levels in schema.column_levels]
        given = schema.column_names or NumberedNames(len(widths))
        ways.append(_Columns(given, np.repeat(np.arange(len(widths)), widths), "before coding"))
    return ways


def _before_filtering(x: object, kept: Sequence[str], runtime: Runtime) -> _Columns | None:
    """All the variants of a panel, if it was filtered and their names tell which were kept."""
    while isinstance(x, Table):
        x = x.data
    if not isinstance(x, Genotypes):
        return None
    whole = Opener(runtime, "X").open(x.data).table.names or ()
    places = {name: place for place, name in enumerate(whole)}
    if not len(places) == len(whole) > len(kept) or any(name not in places for name in kept):
        return None
    return _Columns(whole, np.array([places[name] for name in kept]), "before filtering")


def _in_memory(given: Any, has_names: bool) -> GroupLabels:
    if isinstance(given, Mapping):
        return GroupLabels(list(given.values()), _as_names(given, has_names))
    is_listing = isinstance(given, Iterable) and not isinstance(given, set | frozenset | bytes)
    if not is_listing or getattr(given, "ndim", 1) != 1:
        shape = f" of shape {given.shape}" if hasattr(given, "shape") else ""
        raise BigridgeError(
            f"groups is of type {type(given).__name__}{shape}. Pass a label for each column, a "
            'dict from column names to labels, a file, "chromosome" or "frequency".'
        )
    labels: list[object] = given.tolist() if hasattr(given, "tolist") else list(given)
    index = getattr(given, "index", None)
    if index is None or callable(index):  # no Series
        return GroupLabels(labels)
    if index.dtype.kind in "iu":  # ascending numbers only count the labels
        is_by_position = index.is_monotonic_increasing and index.is_unique
    else:
        is_by_position = not has_names
    return GroupLabels(labels, None if is_by_position else _as_names(index, has_names))


def _as_names(keys: Iterable[object], has_names: bool) -> list[str]:
    """The keys as names of columns. Where the columns have none, a number is a position."""
    return [f"x{key}" if isinstance(key, Integral) and not has_names else str(key) for key in keys]


def _by_position(listed: GroupLabels, ways: Sequence[_Columns]) -> list[object]:
    for way in ways:
        if len(way.names) == len(listed.labels):
            return [listed.labels[at] for at in way.origins.tolist()]
    counts = ", or ".join(f"{len(way.names):,} {way.noun}" for way in ways)
    raise BigridgeError(
        f"{listed.source} has {len(listed.labels):,} labels, but X has {counts}. Give one for "
        "each, in order and without the response, ids or covariates; or give them by name."
    )


def _by_name(listed: GroupLabels, ways: Sequence[_Columns]) -> list[object]:
    given, source = listed.names or (), listed.source
    if repeated := [name for name, count in Counter(given).items() if count > 1]:
        raise BigridgeError(f"{source} names {listing(repeated)} more than once. Keep one of each.")
    labels: dict[int, object] = {}
    unknown = dict(zip(given, listed.labels, strict=True))
    for way in ways:  # an indicator's own name comes before that of its column
        index = NameIndex(way.names, "X")
        known = [name for name in unknown if name in index]
        found = dict(zip(index.find_all(known), map(unknown.pop, known), strict=True))
        own = {column: found[at] for column, at in enumerate(way.origins.tolist()) if at in found}
        labels = own | labels
    names = ways[0].names
    if unknown:
        hint = did_you_mean(next(iter(unknown)), names[:10_000]) or "Remove or rename them."
        raise BigridgeError(
            f"{source} names {listing(unknown, 6)}, which X lacks. Its penalised columns are "
            f"{listing(names, 6)}. {hint}"
        )
    if absent := [name for column, name in enumerate(names) if column not in labels]:
        raise BigridgeError(
            f"{source} has no label for the columns {listing(absent, 6)}. Give each a group, or "
            "drop them from X."
        )
    return [labels[column] for column in range(len(names))]


def _sorted(
    labels: Sequence[object], names: Sequence[str], source: str, are_chromosomes: bool
) -> Grouping:
    plain = list(map(_plain, labels))
    if None in plain:
        column = plain.index(None)
        found = "nothing" if labels[column] is None else repr(labels[column])
        raise BigridgeError(
            f"{source} has a missing or unusable label for the column {names[column]!r}: {found}. "
            "Give it a finite number or some text, or drop it from X."
        )
    if any(isinstance(label, str) for label in plain):
        plain = list(map(str, plain))
        texts = sorted(set(map(str, plain)))
        warn_of_lookalikes("The list of groups", texts)
        is_natural = are_chromosomes or all(map(_CHROMOSOME.fullmatch, texts))
        ordered: list[Any] = sorted(texts, key=_natural) if is_natural else texts
    else:
        ordered = sorted({label for label in plain if label is not None})
    places = {label: place for place, label in enumerate(ordered)}
    return Grouping(tuple(ordered), np.array([places[label] for label in plain], np.intp))


def _plain(label: object) -> Label | None:
    """The label as Python's own number or text; None if it is missing, or neither."""
    label = label.item() if isinstance(label, np.generic) else label
    label = label.decode() if isinstance(label, bytes) else label
    if isinstance(label, str):
        return label if label.strip() else None
    if isinstance(label, int):
        return label
    return float(label) if isinstance(label, Real) and math.isfinite(label) else None


def _natural(text: str) -> list[tuple[bool, int, str]]:
    """Runs of digits by value, and before letters: 2, 10, X."""
    parts = re.findall(r"[0-9]+|[^0-9]", text)
    return [(False, int(part), "") if "0" <= part[0] <= "9" else (True, 0, part) for part in parts]
