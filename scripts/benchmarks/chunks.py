"""Gzip HDF5 in many small chunks, against h5py's own read."""

from functools import partial

import h5py
import numpy as np
from of_tests import generators

from benchmarks.cases import difference

COUNTS = (8_000, 16_000, 32_000, 64_000)
CHUNK = (8, 32)  # a kilobyte of float32


def as_chunks(folder, count):
    if not (path := folder / f"{count}-chunks.h5").exists():
        rng = np.random.default_rng(0)
        X = generators.features(slice(0, count * CHUNK[0]), slice(0, CHUNK[1]))
        with h5py.File(path, "w") as file:
            file.create_dataset("X", data=X, chunks=CHUNK, compression="gzip")
            file["y"] = X @ rng.normal(size=CHUNK[1]) + rng.normal(size=len(X))
    return path


def h5py_read(path, clock):
    with clock.running(), h5py.File(path) as file:
        return file["X"][:]


def our_read(path, clock):
    from bigridge.engine.resources import Runtime
    from bigridge.inputs.opener import Opener

    with clock.running():
        return Opener(Runtime(), "X").open(path / "X").matrix().read()


def our_fit(path, clock):
    from bigridge import fit

    with clock.running():
        result = fit(path / "X", path / "y")
        return result.penalty, result.coef


def dense_coefficients(X, y, penalty):
    scale = X.std(axis=0, dtype=float)
    X = (X - X.mean(axis=0, dtype=float)) / scale
    return np.linalg.solve(X.T @ X + penalty * np.eye(len(scale)), X.T @ y) / scale


def run(bench):
    for count in COUNTS:
        path = as_chunks(bench.folder, count)
        peer, read, fit = bench.compare(
            *(partial(case, path) for case in (h5py_read, our_read, our_fit))
        )
        assert np.array_equal(read.answer, peer.answer)
        penalty, coef = fit.answer
        with h5py.File(path) as file:
            assert difference(coef, dense_coefficients(peer.answer, file["y"][:], penalty)) < 1e-6
        for name, ours in (("read", read), ("whole fit", fit)):
            ratio, detail = ours.seconds / peer.seconds, f"{ours}; h5py {peer}"
            bench.report(f"{count:,} chunks, {name}", ratio, "x", detail, at_most=3)
