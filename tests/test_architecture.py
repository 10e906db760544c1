"""The seams that docs/architecture.md describes. `lint-imports` checks the layers."""

import ast
import csv
import graphlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import DenseFit, assert_matches, assert_same_fit
from samples import simulate

import bigridge as br
from bigridge.blocks.memory import ArraySource
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Format
from bigridge.inputs import registry
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.rules import RULES, Rule

ROOT = Path(br.__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in (ROOT / "bigridge").rglob("*.py")
}
SLOW_OR_OPTIONAL = {
    "anndata", "bed_reader", "bs4", "cloudpickle", "cyvcf2", "dask", "dask_jobqueue",
    "distributed", "fsspec", "h5py", "hdf5plugin", "llvmlite", "matplotlib", "numba", "numcodecs",
    "obstore", "pandas", "pgenlib", "pyarrow", "scipy", "sklearn", "tqdm", "xarray", "zarr",
}  # fmt: skip
NEEDLESS_IN_A_SMALL_FIT = {
    "dask", "h5py", "numba", "numcodecs", "pandas", "scipy.optimize", "scipy.sparse",
    "scipy.spatial", "zarr",
}  # fmt: skip


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


def is_slow(name):
    """Whether it is such a library, or one of our modules that imports one at its top."""
    if name not in MODULES:
        return name.partition(".")[0] in SLOW_OR_OPTIONAL
    return any(map(is_slow, imported(MODULES[name].body)))


def test_no_module_imports_itself_even_for_types_or_in_a_function():
    graph = {name: set(imported(ast.walk(tree))) & set(MODULES) for name, tree in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_imports_in_functions_are_for_slow_or_optional_libraries():
    needless = [
        (name, target)
        for name, tree in MODULES.items()
        if not name.startswith("bigridge.cli")
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for target in imported(ast.walk(function))
        if not is_slow(target)
    ]
    assert needless == []


@pytest.mark.slow
def test_a_fit_of_arrays_loads_no_table_or_cluster_library():
    code = (
        "import sys, numpy, bigridge; bigridge.fit(numpy.eye(5, 2), numpy.arange(5)).coef;"
        "print({'pandas', 'pyarrow', 'distributed', 'sklearn', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def modules_loaded_by(code, folder):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    # The Makefile sets one of Dask's settings, and it takes Dask to read those.
    unset = {name: value for name, value in os.environ.items() if not name.startswith("DASK_")}
    command = [sys.executable, "-c", script]
    printed = subprocess.check_output(command, text=True, cwd=folder, env=unset)
    return set(printed.splitlines()[-1].split())


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "plain.csv --target y",
        "ids.csv --target y",
        "ids.csv --target y --id sample",
        "text.csv --target y",
        "quoted.csv --target y --na -999",
        "x.csv y.csv",
        "x.csv y.csv --id sample",
        "X.npy y.npy",
    ],
)
def test_a_small_fit_loads_only_what_it_uses(tmp_path, arguments):
    X, y = simulate(100, 3)
    table = pd.DataFrame(X, columns=["a", "b", "c"]).assign(y=y)
    prefix = "s" if "--id" in arguments else ""  # without it, only numbers are taken for ids
    with_ids = table.assign(sample=[f"{prefix}{row + 1000}" for row in range(100)])
    with_text = table.assign(site=np.resize(["north", "south", ""], 100))
    tables = {"plain": table, "ids": with_ids, "text": with_text}
    tables |= {"x": with_ids.drop(columns="y"), "y": with_ids[["sample", "y"]][:2:-1]}
    for name, each in tables.items():
        each.to_csv(tmp_path / f"{name}.csv", index=False)
    with_text.to_csv(tmp_path / "quoted.csv", quoting=csv.QUOTE_NONNUMERIC)
    np.save(tmp_path / "X.npy", X)
    np.save(tmp_path / "y.npy", y)
    code = f"""
import runpy
sys.argv = ["bigridge", "fit", *{arguments.split()}]
try:
    runpy.run_module("bigridge", run_name="__main__")
except SystemExit as stop:
    assert not stop.code
"""
    # Some releases of SciPy load its sparse arrays with its dense solvers.
    unavoidable = modules_loaded_by("import scipy.linalg, scipy.special", tmp_path)
    assert modules_loaded_by(code, tmp_path) & NEEDLESS_IN_A_SMALL_FIT - unavoidable == set()


def test_a_rule_is_a_function_and_a_line(monkeypatch, xy):
    def times_mean_eigenvalue(spectrum, *, factor=1.0):
        return Choice.of(factor * spectrum.trace(spectrum.eigenvalues) / spectrum.rank)

    monkeypatch.setitem(RULES, "mean", Rule(times_mean_eigenvalue))
    summary = br.summarize(*xy)
    penalty = 2 * summary.eigenvalues.mean()
    assert_matches(summary.fit("mean", factor=2), DenseFit(*xy, penalty))
    assert summary.compare().loc["mean", "penalty"] == pytest.approx(penalty / 2)
    with pytest.raises(br.BigridgeError, match="needs the full spectrum"):
        br.fit(*xy, "mean", method="randomized")


def test_a_format_is_a_class_and_a_line(monkeypatch, tmp_path):
    class Marked(Format):
        def in_file(self, file):
            return file.as_matrix() if file.head == b"4 floats" else []

        def open(self, location, context):
            values = np.fromfile(location.container, offset=8).reshape(-1, 4)
            return AnnotatedTable.of(ArraySource(values, str(location)))

    monkeypatch.setattr(registry, "FORMATS", (Marked(), *registry.FORMATS))
    X, y = simulate(30, 4)
    for index, part in enumerate(np.split(X, [12])):
        (tmp_path / f"part{index}").write_bytes(b"4 floats" + part.tobytes())
    assert_same_fit(br.fit(f"{tmp_path}/part*", y), br.fit(X, y))
