"""An input past a limit is refused by name, in a process that is allowed little memory or time."""

import gzip
import resource
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from samples import refused, simulate

import bigridge as br
from bigridge.limits import Limit

pytestmark = pytest.mark.usefixtures("in_folder")


def refusal(line):
    """What the command prints, within 4 GB and 20 seconds of the processor."""

    def confine():
        resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    np.save("y.npy", np.arange(100.0))
    command = [sys.executable, "-m", "bigridge", *line.split()]
    ended = subprocess.run(command, preexec_fn=confine, capture_output=True, text=True)
    assert ended.returncode == 1, ended.stderr
    return ended.stderr


def empty_zarr(shape, chunks):
    zarr.create_array("big", shape=shape, chunks=chunks, dtype="f4")
    return "fit big y.npy"


def empty_hdf5(shape, chunks):
    with h5py.File("big", "w") as file:
        file.create_dataset("X", shape, "f4", chunks=chunks)
        file.create_dataset("y", shape[:1], "f4", chunks=chunks[:1])
    return "fit big/X big/y"


def text(content, options="y.npy"):
    Path("big").write_bytes(content)
    return f"fit big {options}"


def mtx(sizes):
    return text(f"%%MatrixMarket matrix coordinate real general\n{sizes}\n1 1 1\n".encode())


def levels(count, command, options):
    rows = np.arange(2 * count)
    frame = pd.DataFrame({"x": np.sin(rows), "y": np.cos(rows), "level": rows % count})
    frame.to_parquet("big")
    return f"{command} big {options}"


def expanded(options):
    np.save("big.npy", np.ones((100, 5000)))
    return f"fit big.npy y.npy {options}"


def sparse_npz(shape):
    np.savez("big.npz", format="coo", shape=shape, data=[1.0], row=[0], col=[0])
    return "fit big.npz y.npy"


def long_line(start):
    return text(gzip.compress(start) + gzip.compress(b"1" * 2**20) * 2000, "--target y")


PAST = {
    "rows of HDF5": (Limit.ROWS, lambda: empty_hdf5((10**13, 10), (10**6, 10))),
    "rows of MatrixMarket": (Limit.ROWS, lambda: mtx(f"{10**12} 5 1")),
    "rows of a sparse .npz": (Limit.ROWS, lambda: sparse_npz((10**12, 5))),
    "columns of Zarr": (Limit.COLUMNS, lambda: empty_zarr((100, 10**12), (100, 1000))),
    "columns of MatrixMarket": (Limit.COLUMNS, lambda: mtx(f"100 {10**12} 1")),
    "chunks of Zarr": (Limit.CHUNKS, lambda: empty_zarr((100, 10**7), (1, 1))),
    "chunks of HDF5": (Limit.CHUNKS, lambda: empty_hdf5((10**10, 10), (1, 10))),
    "line": (Limit.LINE, lambda: long_line(b"a,b,y\n1,2,3\n")),
    "line of a VCF": (Limit.LINE, lambda: long_line(b"##fileformat=VCFv4.2\n#")),
    "line of libsvm": (Limit.LINE, lambda: long_line(b"1 1:1 2:5\n" * 9000)),
    "levels": (Limit.LEVELS, lambda: levels(10**6 + 1, "fit", "--target y --categorical level")),
    "levels of a covariate": (
        Limit.COVARIATE_LEVELS,
        lambda: levels(5001, "fit", "--target y --covariates level --categorical level"),
    ),
    "classes": (Limit.CLASSES, lambda: levels(5001, "classify", "--target level")),
    "products": (Limit.EXPANDED, lambda: expanded("--products-of 2000")),
    "powers": (Limit.EXPANDED, lambda: expanded(f"--powers {10**9}")),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAST)
def test_past_a_limit(name):
    limit, command = PAST[name]
    message = refusal(command())
    assert f"{limit.noun}, and the limit is {limit.most:,}" in message
    assert "big" in message


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        lambda: empty_hdf5((10**10, 10), (10**4, 10)),
        lambda: empty_zarr((100, 10**8), (100, 10)),
        lambda: mtx(f"{10**10} 5 1"),
        lambda: mtx(f"100 5 {10**11}"),
        lambda: sparse_npz((10**10, 5)),
        lambda: text(b"1 1:1 99999999999:1\n2 1:3\n"),
    ],
    ids=["HDF5", "Zarr", "rows", "entries", "npz", "libsvm"],
)
def test_a_small_file_that_declares_much_within_the_limits(command):
    message = refusal(command())
    assert "big" in message
    assert "Out of memory" not in message


@pytest.mark.slow
def test_a_member_larger_than_the_disk():
    with zipfile.ZipFile("big.npz", "w") as archive:
        archive.writestr("X.npy", b"\x93NUMPY")
        archive.getinfo("X.npy").file_size = 10**17
    assert "big.npz needs 100,000,000,000 MB of scratch space" in refusal("fit big.npz/X y.npy")


def test_scratch_is_set_against_the_free_disk(monkeypatch):
    X, y = simulate(3000, 40)
    np.savetxt("X.csv", X, delimiter=",")
    pd.DataFrame({"embedding": list(X)}).to_parquet("X.parquet")
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=10**4))
    for name in ("X.csv", "X.parquet"):
        with refused(f"{name} needs .* of scratch space.*DASK_TEMPORARY_DIRECTORY"):
            br.fit(name, y)


def test_the_manual_states_each_limit():
    page = (Path(br.__file__).parents[1] / "docs/inputs.md").read_text()
    assert [limit.name for limit in Limit if f"| {limit.most:,} |" not in page] == []
