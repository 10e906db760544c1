"""Blocks of sparse data are sized, read and rechunked by their entries."""

import gc
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from sparse_samples import scattered, stored

from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import COLUMNS, ROWS, oriented
from bigridge.blocks.views import Selection, Stack, Transposed
from bigridge.engine.footprint import Footprint
from bigridge.engine.resources import Runtime
from bigridge.engine.schedule import schedule_pass
from bigridge.engine.tiles import read_ahead
from bigridge.formats.rechunk import arrange
from bigridge.formats.sparse import SparseSource
from bigridge.thresholds import thresholds

SPARSE = Footprint(form="sparse")


def resources(memory="1GB"):
    return replace(Runtime(memory=memory).local(), threads=2)


def read_all(source, blocks, axis):
    whole = slice(0, source.shape[1 - axis])
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda run: source.read_sparse(*oriented(axis, run, whole)), blocks))


def assert_joins_to(blocks, axis, matrix):
    assert ((scipy.sparse.hstack if axis else scipy.sparse.vstack)(blocks) != matrix).nnz == 0


@pytest.mark.parametrize("axis", [ROWS, COLUMNS])
def test_a_huge_shape_with_few_entries_has_a_block_for_each_thread(axis):
    matrix = scattered((400_000, 300_000), 200_000)
    source = SparseSource(matrix, "X")
    schedule = schedule_pass(source, axis, SPARSE, resources())
    source, blocks = arrange(source, schedule)
    assert (len(blocks), schedule.tasks, schedule.tile_length) == (2, 2, schedule.block_length)
    assert schedule.peak < 30e6
    assert_joins_to(read_all(source, blocks, axis), axis, matrix)
    assert len(pickle.dumps(source)) < 1.1 * source.sparse_bytes(*source.shape)


@pytest.mark.parametrize("axis", [ROWS, COLUMNS])
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_uneven_entries_are_cut_and_rechunked_by_their_number(axis, layout):
    matrix = scattered((3000, 4000), 200_000, power=4).asformat(layout)
    source = stored(matrix)
    schedule = schedule_pass(source, axis, SPARSE, resources("3MB"))
    assert schedule.rechunk == (layout != ("csr", "csc")[axis])
    source, blocks = arrange(source, schedule)
    found = read_all(source, blocks, axis)
    assert_joins_to(found, axis, matrix)
    share = matrix.nnz * schedule.block_length / matrix.shape[axis]
    assert max(block.nnz for block in found) < 1.3 * share < matrix.nnz / 2
    assert_joins_to(read_all(source, source.cut(1 - axis, 900), 1 - axis), 1 - axis, matrix)


def test_a_few_columns_of_stored_rows_are_picked_a_piece_at_a_time():
    thresholds.narrowed_entries = 40
    matrix = scattered((90, 60), 500, power=2)
    assert (stored(matrix).read(slice(3, 80), slice(1, 4)) == matrix[3:80, 1:4].toarray()).all()


def test_a_scratch_copy_goes_with_its_source():
    source = stored(scattered((300, 400), 2000))
    schedule = replace(schedule_pass(source, COLUMNS, SPARSE, resources()), rechunk=True)
    folder = arrange(source, schedule)[0]._scratch.path
    assert any(folder.iterdir())
    del source
    gc.collect()
    assert not folder.exists()


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("axis", [ROWS, COLUMNS])
def test_views_are_read_sparsely(axis):
    thresholds.selection_bytes = 600
    left, right = scattered((90, 60), 500, power=2), np.arange(180, dtype=">f2").reshape(90, 2)
    source = Stack([stored(left), ArraySource(right, "X")], COLUMNS)
    chosen = np.random.default_rng(0).integers(0, 62, 40)
    source = Transposed(Selection(source, COLUMNS, chosen))
    assert source.is_sparse
    source, blocks = arrange(source, schedule_pass(source, axis, SPARSE, resources()))
    expected = scipy.sparse.csr_array(np.hstack([left.toarray(), right])[:, chosen].T)
    assert_joins_to(read_all(source, blocks, axis), axis, expected)


def test_closing_a_reader_joins_no_thread():
    """The garbage collector may close it where joining would deadlock."""
    release, finished = threading.Event(), threading.Event()

    def read(block):
        if block:
            release.wait(10)
            finished.set()

    reader = read_ahead(read, [0, 1])
    next(reader)
    reader.close()
    assert not finished.is_set()
    release.set()
