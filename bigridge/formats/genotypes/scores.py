"""Marker effects in the form that `plink2 --score` reads."""

from __future__ import annotations

import numpy as np

from bigridge.arrays import Floats
from bigridge.errors import BigridgeError
from bigridge.files import PathLike, atomic_path
from bigridge.routes.reduction import Reduction


def write_scores(reduction: Reduction, coef: Floats, path: PathLike, overwrite: bool) -> None:
    schema = reduction.schema
    if schema.terms or not (
        schema.column_names and schema.counted_alleles and schema.other_alleles
    ):
        raise BigridgeError(
            "Scores need variants and alleles. Fit a .bed or a VCF Zarr, or write table() instead."
        )
    headings = ["_".join(name.split()) for name in reduction.layout.response_labels()]
    rows = zip(
        schema.column_names,
        schema.counted_alleles,
        schema.other_alleles,
        np.atleast_2d(coef).T,
        strict=True,
    )
    with (
        atomic_path(path, overwrite=overwrite, inputs=reduction.training.paths()) as draft,
        draft.open("w", encoding="utf-8") as file,
    ):
        print("ID", "A1", *headings, sep="\t", file=file)
        for name, counted, other, effects in rows:
            # Counting several alleles, or an unnamed one, is counting the other down from 2.
            allele, sign = (other, -1) if "," in counted or counted in ("0", ".") else (counted, 1)
            print(name, allele, *(sign * effects + 0.0).tolist(), sep="\t", file=file)
