"""Gzip chunks of HDF5, however each one is stored, read as h5py reads them."""

import ctypes
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import opened, refused

DONT_FILTER_PARTIAL_CHUNKS = 2


def create(file, shape, chunks, dtype="f4", raw_edges=False, **options):
    model = file.create_dataset(None, shape, dtype, chunks=chunks, compression="gzip", **options)
    properties = model.id.get_create_plist()
    if raw_edges:  # h5py does not wrap this call; its extension leads to the HDF5 that it uses
        set_options = ctypes.CDLL(h5py.h5p.__file__).H5Pset_chunk_opts
        assert set_options(ctypes.c_int64(properties.id), DONT_FILTER_PARTIAL_CHUNKS) >= 0
    kind, space = model.id.get_type(), model.id.get_space()
    return h5py.Dataset(h5py.h5d.create(file.id, b"X", kind, space, properties))


@settings(max_examples=60)
@given(
    chunks=st.tuples(st.integers(1, 23), st.integers(1, 11)),
    dtype=st.sampled_from(["f4", ">f8", "i1", "u2"]),
    options=st.fixed_dictionaries(
        dict.fromkeys(["shuffle", "fletcher32", "raw_edges"], st.booleans())
    ),
    written=st.sampled_from([0, 0.6, 1]),
    seed=st.integers(0, 2**16),
)
def test_any_block_of_any_chunks(tmp_path, chunks, dtype, options, written, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "data.h5"
    X = rng.uniform(0, 100, (23, 11)).astype(dtype)
    with h5py.File(path, "w", libver=rng.choice(["earliest", "latest"]).item()) as file:
        dataset = create(file, X.shape, chunks, dtype, fillvalue=7, **options)
        for chunk in dataset.iter_chunks():
            if rng.random() < written:
                dataset[chunk] = X[chunk]
            else:
                X[chunk] = 7
    source = opened(path / "X").matrix()
    block = tuple(slice(*sorted(rng.choice(length + 1, 2, replace=False))) for length in X.shape)
    assert np.array_equal(source.read(), X)
    assert np.array_equal(source.read(*block), X[block])


def test_an_unfiltered_edge_that_looks_deflated_is_not_inflated(tmp_path):
    X = np.zeros((3, 64), "u1")
    stream = np.frombuffer(zlib.compress(bytes([1]) * 128), "u1")
    X[2, : len(stream)] = stream
    with h5py.File(tmp_path / "data.h5", "w", libver="latest") as file:
        dataset = create(file, X.shape, (2, 64), "u1", raw_edges=True)
        dataset[:] = X
        file.flush()
        assert dataset.id.read_direct_chunk((2, 0)) == (0, X[2].tobytes() + bytes(64))
    assert np.array_equal(opened(tmp_path / "data.h5/X").matrix().read(), X)


def test_each_chunk_may_skip_its_own_filters(tmp_path):
    X = np.arange(160, dtype="f4").reshape(40, 4)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        dataset = create(file, X.shape, (10, 4), shuffle=True)
        for skipped, chunk in enumerate(np.split(X, 4)):
            content = (chunk if skipped & 1 else chunk.view("u1").reshape(-1, 4).T).tobytes()
            content = content if skipped & 2 else zlib.compress(content)
            dataset.id.write_direct_chunk((10 * skipped, 0), content, skipped)
    assert np.array_equal(opened(tmp_path / "data.h5/X").matrix().read(), X)


DAMAGE = {
    "too few values": lambda content: zlib.compress(content[:-8]),
    "too many values": lambda content: zlib.compress(content + bytes(8)),
    "cut short": lambda content: zlib.compress(content)[:-6],
    "wrong checksum": lambda content: zlib.compress(content)[:-4] + bytes(4),
    "never deflated": lambda content: content,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("length", [10, 5000])
@pytest.mark.parametrize("shuffle", [False, True])
def test_a_damaged_chunk_is_refused(tmp_path, damage, length, shuffle):
    X = np.ones((2 * length, 4), "f4")
    with h5py.File(tmp_path / "data.h5", "w") as file:
        dataset = create(file, X.shape, (length, 4), shuffle=shuffle)
        dataset[:length] = 1
        dataset.id.write_direct_chunk((length, 0), DAMAGE[damage](X[length:].tobytes()))
    with refused("corrupt"):
        opened(tmp_path / "data.h5/X").matrix().read()


def test_threads_can_inflate_large_chunks_at_once(tmp_path):
    X = np.arange(60_000, dtype="f4").reshape(-1, 100)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        create(file, X.shape, (50, 100))[:] = X
    source, interval = opened(tmp_path / "data.h5/X").matrix(), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)  # so that a call made outside h5py's lock is soon overtaken
    try:
        with ThreadPoolExecutor(4) as pool:
            assert all(pool.map(lambda _: np.array_equal(source.read(), X), range(300)))
    finally:
        sys.setswitchinterval(interval)
