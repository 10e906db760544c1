"""What several suites time."""

import subprocess
import tempfile

import numpy as np
import zarr
from of_tests import ROOT


def floor(store, clock):
    """NumPy's float64 Gram product and `eigh`, on data that is already in memory as float64."""
    X = zarr.open_array(store / "X")[:].astype(float)
    with clock.running():
        np.linalg.eigh(X.T @ X if len(X) >= X.shape[1] else X @ X.T)


def store_to_coefficients(store, clock, **options):
    from bigridge import fit

    with clock.running():
        result = fit(store / "X", store / "y", **options)
        return result.penalty, result.coef


def run_program(command, clock):
    with tempfile.TemporaryDirectory() as folder, clock.running():
        subprocess.run(command, cwd=folder, check=True, capture_output=True)


def has_public_data():
    if not (found := (ROOT / "data").is_dir()):
        print(f"  BlogFeedback is skipped: the optional public data is not in {ROOT}")
    return found


def difference(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
