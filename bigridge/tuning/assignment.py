"""Assign rows to folds: at random, by their labels, or as a scikit-learn splitter does."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Indices, spans
from bigridge.blocks.dataset import RowReader
from bigridge.design.training import TrainingData
from bigridge.errors import BigridgeError, require_count
from bigridge.files import is_path
from bigridge.formats.specs import Data, Table
from bigridge.inputs.forms import looks_like_path
from bigridge.inputs.id_columns import Samples
from bigridge.inputs.labels import joined_labels
from bigridge.planning.planner import Planned

Split: TypeAlias = tuple[ArrayLike, ArrayLike]
"""The training rows and the held-out rows."""

_UNLABELLED, NEVER_HELD_OUT = -1, -2
_ROWS_AT_ONCE = 4096


@runtime_checkable
class Splitter(Protocol):
    def split(self, X: Any) -> Iterable[Split]: ...

    def get_n_splits(self) -> int: ...


FoldSpec: TypeAlias = int | Data | ArrayLike | Splitter | Iterable[Split]
"""How many to deal at random; labels for the rows, or their column; a splitter, or its splits."""


@dataclass(frozen=True)
class Folds:
    """Assigns rows to folds by their position, so that the chunking does not matter."""

    count: int
    seed: int = 0
    labels: Indices | None = None
    names: Sequence[object] = ()

    @classmethod
    def parse(cls, folds: FoldSpec | Folds, seed: int, training: TrainingData) -> Folds:
        if isinstance(folds, Folds):
            return folds
        import pandas as pd

        n_rows = training.shape[0]
        if isinstance(folds, Integral | float):
            count = require_count("folds", folds, 2, n_rows)
            dealt = cls(count, require_count("seed", seed, 0, 2**63))
            individuals = training.individuals()
            return dealt if individuals is None else cls(count, labels=dealt.of(individuals))
        if folds_role(folds):
            column = training.labels(str(folds))
            return cls(column.width, labels=column.codes, names=column.levels)
        given: Any = _splits_of(folds, n_rows) if isinstance(folds, Splitter) else folds
        given = list(given) if isinstance(given, Iterator) else given
        if isinstance(given, list | tuple) and given and isinstance(given[0], list | tuple):
            return cls(len(given), labels=_held_out_in(given, n_rows))
        if is_path(given) or isinstance(given, Table | pd.DataFrame | pd.Series):
            samples = Samples.of(training.row_ids(), training.index)
            given = joined_labels(given, samples, training.runtime)
        if np.shape(given) != (n_rows,):
            raise BigridgeError(
                f"folds has shape {np.shape(given)}. Pass a number, or a label for each of the "
                f"{n_rows:,} rows."
            )
        codes, names = pd.factorize(np.asarray(given))
        return cls(len(names), labels=codes, names=names.tolist())

    def of(self, rows: Indices) -> Indices:
        """The folds of rows that are in use."""
        if self.labels is not None:
            if len(lacking := rows[self.labels[rows] == _UNLABELLED]):
                raise BigridgeError(
                    f"Row {lacking[0]} has no fold label. Give one to each row that has a response."
                )
            return self.labels[rows]
        # Each run of K rows is dealt to the K folds from a start that SplitMix64 picks.
        run = (rows // self.count + 1).astype(np.uint64)
        state = run * np.uint64(0x9E3779B97F4A7C15) + np.uint64(self.seed)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
        return (rows + (state >> np.uint64(33)).astype(np.intp)) % self.count


def folds_role(folds: object) -> dict[str, str]:
    """The role for `prepare`, if the folds are the name of a column and no path."""
    return {"folds": folds} if isinstance(folds, str) and not looks_like_path(folds) else {}


def assign_early(folds: FoldSpec, seed: int, planned: Planned) -> Folds:
    """Before the pass: read and join any table, and refuse labels that could not serve."""
    assignment, dataset = Folds.parse(folds, seed, planned.training), planned.dataset
    # Under "drop", only the pass shows which rows need a label.
    is_checkable = assignment.labels is not None and planned.options.missing != "drop"
    if is_checkable and np.any(assignment.labels == _UNLABELLED):
        reader = RowReader(dataset)
        for rows in spans(planned.layout.n_input_rows, _ROWS_AT_ONCE):
            assignment.of(rows.start + np.flatnonzero(reader.read(rows).used))
    if assignment.count < 2:
        raise BigridgeError("All the rows are in one fold. Pass at least two folds.")
    return assignment


def _splits_of(splitter: Splitter, n_rows: int) -> list[Split]:
    try:
        return list(splitter.split(np.zeros((n_rows, 1))))
    except (TypeError, ValueError) as error:
        raise BigridgeError(
            f"{type(splitter).__name__} cannot split {n_rows:,} rows by itself ({error}). Pass "
            "folds=list(splitter.split(X, y, groups))."
        ) from error


def _held_out_in(splits: Iterable[Split], n_rows: int) -> Indices:
    """The index of the split that holds out each row."""
    labels, rows = np.full(n_rows, NEVER_HELD_OUT), np.arange(n_rows)
    for index, split in enumerate(splits):
        try:
            train, test = (rows[np.asarray(part)] for part in split)
        except (IndexError, ValueError) as error:
            raise BigridgeError(
                f"Split {index} is no pair of training and test rows among {n_rows:,} ({error}). "
                "Split the rows of X."
            ) from error
        is_partition = np.array_equal(np.sort(np.r_[train, test]), rows)
        if not is_partition or (labels[test] != NEVER_HELD_OUT).any():
            raise BigridgeError(
                f"Split {index} does not train on all the other rows, or holds out rows that an "
                "earlier one did. Use a splitter that makes folds, such as KFold or GroupKFold."
            )
        labels[test] = index
    return labels
