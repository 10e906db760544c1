import http.server
import json
import os
import threading
from functools import cache, partial

import hdf5plugin  # noqa: F401 - before netCDF4, whose filters h5py cannot write with
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster
from hypothesis import HealthCheck, settings
from public_data import ROOT, load_dataset
from samples import SHAPES, Panel, simulate, write_zarr

import bigridge
from bigridge.cli import main
from bigridge.thresholds import thresholds

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def require(available, reason):
    """Skip for want of something optional, except in CI, where everything must run."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(autouse=True)
def default_thresholds():
    """Any test may set `thresholds`."""
    yield
    thresholds.reset()


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets."""
    require((ROOT / "data").is_dir(), f"the optional public data is not in {ROOT}")
    return ROOT / "data"


@pytest.fixture(scope="session")
def reference(data):
    return json.loads((ROOT / "reference.json").read_text())


@pytest.fixture(scope="session")
def real(data):
    """A function from a reference data set's name to (X, y), or with "_test" its test set."""

    return cache(partial(load_dataset, data))


@pytest.fixture(params=SHAPES)
def shape(request):
    return SHAPES[request.param]


@pytest.fixture
def xy(shape):
    return simulate(*shape)


@pytest.fixture
def small_blocks():
    """Cut small test data into many blocks and tiles, as large data is."""
    thresholds.block_bytes, thresholds.least_block_bytes = 1500, 1
    thresholds.tile_bytes, thresholds.least_fast_tile = 600, 2
    thresholds.gram_tile_length = 2


@pytest.fixture
def few_vectors():
    """Give the randomized method only as many as it takes on large data."""
    thresholds.probe_entries = 0


@pytest.fixture
def cli():
    """Run the command line, and check its exit code."""

    def run(*arguments, fails=False):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert (result.exit_code != 0) == fails, result.output
        return result

    return run


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback."""
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
        "memory_limit": "2GB",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def panel(tmp_path, shape, small_blocks):
    return Panel(tmp_path, *shape)


@pytest.fixture
def frame():
    X, y = simulate(60, 3)
    frame = pd.DataFrame(X.round(4), columns=["größe", "dose", "age"])
    frame["age"] = (frame["age"] * 1000).round(2)
    frame.loc[[7, 50], "dose"] = np.nan
    return frame.assign(site=np.resize(["north", "south, upper", "Zürich"], 60), outcome=y.round(4))


@pytest.fixture
def many_blocks():
    """Parse a small text file in many blocks."""
    thresholds.text_block_bytes = 400
    thresholds.text_sample_bytes = 700


@pytest.fixture
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def stores(in_folder):
    """Write the Zarr arrays X and y in the working folder, and return their fit."""
    X, y = simulate(600, 20)
    write_zarr("X", X, (25, 20))
    write_zarr("y", y, (100,))
    return bigridge.fit(X, y)


@pytest.fixture
def web_folder(tmp_path):
    """The URL of a loopback server of the test's folder."""

    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def list_directory(self, _):
            self.send_error(403)

    handler = partial(Quiet, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
