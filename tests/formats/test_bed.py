"""A .bed decodes as bed-reader decodes it, and its calls stay int8 through every view."""

import subprocess
import sys

import numpy as np
import pytest
from bed_reader import open_bed
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import Panel, opened, refused

import bigridge as br
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import COLUMNS, MISSING_CALL, ROWS
from bigridge.blocks.views import Selection, Stack
from bigridge.genotypes import bed
from bigridge.genotypes.calls import Swapped
from bigridge.thresholds import thresholds


@settings(max_examples=60)
@given(n=st.integers(1, 23), p=st.integers(1, 9), seed=st.integers(0, 2**16))
def test_any_window_of_any_bytes(tmp_path, n, p, seed):
    thresholds.bed_piece_bytes = 10
    rng, path = np.random.default_rng(seed), tmp_path / "random.bed"
    path.write_bytes(bed.MAGIC + rng.bytes(-(-n // 4) * p))
    with open_bed(path, n, p) as oracle:
        expected = oracle.read(dtype="int8")
    source = bed.BedSource(path, n, p)
    window = tuple(slice(*sorted(rng.integers(0, size + 1, 2))) for size in (n, p))
    np.testing.assert_array_equal(source.read(), expected, strict=True)
    np.testing.assert_array_equal(source.read(*window), expected[window], strict=True)


def test_views_keep_calls_as_int8_and_by_columns(tmp_path):
    thresholds.selection_bytes = 100
    panel, rng = Panel(tmp_path, 41, 30), np.random.default_rng(0)
    halves = (panel.write("a", columns=slice(12)), panel.write("b", columns=slice(12, None)))
    rows, columns, swapped = rng.permutation(41)[:35], rng.permutation(30)[:25], np.arange(0, 25, 2)
    stack = Stack([opened(path).matrix() for path in halves], COLUMNS)
    view = Swapped(Selection(Selection(stack, ROWS, rows), COLUMNS, columns), swapped)
    expected = panel.X[np.ix_(rows, columns)]
    expected[:, swapped] = 2 - expected[:, swapped]
    assert np.isnan(expected[:, swapped]).any()

    calls = view.calls().read()
    np.testing.assert_array_equal(view.read(), expected)
    np.testing.assert_array_equal(calls, np.nan_to_num(expected, nan=MISSING_CALL))
    assert calls.dtype == np.int8
    assert calls.flags.f_contiguous
    assert Stack([stack, ArraySource(np.ones((41, 2), "i1"), "X")], COLUMNS).calls() is None


def test_a_bed_that_changes_after_the_pass_is_refused(tmp_path):
    panel = Panel(tmp_path, 21, 50)
    summary, content = br.summarize(panel.bed), panel.bed.read_bytes()
    panel.bed.write_bytes(content[:-1])
    with refused("has 302 bytes, but 21 samples and 50 variants take 303"):
        _ = summary.fit(1.0).coef
    panel.bed.write_bytes(content[:45] + bytes([content[45] ^ 3]) + content[46:])
    with refused(r"column 7 \('rs7'\) .* has other values"):
        _ = summary.fit(1.0).coef
    panel.bed.unlink()
    with refused("Cannot read"):
        _ = summary.fit(1.0).coef


@pytest.mark.slow
def test_a_fit_needs_no_bed_reader(panel):
    code = "import sys; sys.modules['bed_reader'] = None; import bigridge;"
    subprocess.run(
        [sys.executable, "-c", f"{code} bigridge.fit(sys.argv[1]).coef", panel.bed], check=True
    )


def test_a_bim_may_lack_its_centimorgans_and_nothing_else(tmp_path):
    path = Panel(tmp_path, 20, 12).bed
    expected, bim = opened(path), path.with_suffix(".bim")
    rows = np.loadtxt(bim, str)
    np.savetxt(bim, np.delete(rows, 2, axis=1), "%s")
    assert opened(path).table.names == expected.table.names
    for ours, theirs in zip(opened(path).variants, expected.variants, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    np.savetxt(bim, rows[:, :5], "%s")
    with refused("Line 10 of .* '10' where the first allele should be"):
        opened(path)
