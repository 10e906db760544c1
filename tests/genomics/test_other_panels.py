"""Predicting a panel that lists other variants than were fitted; and scoring one with plink2."""

import json
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from breeding import listing, unrelated, write_bed
from conftest import require
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, assert_same_fit, is_wide
from plink_peers import plink2_scores
from samples import refused

import bigridge as br

N, P = 60, 40
X, Y = unrelated(N, P)
OTHER_STRAND = str.maketrans("ACGT", "TGCA")


@pytest.fixture
def panels(tmp_path):
    """A function from the fitted rows, the new ones and the new counts to (fit, new panel)."""

    def make(fitted, new, counts=X, **options):
        fit = br.fit(write_bed(tmp_path / "old", X, fitted, Y), penalty=20.0, **options)
        return fit, write_bed(tmp_path / "new", counts, new)

    return make


def with_alleles(counted, other, at=range(P), rows=None):
    return [
        [*row[:3], counted, other] if place in at else row
        for place, row in enumerate(rows or listing(P))
    ]


def flipped(rows, at=range(P)):
    return [
        [*row[:3], *(each.translate(OTHER_STRAND) for each in row[3:])] if place in at else row
        for place, row in enumerate(rows)
    ]


def at_means(columns):
    return np.where(np.isin(np.arange(P), columns), X.mean(axis=0), X)


@settings(max_examples=25)
@given(st.integers(0, 2**30), st.sampled_from([(N, P), (25, P)]))
def test_any_mixture_of_changes(tmp_path_factory, seed, shape):
    folder, rng, x = tmp_path_factory.mktemp("panels"), np.random.default_rng(seed), X[: shape[0]]
    fit = br.fit(write_bed(folder / "old", x, y=Y[: len(x)]), penalty=20.0)
    swap, flip, rename, lower = rng.random((4, P)) < 0.3
    rows = flipped(with_alleles("G", "A", np.flatnonzero(swap)), np.flatnonzero(flip))
    for at, row in enumerate(rows):
        row[0], row[1] = f"chr{row[0]}", rng.choice([".", f"new{at}"]) if rename[at] else row[1]
        row[3:] = [each.lower() if lower[at] else each for each in row[3:]]
    counts = np.column_stack([np.where(swap, 2 - x, x), x[::-1, :2]])
    rows += [[1, "further", 7, "A", "G"], [1, "rs0", 100, "T", "G"]]
    order = rng.permutation(P + 2)
    new = write_bed(folder / "new", counts[:, order], [rows[at] for at in order])
    assert_close(fit.predict(new), fit.predict(x))
    assert_close(fit.predict_se(new), fit.predict_se(x))


@pytest.mark.parametrize("missing", ["error", "drop"])
@pytest.mark.parametrize("fault", ["absent", "uncalled", "other alleles"])
def test_a_variant_that_is_lost_takes_its_mean(panels, fault, missing):
    if fault == "absent":
        fit, new = panels(None, listing(P)[1:], X[:, 1:], missing=missing)
    else:
        pair = "00" if fault == "uncalled" else "AC"
        fit, new = panels(None, with_alleles(*pair, at=[0]), missing=missing)
    variances = fit.coef**2 * X.mean(axis=0) * (2 - X.mean(axis=0))
    message = rf"'rs0.*loses {100 * variances[0] / variances.sum():.2f}% of the score's variance"
    untold = DenseFit(X, Y, fit.penalty).untold(np.arange(P)[None] == 0, is_wide(fit))
    filled = at_means([0])
    for predict, expected in (
        (fit.predict, fit.predict(filled)),
        (fit.predict_se, np.sqrt(fit.predict_se(filled) ** 2 + untold)),
        (fit.predict_covariance, fit.predict_covariance(filled) + untold * np.eye(len(X))),
    ):
        with pytest.warns(br.DataWarning, match=message):
            assert_close(predict(new), expected)


def test_the_loss_is_judged_by_variance_and_not_by_count(tmp_path):
    y = 3 * X[:, 5] + np.sin(np.arange(N))
    bed, rest = write_bed(tmp_path / "old", X, y=y), np.arange(P) != 5
    lacking = write_bed(tmp_path / "new", X[:, rest], np.array(listing(P), object)[rest].tolist())
    only = write_bed(tmp_path / "only", X[:, 5:6], listing(P)[5:6])
    for fit in (
        br.fit(bed),
        br.models.lasso(br.summarize(bed), penalty=1.0),
        br.models.generalized_ridge(bed, penalty_factor=rest),
        br.models.logistic(bed, y > 2, penalty=5.0),
    ):
        with refused(r"lacks 1 of the fitted variants \('rs5'\). They hold .*--extract"):
            fit.predict(lacking)
    with pytest.warns(br.DataWarning, match="lacks 39"):
        br.fit(bed).predict(only)


def test_a_panel_with_nothing_in_common(panels):
    fit, new = panels(None, [[3, f"x{at}", at + 1, "A", "G"] for at in range(P)])
    with refused(r"none of the fitted variants.*'x0' \(A/G\) at 3:1; the fit's is 'rs0'"):
        fit.predict(new)


def test_positions_on_another_build_are_not_trusted(panels):
    """Each variant has moved to where the next one was, and the second has another name."""
    rows = [
        [row[0], row[1], row[2] - 100 + 1e6 * (at == 0), "A", "G"]
        for at, row in enumerate(listing(P))
    ]
    rows[2][1], rows[1][1] = "new2", "new1"
    fit, new = panels(None, rows)
    with pytest.warns(br.DataWarning, match="lacks 2"):
        assert_close(fit.predict(new), fit.predict(at_means([1, 2])))


def test_panels_that_name_only_the_counted_allele(panels):
    """PLINK 1.9 counts the minor allele in a .raw, which differs from one sample to another."""
    new = with_alleles("G", "0", [1, 2], with_alleles("T", "0", [0], with_alleles("A", "0")))
    fit, new = panels(with_alleles("A", "0"), new, np.where(np.isin(range(P), [1, 2]), 2 - X, X))
    with pytest.warns(br.DataWarning, match="other alleles, or none, at 1 .*rs0: T/0, fitted A/0"):
        assert_close(fit.predict(new), fit.predict(at_means([0])))


def test_x_is_23(panels):
    fit, new = panels(
        *([[name, f"{name}_{at}", at + 1, "A", "G"] for at in range(P)] for name in ("23", "chrX"))
    )
    assert_close(fit.predict(new), fit.predict(X))


@pytest.mark.parametrize("pair", ["Dd", "Aa", "ID", "12", ("A", "AT")])
def test_alleles_that_are_no_bases(panels, pair):
    fit, new = panels(with_alleles(*pair), with_alleles(*pair[::-1]), 2 - X)
    assert_close(fit.predict(new), fit.predict(X))


@pytest.mark.parametrize(
    ("n_flipped", "message"),
    [(0, None), (1, "as fitted"), (18, "unknown strand"), (37, "the other")],
)
def test_a_t_variants_follow_the_strand_of_the_rest(panels, n_flipped, message):
    fitted = with_alleles("A", "T", at=range(3))
    turned = range(P) if n_flipped == 37 else range(3, 3 + n_flipped)
    fit, new = panels(fitted, flipped(fitted, turned))
    expected = fit.predict(at_means(range(3)) if n_flipped == 18 else X)
    if message is None:
        assert_close(fit.predict(new), expected)
    else:
        with pytest.warns(br.DataWarning, match=message):
            assert_close(fit.predict(new), expected)


@pytest.mark.parametrize("names", [("rs0", "rs0"), (".", "."), ("rs0", "other")])
def test_the_parts_of_a_split_site_are_told_apart_by_their_alleles(tmp_path, panels, names):
    rows = [[1, "rs0", 100, "A", "G"], [1, "rs0", 100, "T", "G"], *listing(P)[2:]]
    order = [1, 0, *range(2, P)]
    renamed = [[1, name, *rows[at][2:]] for name, at in zip(names, order, strict=False)]
    fit, new = panels(rows, [*renamed, *rows[2:]], X[:, order])
    assert_close(fit.predict(new), fit.predict(X))
    with pytest.warns(br.DataWarning, match="lacks 1"):
        one_part = fit.predict(write_bed(tmp_path / "part", X[:, 1:], rows[1:]))
    assert_close(one_part, fit.predict(at_means([0])))


def test_variants_that_nothing_tells_apart_go_by_order_or_not_at_all(tmp_path, panels):
    rows = [[0, ".", 0, "A", "G"]] * 2 + listing(P)[2:]
    fit, new = panels(rows, with_alleles("G", "A", [P - 1], rows), np.c_[X[:, :-1], 2 - X[:, -1]])
    assert_close(fit.predict(new), fit.predict(X))
    with pytest.warns(br.DataWarning, match="2"):
        shorter = fit.predict(write_bed(tmp_path / "short", X[:, 1:], rows[1:]))
    assert_close(shorter, fit.predict(at_means([0, 1])))


def test_training_rows_may_be_flipped_but_not_lack_a_variant(tmp_path):
    summary = br.summarize(
        write_bed(tmp_path / "first", X[:50], ids=[f"t{at}" for at in range(50)]), Y[:50]
    )
    more = write_bed(tmp_path / "more", X[50:], flipped(listing(P)))
    assert_same_fit(summary.update(more, Y[50:]).fit(20.0), br.fit(X, Y, 20.0))
    with refused("lacks 1 .* both panels have"):
        summary.update(write_bed(tmp_path / "short", X[50:, 1:], listing(P)[1:]), Y[50:])


def test_the_command_reports_the_counts(tmp_path, cli, panels):
    rows = flipped(with_alleles("G", "A", [1, 2]), [3])
    rows[4][1] = "renamed"
    fit, new = panels(None, rows[1:], np.where(np.isin(range(P), [1, 2]), 2 - X, X)[:, 1:])
    fit.save(tmp_path / "fit")
    with pytest.warns(br.DataWarning):
        expected = fit.predict(new)
    with warnings.catch_warnings(action="default"):
        result = cli("predict", tmp_path / "fit", new, "-o", tmp_path / "out.csv", "--json")
    report = json.loads(result.stdout)
    assert report["notes"][-1].endswith(
        "38 matched by id, 1 matched by position, 1 absent, 2 with the other allele counted, "
        "1 on the other strand"
    )
    assert f"loses {report['variance_lost']:.2%}" in result.stderr
    assert_close(pd.read_csv(tmp_path / "out.csv").prediction, expected)


@pytest.mark.parametrize("model", ["fit", "classify --logistic", "lasso", "generalized"])
def test_plink2_reads_our_scores(tmp_path, cli, model):
    require(shutil.which("plink2"), "plink2 is not installed")
    y = 1.0 + (np.median(Y) < Y) if "logistic" in model else Y
    bed, weights = write_bed(tmp_path / "old", X, y=y), tmp_path / "weights"
    cli(*model.split(), bed, "--penalty", 2, "--scores", weights, "-o", tmp_path / "fit")
    swapped = np.where(np.arange(P) % 2, X, 2 - X)
    other = write_bed(tmp_path / "new", swapped, with_alleles("G", "A", range(0, P, 2)))
    assert_close(plink2_scores(other, weights), X @ br.load(tmp_path / "fit").coef, 1e-5)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1, ".", 5, "A", "G"], r"1 have no id of their own \('1:5:A:G'\)"),
        ([1, "rs1", 5, "T", "G"], r"2 have no id of their own \('rs1'"),
        ([1, "rs0", -5, "A", "G"], r"1 have a negative position \('rs0'\)"),
        (["MT", "rs0", 5, "A", "G"], "1 are on Y or MT"),
        (["26", "rs0", 5, "A", "G"], "1 are on Y or MT"),
        (["chrY", "rs0", 5, "A", "G"], "1 are on Y or MT"),
    ],
)
def test_scores_that_plink2_would_not_reproduce(tmp_path, row, message):
    require(shutil.which("plink2"), "plink2 is not installed")
    bed, weights = write_bed(tmp_path / "old", X, [row, *listing(P)[1:]], Y), tmp_path / "weights"
    fit = br.fit(bed, penalty=2.0)
    with pytest.warns(br.DataWarning, match=message):
        fit.save_scores(weights)
    with pytest.raises((AssertionError, subprocess.CalledProcessError)):
        assert_close(plink2_scores(bed, weights), X @ fit.coef, 1e-5)


def test_an_id_is_repeated_though_one_of_its_variants_is_not_fitted(tmp_path):
    counts = np.c_[np.arange(N) == 0, X[:, 1:]]
    bed = write_bed(tmp_path / "old", counts, [[1, "rs1", 200, "T", "G"], *listing(P)[1:]], Y)
    with pytest.warns(br.DataWarning, match=r"1 have no id of their own \('rs1'\)"):
        br.fit(br.Genotypes(bed, maf=0.05)).save_scores(tmp_path / "weights")


def test_a_variant_that_is_filtered_for_its_missing_calls_counts_as_absent(panels):
    counts, expected = X.astype(float), X.astype(float)
    counts[:, :2], expected[:, :2] = np.nan, X[:, :2].mean(axis=0)
    fit, new = panels(listing(P), listing(P), counts)
    with pytest.warns(br.DataWarning, match="of the score's variance"):
        predicted = fit.predict(br.Genotypes(new, geno=0.1))
    assert_close(predicted, expected @ fit.coef + fit.intercept)
