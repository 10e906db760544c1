"""Generate a store larger than the memory budget, fit it, and compare with the truth."""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

import bigridge
from bigridge.cli.command import Command
from bigridge.cli.report import echo

if TYPE_CHECKING:
    from bigridge.arrays import Floats

_CHUNK_BYTES = 4 * 2**20
_NOISE_VARIANCE = 4.0


@click.command(cls=Command)
@click.option("--rows", type=click.IntRange(10), default=500_000, show_default=True)
@click.option("--columns", type=click.IntRange(2), default=250, show_default=True)
@click.option("--memory", metavar="SIZE", default="100MB", show_default=True, help="The budget.")
def demo(rows: int, columns: int, memory: str) -> None:
    """Fit a generated store several times larger than the budget."""
    import numpy as np

    from bigridge.engine.resources import format_bytes, parse_memory
    from bigridge.files import Scratch

    size = 4 * rows * columns
    echo(
        f"Writing {rows:,} x {columns:,} float32: {format_bytes(size)}, "
        f"{size / parse_memory(memory):.1f} times the budget.\n"
    )
    scratch = Scratch()
    with scratch.writing() as folder:
        store = Path(folder, "demo.zarr")
        truth = _write_store(store, rows, columns)
        echo(f"{bigridge.plan(store / 'X', store / 'y', memory=memory)}\n")
        start = time.perf_counter()
        fit = bigridge.fit(store / "X", store / "y", memory=memory)
        coef, seconds = fit.coef, time.perf_counter() - start
        lower, upper = fit.coef_interval(0.95)
    echo(f"{fit}\n")
    echo(f"From the store to the coefficients took {seconds:.1f} s.")
    echo(f"The true noise variance is {_NOISE_VARIANCE:g}, and the fit has {fit.sigma2:.3f}.")
    correlation = np.corrcoef(coef, truth)[0, 1]
    coverage = np.mean((lower <= truth) & (truth <= upper))
    echo(f"The coefficients' correlation with the true ones is {correlation:.4f}.")
    echo(f"Their 95% intervals hold {coverage:.0%} of the true ones.")


def _write_store(path: Path, n_rows: int, n_columns: int) -> Floats:
    """Write X and y a chunk at a time, and return the true coefficients."""
    import numpy as np

    from bigridge.arrays import span_length, spans
    from bigridge.formats.zarr.array import create_array, mark_complete

    generator = np.random.default_rng(0)
    truth = generator.standard_normal(n_columns) / np.sqrt(n_columns)
    axis = 1 if n_columns > n_rows else 0
    chunks = [n_rows, n_columns]
    chunks[axis] = min(chunks[axis], max(1, _CHUNK_BYTES // (4 * chunks[1 - axis])))
    x = create_array(path, "X", shape=(n_rows, n_columns), dtype="f4", chunks=tuple(chunks))
    response = generator.normal(scale=np.sqrt(_NOISE_VARIANCE), size=n_rows)
    for rows in spans(n_rows, chunks[0]):
        for columns in spans(n_columns, chunks[1]):
            block = generator.standard_normal((span_length(rows), span_length(columns)), dtype="f4")
            x[rows, columns] = block
            response[rows] += block @ truth[columns]
    y_chunk = min(n_rows, _CHUNK_BYTES // 8)
    y = create_array(path, "y", shape=(n_rows,), dtype="f8", chunks=(y_chunk,))
    y[:] = response
    mark_complete(x)
    mark_complete(y)
    return truth
