"""Simulated regressions, and every way of storing an array."""

import uuid
import zipfile

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import zarr
from zarr.storage import LocalStore, WrapperStore, ZipStore

SHAPES = {"tall": (90, 12), "wide": (30, 70)}


def simulate(n, p, q=None, seed=0, noise=1.0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    X += 0.5 * rng.standard_normal((n, 1))
    Y = X @ rng.standard_normal((p, q or 1)) * 1.5 / np.sqrt(p) + 3
    Y += noise * rng.standard_normal(Y.shape)
    return X * rng.uniform(0.5, 3, p) + rng.normal(0, 2, p), Y if q else Y[:, 0]


def write_zarr(path, values, chunks, **options):
    zarr.create_array(
        path, data=values, chunks=chunks, config={"write_empty_chunks": True}, **options
    )
    return path


def _in_group(folder, values, chunks, **options):
    write_zarr(folder / "data.zarr", values, chunks, name="inner/X", **options)
    return f"{folder}/data.zarr/inner/X"


def _zip_store(folder, values, chunks):
    _in_group(folder, values, chunks)
    return _zip_folder(folder, folder / "data.zarr")


def _zip_of_folder(folder, values, chunks):
    _in_group(folder, values, chunks)
    return _zip_folder(folder, folder)


def _zip_folder(folder, root):
    with zipfile.ZipFile(folder / "data.zip", "w") as archive:
        for file in (folder / "data.zarr").rglob("*"):
            if file.is_file():
                archive.write(file, file.relative_to(root))
    return f"{folder}/data.zip/inner/X"


def _open_zip(folder, values, chunks):
    _zip_store(folder, values, chunks)
    return zarr.open_array(ZipStore(folder / "data.zip", mode="r"), path="inner/X", mode="r")


def write_hdf5(folder, values, chunks, **options):
    with h5py.File(folder / "data.h5", "w") as file:
        file.create_dataset("group/X", data=values, chunks=chunks, **options)
    return f"{folder}/data.h5/group/X"


def _open_hdf5(folder, values, chunks):
    write_hdf5(folder, values, chunks)
    return h5py.File(folder / "data.h5", "r")["group/X"]


def _blosc_hdf5(folder, values, chunks):
    import hdf5plugin

    return write_hdf5(folder, values, chunks, **hdf5plugin.Blosc())


def _npy(folder, values):
    np.save(folder / "X.npy", values)
    return folder / "X.npy"


def _npz(folder, values, _):
    np.savez_compressed(folder / "data.npz", X=values, other=[1])
    return f"{folder}/data.npz/X"


def _raw_memmap(folder, values, _):
    mapped = np.memmap(folder / "raw", values.dtype, "w+", offset=24, shape=values.shape)
    mapped[:] = values
    return mapped


def _ragged_dask(_, values, chunks):
    def sizes(total, chunk):
        edges = np.unique(
            np.r_[0, np.cumsum(np.resize([chunk, 1, 2 * chunk], total)).clip(max=total)]
        )
        return tuple(np.diff(edges).tolist())

    return da.from_array(
        values, chunks=tuple(map(sizes, values.shape, chunks))
    ) * values.dtype.type(1)


def _list(folder, values, chunks):
    axis = int(values.ndim == 2 and values.shape[1] > values.shape[0])
    first, second = np.array_split(values, 2, axis)
    return [_in_group(folder, first, chunks), second]


STORAGES = {
    "numpy": lambda _, values, chunks: values,
    "fortran": lambda _, values, chunks: np.asfortranarray(values),
    "big-endian": lambda _, values, chunks: values.astype(values.dtype.newbyteorder(">")),
    "pandas": lambda _, values, chunks: (pd.DataFrame if values.ndim == 2 else pd.Series)(values),
    "npy": lambda folder, values, chunks: _npy(folder, values),
    "npy-fortran": lambda folder, values, chunks: _npy(folder, np.asfortranarray(values)),
    "npz": _npz,
    "memmap": _raw_memmap,
    "memmap-view": lambda folder, values, _: np.load(_npy(folder, values[::-1]), mmap_mode="r")[
        ::-1
    ],
    "zarr3": _in_group,
    "zarr2": lambda folder, values, chunks: _in_group(folder, values, chunks, zarr_format=2),
    "zarr2-fortran": lambda folder, values, chunks: _in_group(
        folder, values, chunks, zarr_format=2, order="F"
    ),
    "zarr-blosc": lambda folder, values, chunks: _in_group(
        folder, values, chunks, compressors=zarr.codecs.BloscCodec()
    ),
    "zarr-raw-big-endian": lambda folder, values, chunks: _in_group(
        folder, values, chunks, compressors=None, serializer=zarr.codecs.BytesCodec(endian="big")
    ),
    "zarr-root": lambda folder, values, chunks: write_zarr(folder / "X.zarr", values, chunks),
    "zarr-sharded": lambda folder, values, chunks: _in_group(
        folder, values, chunks, shards=tuple(3 * size for size in chunks)
    ),
    "zarr-zip": _zip_store,
    "zarr-zipped-folder": _zip_of_folder,
    "zarr-url": lambda _, values, chunks: write_zarr(
        f"memory://{uuid.uuid4()}.zarr/X", values, chunks
    ),
    "zarr-open": lambda folder, values, chunks: zarr.open_array(_in_group(folder, values, chunks)),
    "zarr-open-zip": _open_zip,
    "zarr-in-memory": lambda _, values, chunks: zarr.open_array(write_zarr({}, values, chunks)),
    "hdf5": write_hdf5,
    "hdf5-contiguous": lambda folder, values, chunks: write_hdf5(folder, values, None),
    "hdf5-gzip": lambda folder, values, chunks: write_hdf5(
        folder, values, chunks, compression="gzip"
    ),
    "hdf5-blosc": _blosc_hdf5,
    "hdf5-open": _open_hdf5,
    "dask": _ragged_dask,
    "list": _list,
}


def store(kind, parent, values, chunks):
    """`values` in a fresh folder under `parent`, as the argument that a user would pass."""
    folder = parent / uuid.uuid4().hex[:8]
    folder.mkdir()
    return STORAGES[kind](folder, values, tuple(map(min, chunks, values.shape)))


class CountingStore(WrapperStore):
    """A real local store that lists the chunks read from it."""

    def __init__(self, store, reads):
        super().__init__(store)
        self.reads = reads

    async def get(self, key, prototype, byte_range=None):
        if "c/" in key:
            self.reads.append(key)
        return await super().get(key, prototype, byte_range)


def counted(path, values, chunks):
    """An open Zarr array, and the list of chunk reads made from it."""
    reads = []
    write_zarr(path, values, chunks)
    return zarr.open_array(CountingStore(LocalStore(path, read_only=True), reads), mode="r"), reads
