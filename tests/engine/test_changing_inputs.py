"""An input that changes during a pass gives an error, and never a mixture."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import dask.array
import h5py
import numpy as np
import pytest
import zarr
from oracle import assert_same_fit
from samples import refused, simulate

import bigridge as br
from bigridge.engine import progress

pytestmark = pytest.mark.usefixtures("in_folder", "small_blocks")

X, y = simulate(400, 6)


@pytest.fixture
def during_the_pass(monkeypatch):
    """Arrange for a function to be called once, as the first block of a pass is counted."""

    def arrange(change, title="Summarising"):
        pending, lines = [change], progress._lines

        @contextmanager
        def watched(name, *arguments):
            with lines(name, *arguments) as advance:

                def counted(count):
                    if name == title and pending:
                        pending.pop()()
                    advance(count)

                yield counted

        monkeypatch.setattr(progress, "_lines", watched)

    return arrange


def _zarr(**options):
    zarr.create_array("X.zarr", data=X, chunks=(10, 6), **options)
    return "X.zarr"


def _npy():
    np.save("X.npy", X)
    return "X.npy"


def _hdf5():
    with h5py.File("X.h5", "w") as file:
        file.create_dataset("X", data=X, chunks=(10, 6))
    return "X.h5/X"


def _swap_in_a_twin():
    """With the same size and time, as `cp -p` or rsync may leave."""
    np.save("new.npy", X[::-1])
    shutil.copystat("X.npy", "new.npy")
    os.replace("new.npy", "X.npy")


def _edit_in_place(path):
    with open(path, "r+b") as file:
        file.seek(Path(path).read_bytes().rindex(X[-1].tobytes()))
        file.write(bytes(8))


def _purge(name):
    return lambda: os.remove(f"X.zarr/{name}")


def _write_chunk():
    zarr.open_array("X.zarr", mode="r+")[-10:] = 1.0


CHANGES = {
    "chunk purged": (_zarr, _purge("c/39/0")),
    "chunk purged, version 2": (lambda: _zarr(zarr_format=2), _purge("39.0")),
    "shard purged": (lambda: _zarr(shards=(40, 6)), _purge("c/9/0")),
    "open array purged": (lambda: zarr.open_array(_zarr(), mode="r"), _purge("c/39/0")),
    "purged behind Dask": (lambda: dask.array.from_zarr(_zarr()), _purge("c/39/0")),
    "store removed": (_zarr, lambda: shutil.rmtree("X.zarr")),
    "chunk rewritten": (_zarr, _write_chunk),
    "npy replaced": (_npy, _swap_in_a_twin),
    "npy edited": (_npy, lambda: _edit_in_place("X.npy")),
    "hdf5 edited": (_hdf5, lambda: _edit_in_place("X.h5")),
}
GONE_OR_CHANGED = r"X\..*(while it was being read|has vanished)"


@pytest.mark.parametrize("kind", CHANGES)
def test_a_change_to_x_is_refused(during_the_pass, kind):
    make, change = CHANGES[kind]
    x = make()
    during_the_pass(change)
    with refused(GONE_OR_CHANGED):
        br.fit(x, y)


def test_a_change_to_y_is_refused(during_the_pass):
    zarr.create_array("y.zarr", data=y, chunks=(10,))
    during_the_pass(lambda: os.remove("y.zarr/c/39"))
    with refused("y.zarr"):
        br.fit(X, "y.zarr")


@pytest.mark.parametrize(
    ("title", "run"),
    [
        ("Predicting", lambda x: br.fit(X, y).predict(x, out="out.npy")),
        ("Predicting", lambda x: br.fit(X, y).predict_interval(x)),
        ("Converting", lambda x: br.convert(x, "out.zarr")),
        ("Summarising", lambda x: br.summarize_shard(x, y, 0, 2)),
        ("Scaling", lambda x: br.models.generalized_ridge(x, y)),
        ("Newton step 2", lambda x: br.models.logistic(x, y > 0, 1.0)),
    ],
)
def test_other_passes_refuse_it_too(during_the_pass, title, run):
    x = _npy()
    during_the_pass(_swap_in_a_twin, title)
    # Newton's passes check the values that they read, and so know before the end.
    with refused("training data has changed" if "Newton" in title else "X.npy was changed"):
        run(x)
    assert os.listdir() == ["X.npy"]


def test_chunks_that_were_never_written_read_as_the_fill():
    sparse = X.copy()
    sparse[100:205] = 0
    zarr.create_array("X.zarr", data=sparse, chunks=(10, 6))
    assert not Path("X.zarr/c/15/0").exists()
    with pytest.warns(br.DataWarning, match="chunks"):
        assert_same_fit(br.fit("X.zarr", y), br.fit(sparse, y))


def test_a_checkpoint_keeps_nothing_of_the_changed_data(during_the_pass):
    x = _npy()
    original = Path(shutil.copy2(x, "original.npy"))
    during_the_pass(lambda: _edit_in_place(x))
    with refused("X.npy was changed"):
        br.fit(x, y, checkpoint="progress")
    shutil.copy2(original, x)
    assert_same_fit(br.fit(x, y, checkpoint="progress"), br.fit(X, y))
