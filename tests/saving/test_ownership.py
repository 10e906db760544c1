"""`overwrite=True` replaces only what bigridge wrote, and never an input."""

import os
import zipfile
from pathlib import Path

import dask.array
import h5py
import numpy as np
import pytest
import zarr
from failing import digest
from oracle import assert_close
from samples import refused, simulate

import bigridge as br

pytestmark = pytest.mark.usefixtures("in_folder")

X, y = simulate(40, 4)
WRITERS = {
    "save": lambda path: br.fit(X, y).save(path, overwrite=True),
    "predict": lambda path: br.fit(X, y).predict(X, out=path, overwrite=True),
    "convert": lambda path: br.convert(X, path, y=y, overwrite=True),
}
OURS = [("save", "a.zarr"), *((w, p) for w in ("predict", "convert") for p in ("a.zarr", "a.h5"))]


def assert_spared(write, path, message):
    before = digest(Path())
    with refused(message):
        write(path)
    assert digest(Path()) == before


def _hdf5(path, name):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=np.arange(5))


def _zipped_store(path):
    with zarr.storage.ZipStore(path, mode="w") as store:
        zarr.create_array(store, data=y)


FOREIGN = {
    "group": ("a.zarr", lambda path: zarr.open_group(path).create_array("X", data=X)),
    "array": ("a.zarr", lambda path: zarr.create_array(path, data=y)),
    "version 2": ("a.zarr", lambda path: zarr.create_array(path, data=y, zarr_format=2)),
    "zip": ("a.zarr", _zipped_store),
    "hdf5": ("a.h5", lambda path: _hdf5(path, "precious")),
    "hdf5 with our name": ("a.h5", lambda path: _hdf5(path, "values")),
    "pipe": ("a.zarr", os.mkfifo),
}


@pytest.mark.parametrize("kind", FOREIGN)
@pytest.mark.parametrize("writer", WRITERS)
def test_a_store_that_others_wrote_is_spared(writer, kind):
    path, make = FOREIGN[kind]
    make(path)
    assert_spared(WRITERS[writer], path, "bigridge did not write")


@pytest.mark.parametrize(("writer", "path"), OURS)
def test_our_own_is_replaced_until_something_is_added_to_it(writer, path):
    write = WRITERS[writer]
    write(path)
    write(path)
    if path.endswith(".h5"):
        _hdf5(path, "notes")
        assert_spared(write, path, "holds notes")
        return
    for folder in [Path(path), *(each for each in Path(path).rglob("*") if each.is_dir())][:12]:
        (folder / "notes.txt").write_text("mine")
        assert_spared(write, path, "holds .*notes.txt")
        (folder / "notes.txt").unlink()
    zarr.open(path, mode="r+").attrs["reviewed"] = True
    assert_spared(write, path, "did not write")


def test_an_array_added_to_a_converted_store_is_spared():
    WRITERS["convert"]("a.zarr")
    zarr.open_group("a.zarr").create_array("components", data=X)
    assert_spared(WRITERS["convert"], "a.zarr", "holds components")


def test_a_summary_does_not_replace_converted_data():
    WRITERS["convert"]("a.zarr")
    assert_spared(WRITERS["save"], "a.zarr", "holds data")


@pytest.mark.parametrize("archive", ["saved/format-1", "models/format-1-classifiers"])
def test_what_the_first_format_saved_is_replaced(archive):
    with zipfile.ZipFile(Path(__file__).parents[1] / f"{archive}.zip") as files:
        files.extractall()
    folders = [header.parent for header in Path().glob("*/zarr.json")]
    assert len(folders) >= 2
    for folder in folders:
        WRITERS["save"](folder)
        assert_close(br.load(folder).coef, br.fit(X, y).coef)


def _virtual(_):
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    layout[:] = h5py.VirtualSource("a.h5", "X", X.shape)
    with h5py.File("virtual.h5", "w") as file:
        file.create_virtual_dataset("X", layout)
    return "virtual.h5/X"


def _in_a_closure(path):
    stored = zarr.open_array(f"{path}/X", mode="r")
    return dask.array.from_delayed(dask.delayed(lambda: stored[:])(), X.shape, X.dtype)


HIDDEN = {
    "from_zarr": ("a.zarr", lambda path: dask.array.from_zarr(f"{path}/X")),
    "computed": ("a.zarr", lambda path: (dask.array.from_zarr(f"{path}/X") + 1).rechunk(7)),
    "closure": ("a.zarr", _in_a_closure),
    "link": ("a.zarr", lambda path: os.symlink(path, "link.zarr") or "link.zarr/X"),
    "virtual": ("a.h5", _virtual),
}


@pytest.mark.parametrize("kind", HIDDEN)
def test_an_input_behind_another_is_never_replaced(kind):
    path, hide = HIDDEN[kind]
    WRITERS["convert"](path)
    hidden = hide(path)
    for write in (
        lambda path: br.fit(X, y).predict(hidden, out=path, overwrite=True),
        lambda path: br.fit(hidden, y).predict(X, out=path, overwrite=True),
        lambda path: br.convert(hidden, path, overwrite=True),
    ):
        assert_spared(write, path, "would change the input")


