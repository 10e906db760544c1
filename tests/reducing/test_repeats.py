"""A merge goes the way that names and ids show, and nothing in it counts twice."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
from breeding import unrelated, write_bed
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_close, assert_same_fit
from samples import refused, simulate

import bigridge as br
from bigridge.estimators import Ridge

pytestmark = pytest.mark.usefixtures("in_folder")

TWICE = "would count twice"


def site(name, n, p, y=None):
    """A balanced case-control site, with its controls first."""
    X = simulate(n, p, seed=ord(name))[0]
    frame = pd.DataFrame(X, pd.Index([f"{name}{at}" for at in range(n)], name="id"))
    return frame.add_prefix("v"), np.repeat([0.0, 1.0], n // 2) if y is None else y


@pytest.mark.parametrize("size", [(40, 5), (12, 30)])
@pytest.mark.parametrize("known", ["names", "ids", "both", "nothing"])
def test_sites_with_the_same_responses_merge_by_rows(size, known):
    (first, y), (second, _) = site("a", *size), site("b", *size)

    def as_given(frame):
        forms = {
            "both": frame,
            "names": frame.reset_index(drop=True),
            "ids": anndata.AnnData(frame.to_numpy(), pd.DataFrame(index=frame.index)),
            "nothing": frame.to_numpy(),
        }
        return br.summarize(forms[known], y)

    parts, by = [as_given(first), as_given(second)], "rows" if known == "nothing" else None
    expected = br.fit(np.vstack([first, second]), np.r_[y, y], 3.0)
    assert_same_fit(br.merge(parts, by=by).fit(3.0), expected, 1e-8)
    if by:
        with refused('no names or ids.* by="rows" or by="columns"'):
            br.merge(parts)
        expected = br.fit(np.hstack([first, second]), y, 3.0)
        assert_same_fit(br.merge(parts, by="columns").fit(3.0), expected, 1e-8)


def test_bare_arrays_go_side_by_side_only_if_their_responses_are_measurements():
    X, y = simulate(20, 30)
    halves = np.hsplit(X, 2)
    assert br.merge(br.summarize(each, y) for each in halves).n_columns == 30
    assert (
        br.merge(br.summarize(*each) for each in zip(halves, (y, y[::-1]), strict=True)).n_rows
        == 40
    )
    with refused("no names or ids"):
        br.merge(br.summarize(each, np.arange(20.0)) for each in halves)


def test_other_columns_of_other_samples_are_refused(cli):
    (first, y), (second, _) = site("a", 12, 30), site("b", 12, 30)
    for name, frame in {"a": first, "b": second.add_suffix("x")}.items():
        br.summarize(frame, y).save(name)
    assert "samples or their order" in cli("merge", "a", "b", "-o", "out", fails=True).output
    assert "column_names" in cli("merge", "a", "b", "--by=rows", "-o", "out", fails=True).output

    br.summarize(br.Table(second.add_suffix("x"), by_position=True), y).save("c")
    cli("merge", "a", "c", "-o", "out")
    assert_same_fit(br.load("out").fit(2.0), br.fit(np.c_[first, second], y, 2.0))


@pytest.mark.parametrize("method", ["gram", "tsqr"])
def test_a_part_is_known_again_in_any_format_order_and_company(cli, shape, method):
    frames = [pd.DataFrame(np.c_[simulate(*shape, seed=at)]).add_prefix("v") for at in range(3)]
    for name, frame in zip("abc", frames, strict=True):
        frame.iloc[2, 1] = np.nan
        frame.to_csv(f"{name}.csv", index=False)
    y, options = frames[0].columns[-1], {"method": method, "missing": "mean"}
    for name in "abc":
        br.summarize(f"{name}.csv", y, **options).save(name)
    br.summarize(["a.csv", "b.csv"], y, **options).save("together")
    cli("merge", "a", "b", "-o", "both")
    cli("summarize", "c.csv", "--target", y, "--add-to", "both", "-o", "all")
    frames[1].iloc[::-1, ::-1].to_parquet("b.parquet", index=False)
    for command in (
        "merge a b both",
        "merge all c",
        "merge together both",
        "merge c together a",
        f"summarize a.csv --target {y} --add-to a",
        f"summarize c.csv --target {y} --add-to all",
        f"summarize b.parquet --target {y} --add-to all",
        f"summarize b.csv --target {y} --add-to together",
    ):
        assert TWICE in cli(*command.split(), "-o", "out", fails=True).output
    with refused(TWICE):
        pickle.loads(pickle.dumps(br.load("all"))).update(frames[0], y)
    frames[2].to_csv("a.csv", index=False)  # a file of the same name may hold new rows
    assert br.load("both").update("a.csv", y).n_rows == 3 * shape[0]


@settings(max_examples=25)
@given(st.integers(0, 1000), st.integers(12, 40), st.sampled_from([1e-9, 1.0, 1e9]))
def test_other_rows_are_never_taken_for_the_same(seed, n, unit):
    """The hardest case: one design, with the same responses in another order."""
    X, y = simulate(n, 3, seed=seed)
    summary = br.summarize(unit * X, y)
    assert summary.update(unit * X, np.roll(y, 1)).n_rows == 2 * n
    order = np.random.default_rng(seed).permutation(n)
    with refused(TWICE):
        summary.update(unit * X[order], y[order])


def test_a_few_rows_may_be_alike_by_chance_unless_they_are_one_file():
    X, y = simulate(30, 2)
    assert br.summarize(X, y).update(X[:1], y[:1]).update(X[:1], y[:1]).n_rows == 32
    np.save("row.npy", X[:1])
    with refused(TWICE):
        br.summarize(X, y).update("row.npy", y[:1]).update("row.npy", y[:1])


def test_an_estimator_takes_a_second_epoch():
    X, y = simulate(30, 2)
    twice = Ridge(2.0).partial_fit(X, y).partial_fit(X, y)
    assert_close(twice.coef_, Ridge(2.0).fit(np.r_[X, X], np.r_[y, y]).coef_)


@pytest.mark.parametrize("p", [5, 80])
def test_parts_that_share_samples(p):
    X, y = unrelated(60, p)
    bed = write_bed("p", X, y=y)

    def part(rows, **options):
        panel = br.Genotypes(bed, samples=[f"s{at}" for at in rows])
        return br.summarize(br.Table(panel, **options))

    first, second = part(range(35)), part(range(34, 60))
    with refused("both have 1 of the same ids, such as 's34'"):
        br.merge([first, second])
    br.merge([part(range(20)), part(range(20, 35))]).save("first")
    second.save("second")
    with refused("both have 1 of the same ids"):
        br.merge(["first", "second"])
    assert_same_fit(br.merge(["first", part(range(35, 60))]).fit(9.0), br.fit(bed, None, 9.0))
    assert br.merge([first, part(range(34, 60), repeated=True)]).n_rows == 61


def test_a_writers_count_of_the_rows_is_no_id():
    (first, y), (second, _) = site("a", 20, 3), site("b", 20, 3)
    for name, frame in {"a": first, "b": second}.items():
        frame.reset_index(drop=True).to_csv(f"{name}.csv")
    assert br.summarize("a.csv", y).update("b.csv", y).n_rows == 40
    cells = [anndata.AnnData(each.to_numpy()) for each in (first, second)]
    assert br.summarize(cells[0], y).update(cells[1], y).n_rows == 40


def test_columns_count_once_too():
    frame, y = site("a", 12, 40, np.sin(np.arange(12)))
    bare = frame.to_numpy()
    merged = br.summarize(bare[:, :15], y).update(bare[:, 15:30])
    with refused("both have the same 15 columns"):
        merged.update(bare[:, 15:30])
    with refused("both have the column 'v19'"):
        br.merge([br.summarize(frame.iloc[:, :20], y), br.summarize(frame.iloc[:, 19:], y)])
    renamed = frame.iloc[:, 20:].set_axis(frame.columns[:20], axis=1)
    parts = [br.summarize(each, y) for each in (frame.iloc[:, :20], renamed)]
    assert_same_fit(br.merge(parts, by="columns").fit(2.0), br.fit(bare, y, 2.0))
