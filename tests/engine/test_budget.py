"""Operations keep to the budget, by NumPy's and Python's allocations, or refuse before any pass."""

import itertools
import tracemalloc

import dask.config
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_close
from samples import counted, refused, simulate, write_zarr

import bigridge as br
from bigridge import models
from bigridge.blocks.expansion import TermNames, Terms
from bigridge.thresholds import thresholds

MB = 10**6


@pytest.fixture(autouse=True)
def two_threads():
    with dask.config.set(num_workers=2):
        yield


def peak_of(run):
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def asked_for(refusal):
    return str(refusal.value).split('"')[1]


def with_patterns(n, p, q):
    X, Y = simulate(n, p, q=q)
    Y[np.arange(q), np.arange(q)] = np.nan
    return X, Y


TALL, WIDE = ((30_000, 150), (1000, 150)), ((300, 15_000), (300, 500))
OPERATIONS = {
    "logistic": lambda x, y, **memory: models.logistic(x, y > 0, 100.0, **memory),
    "classifier": lambda x, y, **memory: models.classifier(x, y > 0, **memory).table(),
    "intervals": lambda x, y, **memory: br.fit(x, y, **memory).predict_interval(x),
    "table": lambda x, y, **memory: br.fit(x, y, **memory).table(),
    "draws": lambda x, y, **memory: br.fit(x, y, **memory).draw(20),
    "kfold": lambda x, y, **memory: br.fit(x, y, "kfold", folds=3, **memory),
    "target": lambda x, y, **memory: models.generalized_ridge(
        x, y, target=np.ones(br.plan(x, y).n_columns), **memory
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "chunks"), [TALL, WIDE], ids=["tall", "wide"])
@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=list(OPERATIONS))
def test_it_holds_on_data_larger_than_itself(tmp_path, operation, shape, chunks):
    X, y = simulate(*shape, noise=10)
    x, y = write_zarr(tmp_path / "X", X, chunks), y - y.mean()
    operation(X[:60, :9], y[:60])  # imports are not working memory
    assert peak_of(lambda: operation(x, y, memory=25 * MB)) < 25 * MB < X.nbytes


@pytest.mark.slow
def test_the_table_of_many_expanded_columns(tmp_path):
    X, y = simulate(20, 700)
    x, p = br.Expanded(X, products=True), 700 * 701 // 2
    br.fit(X[:, :9], y).table(out=tmp_path / "warm.parquet")
    tables = []
    assert peak_of(lambda: tables.append(br.fit(x, y, memory=40 * MB).table())) < 40 * MB
    assert (len(tables[0]), tables[0].index[-1]) == (p, "x698*x699")

    fit = br.fit(x, y, memory=30 * MB)
    with refused(rf"table of {p:,} coefficients needs .* table\(out=...\)"):
        fit.table()
    path = tmp_path / "table.parquet"
    assert peak_of(lambda: fit.table(out=path)) < 16 * MB
    written = pd.read_parquet(path)
    assert written["name"].tolist() == tables[0].index.tolist()
    assert_close(written["upper"], tables[0]["upper"])


def test_a_refusal_blames_the_columns_when_they_fill_the_budget():
    X, y = simulate(20, 2000)
    with refused("each of the 2,001,000 columns .* use fewer columns"):
        br.plan(br.Expanded(X, products=True), y, memory="100MB", method="gram")
    with refused("The randomized route .* use fewer columns"):
        br.plan(br.Expanded(X, products=True), y, memory="100MB", method="randomized")


@pytest.mark.parametrize("rule", ["mml", "bayes"])
@pytest.mark.parametrize("shape", [(60, 11), (15, 40)], ids=["tall", "wide"])
def test_a_table_in_blocks_is_the_whole_one(tmp_path, shape, rule):
    X, Y = with_patterns(*shape, q=3)
    X[:, 2], Y[0, 2], Y[2, 2] = 1, np.nan, 0  # responses 0 and 2 share a pattern
    fit = br.fit(X, Y, rule)
    whole = fit.table(0.9)
    for response, (lower, upper) in enumerate(zip(*fit.coef_interval(0.9), strict=True)):
        assert_close(whole.loc[f"y{response}", ["lower", "upper"]].T, [lower, upper])
    thresholds.table_block_rows = 4
    assert fit.table(0.9, out=tmp_path / "table.parquet") == tmp_path / "table.parquet"
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "table.parquet"), whole.reset_index())
    with refused("table.parquet.*overwrite"):
        fit.table(out=tmp_path / "table.parquet")


@pytest.mark.slow
@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("shape", [(2000, 250), (250, 2000)], ids=["tall", "wide"])
def test_the_plan_covers_patterns_of_missing_responses(tmp_path, shape, is_stored):
    X, Y = with_patterns(*shape, q=30)
    y = write_zarr(tmp_path / "y", Y, (100, 30)) if is_stored else Y
    br.summarize(X[:40, :9], Y[:40])
    plan = br.plan(X, y, memory="1GB")
    assert ("y was not read" if is_stored else "y has 30") in repr(plan)
    assert (
        plan.peak_memory / 3 < peak_of(lambda: br.summarize(X, y, memory="1GB")) < plan.peak_memory
    )


@pytest.mark.parametrize("shape", [(400, 100), (100, 400)], ids=["tall", "wide"])
def test_too_many_patterns_are_refused_before_the_pass(tmp_path, shape):
    X, Y = with_patterns(*shape, q=30)
    x, reads = counted(tmp_path / "X", X, (50, 50))
    with refused("for 30 patterns of missing responses") as refusal:
        br.summarize(x, Y, memory="200kB", method="gram")
    assert reads == []
    assert_close(br.fit(x, Y, 1.0, memory=asked_for(refusal)).coef, br.fit(X, Y, 1.0).coef)


@pytest.mark.parametrize(
    "run",
    [
        lambda x, y, memory: br.fit(x, y, "kfold", folds=30, memory=memory),
        lambda x, y, memory: models.generalized_ridge(x, y, penalty_matrix="fused", memory=memory),
    ],
    ids=["folds", "fused"],
)
def test_what_will_have_no_room_is_refused_before_the_pass(tmp_path, run):
    X, y = simulate(1500, 300)
    x, reads = counted(tmp_path / "X", X, (1500, 300))
    with refused("needs .* but the budget is 20MB") as refusal:
        run(x, y, "20MB")
    assert reads == []
    assert_close(run(x, y, asked_for(refusal)).coef, run(X, y, None).coef, 1e-6)


@pytest.mark.parametrize(
    "run", [lambda fit: fit.draw(500).coef, lambda fit: fit.summary.path(np.arange(1, 501)).coef]
)
def test_a_result_too_large_is_refused_before_its_pass(tmp_path, run):
    X, y = simulate(20, 6000)
    x, reads = counted(tmp_path / "X", X, (20, 500))
    fit = br.fit(x, y, 1.0, memory="20MB")
    reads.clear()
    with refused("6,000 coefficients.* needs .* fewer") as refusal:
        run(fit)
    assert reads == []
    assert run(br.fit(x, y, 1.0, memory=asked_for(refusal))).shape == (500, 6000)


@given(st.integers(1, 6), st.integers(1, 3), st.sampled_from([False, True, 3]), st.data())
def test_names_made_on_demand_are_those_listed(p, powers, products, data):
    columns = [f"v{at}" for at in range(p)]
    expected = columns + [f"{name}^{k}" for k in range(2, powers + 1) for name in columns]
    for order in range(2, 1 + {False: 0, True: 2, 3: 3}[products]):
        expected += map("*".join, itertools.combinations(columns, order))
    expected.append("knot0")
    names = TermNames(columns, Terms(powers, products, [[0.0] * p]))
    assert list(names) == expected
    part = data.draw(st.slices(len(expected)))
    assert list(names[part]) == expected[part]
    assert names[-1] == expected[-1]


def test_expanded_names_survive_saving(tmp_path):
    X, y = simulate(30, 50)
    frame = pd.DataFrame(X).add_prefix("v")
    fit = br.fit(br.Expanded(frame, powers=2, products=True), y, 1.0)
    fit.save(tmp_path / "fit")
    loaded = br.load(tmp_path / "fit", X=frame, y=y)
    assert loaded.column_names == fit.column_names
    assert loaded.column_names[49:52] == ("v49", "v0^2", "v1^2")
    assert_close(loaded.coef_se_of(["v3*v7"]), fit.table().loc[["v3*v7"], "se"])
