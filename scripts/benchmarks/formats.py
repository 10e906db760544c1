"""HDF5 and .bed input; the latter against the kinship matrix alone from plink2 and GEMMA."""

import os
import shutil
import subprocess
import tempfile
from functools import partial

import numpy as np
import zarr

from benchmarks.cases import difference, store_to_coefficients
from benchmarks.workloads import TALL, WIDE


def as_hdf5(store):
    """The same chunks, uncompressed as h5py writes by default."""
    import h5py

    if not (path := store.with_suffix(".h5")).exists():
        with h5py.File(path, "w") as file:
            for name, array in zarr.open_group(store, mode="r").arrays():
                file.create_dataset(name, data=array[:], chunks=array.chunks)
    return path


def as_bed(store):
    from bed_reader import to_bed

    if not (path := store.with_suffix(".bed")).exists():
        X, y = (zarr.open_array(store / name)[:] for name in "Xy")
        p = X.shape[1]
        variants = {
            "chromosome": ["1"] * p,
            "bp_position": np.arange(1, p + 1),
            "allele_1": ["A"] * p,
            "allele_2": ["G"] * p,
        }
        to_bed(path, X, {"pheno": y.astype(str), **variants})
    return path


def fit_bed(path, clock):
    with clock.running():  # imports too, as the peers' start-up counts
        import bigridge

        result = bigridge.fit(path)
        return result.penalty, result.coef


def kinship(arguments, path, clock):
    with tempfile.TemporaryDirectory() as folder, clock.running():
        subprocess.run(
            [*arguments, str(path.with_suffix(""))], cwd=folder, check=True, capture_output=True
        )


def run(bench):
    for workload in (TALL, WIDE):
        store = workload.store(bench.folder)
        base, ours = bench.compare(
            *(partial(store_to_coefficients, each) for each in (store, as_hdf5(store)))
        )
        assert difference(ours.answer[1], base.answer[1]) < 1e-9
        bench.report(
            f"HDF5 over Zarr, {workload}", ours.seconds / base.seconds, "x", f"{ours}; Zarr {base}"
        )
    cores, path = str(len(os.sched_getaffinity(0))), as_bed(store)
    commands = {
        "plink2": ["plink2", "--threads", cores, "--make-rel", "bin", "--bfile"],
        "gemma": ["gemma", "-gk", "2", "-bfile"],
    }
    commands = {name: command for name, command in commands.items() if shutil.which(name)}
    ours, *peers = bench.compare(
        partial(fit_bed, path), *(partial(kinship, command, path) for command in commands.values())
    )
    assert difference(ours.answer[1], base.answer[1]) < 1e-9
    for name, peer in zip(commands, peers, strict=True):
        detail = f"{ours}; {name} {peer.seconds:.2f} s"
        bench.report(
            f".bed, speed-up over {name}'s kinship",
            peer.seconds / ours.seconds,
            "x",
            detail,
            at_least=1,
        )
