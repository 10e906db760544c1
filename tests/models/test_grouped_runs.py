"""Grouped ridge on stored data: its passes, its memory, its saved form and its command."""

import io
import json
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from dense_reml import DenseReml, assert_is_reml, draw_groups
from fitted import reloaded
from oracle import assert_close
from samples import counted, refused, store

import bigridge as br
from bigridge.models import grouped_ridge

SHAPES = {"tall": (70, (8, 10, 6)), "wide": (55, (12, 40, 20))}


@pytest.fixture(params=SHAPES)
def xyg(request):
    return draw_groups(*SHAPES[request.param], (0.3, 0.2, 0.1), seed=4)


def assert_same(fit, other, X, tolerance=1e-7):
    assert_close(1 / fit.penalty, 1 / other.penalty, tolerance)
    assert_close(fit.coef, other.coef, tolerance)
    assert_close(fit.predict_interval(X[:3]), other.predict_interval(X[:3]), tolerance)


def test_one_pass_and_another_for_wide_coefficients(tmp_path, xyg, small_blocks):
    X, y, groups = xyg
    is_wide, Y = len(X) < X.shape[1], np.c_[y, y[::-1], np.where(y > 2, y, np.nan)]
    x, reads = counted(tmp_path / "X", X, (len(X), 18) if is_wide else (18, X.shape[1]))
    fit = grouped_ridge(x, Y, groups=groups)
    repr(fit), fit.components()
    assert len(reads) == len(set(reads)) == 4
    fit.coef, fit.intercept, fit.predict(X)
    assert len(reads) == (8 if is_wide else 4)


def test_sparse_integer_and_single_products(tmp_path):
    _, _, groups = draw_groups(1, (40, 110, 50), (0, 0, 0))
    rng = np.random.default_rng(0)
    X = rng.integers(1, 4, (70, 200), "i1") * (rng.random((70, 200)) < 0.025)
    y = X @ rng.normal(0, 0.3, 200) + rng.normal(size=70)
    expected = grouped_ridge(X.astype(float), y, groups=groups, standardize=False)
    assert_is_reml(expected, DenseReml(X, y, groups, standardize=False), X[:3])
    for x in (scipy.sparse.csc_array(X), store("hdf5", tmp_path, X, (70, 33))):
        assert_same(grouped_ridge(x, y, groups=groups, standardize=False), expected, X)
    single = grouped_ridge(X * 1.0, y, groups=groups, standardize=False, precision="single")
    assert single.precision == "single"
    assert_same(single, expected, X, 1e-4)


def test_shared_scaling_and_dropped_rows():
    X, Y, groups = draw_groups(*SHAPES["wide"], (0.3, 0.2, 0.1), q=2, seed=1)
    Y[:3, 1] = np.nan
    scaled = grouped_ridge(X / X.std(axis=0), Y, groups=groups, standardize=False)
    shared = grouped_ridge(X, Y, groups=groups, shared_scaling=True)
    assert_close(shared.predict_se(X), scaled.predict_se(X / X.std(axis=0)))
    X[0, 3] = np.nan
    dropped = grouped_ridge(X, Y[:, 0], groups=groups, missing="drop")
    assert_same(dropped, grouped_ridge(X[1:], Y[1:, 0], groups=groups), X[1:])


@pytest.mark.slow
def test_on_workers(tmp_path, client, small_blocks):
    X, y, groups = draw_groups(*SHAPES["wide"], (0.3, 0.2, 0.1))
    fit = grouped_ridge(store("zarr3", tmp_path, X, (55, 20)), y, groups=groups, client=client)
    assert_same(fit, grouped_ridge(X, y, groups=groups), X)


def test_a_checkpoint_serves_only_its_own_groups(tmp_path):
    X, y, groups = draw_groups(*SHAPES["wide"], (0.3, 0.2, 0.1))
    x, reads = counted(tmp_path / "X", X, (55, 20))
    options = {"checkpoint": tmp_path / "progress"}
    first = grouped_ridge(x, y, groups=groups, **options)
    reads.clear()
    again = grouped_ridge(x, y, groups=groups, **options)
    assert reads == []
    assert_same(again, first, X)
    with refused("different or changed 'groups'"):
        grouped_ridge(x, y, groups=groups[::-1], **options)
    with refused("'groups'"):
        br.fit(x, y, **options)


def test_kernels_that_do_not_fit_are_refused_before_the_pass(tmp_path):
    X, y, groups = draw_groups(200, [25] * 12, [0.04] * 12)
    x, reads = counted(tmp_path / "X", X, (200, 50))
    br.plan(x, y, memory="4MB")
    with refused("a 200 x 200 kernel for each of 12 groups") as refusal:
        grouped_ridge(x, y, groups=groups, memory="4MB", method="gram")
    assert reads == []
    enough = re.search(r'memory="(.*?)"', str(refusal.value))[1]
    assert grouped_ridge(x, y, groups=groups, memory=enough).table().se.max() > 0


@pytest.mark.parametrize(("kind", "q"), [("tall", 2), ("wide", None), ("wide", 2)])
def test_saved_and_pickled(tmp_path, kind, q):
    X, y, groups = draw_groups(*SHAPES[kind], (0.3, 0.2, 0.1), q)
    np.save(tmp_path / "X.npy", X)
    np.save(tmp_path / "y.npy", y)
    fit = grouped_ridge(
        tmp_path / "X.npy", tmp_path / "y.npy", groups=np.array(["a", "b", "c"])[groups]
    )
    for copy in (pickle.loads(pickle.dumps(fit)), reloaded(fit, tmp_path)):
        pd.testing.assert_frame_equal(copy.components(), fit.components())
        assert_same(copy, fit, X, 1e-12)


def test_a_saved_grouped_fit_still_opens(tmp_path):
    """A wide fit of two responses that miss different rows, with a covariate."""
    shutil.unpack_archive(Path(__file__).parents[1] / "saved/format-2-grouped.zip", tmp_path)
    fit = br.load(tmp_path / "fit")
    with np.load(tmp_path / "data.npz") as data:
        X, Y, groups, covariates = (data[name] for name in ("X", "Y", "groups", "covariates"))
    for response, y in enumerate(Y.T):
        assert_is_reml(fit, DenseReml(X, y, groups, covariates), X, covariates, response)


def test_from_the_command_line(in_folder, cli):
    X, y, groups = draw_groups(60, (2, 2, 3), (0.4, 0.3, 0))
    frame = pd.DataFrame(X, columns=list("abcdefg")).assign(y=y)
    frame.to_csv("data.csv", index=False)
    pd.Series(groups, list("abcdefg"), name="group")[::-1].to_csv("groups.csv")
    expected = grouped_ridge(frame, "y", groups=groups)
    command = "grouped", "data.csv", "--target", "y", "--groups", "groups.csv"
    report = json.loads(cli(*command, "-o", "fit", "--table", "coef.csv", "--json").stdout)
    components = pd.DataFrame(report["components"]).set_index("group")
    pd.testing.assert_frame_equal(components.fillna({"penalty": np.inf}), expected.components())
    assert_close(pd.read_csv("coef.csv").se, expected.coef_se)
    assert cli("show", "fit").stdout == f"{expected}\n"
    predicted = pd.read_csv(io.StringIO(cli("predict", "fit", "data.csv", "--level", 0.9).stdout))
    assert_close(predicted.upper, expected.predict_interval(frame, 0.9).upper)
    assert "input" in cli(*command, "--table", "groups.csv", "--overwrite", fails=True).output
