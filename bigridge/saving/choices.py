"""A fit's choices as one record, so that a thousand responses do not make a thousand files."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from bigridge.arrays import Floats, Record
from bigridge.spectrum.choice import Choice

_ARRAY_FIELDS = ("component_penalties", "nodes", "curve")


def pack_choices(choices: Sequence[Choice]) -> Record:
    names = dict.fromkeys(name for choice in choices for name in choice.details)
    record: Record = {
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


def unpack_choices(record: Record) -> list[Choice]:
    arrays = {name: list(_split(**record[name])) for name in _ARRAY_FIELDS if name in record}
    choices = []
    for index, status in enumerate(record["status"]):
        details = {name: float(each[index]) for name, each in record["details"].items()}
        details = {name: value for name, value in details.items() if not math.isnan(value)}
        own = {name: each[index] for name, each in arrays.items()}
        penalty, converged = float(record["penalty"][index]), record["converged"][index]
        choices.append(Choice(penalty, status, converged, details, **own))
    return choices


def _split(shapes: Sequence[Sequence[int] | None], values: Floats) -> Iterator[Floats | None]:
    for shape in shapes:
        if shape is None:
            yield None
        else:
            piece, values = np.split(values, [math.prod(shape)])
            yield piece.reshape(shape)
