"""The optional public data sets that tests and scripts share."""

import io
import os
import zipfile
from pathlib import Path

import numpy as np

ROOT = Path(os.environ.get("BIGRIDGE_TEST_DATA", Path(__file__).resolve().parents[2] / "shared"))
"""Holds `data/` and `reference.json`."""


def load_dataset(folder, name):
    """(X, y). BlogFeedback is "blog" or "blog_cubic", and with "_test" its test set."""
    if name == "iris":
        from sklearn.datasets import load_iris

        iris = load_iris().data
        return iris[:, 1:], iris[:, 0]
    if name == "diabetes_quadratic":
        from sklearn.datasets import load_diabetes

        X, y = load_diabetes(scaled=True, return_X_y=True)
        first, second = np.triu_indices(10)
        return np.hstack([X, X[:, first] * X[:, second]]), y
    if name.startswith("blog_cubic"):
        X, y = load_dataset(folder, name.replace("_cubic", ""))
        return np.hstack([X, X**2, X**3]), y
    if name.startswith("blog"):
        part = "blogData_test" if name.endswith("test") else "blogData_train"
        with zipfile.ZipFile(folder / "BlogFeedback.zip") as archive:
            text = b"".join(
                archive.read(file) for file in sorted(archive.namelist()) if part in file
            )
        table = np.loadtxt(io.BytesIO(text), delimiter=",")
        return table[:, :-1], table[:, -1]
    with np.load(folder / f"{name}.npz") as arrays:
        return arrays["X"], arrays["y"]
