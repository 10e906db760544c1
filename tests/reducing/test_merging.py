"""Shards, merged summaries and added data equal one pass over everything."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_close, assert_same_fit
from samples import counted, simulate, write_zarr

import bigridge as br

pytestmark = pytest.mark.usefixtures("small_blocks")


def awkward(n, p, seed=0):
    """Gaps, responses that miss different rows, weights, a covariate, and a large mean."""
    rng = np.random.default_rng(seed)
    X, Y = simulate(n, p, 2, seed)
    X[:, 0] += 1e6
    X[rng.random(X.shape) < 0.05] = Y[rng.integers(n), 1] = np.nan
    return X, Y, {"weights": rng.uniform(1, 2, n), "covariates": rng.normal(size=(n, 1))}


@pytest.mark.slow
@settings(max_examples=20)
@given(
    n=st.integers(24, 60),
    p=st.integers(4, 60),
    axis=st.sampled_from([0, 1]),
    cut=st.floats(0.3, 0.7),
    method=st.sampled_from(["gram", "tsqr"]),
    seed=st.integers(0, 999),
)
def test_summaries_merge_by_rows_or_by_columns(n, p, axis, cut, method, seed):
    X, Y, sides = awkward(n, p, seed)
    options, at = {"missing": "mean", "method": method}, int(cut * X.shape[axis])
    parts = []
    for span in (slice(at), slice(at, None)):
        rows, columns = (span, slice(None)) if axis == 0 else (slice(None), span)
        parts.append(
            (X[rows, columns], Y[rows], {name: values[rows] for name, values in sides.items()})
        )
    summaries = [br.summarize(x, y, **more, **options) for x, y, more in parts]
    before, expected = summaries[0].fit(3.0), br.fit(X, Y, 3.0, **sides, **options)
    x, y, more = parts[1]
    for merged in (
        br.merge(summaries),
        summaries[0].update(x) if axis else summaries[0].update(x, y, **more),
    ):
        assert_same_fit(merged.fit(3.0), expected, 1e-8)
        assert (merged.n_rows, merged.n_imputed) == (expected.n_rows, expected.n_imputed)
        assert_close(
            merged.fit("loo", grid=[2]).details["cv_error"],
            expected.summary.fit("loo", grid=[2]).details["cv_error"],
            1e-7,
        )
    assert np.array_equal(br.merge(summaries[:1]).fit(3.0).coef, before.coef)


def test_adding_to_a_saved_summary_reads_only_the_new_data(tmp_path, xy):
    X, y = xy
    axis = int(X.shape[1] > len(y))
    old, new = np.split(X, [X.shape[axis] - 1], axis)
    stored, reads = counted(tmp_path / "old", old, (9, 9))
    np.save(tmp_path / "y.npy", y[: len(old)])
    br.summarize(stored, tmp_path / "y.npy").save(tmp_path / "summary")
    summary = br.load(tmp_path / "summary")
    (tmp_path / "old").rename(tmp_path / "away")
    larger = summary.update(new) if axis else summary.update(new, y[-1:])
    larger.save(tmp_path / "summary", overwrite=True)
    (tmp_path / "away").rename(tmp_path / "old")
    assert len(reads) == stored.nchunks
    assert_same_fit(br.load(tmp_path / "summary").fit(), br.fit(X, y))


def test_new_rows_are_matched_by_name_and_keep_the_categories():
    X, y = simulate(40, 3)
    frame = pd.DataFrame(X).add_prefix("v").assign(y=y, site=["a", "b", "c"] * 12 + ["c"] * 4)
    updated = br.summarize(frame[:36], "y", covariates="site").update(
        frame[36:].iloc[:, ::-1], "y", covariates="site"
    )
    assert_same_fit(updated.fit(), br.fit(frame, "y", covariates="site"))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gram", "tsqr"])
@pytest.mark.parametrize(("first", "count"), [(0, 3), (1, 3), (0, 9)])
def test_shards_read_each_chunk_once(tmp_path, shape, first, count, method):
    X, Y, options = awkward(*shape)
    options |= {"missing": "mean", "method": method}
    x, reads = counted(tmp_path / "X", X, (16, 12))
    paths = [tmp_path / f"shard{index}" for index in range(count)]
    for index, path in enumerate(paths, first):
        br.summarize_shard(x, Y, index, count, memory=f"{index + 1}GB", **options).save(path)
    assert sorted(reads) == sorted(set(reads))
    assert_same_fit(br.merge(paths[::-1]).fit(), br.fit(X, Y, **options))


@pytest.mark.slow
def test_bad_shards_are_refused_by_name(tmp_path, monkeypatch, cli, xy):
    monkeypatch.chdir(tmp_path)
    for name, values in zip("Xyz", (*xy, -xy[1]), strict=True):
        write_zarr(name, values, (8, 8)[: values.ndim])
    runs = {
        "a": "y --shard 0/3",
        "b": "y --shard 1/3",
        "c": "y --shard 2/3",
        "again": "y --shard 3/3",
    }
    runs |= {
        "half": "y --shard 1/2",
        "raw": "y --shard 2/3 --no-standardize",
        "other": "z --shard 2/3",
        "whole": "y",
    }
    for name, arguments in runs.items():
        cli("summarize", "X", *arguments.split(), "-o", name)
    refusals = {
        "a c": "'1/3' is missing",
        "a b c again": "Shard 3/3 is repeated, in a and in again",
        "a half": "half and a .*'shard count'",
        "a b raw": "raw and a .*'standardize'",
        "a b other": "other and a .*'y'",
        "a whole": "whole is a whole summary",
    }
    for names, pattern in refusals.items():
        with pytest.raises(br.BigridgeError, match=pattern):
            br.merge(names.split())
    assert "bigridge merge" in cli("fit", "a", fails=True).stderr
    assert "index=4" in cli("summarize", "X", "y", "--shard", "4/3", "-o", "d", fails=True).stderr
    cli("merge", "again", "b", "c", "-o", "merged")
    assert_same_fit(br.load("merged").fit(), br.fit(*xy))


def test_summaries_that_do_not_belong_together(tmp_path, xy):
    X, y = xy
    summary = br.summarize(X, y)
    summary.fit().save(tmp_path / "fit")
    refusals = {
        "repeats data that is already in part 0": br.summarize(X, y),
        "'intercept'": br.summarize(X[1:], y[1:], intercept=False),
        "'n_columns'": br.summarize(X[1:, 1:], y[1:]),
        "saved as a fit": tmp_path / "fit",
    }
    for pattern, other in refusals.items():
        with pytest.raises(br.BigridgeError, match=pattern):
            br.merge([summary, other])
