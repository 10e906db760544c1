"""A fit's own records, which are saved beside its summary's."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from bigridge.arrays import Floats
from bigridge.results.fit import Fit
from bigridge.results.summary import Summary
from bigridge.routes.reduction import Reduction
from bigridge.saving.records import read_record, write_record
from bigridge.spectrum.choice import Choice

_COSTLY = ("coef", "coef_se")  # each is a pass over wide data
_ARRAY_FIELDS = ("component_penalties", "nodes", "curve")


def write_fit(folder: Path, fit: Fit) -> None:
    record: dict[str, Any] = {"rule": fit.rule, "restricted": fit.restricted}
    for index, model in enumerate(fit._fits):
        known = {"coef": model.coef} | {
            name: vars(model)[name] for name in _COSTLY if name in vars(model)
        }
        record[f"cohort_{index}"] = {
            **known,
            "choices": _pack([each.choice for each in model.posteriors]),
        }
    write_record(folder / "fit", record)


def read_fit(folder: Path, reduction: Reduction) -> Fit:
    record = read_record(folder / "fit")
    cohorts = [record[f"cohort_{index}"] for index in range(len(reduction.cohorts))]
    choices = [choice for cohort in cohorts for choice in _unpack(cohort.pop("choices"))]
    fit = Fit(Summary(reduction), record["rule"], record["restricted"], choices)
    for model, known in zip(fit._fits, cohorts, strict=True):
        vars(model).update(known)
    return fit


def _pack(choices: list[Choice]) -> dict[str, Any]:
    """One entry for each field, so that a thousand responses do not make a thousand files."""
    names = dict.fromkeys(name for choice in choices for name in choice.details)
    record: dict[str, Any] = {
        "penalty": np.array([choice.penalty for choice in choices]),
        "status": [choice.status for choice in choices],
        "converged": [choice.converged for choice in choices],
        "details": {
            name: np.array([each.details.get(name, np.nan) for each in choices]) for name in names
        },
    }
    for name in _ARRAY_FIELDS:
        arrays = [getattr(choice, name) for choice in choices]
        if present := [array.ravel() for array in arrays if array is not None]:
            shapes = [None if array is None else array.shape for array in arrays]
            record[name] = {"shapes": shapes, "values": np.concatenate(present)}
    return record


def _unpack(record: dict[str, Any]) -> list[Choice]:
    arrays = {name: _split(**record[name]) for name in _ARRAY_FIELDS if name in record}
    return [
        Choice(
            float(record["penalty"][index]),
            status,
            record["converged"][index],
            {
                name: float(each[index])
                for name, each in record["details"].items()
                if not np.isnan(each[index])
            },
            **{name: each[index] for name, each in arrays.items()},
        )
        for index, status in enumerate(record["status"])
    ]


def _split(shapes: list[Any], values: Floats) -> list[Floats | None]:
    pieces = np.split(
        values, np.cumsum([0 if shape is None else math.prod(shape) for shape in shapes])
    )
    return [
        None if shape is None else piece.reshape(shape)
        for shape, piece in zip(shapes, pieces, strict=False)
    ]
