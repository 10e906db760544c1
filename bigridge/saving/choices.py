"""A fit's choices as one record, so that a thousand responses do not make a thousand files."""

import math
from collections.abc import Sequence

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, Record, Shape
from bigridge.spectrum.choice import ARRAY_FIELDS, Choices


def pack_choices(choices: Choices) -> Record:
    """An array field is saved as each response's shape, or None, and all the values in a row."""
    record: Record = {
        "penalty": choices.penalty,
        "status": choices.status.tolist(),
        "converged": choices.converged.tolist(),
        "details": choices.details,
    }
    for name in ARRAY_FIELDS:
        if (values := getattr(choices, name)) is not None:
            rows = values.shape[1:-1]
            lengths = np.count_nonzero(~np.isnan(values[:, 0] if rows else values), axis=-1)
            shapes = [(*rows, length) if length else None for length in lengths.tolist()]
            record[name] = {"shapes": shapes, "values": values[_filled(values.shape, lengths)]}
    return record


def unpack_choices(record: Record) -> Choices:
    arrays = {name: _padded(**record[name]) for name in ARRAY_FIELDS if name in record}
    status, converged = np.array(record["status"]), np.array(record["converged"])
    return Choices(record["penalty"], status, converged, record["details"], **arrays)


def _padded(shapes: Sequence[Sequence[int] | None], values: Floats) -> Floats:
    lengths = np.array([shape[-1] if shape else 0 for shape in shapes])
    whole = np.full((len(shapes), *max(filter(None, shapes), key=math.prod)), np.nan)
    whole[_filled(whole.shape, lengths)] = values
    return whole


def _filled(shape: Shape, lengths: Indices) -> Mask:
    """Where an array (q, ..., longest) holds values, given each response's length (q,)."""
    own = lengths.reshape(-1, *[1] * (len(shape) - 1))
    return np.broadcast_to(np.arange(shape[-1]) < own, shape)
