"""Fitting a 2 GB CSV, against the time that pyarrow takes to parse it."""

from functools import partial

import numpy as np
import pyarrow as pa
from of_tests import generators
from pyarrow import csv

_FILE_BYTES, _COLUMNS, _ROWS_AT_ONCE = 2 * 10**9, 100, 50_000


def write_table(path):
    """100 columns and a response, to six decimals."""
    rng, draft = np.random.default_rng(0), path.with_suffix(".part")
    effects, names = rng.normal(0, 0.1, _COLUMNS), [*(f"x{j}" for j in range(_COLUMNS)), "y"]
    with draft.open("wb") as file:
        start = 0
        while file.tell() < _FILE_BYTES:
            X = generators.features(slice(start, start + _ROWS_AT_ONCE), slice(0, _COLUMNS)).T
            columns = np.vstack([X, effects @ X + rng.standard_normal(_ROWS_AT_ONCE)]).round(6)
            csv.write_csv(
                pa.table(list(columns), names),
                file,
                csv.WriteOptions(include_header=not file.tell()),
            )
            start += _ROWS_AT_ONCE
    draft.rename(path)


def parse(path, clock):
    csv.read_csv(path)  # so that the time is that of parsing, not of first touching 5 GB
    with clock.running():
        csv.read_csv(path)


def fit(path, clock):
    from bigridge import fit

    with clock.running():
        return fit(path, "y").coef


def run(bench):
    path = bench.folder / "table.csv"
    if not path.exists():
        write_table(path)
    base, ours = bench.compare(partial(parse, path), partial(fit, path))
    bench.report("time", ours.seconds / base.seconds, "x", f"{ours}; pyarrow {base}", at_most=1.5)
    bench.report("peak", ours.peak / 1e6, "MB", at_most=1000)
