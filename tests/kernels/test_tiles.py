"""Every kind of tile gives the plain formulas' results on its dense values."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_close

from bigridge.blocks.source import MISSING_CALL
from bigridge.kernels.dense import DenseTile
from bigridge.kernels.moments import ColumnSums, column_sums, subset_sums
from bigridge.kernels.packed import PackedTile
from bigridge.kernels.sparse import SparseTile
from bigridge.numerics.blas import add_product
from bigridge.numerics.rounding import rounding_probes
from bigridge.numerics.threads import blas_threads
from bigridge.thresholds import thresholds


def as_calls(X, order):
    return np.nan_to_num(X, nan=MISSING_CALL).astype("i1", order=order)


KINDS = {
    "floats by rows": lambda X: DenseTile(np.pad(X, 1)[1:-1, 1:-1]),
    "floats by columns": lambda X: DenseTile(X.astype("f4", order="F")),
    "half floats": lambda X: DenseTile(X.astype("f2")),
    "big-endian": lambda X: DenseTile(X.astype(">f8")),
    "int8": lambda X: DenseTile(as_calls(X, "F"), are_calls=True),
    "csr": lambda X: SparseTile(scipy.sparse.csr_array(X)),
    "csc": lambda X: SparseTile(scipy.sparse.csc_array(X)),
    "packed from rows": lambda X: PackedTile.of(as_calls(X, "C")),
    "packed from columns": lambda X: PackedTile.of(as_calls(X, "F")),
}


class Case:
    """Calls with variants that are constant, carried once, nearly fixed, and nearly all missing."""

    def __init__(self, n, b, missing, spread, seed):
        self.rng = rng = np.random.default_rng(seed)
        X = rng.binomial(2, rng.uniform(0, 1, b) ** 3, (n, b)).astype(float)
        for column, kind in enumerate(rng.integers(0, 12, b)):
            if kind < 6:
                X[:, column] = kind % 3
            if 3 <= kind < 6:
                X[rng.integers(n), column] = (kind + 1) % 3
            if kind == 6 and missing:
                X[rng.integers(2) :, column] = np.nan
        X[rng.random(X.shape) < missing] = np.nan
        self.X, self.gaps, self.weights = X, np.isnan(X), 10 ** -rng.uniform(0, spread, n)
        self.root = np.sqrt(self.weights)
        self.present = self.weights @ ~self.gaps
        self.mean = self.weights @ np.nan_to_num(X) / np.where(self.present, self.present, 1)

    def centred(self, centre, fill):
        return np.where(self.gaps, fill, self.X) - centre

    def __repr__(self):
        return f"Case({self.X!r}, {self.weights!r})"


sizes = st.one_of(st.integers(1, 70), st.sampled_from([32, 64, 129, 300]))
cases = st.builds(
    Case, sizes, sizes, st.sampled_from([0, 0.02, 0.4]), st.sampled_from([0, 1, 6]),
    st.integers(0, 2**16),
)  # fmt: skip


@pytest.fixture(params=KINDS)
def tile_of(request):
    thresholds.piece_cells = 900
    thresholds.least_product_depth = 16
    thresholds.packed_strip = 40
    return KINDS[request.param]


def assert_near(actual, expected, scale, tolerance):
    """Within a share of what the terms add up to in size, so that cancelling sums are fair."""
    assert actual.shape == expected.shape
    assert (np.abs(actual - expected) <= tolerance * scale + 1e-300).all()


@settings(max_examples=25)
@given(case=cases)
def test_values_gaps_and_parts(tile_of, case):
    X, tile, (n, b) = case.X, tile_of(case.X), case.X.shape
    rows, columns = case.rng.integers(n, size=n + 3), case.rng.integers(b, size=5)
    for part, expected in [
        (tile, X),
        (tile.rows(rows), X[rows]),
        (tile.rows(slice(n // 3, n)).columns(columns), X[n // 3 :, columns]),
        (tile.rows(slice(n // 33 * 32, n - n // 40)), X[n // 33 * 32 : n - n // 40]),
        (
            tile.stacked([tile.rows(rows), tile]).columns(slice(b // 2, b)),
            X[[*rows, *range(n)], b // 2 :],
        ),
    ]:
        np.testing.assert_array_equal(part.to_array(), expected, strict=True)
        np.testing.assert_array_equal(part.gaps_by_row(), np.isnan(expected).sum(axis=1))
    for k in (2, 40):
        vectors = case.rng.uniform(1, 2, (n, k))
        assert_close(tile.gap_sums(vectors), case.gaps.T @ vectors, 1e-14)
        vectors = case.rng.uniform(1, 2, (b, k))
        assert_close(tile.gap_products(vectors) + 1, case.gaps @ vectors + 1, 1e-12)
    typical = tile.typical(case.weights)
    assert ((typical == X).any(axis=0) | (np.isnan(typical) & case.gaps.all(axis=0))).all()


@settings(max_examples=25)
@given(case=cases, k=st.sampled_from([1, 3, 9, 35]), threads=st.integers(1, 3))
def test_products(tile_of, case, k, threads):
    (n, b), rng = case.X.shape, case.rng
    right, left = rng.normal(size=(b, k)), rng.normal(size=(k, n)).T
    lower, scales = np.tril(rng.normal(size=(n, n))), rng.uniform(0, 3, b)
    for centre, fill in [(case.mean, case.mean), (0 * case.mean, rng.uniform(0, 2, b))]:
        tile, D = tile_of(case.X).centred(centre, fill), case.centred(centre, fill)
        size, Z = np.abs(D) + 1, case.root[:, None] * D * scales
        assert_near(tile.to_array(), D, size, 1e-15)
        assert_near(tile.scaled(case.root, scales, "f4"), Z, size * scales, 1e-7)
        for single, dtype, tolerance in [(False, "f8", 1e-14), (True, "f4", 2e-6)]:
            with blas_threads(threads):
                assert_near(tile.matmat(right, single), D @ right, size @ abs(right), tolerance)
                assert_near(tile.rmatmat(left, single), D.T @ left, size.T @ abs(left), tolerance)
                parts = list(tile.lower_products(lower.astype(dtype), case.root, scales))
            found = np.vstack([part for _, part in parts])
            assert [row for rows, _ in parts for row in range(n)[rows]] == list(range(n))
            assert_near(found, lower @ Z, 3 * abs(lower) @ size, tolerance)


@settings(max_examples=25)
@given(case=cases, is_scaled=st.booleans(), intercept=st.booleans(), threads=st.integers(1, 3))
def test_the_gram_matrix_of_rows(tile_of, case, is_scaled, intercept, threads):
    (n, b), centre, root = case.X.shape, case.mean * intercept, case.root
    scales = case.rng.uniform(0, 3, b) if is_scaled else np.ones(b)
    Z = root[:, None] * case.centred(centre, case.mean) * scales
    tile, probes = tile_of(case.X).centred(centre, case.mean), rounding_probes(n)
    exact, rounded = np.ones((2, n, n))
    with blas_threads(threads):
        tile.add_row_gram(exact, root, scales)
        images = tile.add_rounded_row_gram(rounded, root, scales, probes)
    size = 4 * (scales**2).sum() + 1
    assert_near(images, Z @ (Z.T @ probes), n * size, 1e-14)
    projector = np.eye(n) - intercept * np.outer(root, root) / (root @ root)
    for total, tolerance in [(exact, 1e-14), (rounded, 3e-7)]:
        found = np.tril(total - 1) + np.tril(total - 1, -1).T
        assert_near(projector @ found @ projector, projector @ Z @ Z.T @ projector, size, tolerance)


@settings(max_examples=25)
@given(case=cases, single=st.booleans(), threads=st.integers(1, 3))
def test_the_gram_matrix_of_columns_and_its_measured_errors(tile_of, case, single, threads):
    (n, b), tile, weights = case.X.shape, tile_of(case.X), case.weights
    centre, fill = np.nan_to_num(tile.typical(weights)), case.rng.integers(0, 3, b).astype(float)
    D, total, vectors = case.centred(centre, fill), np.zeros((b, b)), case.rng.normal(size=(n, 2))
    with blas_threads(threads):
        found = tile.centred(centre, fill).add_column_gram(total, weights, vectors, single)
    assert_near(found.products, D.T @ vectors, abs(vectors).sum(axis=0), 1e-14)
    error, norms = (
        np.tril(total) + np.tril(total, -1).T - D.T * weights @ D,
        np.sqrt(weights @ D**2),
    )
    if found.errors is None:
        assert_near(error, 0 * error, weights.sum(), 1e-14)
        return
    assert single
    assert_near(error, 0 * error, np.outer(norms, norms), 2e-6)
    probes = rounding_probes(b) / np.where(norms, norms, np.inf)[:, None]
    assert_near(found.errors, error @ probes * norms[:, None], b * norms[:, None] ** 2, 1e-11)


def assert_moments(found, X, weights, others):
    """Against two passes in extended precision. A constant column has no scatter at all."""
    for column, x in enumerate(X.T.astype(np.longdouble)):
        has = ~np.isnan(x)
        if not has.any():
            assert (found.weight[column], found.mean[column], found.scatter[column]) == (0, 0, 0)
            continue
        w, x = weights[has], x[has]
        mean = x[0] + w @ (x - x[0]) / w.sum()
        assert found.weight[column] == pytest.approx(w.sum(), rel=1e-13)
        assert found.mean[column] == pytest.approx(float(mean), abs=1e-14)
        assert found.scatter[column] == pytest.approx(float(w @ (x - mean) ** 2), rel=1e-11, abs=0)
        assert_near(found.cross[:, column], w * (x - mean) @ others[has], w.sum(), 1e-13)
        assert_near(found.others_mean[:, column], w @ others[has] / w.sum(), 1, 1e-12)


@settings(max_examples=20)
@given(case=cases)
def test_moments_whole_pooled_and_of_subsets(tile_of, case):
    (n, b), tile, weights = case.X.shape, tile_of(case.X), case.weights
    others = case.rng.normal(size=(n, 2))
    vectors = np.column_stack([np.ones(n), others]) * weights[:, None]
    assert_moments(column_sums(tile, weights, vectors[:, 1:]), case.X, weights, others)

    pooled = ColumnSums.empty(b, 2)
    for rows in np.array_split(np.arange(n), min(n, 3)):
        pooled.absorb(column_sums(tile.rows(rows), weights[rows], vectors[rows, 1:]))
    whole = column_sums(tile, weights, vectors[:, 1:])
    for name, values in vars(whole).items():
        assert_near(getattr(pooled, name), values, 1 + weights.sum(), 1e-12)

    members = (case.rng.random((2, n)) < 0.7) | (np.arange(n) == 0)
    subsets = subset_sums(tile, case.mean, members, members.T[:, :, None] * vectors[:, None])
    for found, rows in zip(subsets, members, strict=True):
        assert_moments(found, case.centred(0, case.mean)[rows], weights[rows], others[rows])


@settings(max_examples=25)
@given(case=cases)
def test_the_gram_matrix_of_columns_about_any_centre_and_into_a_corner(tile_of, case):
    (n, b), weights = case.X.shape, case.weights
    centre, fill = case.rng.uniform(0, 2, (2, b))
    D, total = case.centred(centre, fill), np.ones((b + 2, b + 2))
    tile = tile_of(case.X).centred(centre, fill)
    tile.add_column_gram(total[:b, :b], weights, np.ones((n, 1)), single=False)
    expected = np.pad(D.T * weights @ D, (0, 2)) + 1
    assert_near(np.tril(total), np.tril(expected), 1 + 4 * weights.sum(), 1e-14)


@pytest.mark.parametrize(("n", "b"), [(8300, 40), (40, 8300), (2100, 2100)])
def test_packed_tiles_longer_than_any_run_of_their_kernels(n, b):
    case = Case(n, b, missing=0.02, spread=0, seed=0)
    tile = PackedTile.of(as_calls(case.X, "F")).centred(case.mean, case.mean)
    D, left, right = case.centred(case.mean, case.mean), *(case.rng.random((k, 20)) for k in (n, b))
    assert_close(tile.matmat(right), D @ right, 1e-13)
    assert_close(tile.rmatmat(left), D.T @ left, 1e-12)
    total, rows = np.zeros((n, n)), np.arange(0, n, 1 + n // 50)
    tile.add_rounded_row_gram(total, case.root, np.ones(b), rounding_probes(n))
    assert_close(total[rows], D[rows] @ D.T * (np.arange(n) <= rows[:, None]), 1e-7)


def test_a_gap_that_is_not_filled_spoils_only_its_own_row(tile_of):
    X = np.ones((40, 35))
    X[7, 33] = np.nan
    tile = tile_of(X).centred(np.zeros(35), np.full(35, np.nan))
    expected = np.where(np.arange(40) == 7, np.nan, 35.0)
    np.testing.assert_array_equal(tile.matmat(np.ones((35, 1)))[:, 0], expected)


@pytest.mark.parametrize("stranger", [3, -1, 127, -128])
def test_only_calls_are_packed(stranger):
    calls = np.ones((70, 5), "i1")
    calls[69, 4] = stranger
    assert PackedTile.of(calls) is None


@given(
    shape=st.tuples(*[st.integers(1, 9)] * 3),
    orders=st.tuples(*[st.sampled_from("CF")] * 3),
    dtype=st.sampled_from("fd"),
)
def test_blas_multiplies_parts_of_matrices_in_any_layout(shape, orders, dtype):
    (m, depth, k), rng = shape, np.random.default_rng(0)
    total, left, right = (
        rng.integers(0, 9, np.add(size, 2)).astype(dtype, order=order)[1:-1, 1:-1]
        for size, order in zip([(m, k), (m, depth), (depth, k)], orders, strict=True)
    )
    expected = total + left @ right
    add_product(total, left, right)
    np.testing.assert_array_equal(total, expected)


def test_a_product_refuses_what_blas_would_misread():
    total, left, right = np.zeros((2, 3)), np.ones((2, 4)), np.ones((4, 3))
    for arguments in (
        (total, left, right[:3]),
        (total, left, right.astype("f4")),
        (total, left, np.ones((8, 6))[::2, ::2]),
    ):
        with pytest.raises(ValueError, match=r"shapes|float64|contiguous"):
            add_product(*arguments)
