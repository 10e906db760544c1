"""The command that fits a CSV of 100 rows, against importing the libraries that it could use."""

import subprocess
import sys
from functools import partial

import numpy as np

_IMPORTS = "import numpy, scipy.linalg, scipy.optimize, zarr, pandas, dask, pyarrow"


def write_table(path):
    """Five columns and a response."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 5))
    table = np.column_stack([X, X.sum(axis=1) + rng.standard_normal(100)])
    np.savetxt(path, table, delimiter=",", header="a,b,c,d,e,y", comments="")


def python(arguments, clock):
    """From the interpreter's start to its exit."""
    command = [sys.executable, *arguments]
    subprocess.run(command, check=True, capture_output=True)  # so that its files are in the cache
    with clock.running():
        subprocess.run(command, check=True, capture_output=True)


def run(bench):
    path = bench.folder / "small.csv"
    write_table(path)
    fit = ["-m", "bigridge", "fit", str(path), "--target", "y"]
    base, ours = bench.compare(partial(python, ["-c", _IMPORTS]), partial(python, fit))
    detail = f"{ours.seconds:.2f} s; the imports {base.seconds:.2f} s"
    bench.report("time", ours.seconds / base.seconds, "x", detail, at_most=1)
