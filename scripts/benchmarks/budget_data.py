"""The data of the `budget` suite. Each kind has a small twin, on which libraries are warmed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import zarr

import bigridge as br
from benchmarks.sparse import simulated
from benchmarks.workloads import Workload

PATTERNS = 30
NEW_ROWS = 100


@dataclass(frozen=True)
class Data:
    """`write(folder, shape)` stores it, and returns the paths of its parts by name."""

    name: str
    shape: tuple[int, int]
    small_shape: tuple[int, int]
    megabytes: int
    write: Callable[[Path, tuple[int, int]], dict[str, Path]]

    def __str__(self):
        return "{}: {:,} x {:,}".format(self.name, *self.shape)


def _store(folder, shape):
    """float32, in chunks of about 2 MB along the long axis."""
    (n, p), length = shape, min(max(shape), 500_000 // min(shape))
    path = Workload(shape, (length, p) if n >= p else (n, length), "float32").store(folder)
    if not (path / "labels").exists():
        x, y = zarr.open_array(path / "X"), zarr.open_array(path / "y")[:]
        rng, rows = np.random.default_rng(0), x.chunks[:1]
        gappy = y[:, None] + rng.normal(size=(n, PATTERNS))
        gappy[rng.random(gappy.shape) < 0.1] = np.nan
        zarr.create_array(path, name="gappy", data=gappy, chunks=(*rows, PATTERNS))
        zarr.create_array(path, name="other", data=y + rng.normal(size=n), chunks=rows)
        few = min(n, NEW_ROWS)
        zarr.create_array(path, name="few", data=x[:few], chunks=(few, x.chunks[1]))
        crosswise = (n, max(1, 500_000 // n)) if n >= p else (max(1, 500_000 // p), p)
        zarr.create_array(path, name="crosswise", data=x[:], chunks=crosswise)
        zarr.create_array(path, name="labels", data=(y > 0).astype("i1"), chunks=rows)
        np.save(path / "gappy.npy", gappy)
    if n < p and not (path / "more").exists():  # other columns, for the same rows
        x = zarr.open_array(path / "X")
        zarr.create_array(path, name="more", data=x[:][::-1], chunks=x.chunks)
    return {part.name: part for part in path.iterdir()}


def _text(folder, shape):
    path = folder / "{}x{}.csv".format(*shape)
    if not path.exists():
        values = np.random.default_rng(0).integers(0, 3, (shape[0], shape[1] + 1))
        header = ",".join(["y", *(f"v{column}" for column in range(shape[1]))])
        np.savetxt(path, values, "%d", ",", header=header, comments="")
    return {"X": path}


def _panel(folder, shape):
    path = folder / "{}x{}.bed".format(*shape)
    if not path.exists():
        from bed_reader import to_bed

        rng = np.random.default_rng(0)
        calls = rng.integers(0, 3, shape, "i1")
        to_bed(path, calls, {"pheno": calls[:, :50].sum(axis=1) + rng.normal(size=shape[0])})
    return {"X": path}


def _mapped(folder, shape):
    """Ten chromosomes, and a trait of which one sample in twenty is a case."""
    path = folder / "{}x{}-mapped.bed".format(*shape)
    if not path.exists():
        from bed_reader import to_bed

        rng = np.random.default_rng(0)
        calls = rng.integers(0, 3, shape, "i1")
        liability = calls[:, :: shape[1] // 50].sum(axis=1) + rng.normal(0, 5, shape[0])
        cases = 1 + (liability > np.quantile(liability, 0.95))
        to_bed(
            path, calls, {"pheno": cases, "chromosome": 1 + np.arange(shape[1]) * 10 // shape[1]}
        )
    return {"X": path}


def _sparse(folder, shape):
    path = folder / "{}x{}-sparse.zarr".format(*shape)
    if not path.exists():
        X, y = simulated(shape, min(20 * max(shape), math.prod(shape) // 50))
        br.convert(X, path, y=y)
    return {"X": path / "X", "y": path / "y"}


TALL = Data("tall", (200_000, 200), (400, 12), 40, _store)
WIDE = Data("wide", (500, 80_000), (60, 300), 40, _store)
# In these two the square matrices, and not the blocks or the columns, fill the budget.
TALL_800 = Data("tall-800", (40_000, 800), (400, 12), 40, _store)
WIDE_800 = Data("wide-800", (800, 40_000), (60, 300), 40, _store)
# These have room for three of their matrices, and so for no ordinary eigensolve.
TALL_2000 = Data("tall-2000", (8_000, 2_000), (400, 12), 96, _store)
WIDE_2000 = Data("wide-2000", (2_000, 8_000), (60, 300), 96, _store)
# The models that hold wide data in memory cannot have it larger than the budget.
HELD = Data("held", (100, 8_000), (60, 300), 40, _store)
PATTERNED = Data("patterns", (100_000, 500), (400, 12), 160, _store)
# A stored y's patterns are found during the pass, and every task must have room for them all.
UNFORESEEN = Data("stored y", (100_000, 500), (400, 12), 240, _store)
FACTORS = Data("expanded", (50, 2_000), (50, 150), 300, _store)
TEXT = Data("csv", (200, 200_000), (60, 300), 100, _text)
TALL_SPARSE = Data("tall csr", (500_000, 20_000), (4_000, 200), 150, _sparse)
WIDE_SPARSE = Data("wide csc", (20_000, 500_000), (200, 4_000), 150, _sparse)
PANEL = Data("bed", (500, 100_000), (60, 300), 60, _panel)
# Large enough to be packed, as is its twin, so that numba is among the libraries that are warmed.
PACKED = Data("packed", (2_000, 60_000), (1_000, 48_000), 130, _panel)
MAPPED = Data("mapped", (700, 30_000), (60, 300), 60, _mapped)
MAPPED_PACKED = Data("mapped packed", (2_000, 60_000), (1_000, 48_000), 130, _mapped)
MAPPED_TALL = Data("mapped tall", (40_000, 1_400), (48_000, 1_000), 200, _mapped)
TALL_PACKED = Data("tall bed", (100_000, 1_200), (48_000, 1_000), 130, _panel)
