"""HDF5 and .bed input; the latter against the kinship matrix alone from plink2 and GEMMA."""

import os
import shutil
from functools import partial

import zarr

from benchmarks.cases import difference, run_program, store_to_coefficients
from benchmarks.workloads import TALL, WIDE, write_bed

TOLERANCE = 1e-6  # of products in float32, which the default takes on these workloads


def as_hdf5(store):
    """The same chunks, uncompressed as h5py writes by default."""
    import h5py

    if not (path := store.with_suffix(".h5")).exists():
        with h5py.File(path, "w") as file:
            for name, array in zarr.open_group(store, mode="r").arrays():
                file.create_dataset(name, data=array[:], chunks=array.chunks)
    return path


def as_bed(store):
    if not (path := store.with_suffix(".bed")).exists():
        write_bed(path, *(zarr.open_array(store / name)[:] for name in "Xy"))
    return path


def fit_bed(path, clock):
    with clock.running():  # imports too, as the peers' start-up counts
        import bigridge

        result = bigridge.fit(path)
        return result.penalty, result.coef


def run(bench):
    for workload in (TALL, WIDE):
        store = workload.store(bench.folder)
        base, ours = bench.compare(
            *(partial(store_to_coefficients, each) for each in (store, as_hdf5(store)))
        )
        assert difference(ours.answer[1], base.answer[1]) < TOLERANCE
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
        partial(fit_bed, path),
        *(partial(run_program, [*each, str(path.with_suffix(""))]) for each in commands.values()),
    )
    assert difference(ours.answer[1], base.answer[1]) < TOLERANCE
    for name, peer in zip(commands, peers, strict=True):
        detail = f"{ours}; {name} {peer.seconds:.2f} s"
        bench.report(
            f".bed, speed-up over {name}'s kinship",
            peer.seconds / ours.seconds,
            "x",
            detail,
            at_least=1,
        )
