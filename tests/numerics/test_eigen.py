"""The eigensolve is checked, and the in-place product is a product."""

import numpy as np
import pytest
import scipy.linalg
from oracle import assert_close, assert_same_fit

import bigridge as br
from bigridge.numerics.blas import add_gram, mirror


@pytest.mark.parametrize("fault", ["raises", "wrong values", "wrong vectors", "nan"])
def test_a_faulty_driver_is_replaced(monkeypatch, xy, fault):
    expected, eigh = br.fit(*xy), scipy.linalg.eigh

    def faulty(matrix, driver, **options):
        values, vectors = eigh(matrix, driver=driver, **options)
        if driver != "evd":
            return values, vectors
        if fault == "raises":
            raise np.linalg.LinAlgError
        if fault == "wrong vectors":
            return values, vectors[:, ::-1]
        return values * (np.nan if fault == "nan" else 1.001), vectors

    monkeypatch.setattr(scipy.linalg, "eigh", faulty)
    assert_same_fit(br.fit(*xy), expected)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "window", [np.s_[:, :], np.s_[2:, 3:9], np.s_[:1], np.s_[:, :1], np.s_[::2, ::-3], np.s_[:0]]
)
def test_add_gram_on_any_layout(order, window):
    block = np.asarray(np.random.default_rng(0).normal(size=(20, 300)), order=order)[window]
    total = np.ones((block.shape[1],) * 2)
    add_gram(total, block)
    assert_close(mirror(total), 1 + block.T @ block, 1e-14)
