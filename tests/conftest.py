import io
import json
import os
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings
from samples import SHAPES, simulate

from bigridge.cli import main
from bigridge.reduce import schedule

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SHARED = Path(os.environ.get("BIGRIDGE_TEST_DATA", Path(__file__).parents[2] / "shared"))


def require(available, reason):
    """Skip for want of something optional, except in CI, where everything must run."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets."""
    require((SHARED / "data").is_dir(), f"the optional public data is not in {SHARED}")
    return SHARED / "data"


@pytest.fixture(scope="session")
def reference(data):
    return json.loads((SHARED / "reference.json").read_text())


@pytest.fixture(scope="session")
def real(data):
    """A function from a reference data set's name to (X, y), or with "_test" its test set."""

    @cache
    def load(name):
        from sklearn import datasets

        if name == "iris":
            iris = datasets.load_iris().data
            return iris[:, 1:], iris[:, 0]
        if name == "diabetes_quadratic":
            X, y = datasets.load_diabetes(scaled=True, return_X_y=True)
            first, second = np.triu_indices(10)
            return np.hstack([X, X[:, first] * X[:, second]]), y
        if name.startswith("blog_cubic"):
            X, y = load(name.replace("_cubic", ""))
            return np.hstack([X, X**2, X**3]), y
        if name.startswith("blog"):
            part = "blogData_test" if name.endswith("test") else "blogData_train"
            with zipfile.ZipFile(data / "BlogFeedback.zip") as archive:
                text = b"".join(
                    archive.read(file) for file in sorted(archive.namelist()) if part in file
                )
            table = np.loadtxt(io.BytesIO(text), delimiter=",")
            return table[:, :-1], table[:, -1]
        with np.load(data / f"{name}.npz") as arrays:
            return arrays["X"], arrays["y"]

    return load


@pytest.fixture(params=SHAPES)
def shape(request):
    return SHAPES[request.param]


@pytest.fixture
def xy(shape):
    return simulate(*shape)


@pytest.fixture
def small_blocks(monkeypatch):
    """Cut small test data into many blocks and tiles, as large data is."""
    for name, value in {
        "_BLOCK_BYTES": 1500,
        "_MIN_BLOCK_BYTES": 1,
        "_TILE_BYTES": 600,
        "_MIN_FAST_TILE": 2,
    }.items():
        monkeypatch.setattr(schedule, name, value)


@pytest.fixture
def cli():
    """Run the command line, and check its exit code."""

    def run(*arguments, fails=False):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert (result.exit_code != 0) == fails, result.output
        return result

    return run
