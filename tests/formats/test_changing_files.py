"""An input that changes while it is read is refused, at whatever moment it changes."""

import itertools
import os

import numpy as np
import pandas as pd
import pytest
import zarr
from oracle import assert_same_fit
from samples import Panel, opened, refused, simulate
from scipy.io import mmwrite
from sklearn.datasets import dump_svmlight_file

import bigridge as br
from bigridge.engine.executor import Executor
from bigridge.formats import libsvm, lists, matrix_market
from bigridge.formats.delimited import table
from bigridge.genotypes import plink_text
from bigridge.inputs import assembly, matching

X, Y = simulate(60, 3)


def append(path):
    content = path.read_bytes()
    path.write_bytes(content + content.splitlines(keepends=True)[-1])


def swap(path):
    """For another file of the same size and time, as a copy that keeps times may be."""
    status, other = path.stat(), path.with_name("other")
    *above, first, second = path.read_bytes().splitlines(keepends=True)
    other.write_bytes(b"".join([*above, second, first]))
    os.utime(other, ns=(status.st_atime_ns, status.st_mtime_ns))
    other.replace(path)


def cut_short(path):
    os.truncate(path, path.stat().st_size * 3 // 4)


@pytest.fixture(params=[append, swap, cut_short, os.remove])
def change(request):
    return request.param


@pytest.fixture
def after(monkeypatch):
    """Have `action(path)` done once, when the first call of a function returns."""

    def arrange(owner, name, action, path):
        function, calls = getattr(owner, name), itertools.count()

        def followed(*arguments, **keywords):
            result = function(*arguments, **keywords)
            if next(calls) == 0:
                action(path)
            return result

        monkeypatch.setattr(owner, name, followed)

    return arrange


def changed(path):
    return refused(f"{path.name} was changed, replaced or removed while it was being read")


def write_csv(folder):
    path = folder / "a.csv"
    pd.DataFrame(X, columns=["a", "b", "c"]).assign(y=Y).to_csv(path, index=False)
    return path


def csv_file(folder):
    path = write_csv(folder)
    return path, (path, "y"), (table.Parser, "__call__")


def libsvm_file(folder):
    dump_svmlight_file(X, Y, str(path := folder / "a.svm"))
    return path, (path,), (libsvm, "_load")


def mtx_file(folder):
    mmwrite(path := folder / "a.mtx", X)
    return path, (path, Y), (matrix_market, "_check_lines")


def fam_file(folder):
    bed = Panel(folder, 60, 5).bed
    return bed.with_suffix(".fam"), (bed,), (plink_text, "split_cells")


def bim_file(folder):
    bed = Panel(folder, 60, 5).bed
    return bed.with_suffix(".bim"), (bed,), (plink_text, "listed_variants")


@pytest.mark.usefixtures("many_blocks")
@pytest.mark.parametrize("moment", ["parse", "before the pass", "pass"])
@pytest.mark.parametrize("write", [csv_file, libsvm_file, mtx_file, fam_file, bim_file])
def test_text_that_changes_in_a_fit(tmp_path, after, write, change, moment):
    path, arguments, parsing = write(tmp_path)
    steps = {"parse": parsing, "before the pass": (assembly, "_terms"), "pass": (Executor, "fold")}
    after(*steps[moment], change, path)
    with changed(path):
        br.fit(*arguments, penalty=1.0)


def test_a_header_is_not_used_for_another_file(tmp_path, after):
    np.save(path := tmp_path / "X.npy", X)
    after(assembly, "_terms", lambda path: np.save(path, np.ones((90, 2))), path)
    with changed(path):
        br.fit(path, Y, 1.0)


def test_a_table_is_not_parsed_again_from_another_version(tmp_path, change):
    parsed = opened(path := write_csv(tmp_path)).table
    numbers = parsed.numbers([0, 1, 2])
    change(path)
    with changed(path):
        parsed.numbers([3])
    np.testing.assert_array_equal(numbers.read(), X)


def test_a_table_that_gives_only_categories(tmp_path, after):
    pd.DataFrame({"site": np.resize(["u", "v"], 60)}).to_csv(
        path := tmp_path / "c.csv", index=False
    )
    after(assembly, "_terms", append, path)
    with changed(path):
        br.fit(X, Y, 1.0, covariates=path)


def test_a_list_of_samples(tmp_path, after):
    panel = Panel(tmp_path, 60, 5)
    (path := tmp_path / "keep.txt").write_text("\n".join(panel.samples[:40]) + "\n")
    after(lists, "TextFile", append, path)
    with changed(path):
        br.fit(br.Genotypes(panel.bed, samples=path), penalty=1.0)


def test_new_rows(tmp_path, after):
    fit = br.fit(path := write_csv(tmp_path), "y", 1.0)
    after(matching, "_as_fitted", append, path)
    with changed(path):
        fit.predict(path)


def test_a_file_may_change_between_one_use_and_the_next(tmp_path):
    summary = br.summarize(path := write_csv(tmp_path), "y")
    append(path)
    rows = [*range(60), *range(60), 59]
    assert_same_fit(summary.update(path, "y").fit(1.0), br.fit(X[rows], Y[rows], 1.0))


def write_vcz(path, calls, **options):
    n_variants, n_samples, _ = calls.shape
    root = zarr.open_group(path, mode="w", zarr_format=options.pop("zarr_format", 3))
    root.create_array("call_genotype", data=calls, fill_value=0, **options)
    root.create_array("variant_contig", data=np.zeros(n_variants, "i1"))
    root.create_array("variant_position", data=np.arange(n_variants) + 1)
    words = {
        "variant_allele": np.array([["A", "G"]] * n_variants),
        "contig_id": np.array(["1"]),
        "sample_id": np.array([f"s{at}" for at in range(n_samples)]),
    }
    for name, values in words.items():
        root.create_array(name, shape=values.shape, dtype=str)[:] = values


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"chunks": (4, 30, 2)}, "c/1/1/0"),
        ({"chunks": (4, 30, 1), "zarr_format": 2}, "1.1.1"),
        ({"chunks": (2, 30, 2), "shards": (4, 30, 2)}, "c/1/1/0"),
    ],
)
def test_genotype_calls_read_as_fill_only_if_absent_at_the_start(tmp_path, options, key):
    calls = np.random.default_rng(0).integers(0, 2, (8, 60, 2), "i1")
    calls[:4, :30] = 0  # Zarr leaves this chunk unwritten
    write_vcz(path := tmp_path / "a.vcz", calls, **options)
    source = opened(path).matrix()
    assert len(list(source.inspect())) == 1
    np.testing.assert_array_equal(source.read(), calls.sum(axis=2).T)
    (path / "call_genotype" / key).unlink()
    with refused(r"Chunk \(1, 1, [01]\) of .*call_genotype has vanished"):
        source.read()
