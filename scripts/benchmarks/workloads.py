"""Generated Zarr stores with default compression, holding X and y."""

import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import zarr

from bigridge.arrays import span_length, spans

HERITABILITY = 0.5


@dataclass(frozen=True)
class Workload:
    """Normal float32 values, or int8 genotypes, with a response that X half explains."""

    shape: tuple[int, int]
    chunks: tuple[int, int]
    dtype: str

    def __str__(self):
        return f"{self.shape[0]:,} x {self.shape[1]:,} {self.dtype}"

    def times(self, factor):
        """The same, `factor` times as long."""
        n, p = self.shape
        return replace(self, shape=(n * factor, p) if n >= p else (n, p * factor))

    def store(self, folder):
        path = folder / "{}x{}-{}x{}-{}.zarr".format(*self.shape, *self.chunks, self.dtype)
        if not (path / "y").exists():
            self._write(path)
        return path

    def _write(self, path):
        (n, p), rng = self.shape, np.random.default_rng(0)
        x = zarr.create_array(
            path, name="X", shape=self.shape, chunks=self.chunks, dtype=self.dtype, overwrite=True
        )
        frequency = rng.uniform(0.05, 0.5, p).astype("f4")
        # A random byte becomes a genotype, in Hardy-Weinberg proportions.
        thresholds = (
            (256 * np.array([(1 - frequency) ** 2, 1 - frequency**2]))
            .round()
            .clip(max=255)
            .astype("u1")
        )
        thresholds[1] -= 1
        genotypes = self.dtype == "int8"
        deviation = np.sqrt(2 * frequency * (1 - frequency)) if genotypes else 1
        effects = (rng.normal(0, np.sqrt(HERITABILITY / p), p) / deviation).astype("f4")
        y = rng.normal(0, np.sqrt(1 - HERITABILITY), n)

        def write_chunk(window):
            rows, columns = window
            own, size = (
                np.random.default_rng([rows.start, columns.start]),
                (span_length(rows), span_length(columns)),
            )
            if genotypes:
                draw = np.frombuffer(own.bytes(size[0] * size[1]), np.uint8).reshape(size)
                block = (draw >= thresholds[0, columns]).view("i1") + (
                    draw > thresholds[1, columns]
                ).view("i1")
            else:
                block = own.standard_normal(size, "f4")
            x[window] = block
            return rows, np.einsum("ij,j->i", block, effects[columns])

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for rows, signal in pool.map(
                write_chunk, itertools.product(spans(n, self.chunks[0]), spans(p, self.chunks[1]))
            ):
                y[rows] += signal
        zarr.create_array(path, name="y", data=y, chunks=self.chunks[:1])


def write_bed(path, X, y):
    from bed_reader import to_bed

    p = X.shape[1]
    variants = {
        "chromosome": (1 + 22 * np.arange(p) // p).astype(str),
        "bp_position": np.arange(1, p + 1),
        "allele_1": ["A"] * p,
        "allele_2": ["G"] * p,
    }
    to_bed(path, X, {"pheno": y.astype(str), **variants})


TALL = Workload((500_000, 500), (10_000, 500), "float32")
WIDE = Workload((2_000, 200_000), (2_000, 5_000), "int8")
PANEL = Workload((6_000, 60_000), (6_000, 5_000), "int8")
