"""Workers on hosts of their own: what they send, links that go down, and copies of the data."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from conftest import require
from oracle import assert_close
from samples import write_zarr

import bigridge as br

OWN_NETWORK = ["unshare", "--map-root-user", "--net", "--mount"]

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_folder")]


def write_panel(n, p):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p), "f4")
    np.save("y.npy", X[:, :50].sum(axis=1) + rng.normal(size=n))
    write_zarr("data/X.zarr", X, (n, p // 40), compressors=None)
    return br.fit("data/X.zarr", "y.npy", 100.0)


def on_hosts(scenario):
    trial = [*OWN_NETWORK, "ip", "link", "add", "type", "veth"]
    can = shutil.which("unshare") and not subprocess.run(trial, capture_output=True).returncode
    require(can, "this needs `unshare` and `ip`, to make networks of its own")
    command = [*OWN_NETWORK, sys.executable, Path(__file__).with_name("hosts.py"), scenario]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=280)
    assert ended.stdout, ended.stderr
    return json.loads(ended.stdout)


def assert_equals(found, expected):
    assert_close(found["sigma2"], expected.sigma2, 1e-6)
    assert_close(found["coef"], expected.coef[:50], 1e-6)


def test_each_worker_sends_one_triangle():
    expected, found = write_panel(3000, 20_000), on_hosts("quiet")
    assert_equals(found, expected)
    assert 72e6 < found["bytes"] < 80e6  # the kernel has 72 MB


@pytest.mark.parametrize("scenario", ["blink", "cut", "cut while sending"])
def test_a_pass_survives_a_link_that_goes_down(scenario):
    expected, found = write_panel(3000, 20_000), on_hosts(scenario)
    assert found["was_cut"]
    assert_equals(found, expected)
    assert found["bytes"] < 150e6


@pytest.mark.parametrize("scenario", ["copy", "copy of lazy"])
def test_a_workers_older_copy_is_refused(scenario):
    write_panel(300, 20_000)
    shutil.copytree("data", "copy")
    before = os.stat(chunk := "data/X.zarr/c/0/17")
    zarr.open_array("data/X.zarr")[5, 8600] += 1
    os.utime(chunk, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "10.99.1.2" in (error := on_hosts(scenario)["error"])
    assert f"has other data at {Path.cwd()}/data/X.zarr" in error


def test_a_workers_exact_copy_serves():
    expected = write_panel(300, 20_000)
    shutil.copytree("data", "copy", copy_function=shutil.copy)
    assert_equals(on_hosts("copy"), expected)
