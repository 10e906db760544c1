"""Conversions through Arrow's buffers, against pyarrow's own."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bigridge.formats.arrow.buffers import from_numpy, string, strings, to_numpy, where


@given(st.lists(st.none() | st.text()))
def test_strings(words):
    built = strings(words)
    built.validate(full=True)
    assert built.equals(pa.array(words, pa.string()))
    assert [string(word).as_py() for word in words] == words


@pytest.mark.parametrize("dtype", [bool, np.int32, np.int64, np.float64])
@given(st.lists(st.tuples(st.integers(0, 3), st.booleans()), max_size=40), st.integers(0, 20))
def test_numbers_with_nulls_offsets_and_chunks(dtype, pairs, start):
    values = np.array([value for value, _ in pairs], dtype)[::-1]
    missing = np.array([flag for _, flag in pairs], bool)
    array = pa.array(values, mask=missing)
    assert from_numpy(values, missing).equals(array)
    assert from_numpy(values).equals(pa.array(values))
    assert where(array, ~missing).equals(array.drop_null())
    filled = np.where(missing, 1, values).astype(dtype)
    chunked = pa.chunked_array([array[:start], array[start:]])
    np.testing.assert_array_equal(to_numpy(array[start:], dtype, 1), filled[start:], strict=True)
    np.testing.assert_array_equal(to_numpy(chunked, float, 1), filled.astype(float), strict=True)
