"""Interrupted passes resume, and count every block once."""

import os
import shutil
import signal
import subprocess
import sys
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from oracle import assert_same_fit
from samples import counted, refused, simulate, write_zarr

import bigridge as br
from bigridge.thresholds import thresholds

pytestmark = pytest.mark.usefixtures("small_blocks")

# A real driver that sends itself a signal at the n-th call of some function.
DRIVER = """
import importlib, itertools, os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
from bigridge.cli import main
from bigridge.thresholds import thresholds
thresholds.block_bytes = thresholds.least_block_bytes = thresholds.least_fast_tile = 1
thresholds.least_save_seconds = thresholds.work_per_save = 0
module, path, nth, number = sys.argv[1:5]
owner = importlib.import_module(module)
*outer, name = path.split(".")
for each in outer:
    owner = getattr(owner, each)
original, calls = getattr(owner, name), itertools.count(1)
def interrupted(*arguments, **options):
    if next(calls) == int(nth):
        os.kill(os.getpid(), int(number))
        import time; time.sleep(0.3)
    return original(*arguments, **options)
setattr(owner, name, interrupted)
main(sys.argv[5:])
"""
READ = ("bigridge.formats.zarr.direct", "DirectReader._chunk")


@pytest.fixture
def eager():
    thresholds.least_save_seconds = 0
    thresholds.work_per_save = 0


@pytest.fixture
def stored(tmp_path, xy):
    """X in about 30 chunks that list their reads, and y."""
    X, y = xy
    x, reads = counted(tmp_path / "X", X, (3, 12) if len(X) > X.shape[1] else (30, 2))
    np.save(tmp_path / "y.npy", y)
    return x, tmp_path / "y.npy", reads


@pytest.mark.slow
@pytest.mark.parametrize(
    ("where", "nth", "number", "most_left"),
    [
        (READ, 1, signal.SIGKILL, 1),
        (READ, 20, signal.SIGKILL, 0.7),
        (("numpy", "savez"), 9, signal.SIGKILL, 0.9),
        (("os", "replace"), 11, signal.SIGKILL, 0.9),
        (("scipy.linalg", "eigh"), 1, signal.SIGKILL, 0),
        (READ, 15, signal.SIGTERM, 0.6),
        (READ, 15, signal.SIGINT, 0.6),
    ],
)
def test_a_killed_driver_resumes(tmp_path, xy, stored, where, nth, number, most_left):
    x, y, reads = stored
    command = [
        "summarize",
        tmp_path / "X",
        y,
        "--checkpoint",
        tmp_path / "progress",
        "-o",
        tmp_path / "summary",
    ]
    ended = subprocess.run(
        [sys.executable, "-c", DRIVER, *where, str(nth), str(number.value), *command],
        capture_output=True,
        text=True,
    )
    assert (
        ended.returncode == {signal.SIGKILL: -9, signal.SIGTERM: 143, signal.SIGINT: 1}[number]
    ), ended.stderr
    assert "Traceback" not in ended.stderr
    assert not (tmp_path / "summary").exists()
    with dask.config.set(num_workers=3):
        fit = br.fit(x, y, checkpoint=tmp_path / "progress")
    assert len(reads) <= most_left * x.nchunks
    assert_same_fit(fit, br.fit(*xy))
    assert {path.name for path in (tmp_path / "progress").iterdir()} <= {
        "latest.npz",
        "previous.npz",
    }


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("method", ["gram", "tsqr"])
def test_a_pass_that_fails_keeps_its_work_for_any_blocking(tmp_path, shape, method):
    X, Y = simulate(*shape, q=2)
    X[::7, 3] = Y[::9, 1] = np.nan
    x, reads = counted(tmp_path / "X", X, (5, 5))
    options = {"missing": "mean", "method": method}

    class Flaky(list):
        def append(self, key):
            if len(self) > x.nchunks // 2:
                raise OSError("the network went away")
            super().append(key)

    x.store.reads = Flaky()
    with pytest.raises(br.BigridgeError, match="went away"):
        br.summarize(x, Y, checkpoint=tmp_path / "progress", **options)
    x.store.reads = reads
    thresholds.block_bytes = 4000
    summary = br.summarize(x, Y, checkpoint=tmp_path / "progress", **options)
    assert len(reads) < x.nchunks
    assert max(Counter(reads).values()) == 1
    assert_same_fit(summary.fit(), br.fit(X, Y, **options))


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("damaged", [["latest"], ["latest", "previous"]])
def test_a_truncated_checkpoint_costs_only_its_own_work(tmp_path, xy, stored, damaged):
    x, y, reads = stored
    br.summarize(x, y, checkpoint=tmp_path / "progress")
    for name in damaged:
        path = tmp_path / f"progress/{name}.npz"
        path.write_bytes(path.read_bytes()[:-300])
    reads.clear()
    with pytest.warns(br.DataWarning, match="damaged checkpoint"):
        fit = br.fit(x, y, checkpoint=tmp_path / "progress")
    assert (len(reads) == x.nchunks) == (len(damaged) == 2)
    assert_same_fit(fit, br.fit(*xy))


@pytest.mark.usefixtures("eager")
def test_a_failed_write_does_not_stop_the_pass(tmp_path, monkeypatch, xy):
    savez, outcomes = np.savez, iter([True, True])

    def filling_up(file, **arrays):
        savez(file, **arrays)
        if not next(outcomes, False):
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", filling_up)
        with pytest.warns(br.DataWarning, match="No space left"):
            fit = br.fit(*xy, checkpoint=tmp_path)
    for result in (fit, br.fit(*xy, checkpoint=tmp_path)):
        assert_same_fit(result, br.fit(*xy))


def test_changed_input_or_options_are_refused(tmp_path, xy):
    X, y = xy
    path, folder = write_zarr(tmp_path / "X", X, (9, 9)), tmp_path / "progress"
    br.summarize(path, y, checkpoint=folder)
    other = y.copy()
    other[17] += 1e-9
    for changed, arguments in {
        "y": {"y": other},
        "standardize": {"standardize": False},
        "weights": {"weights": y**2},
    }.items():
        with pytest.raises(br.BigridgeError, match=f"changed '{changed}'"):
            br.summarize(path, **{"y": y, "checkpoint": folder, **arguments})
    zarr.open_array(path)[11, 3] = 5
    with pytest.raises(br.BigridgeError, match="changed 'X'"):
        br.summarize(path, y, checkpoint=folder)


@pytest.fixture(params=["small", "large"])
def is_large(request):
    """Whether inputs are too large to be compared by all their content."""
    if request.param == "large":
        thresholds.compared_bytes = 0
    return request.param == "large"


def test_a_file_that_was_edited_but_kept_its_size_and_time_is_refused(tmp_path, is_large):
    X, y = simulate(30_000, 4)
    np.save(path := tmp_path / "X.npy", X)
    before = path.stat()
    thresholds.block_bytes = 2**20
    br.summarize(path, y, checkpoint=tmp_path / "progress")
    shutil.copy(path, tmp_path / "copy.npy")
    X[1000, 0] += 1  # between two samples
    np.save(path, X)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    with refused("different or changed"):
        br.summarize(path, y, checkpoint=tmp_path / "progress")
    if not is_large:
        os.replace(tmp_path / "copy.npy", path)
        assert br.summarize(path, y, checkpoint=tmp_path / "progress").n_rows == len(y)


def test_shards_of_a_file_that_was_replaced_are_refused(tmp_path, is_large):
    X, y = simulate(60, 4)
    path, shards = tmp_path / "X.npy", []
    for index, values in enumerate((X, X + 1)):
        np.save(path, values)
        os.utime(path, (1, 1))
        shards.append(br.summarize_shard(path, y, index, 2))
    with refused("not shards of one job"):
        br.merge(shards)


def test_a_dask_array_resumes_only_until_it_is_corrected(tmp_path, is_large, caplog):
    X, y = simulate(600_000, 8)
    X[150_000:150_010, 0] = 50  # in none of the samples
    path = write_zarr(tmp_path / "X", X, (50_000, 8))
    thresholds.least_block_bytes = thresholds.block_bytes = thresholds.least_fast_tile = 2**20
    caplog.set_level("INFO", "bigridge")
    for _ in range(2):
        br.summarize(2 * da.from_zarr(path), y, checkpoint=tmp_path / "progress")
    assert "600,000 of 600,000 rows are done" in caplog.text
    raw = da.from_zarr(path)
    with refused("different or changed 'X'"):
        br.summarize(2 * da.where(raw == 50, 0, raw), y, checkpoint=tmp_path / "progress")


@pytest.mark.parametrize("name", ["data.zarr", "data.h5"])
def test_a_renewed_signature_resumes(tmp_path, web_folder, is_large, name, caplog):
    X, y = simulate(60, 4)
    br.convert(X, tmp_path / name, y=y)
    caplog.set_level("INFO", "bigridge")
    for day in ("MONDAY", "TUESDAY"):
        url = f"{web_folder.replace('//', f'//me:{day}@')}/{name}?sig={day}"
        fit = br.fit(url, checkpoint=tmp_path / "progress")
    assert "60 of 60 rows are done" in caplog.text
    assert_same_fit(fit, br.fit(X, y))
