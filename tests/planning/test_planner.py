"""The plan is a pure function of shapes: these tests allocate no data."""

import itertools
import re

import numpy as np
import pytest
import scipy.sparse
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import drawn

import bigridge as br

BUDGETS = np.geomspace(2e7, 2e12, 26).astype(int).tolist()


def outcome(shape, dtype, memory, **options):
    x = zarr.create_array({}, shape=shape, chunks=(min(500, shape[0]), 500), dtype=dtype)
    try:
        return br.plan(x, np.zeros(shape[0]), memory=memory, **options)
    except br.BigridgeError as refusal:
        return str(refusal)


@settings(max_examples=25)
@given(
    shape=st.tuples(*[st.sampled_from([600, 4500, 10_000, 45_000, 100_000])] * 2),
    dtype=st.sampled_from(["i1", "f4", "f8"]),
    missing=st.sampled_from(["error", "mean"]),
    method=st.sampled_from(["auto", "auto", "gram", "tsqr", "randomized"]),
    standardize=st.booleans(),
)
def test_more_memory_never_makes_a_job_fail(shape, dtype, missing, method, standardize):
    options = {"missing": missing, "method": method, "standardize": standardize}
    outcomes = [outcome(shape, dtype, memory, **options) for memory in BUDGETS]
    refusals = list(itertools.takewhile(lambda each: isinstance(each, str), outcomes))
    assert all(isinstance(each, br.Plan) for each in outcomes[len(refusals) :])
    for refusal in refusals[-1:]:
        assert f'method="{options["method"]}"' not in refusal
        if advised := re.search(r'memory="(.*?)"', refusal):
            assert isinstance(outcome(shape, dtype, advised[1], **options), br.Plan)


def test_a_pass_that_does_not_fit_turns_to_the_approximation_as_a_solve_does():
    plans = [outcome((100_000, 45_000), "f4", f"{size}GB", missing="mean") for size in (64, 128)]
    assert [each.method for each in plans] == ["randomized", "randomized"]


def test_a_few_minutes_are_worth_saving_if_the_approximation_takes_seconds(monkeypatch):
    monkeypatch.setattr("bigridge.engine.resources.core_allowance", lambda: 2)
    rng = np.random.default_rng(0)
    cells = rng.integers(20_000, size=10**6), rng.integers(32_000, size=10**6)
    x = scipy.sparse.csr_array((np.ones(10**6), cells), (20_000, 32_000))
    exact, chosen = (
        br.plan(x, rng.normal(size=20_000), memory="12GB", method=m) for m in ("gram", "auto")
    )
    assert 60 < exact.seconds < 600
    assert (chosen.method, chosen.reason[:23]) == ("randomized", "an exact fit would take")
    assert chosen.seconds < exact.seconds / 30


@pytest.mark.filterwarnings("ignore::bigridge.DataWarning")  # the store is nearly empty
def test_what_lapack_cannot_do_is_never_advised():
    x = zarr.create_array({}, shape=(50_000, 50_000), chunks=(500, 50_000), dtype="i1")
    x[0, 0] = 1  # a store with no chunk at all is refused first
    with pytest.raises(br.BigridgeError, match="at most 46,340 rows") as refusal:
        br.fit(x, np.arange(50_000), "loo")
    assert "memory" not in str(refusal.value)
    assert '"gram"' not in str(refusal.value)


def test_scaling_is_not_advised_to_those_who_have_it():
    X, y, _ = drawn(50, 8, 0.5)
    with pytest.raises(br.BigridgeError, match="Change the units of the weights") as refusal:
        br.fit(X, y, weights=np.full(50, 1e140), method="randomized")
    assert "standardize" not in str(refusal.value)
