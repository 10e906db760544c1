"""SciPy's .npz, MatrixMarket, libsvm, and Dask's sparse chunks."""

import bz2
import gzip
import json
import pickle
import zipfile

import dask.array as da
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from oracle import DenseFit, assert_close, assert_matches
from samples import opened, save
from sklearn.datasets import dump_svmlight_file

import bigridge as br
from bigridge.engine.resources import Runtime
from bigridge.formats.libsvm import Libsvm
from bigridge.inputs.locating import locate
from bigridge.inputs.opener import Opener
from bigridge.thresholds import thresholds

pytestmark = pytest.mark.usefixtures("small_blocks")


def matrix_of(data):
    return opened(data).matrix()


@pytest.fixture
def xy(xy):
    thresholds.most_sparse_density = 0.9
    X, y = xy
    return X.round(3) * (np.random.default_rng(0).random(X.shape) < 0.3), y.round(3)


def libsvm(path, X, y, zero_based=False, **options):
    dump_svmlight_file(X, y, str(path), zero_based=zero_based, **options)
    return path


def write(folder, form, X, y):
    layout, _, packing = form.partition(".")
    path = folder / "data"
    with path.open("wb") as file:
        if layout == "mtx":
            scipy.io.mmwrite(file, scipy.sparse.coo_array(X))
        elif layout == "svm":
            libsvm(path, X, y)
        else:
            scipy.sparse.save_npz(file, scipy.sparse.coo_array(X).asformat(layout))
    if packing == "zip":
        with zipfile.ZipFile(folder / "data.zip", "w") as archive:
            archive.write(path, "data")
        return folder / "data.zip"
    compress = {"": bytes, "gz": gzip.compress, "bz2": lambda data: bz2.compress(data, 1)}[packing]
    return save(path, compress(path.read_bytes()))


@pytest.mark.parametrize(
    "form", ["csr", "csc", "coo", "bsr", "dia", "mtx", "mtx.gz", "mtx.zip", "svm", "svm.bz2"]
)
def test_sparse_files(tmp_path, xy, form):
    X, y = xy
    path = write(tmp_path, form, X, y)
    fit, dense = br.fit(path, None if "svm" in form else y, 2.0), DenseFit(X, y, 2.0)
    assert_matches(fit, dense)
    fit.save(tmp_path / "fit")
    loaded = br.load(tmp_path / "fit", y=None if "svm" in form else y)
    assert_close(loaded.predict(path), dense.predict(X))
    assert_close(loaded.summary.fit("loo").coef, br.fit(X, y, "loo").coef)

    source = matrix_of(path)
    assert (source.paths[0], source.saved_by_copy) == (path, False)
    assert source.density < 0.9
    reopened = Opener(Runtime(), "X").reopen(json.loads(json.dumps(source.address())))
    for copy in (reopened, pickle.loads(pickle.dumps(source))):
        assert np.array_equal(copy.read_sparse(slice(3, 20), slice(2, 9)).toarray(), X[3:20, 2:9])


def test_repeated_entries_are_summed(tmp_path, xy):
    X, y = xy
    once = scipy.sparse.csr_array(X)
    arrays = (once.data.repeat(2) / 2, once.indices.repeat(2), 2 * once.indptr)
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csr_array(arrays, X.shape))
    assert_matches(br.fit(tmp_path / "a.npz", y, 2.0), DenseFit(X, y, 2.0))


@pytest.mark.parametrize(
    ("header", "body", "expected"),
    [
        ("array real general", "2 2\n1\n2\n3\n4 ", [[1, 3], [2, 4]]),
        ("array integer symmetric", "2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        ("coordinate real symmetric", "% note\n2 2 2\n1 1 5\n2 1 7\n", [[5, 7], [7, 0]]),
        ("coordinate real skew-symmetric", "2 2 1\n2 1 7\n", [[0, -7], [7, 0]]),
        ("coordinate pattern general", "2 2 1\r\n1 2\r\n", [[0, 1], [0, 0]]),
    ],
)
def test_matrix_market_layouts(tmp_path, header, body, expected):
    path = save(tmp_path / "a.txt", f"\ufeff%%MatrixMarket matrix {header}\n{body}")
    assert matrix_of(path).read().tolist() == expected


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        (
            "%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 5\n",
            "MatrixMarket.*Truncated",
        ),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n3 1 5\n", "MatrixMarket.*Line 3"),
        ("%%MatrixMarket matrix coordinate complex general\n2 2 1\n1 1 5 1\n", "complex"),
        ("%%MatrixMarket\n", "MatrixMarket"),
        ("%%MatrixMarket matrix coordinate real general\n%\n2 2 1\n1 1 1,5", "Line 4, '1 1 1,5'"),
        ("%%MatrixMarket matrix array real general\n2 1\n1\n1.5D+3\n", "Line 4, '1.5D"),
        ("%%MatrixMarket matrix array integer general\n1 1\n1.5\n", "Line 3.*no integer"),
        ("%%MatrixMarket matrix coordinate pattern general\n2 2 1\n1 2 5\n", "no pattern"),
        ("%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n", "2 values.*needs 3"),
        ("%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both sides"),
        ("1 1:2\n# note\n0 3:1 2:1\n1 1:1\n", "Line 3 .*'0 3:1 2:1'.*rising"),
        ("1 1:2\n0 2:x\n1 1:1\n", "Line 2 .*'0 2:x'"),
        ("1,2 1:2\n0 2:1\n", "Line 1 .*one label"),
        ("1 1:2\n0 2000000000:1\n", "2,000,000,000"),
    ],
)
def test_bad_text(tmp_path, content, pattern):
    with pytest.raises(br.BigridgeError, match=pattern):
        matrix_of(save(tmp_path / "a", content))


@pytest.mark.parametrize("layout", ["csr", "csc", "xyz"])
def test_an_index_out_of_range(tmp_path, layout):
    arrays = {"data": [1.0], "indices": [9], "indptr": [0, 1, 1], "shape": [2, 2]}
    np.savez(tmp_path / "a.npz", format=layout.encode(), **arrays)
    with pytest.raises(br.BigridgeError, match=r"a\.npz.*Write it again"):
        matrix_of(tmp_path / "a.npz").read()


@pytest.mark.parametrize("zero_based", [False, True])
@pytest.mark.parametrize("empty", [[0], [-1], [0, -2, -1]])
def test_libsvm_rows_line_up_with_the_fit(tmp_path, zero_based, empty):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(40, 130)).round(3), rng.normal(size=40).round(3)
    dense, new = DenseFit(X, y, 2.0), X[:9].copy()
    new[:, empty] = 0
    test = libsvm(tmp_path / "part2", new, y[:9], zero_based)
    fit = br.fit(libsvm(tmp_path / "part1", X, y, zero_based), penalty=2.0)
    assert_close(fit.predict(test), dense.predict(new))
    both = DenseFit(np.r_[X, new], np.r_[y, y[:9]], 2.0)
    assert_matches(br.fit(f"{tmp_path}/part*", penalty=2.0), both)

    of_arrays = br.fit(X, y, 2.0)
    if (0 if zero_based else -1) in empty:
        with pytest.raises(br.BigridgeError, match="from 0 or from 1"):
            of_arrays.predict(test)
        libsvm(test, new, y[:9], zero_based, comment="this declares the base")
    assert_close(of_arrays.predict(test), dense.predict(new))


@pytest.mark.parametrize("unseen", [0, -1])
def test_libsvm_features_that_were_not_fitted(tmp_path, xy, unseen):
    X, y = xy
    training = X.copy()
    training[:, unseen] = 0
    fit = br.fit(libsvm(tmp_path / "a", training, y, True), penalty=2.0)
    with pytest.warns(br.DataWarning, match="matched by number"):
        predicted = fit.predict(libsvm(tmp_path / "b", X, y, True))
    assert_close(predicted, DenseFit(training, y, 2.0).predict(X))


@pytest.mark.parametrize(
    ("name", "content", "is_libsvm"),
    [
        ("a.txt", "1.5 12:30\n2.5 9:05\n", False),
        ("a.txt", "1 08:30 17:00\n2 09:15 18:45\n", False),
        ("a.txt", "1 12:30:00\n2 12:31:10\n", False),
        ("a.csv", "1,12:30\n2,9:5\n", False),
        ("a.txt", "1\n2\n", False),
        ("a.svm", "1.5 12:30\n2.5 9:05\n", True),
        ("a.txt", "-1\n+1 qid:3 1:1e-3 # note\n", True),
    ],
)
def test_times_are_not_libsvm(tmp_path, name, content, is_libsvm):
    assert isinstance(locate(str(save(tmp_path / name, content)))[0][0], Libsvm) == is_libsvm


@pytest.mark.parametrize("layout", [scipy.sparse.csr_matrix, scipy.sparse.coo_array])
def test_sparse_dask_chunks(xy, layout):
    X, y = xy
    lazy = da.from_array(X, (16, 9)).map_blocks(layout, meta=layout((0, 0)))
    fit, dense = br.fit(lazy, y, 2.0), DenseFit(X, y, 2.0)
    assert_matches(fit, dense)
    assert_close(fit.predict(lazy), dense.predict(X))
    if layout is scipy.sparse.csr_matrix:  # older versions lose track of the other's type
        assert matrix_of(lazy).density < 0.5
