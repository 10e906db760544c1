"""Generated Zarr stores with default compression, holding X and y; and .bed files."""

import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import zarr
from of_tests import generators

from bigridge.arrays import spans

HERITABILITY = 0.5
MISSING_SHARE = 0.005

_BED_CODES = np.array([3, 2, 0, 1], "u1")  # for 0, 1 and 2 copies, and for no call


@dataclass(frozen=True)
class Workload:
    """Correlated float32 values, or int8 genotypes with LD and families; X half explains y."""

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
        path = folder / f"{self._name}.zarr"
        if not (path / "y").exists():
            layout = {"shape": self.shape, "chunks": self.chunks, "dtype": self.dtype}
            x = zarr.create_array(path, name="X", overwrite=True, **layout)
            y = self._generate(x.__setitem__)
            zarr.create_array(path, name="y", data=y, chunks=self.chunks[:1])
        return path

    def bed(self, folder):
        """The same calls with some missing, and y in the .fam. Chunks must be whole columns."""
        path, (n, p) = folder / f"{self._name}.bed", self.shape

        def write(window, calls):
            codes = np.zeros((calls.shape[1], -(-n // 4) * 4), "u1")
            codes[:, :n] = _BED_CODES[calls.T]
            rng, count = np.random.default_rng(window[1].start), round(MISSING_SHARE * calls.size)
            codes[rng.integers(len(codes), size=count), rng.integers(n, size=count)] = _BED_CODES[3]
            packed = sum(codes[:, place::4] << 2 * place for place in range(4))
            with path.open("r+b") as file:
                file.seek(3 + window[1].start * packed.shape[1])
                file.write(packed.tobytes())

        if not path.with_suffix(".fam").exists():
            path.write_bytes(b"\x6c\x1b\x01")
            y = self._generate(write)
            variants = (f"{1 + 22 * at // p} v{at} 0 {at + 1} A G\n" for at in range(p))
            path.with_suffix(".bim").write_text("".join(variants))
            samples = (f"0 s{at} 0 0 0 {value}\n" for at, value in enumerate(y))
            path.with_suffix(".fam").write_text("".join(samples))
        return path

    @property
    def _name(self):
        return "{}x{}-{}x{}-{}".format(*self.shape, *self.chunks, self.dtype)

    def _generate(self, write):
        """Call `write(window, block)` for each chunk, and return y."""
        (n, p), rng = self.shape, np.random.default_rng(0)
        floats = generators.features if n >= p else generators.profiles
        block_at = generators.genotypes if self.dtype == "int8" else floats
        effects, signal = rng.standard_normal(p, "f4"), np.zeros(n)

        def chunk(window):
            write(window, block := block_at(*window))
            return window[0], np.einsum("ij,j->i", block, effects[window[1]])

        windows = itertools.product(*map(spans, self.shape, self.chunks))
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for rows, part in pool.map(chunk, windows):
                signal[rows] += part
        signal = (signal - signal.mean()) * np.sqrt(HERITABILITY) / signal.std()
        return signal + rng.normal(0, np.sqrt(1 - HERITABILITY), n)


TALL = Workload((500_000, 500), (10_000, 500), "float32")
WIDE = Workload((2_000, 200_000), (2_000, 5_000), "int8")
WIDE_FLOATS = Workload((2_000, 100_000), (2_000, 2_500), "float32")
PANEL = Workload((6_000, 60_000), (6_000, 5_000), "int8")
