"""Simulated regressions, and every way of storing an array."""

import uuid
import warnings
import zipfile

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from bed_reader import to_bed
from zarr.storage import LocalStore, WrapperStore, ZipStore

import bigridge
from bigridge.engine.resources import Runtime
from bigridge.inputs.opener import Opener

SHAPES = {"tall": (90, 12), "wide": (30, 70)}


def simulate(n, p, q=None, seed=0, noise=1.0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    X += 0.5 * rng.standard_normal((n, 1))
    Y = X @ rng.standard_normal((p, q or 1)) * 1.5 / np.sqrt(p) + 3
    Y += noise * rng.standard_normal(Y.shape)
    return X * rng.uniform(0.5, 3, p) + rng.normal(0, 2, p), Y if q else Y[:, 0]


def drawn(n, p, heritability, q=None, seed=0):
    """X, y and β from the ridge model itself, with y's variance 1. With q responses β is (q, p)."""
    rng = np.random.default_rng(seed)
    X, B = rng.normal(size=(n, p)), rng.normal(0, np.sqrt(heritability / p), (p, q or 1))
    Y = X @ B + rng.normal(0, np.sqrt(1 - heritability), (n, q or 1))
    return (X, Y, B.T) if q else (X, Y[:, 0], B[:, 0])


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


def _named(values):
    return pd.DataFrame(values.astype(float) if values.dtype.kind == "f" else values).add_prefix(
        "v"
    )


def _text(path, values, **options):
    _named(values).to_csv(path, index=False, **options)
    return path


def _text_glob(folder, values, _):
    for number, part in zip((2, 10), np.array_split(values, 2), strict=True):
        _text(folder / f"part{number}.txt", part, sep=" ")
    return f"{folder}/part*.txt"


def _parquet(folder, values, chunks, name="X.parquet"):
    _named(values).to_parquet(folder / name, row_group_size=chunks[0])
    return folder / name


def _parquet_folder(folder, values, chunks):
    for number, part in enumerate(np.array_split(values, 2)):
        _parquet(folder, part, chunks, f"part.{number}.parquet")
    return folder


def _sparse(kind, values):
    return (
        values
        if values.ndim == 1
        else kind(values.astype("f4") if values.dtype == "f2" else values)
    )


def _anndata(path, kind, values):
    import anndata

    if values.ndim == 1:
        return values
    with warnings.catch_warnings(action="ignore"):
        data = anndata.AnnData(_sparse(kind, values))
        (data.write_zarr if path.suffix == ".zarr" else data.write_h5ad)(path)
    return path


def _matlab(folder, values, chunks):
    with h5py.File(folder / "data.mat", "w", userblock_size=512) as file:
        file.create_dataset("X", data=np.atleast_2d(values.T)).attrs["MATLAB_class"] = np.bytes_(
            "double"
        )
    return f"{folder}/data.mat/X"


def _converted(path, values):
    bigridge.convert(values, path, memory="40kB")
    return path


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
    "hdf5-shuffled": lambda folder, values, chunks: write_hdf5(
        folder, values, chunks, compression="gzip", shuffle=True, fletcher32=True
    ),
    "hdf5-blosc": _blosc_hdf5,
    "hdf5-open": _open_hdf5,
    "dask": _ragged_dask,
    "list": _list,
    "csv": lambda folder, values, _: _text(folder / "X.csv", values, header=False),
    "tsv.gz": lambda folder, values, _: _text(folder / "X.tsv.gz", values, sep="\t"),
    "csv.zip": lambda folder, values, _: _text(folder / "X.zip", values, sep=";", decimal=","),
    "text-glob": _text_glob,
    "parquet": _parquet,
    "parquet-folder": _parquet_folder,
    "csr": lambda _, values, chunks: _sparse(scipy.sparse.csr_matrix, values),
    "coo": lambda _, values, chunks: _sparse(scipy.sparse.coo_array, values),
    "h5ad-csr": lambda folder, values, _: _anndata(
        folder / "a.h5ad", scipy.sparse.csr_matrix, values
    ),
    "anndata-zarr-csc": lambda folder, values, _: _anndata(
        folder / "a.zarr", scipy.sparse.csc_matrix, values
    ),
    "matlab": _matlab,
    "converted-zarr": lambda folder, values, _: _converted(folder / "c.zarr", values),
    "converted-hdf5": lambda folder, values, _: _converted(folder / "c.h5", values),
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


def awkward_calls(rng, n, p):
    """With variants that are rare, fixed, nearly all missing and all missing."""
    X = rng.binomial(2, rng.uniform(0.02, 0.98, p), (n, p)).astype(float)
    X[:, 0], X[:, 1], X[:, 2] = 2, 1, np.nan
    X[3, 1] = 2
    X[2:, 3] = np.nan
    X[rng.random((n, p)) < 0.05] = np.nan
    return X


class Panel:
    def __init__(self, folder, n, p):
        rng = np.random.default_rng(0)
        self.X = rng.binomial(2, rng.uniform(0.05, 0.6, p), (n, p)).astype(float)
        self.y = (self.X @ rng.normal(0, 2 / np.sqrt(p), p) + rng.normal(size=n)).round(5)
        self.X[rng.random((n, p)) < 0.02] = np.nan
        self.samples, self.variants = (
            np.array([f"s{i}" for i in range(n)]),
            np.array([f"rs{j}" for j in range(p)]),
        )
        self.folder = folder
        self.bed = self.write("panel")

    def write(self, name, rows=slice(None), columns=slice(None), swap=(), other="G"):
        X, variants = self.X[rows][:, columns].copy(), self.variants[columns]
        swapped = np.isin(variants, swap)
        X[:, swapped] = 2 - X[:, swapped]
        properties = {
            "fid": ["fam"] * len(X), "iid": self.samples[rows],
            "pheno": self.y[rows].astype(str), "sid": variants,
            "chromosome": ["1"] * len(variants), "bp_position": np.arange(len(variants)) + 1,
            "allele_1": np.where(swapped, other, "A"), "allele_2": np.where(swapped, "A", other),
        }  # fmt: skip
        to_bed(self.folder / f"{name}.bed", X, properties)
        return self.folder / f"{name}.bed"

    def table(self, name, frame, **options):
        frame.to_csv(self.folder / name, **{"sep": " ", "index": False, "na_rep": "NA", **options})
        return self.folder / name


def text(frame, **options):
    return frame.to_csv(**{"index": False, **options})


def save(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def opened(data):
    return Opener(Runtime(), "X").open(data)


def refused(pattern):
    return pytest.raises(bigridge.BigridgeError, match=pattern)


def foreseen_rounding(fit):
    """The guard's own estimate of what rounding has done to a fit."""
    return fit._posterior.known("rounding_errors").max()
