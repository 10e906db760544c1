"""PLINK's codes for missing values, its pedigree columns, and panels in the wrong role."""

import json

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close, assert_same_fit
from plink_files import AGE, SAMPLES, SEX, VARIANTS, G, N, Y, bed, write
from samples import refused

import bigridge as br

pytestmark = pytest.mark.usefixtures("in_folder")

STATUS = np.where(np.arange(N) % 8 == 0, 0, 1 + (np.median(Y) < Y))
KNOWN = np.where(STATUS == 0, np.nan, STATUS)
FATHERS = ["0"] * 30 + SAMPLES[:10]


def fit(X, y=None, **options):
    return br.fit(X, y, 5.0, **options)


def test_zero_is_missing_only_among_1_and_2():
    count = np.where(np.arange(N) == 1, 3, STATUS)
    traits = STATUS, STATUS == 2, count, 2 * (STATUS == 2)
    write("y.txt", "FID IID a b c d", "f", SAMPLES, *np.array(traits, float))
    ours = fit(bed(), "y.txt")
    assert_same_fit(ours, fit(G, np.array([KNOWN, *traits[1:]]).T))
    assert "5 zeros in 'a' of" in repr(ours)
    assert "--keep-zeros" in repr(ours)
    assert_same_fit(fit("p.bed", br.Table("y.txt", columns="a", keep_zeros=True)), fit(G, STATUS))


def test_values_in_memory_and_covariates_keep_their_zeros():
    for y in (STATUS, pd.Series(STATUS, SAMPLES)):
        assert_same_fit(fit(bed(), y), fit(G, STATUS))
    ours = fit("p.bed", covariates=write("c.txt", "IID c", SAMPLES, STATUS))
    assert_same_fit(ours, fit(G, Y, covariates=STATUS))


def test_a_fam_is_read_so_by_every_command(cli):
    bed(y=STATUS)
    report = json.loads(cli("fit", "p.bed", "--keep-zeros", "--penalty", 5, "--json").stdout)
    assert_close(report["sigma2"], fit(G, STATUS).sigma2)
    assert "--keep-zeros" in cli("convert", "p.bed", "p.h5").stdout
    assert_same_fit(fit("p.h5"), fit(G, KNOWN))
    assert list(br.models.classifier("p.bed").classes) == [1, 2]
    labels = write("y.txt", "IID y", SAMPLES, STATUS * 1.0)
    assert list(br.models.classifier("p.bed", labels).classes) == [1, 2]
    controls = br.Genotypes("p.bed", samples=np.compress(STATUS < 2, SAMPLES))
    assert br.summarize(controls).n_rows == (STATUS == 1).sum()


@pytest.mark.parametrize("is_count", [False, True])
def test_new_rows_are_read_as_in_training(cli, is_count):
    """On their own, the new rows would be read the other way."""
    old = np.where(np.arange(N) == 1, 3, STATUS) if is_count else STATUS
    new = STATUS if is_count else np.minimum(STATUS, 1)
    summary = br.summarize(bed(y=old, iid=[f"old_{each}" for each in SAMPLES]))
    trained = summary.fit(5.0)
    trained.save("fit")
    bed("new", G[::-1], new)
    values = new if is_count else np.where(new == 0, np.nan, new)
    errors = (values - trained.predict(G[::-1])) ** 2
    for y in ([], [write("y.txt", "IID PHENO1", SAMPLES, new)]):
        scores = json.loads(cli("predict", "fit", "new.bed", *y, "--json").stderr)
        assert_close(scores["mse"], np.nanmean(errors))
    expected = fit(np.r_[G, G[::-1]], np.r_[old if is_count else KNOWN, values])
    assert_same_fit(summary.update("new.bed", "y.txt").fit(5.0), expected)


def test_none_is_a_missing_category():
    site = np.resize(["a", "b", "none", "NONE", "a", "-9.0", "b", "none"], N)
    write("c.txt", "IID site", SAMPLES, np.where(site == "none", "c", site))
    is_known = ~np.isin(site, ["NONE", "-9.0"])
    ours = fit(bed(), covariates="c.txt")
    coded = np.c_[site == "b", site == "none"]
    assert_same_fit(ours, fit(G, np.where(is_known, Y, np.nan), covariates=coded))
    assert "NONE in 5 rows" in repr(ours)
    assert list(br.models.classifier("p.bed", "c.txt").classes) == ["a", "b", "c"]
    kept = br.summarize("p.bed", covariates=br.Table("c.txt", na="NA"))
    assert kept.n_rows == N - 5
    write("d.txt", "IID site", SAMPLES, np.resize(["a", "None"], N))
    assert br.summarize("p.bed", covariates="d.txt").n_rows == N


@pytest.mark.parametrize(
    ("name", "header", "columns"),
    [
        ("a.psam", "#FID IID PAT MAT SEX PHENO1", ["f", SAMPLES, FATHERS, 0, SEX, Y]),
        ("a.psam", "#IID SID SEX POP PHENO1", [SAMPLES, 0, SEX, np.resize(["EUR", "NONE"], N), Y]),
        ("a.txt", "#IID SEX y", [SAMPLES, SEX, Y]),
        ("a.txt", "FID IID PAT MAT SEX PHENOTYPE", ["f", SAMPLES, 0, 0, SEX, Y]),
        ("a.fam", "", ["f", SAMPLES, FATHERS, 0, SEX, Y]),
    ],
)
def test_a_pedigree_is_no_trait(name, header, columns):
    write(name, header, *columns, separator="\t" if header.startswith("#") else " ")
    ours = fit(bed(y=-Y), name)
    assert_same_fit(ours, fit(G, Y))
    assert "'SEX', not fitted" in repr(ours)
    assert_same_fit(fit("p.bed", name, covariates="SEX"), fit(G, Y, covariates=SEX))
    with refused("pedigree"):
        fit("p.bed", br.Table(name, columns=0))


def test_a_pedigree_is_no_predictor():
    sheet = {"FID": "f", "IID": SAMPLES, "PAT": FATHERS, "MAT": 0, "SEX": SEX, "PHENOTYPE": Y}
    frame = pd.DataFrame(sheet | {"rs0_A": G[:, 0], "rs1_A": G[:, 1]})
    assert_same_fit(fit(frame, write("y.txt", "IID y", SAMPLES, Y)), fit(G[:, :2], Y))
    ours = fit(br.Table(frame, id=["FID", "IID"]), "PHENOTYPE", covariates="SEX")
    assert_same_fit(ours, fit(G[:, :2], Y, covariates=SEX))
    assert_close(ours.predict(frame), ours.predict(G[:, :2], covariates=SEX))


def test_sex_in_a_file_of_covariates():
    both = fit(G, Y, covariates=np.c_[AGE, SEX])
    assert_same_fit(fit(bed(), covariates=write("c.txt", "#IID SEX age", SAMPLES, SEX, AGE)), both)
    write("c.psam", "#IID PAT MAT SEX age", SAMPLES, FATHERS, 0, SEX, AGE)
    ours = fit("p.bed", covariates="c.psam")
    assert_same_fit(ours, fit(G, Y, covariates=AGE))
    assert "--covariates SEX" in repr(ours)
    ours = fit("p.bed", covariates=["c.psam", "SEX"])
    assert_same_fit(ours, both)
    assert_close(
        ours.predict("p.bed", covariates="c.psam"), both.predict(G, covariates=np.c_[AGE, SEX])
    )
    write("s.psam", "#IID SEX", SAMPLES, np.where(STATUS == 0, 0, SEX))
    assert_same_fit(fit("p.bed", covariates="s.psam"), fit(G, Y + 0 * KNOWN, covariates=SEX))
    with refused("only the pedigree's 'SEX'"):
        fit("p.bed", "s.psam")


def test_a_second_panel_is_refused_in_every_role(cli):
    bed("chr1"), bed("chr2"), bed("chr3")
    cli("fit", "chr1.bed", "-o", "fit")
    for line in (
        "fit chr1.bed chr2.bed",
        "fit chr1.bed --covariates chr2.bed",
        "fit chr1.bed --weights chr2.bed",
        "classify chr1.bed chr2.bed",
        "predict fit chr1.bed chr2.bed",
        "summarize chr1.bed chr3.bed chr2.bed -o summary",
    ):
        message = cli(*line.split(), fails=True).stderr
        assert "chr2.bed" in message
        assert "in quotes" in message


def test_a_few_variants_may_be_covariates():
    expected = fit(G, Y, covariates=G[:, :12])
    assert_same_fit(fit(bed(), covariates=br.Genotypes("p.bed", variants=VARIANTS[:12])), expected)
    assert_same_fit(fit("p.bed", covariates=bed("hit", G[:, :1])), fit(G, Y, covariates=G[:, 0]))
    with refused("cannot be the response"):
        fit("p.bed", "hit.bed")


@pytest.mark.parametrize("own", [0 * SEX, SEX])
def test_sex_in_the_panel_and_among_the_traits(own):
    write("t.txt", "IID y sex", SAMPLES, Y, SEX)
    ours, expected = fit(bed(sex=own), "t.txt", covariates="sex"), fit(G, Y, covariates=SEX)
    assert_close(ours.coef, expected.coef)
    assert_close(ours.predict("p.bed", covariates="t.txt"), expected.predict(G, SEX))
    with refused("sex"):
        ours.predict("p.bed")


def test_words_in_a_fam_and_a_psam_with_only_categories():
    bed()
    write("p.fam", "", "f", SAMPLES, 0, 0, SEX, [f"Batch_b{at % 4:03}" for at in range(N)])
    assert_same_fit(fit("p.bed", write("y.txt", "IID y", SAMPLES, Y)), fit(G, Y))
    assert len(fit("p.bed", "y.txt", covariates="PHENO1").covariate_names) == 3
    br.convert("p.bed", "p.zarr")
    assert_same_fit(fit("p.zarr", "y.txt"), fit(G, Y))
    with refused("There is no response"):
        fit("p.bed")


@pytest.mark.parametrize("name", ["t.sample", "traits.txt"])
def test_an_oxford_sample_file_on_its_own(name):
    rows, site = slice(None, None, -1), np.arange(N) % 3
    columns = np.array([SAMPLES, Y, AGE, site, np.where(STATUS == 2, "case", "control")])[:, rows]
    write(name, "ID_1 ID_2 missing y age site ill\n0 0 0 P C D B", "f", columns[0], 0, *columns[1:])
    assert_same_fit(fit(bed(y=-Y), name), fit(G, np.c_[Y, STATUS == 2]))
    ours = fit("p.bed", br.Table(name, columns="y"), covariates=name)
    assert_same_fit(ours, fit(G, Y, covariates=np.c_[AGE, site == 1, site == 2]))
    assert_same_fit(
        fit("p.bed", br.Table(name, columns="y"), covariates="age"), fit(G, Y, covariates=AGE)
    )


@pytest.mark.parametrize(
    ("name", "flag"), [("herd.ped", "--file herd"), ("herd.tped", "--tfile herd")]
)
def test_plinks_text_formats_are_refused_by_name(name, flag):
    write(name, "", "f", SAMPLES, 0, 0, SEX, Y, *(1 + (G[:, :8].T > 0)))
    with refused(f"plink {flag} --make-bed"):
        fit(name, Y)


def test_a_position_counts_in_the_files_that_have_it(cli):
    batch = np.arange(N) % 4
    files = bed(), write("y.txt", "FID IID y", "f", SAMPLES, Y), "--covariates", "c.txt"
    write("c.txt", "", "f", SAMPLES, AGE, batch)
    cli("fit", *files, "--categorical", 3, "--penalty", 5, "-o", "fit")
    assert_same_fit(br.load("fit"), fit(G, Y, covariates=np.c_[AGE, batch[:, None] == [1, 2, 3]]))
    assert "no table has" in cli("fit", *files, "--categorical", 4, fails=True).stderr


def test_a_trait_with_no_value_does_not_stop_the_others():
    path = write("y.txt", "IID a later b", SAMPLES, Y, "NA", AGE)
    with pytest.warns(br.DataWarning, match="no value of 'later'"):
        ours = fit(bed(), path)
    assert_same_fit(ours, fit(G, np.c_[Y, AGE]))
    with refused("later"):
        fit("p.bed", br.Table(path, columns=["a", "later"]))
