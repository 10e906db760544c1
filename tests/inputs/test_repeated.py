"""Several records for one individual, against fits of arrays with the rows written out."""

import json
import shutil

import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import assert_close
from plink_files import AGE, SAMPLES, VARIANTS, G, N, Y, bed, write
from samples import refused
from scipy.sparse import csr_array

import bigridge as br

pytestmark = pytest.mark.usefixtures("in_folder")

_RNG = np.random.default_rng(2)
WHO = _RNG.integers(3, N, 55)
IDS = np.array(SAMPLES)[WHO]
VALUES = (Y[WHO] + _RNG.normal(size=len(WHO))).round(4)
DAY, WEIGHT = _RNG.integers(0, 9, len(WHO)), _RNG.integers(1, 4, len(WHO))


def records(name="r.txt", **options):
    write(name, "line day y w", IDS, DAY, VALUES, WEIGHT)
    return br.Table(name, repeated=True, **{"columns": "y"} | options)


def written_out(X, y, who, penalty=5.0, **options):
    """The fit in which each record has its own row of X, and the individual is a label."""
    return br.fit(X, y, penalty, random=who, **options)


def expected(X=G, **options):
    return written_out(X[WHO], VALUES, WHO, **options)


def assert_same_fit(fit, other):
    oracle.assert_same_fit(fit, other, 1e-6)


def test_values_go_by_record_or_by_individual(cli):
    files = (
        bed(),
        records().data,
        "--covariates",
        write("c.txt", "IID age", SAMPLES[::-1], AGE[::-1]),
    )
    flags = "--covariates", "day", "--weights", "w", "--penalty", 5
    assert "--repeated" in cli("fit", *files, *flags, fails=True).stderr
    report = cli("fit", *files, *flags, "--repeated", "--diagnostics", "d.csv").stdout
    theirs = expected(covariates=np.c_[AGE[WHO], DAY], weights=WEIGHT)
    assert f"55 records of {len(set(WHO))} individuals" in report
    assert "repeatability" in report
    order, diagnostics = np.argsort(WHO, kind="stable"), pd.read_csv("d.csv").dropna()
    assert list(diagnostics.IID) == list(IDS[order])
    assert_close(diagnostics.residual, theirs.diagnostics().residual.to_numpy()[order], 1e-6)


def test_a_saved_fit_finds_its_rows_where_they_were_or_have_moved():
    br.summarize(bed(), records()).save("summary")
    assert_same_fit(br.load("summary").fit(5.0), expected())
    for suffix in ("bed", "bim", "fam"):
        shutil.move(f"p.{suffix}", f"moved.{suffix}")
    assert_same_fit(br.load("summary", X="moved.bed").fit(5.0), expected())


def test_rows_and_columns_can_be_added():
    summary = br.summarize(bed("a", G[:, :45]), records())
    assert_same_fit(summary.update(bed("b", G[:, 45:], sid=VARIANTS[45:])).fit(5.0), expected())
    more = br.summarize(bed("few", G[:, :5]), Y).update("few.bed", records()).fit(5.0)
    rows = np.r_[:N, WHO]
    assert_same_fit(more, written_out(G[rows, :5], np.r_[Y, VALUES], rows))


@pytest.mark.usefixtures("small_blocks")
def test_any_x_with_ids():
    import anndata

    frame = pd.DataFrame(G[:, :4], SAMPLES, list("abcd"))
    frame.rename_axis("line").to_csv("x.csv")
    cells = anndata.AnnData(csr_array(G * (G > 1)), obs=frame[["a"]])
    y = br.Table(pd.Series(VALUES, IDS), repeated=True)
    assert_same_fit(br.fit(frame, y, 5.0), expected(G[:, :4]))
    assert_same_fit(br.fit(cells, y, 5.0), expected(G * (G > 1)))
    ours = br.fit("x.csv", records(), 5.0, covariates="a")
    assert_same_fit(ours, expected(G[:, 1:4], covariates=G[WHO, 0]))


def test_x_may_hold_the_records_itself():
    write("long.txt", "line a b y", IDS, *G[WHO, :2].T, VALUES)
    X = br.Table("long.txt", id="line", repeated=True)
    ours = br.fit(X, "y", 5.0, covariates=write("c.txt", "line age", SAMPLES, AGE))
    assert_same_fit(ours, expected(G[:, :2], covariates=AGE[WHO]))
    with refused("cannot be paired"):
        br.fit(X, "c.txt")


def test_a_count_of_the_records_is_not_the_id():
    bed(iid=list(map(str, range(1, N + 1))))
    write("r.txt", "record animal y", np.arange(len(WHO)) + 1, WHO + 1, VALUES)
    assert_same_fit(br.fit("p.bed", br.Table("r.txt", columns="y", repeated=True), 5.0), expected())


def test_two_tables_that_repeat_must_pair():
    X, y = bed(), records()
    for same in (write("c.txt", "line day", IDS, DAY), DAY):
        assert_same_fit(br.fit(X, y, 5.0, covariates=same), expected(covariates=DAY))
    assert_same_fit(br.fit(X, y, 5.0, covariates=AGE), expected(covariates=AGE[WHO]))
    with refused("cannot be paired"):
        br.fit(X, y, covariates=write("d.txt", "line day", IDS[::-1], DAY[::-1]))
    with refused("differ in 'day'"):
        br.fit(X, y, covariates=write("d.txt", "line day", IDS, DAY[::-1]))
    with refused("cannot be paired"):
        br.fit(br.Table(X, repeated=True), covariates="c.txt")
    with refused("no ids"):
        br.fit(X, y, covariates=DAY[1:])
    with refused("no ids"):
        br.fit(X, br.Table(VALUES, repeated=True))


def test_folds_go_by_individual():
    summary, grid = br.summarize(bed(), records()), [1.0, 10.0, 100.0]
    theirs = expected(penalty="kfold", folds=WHO % 3, grid=grid)
    for who in (np.arange(N), WHO):
        folds = write("f.txt", "line fold", np.array(SAMPLES)[who], who % 3)
        assert_same_fit(summary.fit("kfold", folds=folds, grid=grid), theirs)
    with refused("one fold"):
        summary.fit("kfold", folds=write("f.txt", "line fold", IDS, DAY % 3))


def test_predict_scores_each_record(cli):
    br.fit(bed(), records(), 5.0, covariates="day").save("fit")
    line = "predict", "fit", "p.bed", "r.txt", "--json", "-o", "out.csv"
    assert "--keep" in cli(*line, "--repeated", fails=True).stderr
    scores = json.loads(cli(*line, "--repeated", "--keep", "r.txt").stdout)
    theirs = expected(covariates=DAY).predict(G[WHO], covariates=DAY, random=WHO)
    assert_close(scores["mse"], np.mean((VALUES - theirs) ** 2), 1e-6)
    assert_close(pd.read_csv("out.csv").prediction, theirs[np.argsort(WHO, kind="stable")], 1e-6)
