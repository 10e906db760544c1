"""Sweeps in pieces equal the plain formulas on the whole tile."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_close

from bigridge.numerics import sweeps
from bigridge.numerics.blas import add_product
from bigridge.numerics.sweeps import MaskedTile


@settings(max_examples=150)
@given(
    n=st.integers(1, 20),
    b=st.integers(1, 20),
    k=st.integers(1, 6),
    cells=st.integers(1, 200),
    dtype=st.sampled_from(["i1", "u2", "i8", "bool", "f2", "f4", ">f8"]),
    order=st.sampled_from("CF"),
    share=st.sampled_from([0, 0.2, 1]),
    seed=st.integers(0, 2**16),
)
def test_any_layout_dtype_and_piece(monkeypatch, n, b, k, cells, dtype, order, share, seed):
    monkeypatch.setattr(sweeps, "PIECE_CELLS", cells)
    rng = np.random.default_rng(seed)
    values = rng.uniform(0, 9, (n + 2, b + 1)).astype(dtype, order=order)[2:, 1:]
    gaps = rng.random((n, b)) < share
    (centre, fill, by_column), left = rng.uniform(1, 4, (3, b)), rng.uniform(1, 2, (k, n))
    tile, centred = MaskedTile.of(values, gaps), np.where(gaps, fill, values) - centre

    assert_close(tile.centred(centre, fill), centred, 1e-15)
    assert_close(tile.products(centre, fill, left), left @ centred, 1e-13)
    assert_close(tile.gap_products(left), left @ gaps, 1e-14)
    products, squares = tile.products_and_squares(centre, left, left[:2])
    assert_close(products, left @ (centred * ~gaps), 1e-13)
    assert_close(squares, left[:2] @ (centred * ~gaps) ** 2, 1e-14)
    for precision in ("f4", "f8"):
        scaled = tile.scaled(centre, fill, left[0], by_column, precision)
        error = np.abs(scaled / left[0, :, None] / by_column - centred)
        assert scaled.dtype == precision
        assert (error <= 3 * np.finfo(precision).eps * (np.abs(centred) + centre)).all()
    kept = np.arange(n) % 3 != 1
    assert_close(tile.rows(kept).centred(centre, fill), centred[kept], 1e-15)


def test_a_product_refuses_what_blas_would_misread():
    total, left, right = np.zeros((2, 3)), np.ones((2, 4)), np.ones((4, 3))
    for arguments in (
        (total, left, right[:3]),
        (total, left, right.astype("f4")),
        (total, np.asfortranarray(left), right),
        (total, left, np.ones((8, 6))[::2, ::2]),
    ):
        with pytest.raises(ValueError, match=r"shapes|float64|contiguous"):
            add_product(*arguments)
