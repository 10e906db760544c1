"""A kinship as X or as a further term, and the files that `bigridge kinship` writes."""

import gzip
import io
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from breeding import write_bed
from conftest import require
from dense_mixed import SHAPES, DenseMixed, Trial, marker_kernel, same_level
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_close
from samples import refused

import bigridge as br
from bigridge.thresholds import thresholds

pytestmark = pytest.mark.usefixtures("in_folder")

TRIAL = Trial.drawn(*SHAPES["wide"])
X, Y, N = TRIAL.X, TRIAL.y, len(TRIAL.y)
K, IDS = marker_kernel(X), [f"s{at}" for at in range(N)]
NOISE = np.random.default_rng(0).normal(0, 1.5, N)
PEDIGREE = (np.eye(N) + same_level(TRIAL.cage)) / 2  # each cage is a litter of full sibs


def framed(matrix):
    return pd.DataFrame(matrix, IDS, IDS)


def assert_same(fit, other, tolerance=1e-6):
    for name in ("heritability", "heritability_se", "sigma2", "edf", "log_evidence"):
        assert_close(getattr(fit, name), getattr(other, name), tolerance, name)


def write_records(kept=slice(None)):
    pd.DataFrame({"IID": IDS, "y": Y})[kept][::-1].to_csv("y.csv", index=False)
    return "y.csv"


@settings(max_examples=10)
@given(st.integers(3, 200), st.floats(0.01, 100))
def test_it_gives_the_fit_of_its_markers_at_any_rank_and_scale(n_markers, scale):
    markers = Trial.drawn(N, n_markers).X
    y = markers.sum(axis=1) / n_markers**0.5 + np.cos(np.arange(N) ** 2)
    kinship, given = br.Kinship(scale * marker_kernel(markers)), {"covariates": TRIAL.covariates}
    fit, expected = br.fit(kinship, y, **given), br.fit(markers, y, **given)
    assert_close([fit.heritability, fit.sigma2], [expected.heritability, expected.sigma2], 1e-6)
    values = (
        (fit.summary.fit(fit.penalty), kinship),
        (expected.summary.fit(expected.penalty), markers),
    )
    assert_close(*(each.genetic_values(x) for each, x in values), 1e-6)


def test_individuals_with_no_record_get_values_and_reliabilities():
    """One whole litter has no record, and so is unrelated to all that have."""
    y = np.where((TRIAL.cage == "c0") | (np.arange(N) >= 80), np.nan, Y)
    kinship = br.Kinship(framed(PEDIGREE))
    fit = br.fit(kinship, pd.Series(y, IDS).dropna()[::-1], 2.0)
    means = 1.0 * ~np.isnan(y) / (~np.isnan(y)).sum()
    centred = (np.eye(N) - means) @ PEDIGREE @ (np.eye(N) - means).T
    dense, values = DenseMixed(y, [centred], ratios=[0.5]), fit.genetic_values(kinship)
    assert list(values.index) == IDS
    assert_close(values[["genetic_value", "se"]].T, dense.effects(0), 1e-7)
    prior = dense.variances[0] * centred.diagonal()
    assert_close(values["reliability"], 1 - dense.effects(0)[1] ** 2 / prior, 1e-7)


@pytest.mark.parametrize("n_markers", [8, 140])
def test_as_a_further_term_it_predicts_all_its_individuals(n_markers):
    markers, order = pd.DataFrame(X[:80, :n_markers], IDS[:80]), np.arange(N)[::-1]
    kinship = br.Kinship(framed(PEDIGREE).iloc[order])
    y = np.where(np.arange(N) < 80, Y + NOISE + X[:, :8].sum(axis=1), np.nan)
    fit = br.fit(markers, y[:80], random=kinship)
    dense = DenseMixed(y, [marker_kernel(X[:, :n_markers], slice(80)), PEDIGREE])
    assert dense.ratios.all()
    assert_close(fit.components()["heritability"], dense.shares, 1e-5)
    assert_close(fit.random_effects().loc["kinship"].loc[IDS]["effect"], dense.effects(1)[0], 1e-5)
    everyone = pd.DataFrame(X[:, :n_markers], IDS)
    assert_close(fit.predict(everyone), dense.predictions()[0], 1e-5)
    fit.save("fit"), fit.save("whole", keep_rows=True)
    for again in (br.load("fit", X=markers, y=y[:80], random=kinship), br.load("whole")):
        assert_close(again.predict_se(everyone), fit.predict_se(everyone), 1e-6)


def test_an_array_as_a_term_goes_by_position():
    both = [br.Kinship(PEDIGREE), TRIAL.block]
    fit = br.fit(br.Kinship(K), Y + NOISE, random=both)
    dense = DenseMixed(Y + NOISE, [K, PEDIGREE, same_level(TRIAL.block)])
    assert_close(fit.components()["variance"], dense.variances, 1e-5)
    assert_close(fit.predict(br.Kinship(K), random=both), dense.predictions()[0], 1e-5)
    with refused("the matrix that was fitted"):
        fit.predict(br.Kinship(K), random=[br.Kinship(K), TRIAL.block])


def test_repeated_records_on_a_kinship():
    who = np.arange(N).repeat(2)
    y = Y[who] + np.cos(np.arange(2 * N) ** 2)
    fit = br.fit(br.Kinship(framed(K)), br.Table(pd.Series(y, np.array(IDS)[who]), repeated=True))
    dense = DenseMixed(y, [K[np.ix_(who, who)], same_level(who)])
    assert_close(fit.components()["variance"], dense.variances, 1e-5)


def as_text(rows):
    return "".join("\t".join(f"{cell:.9g}" for cell in row) + "\n" for row in rows).encode()


TRIANGLE = [row[: at + 1] for at, row in enumerate(K)]
FILES = {
    "k.grm.bin": np.concatenate(TRIANGLE).astype("<f4").tobytes(),
    "k.rel": as_text(TRIANGLE),
    "square.rel": as_text(K).replace(b"\n", b"\r\n"),
    "zeros.rel.gz": gzip.compress(as_text(np.tril(K))),
    "k.rel.bin": K.tobytes(),
    "single.rel.bin": K.astype("<f4").tobytes(),
}


@pytest.mark.parametrize("name", FILES)
def test_the_command_line_knows_the_files_by_their_names(name, cli):
    Path(name).write_bytes(FILES[name])
    header = "" if "grm" in name else "#fid\tiid\n"
    Path(".".join([*name.split(".")[:2], "id"])).write_text(
        header + "".join(f"f\t{at}\n" for at in IDS)
    )
    report = json.loads(cli("fit", name, write_records(), "--json", "-o", "fit").stdout)
    expected = br.fit(X, Y)
    assert report["h2_upper"] == pytest.approx(expected.heritability_interval()[1], 1e-5)
    values = pd.read_csv(io.StringIO(cli("predict", "fit", name, "--genetic").stdout))
    assert list(values["IID"]) == IDS
    assert_close(values["reliability"], expected.genetic_values(X)["reliability"], 1e-5)
    assert "needs the markers" in cli("show", "fit", "--table", "t.csv", fails=True).output


def test_a_table_may_have_its_ids_in_any_usual_place():
    shuffled, y = framed(K).iloc[::-1, np.argsort(IDS)], write_records()
    shuffled.to_csv("names.csv"), shuffled.to_csv("headed.csv", index_label="animal")
    framed(K).to_csv("headings.tsv", sep="\t", index=False)
    for table in (shuffled, "names.csv", "headed.csv", "headings.tsv"):
        assert_same(br.fit(br.Kinship(table), y), br.fit(X, Y))
    numbers = np.arange(N) + 500
    numbered = br.Kinship(pd.DataFrame(K, numbers, numbers)[::-1])
    assert_same(br.fit(numbered, pd.Series(Y, numbers)), br.fit(X, Y))
    br.fit(br.Kinship("names.csv"), y).save("fit")
    assert br.load("fit").genetic_values(br.Kinship("names.csv"))["se"].min() > 0


def test_a_matrix_that_is_no_kinship_is_refused_with_the_remedy():
    lopsided, gapped = K.copy(), K.copy()
    lopsided[2, 5] += 0.01
    gapped[4, 4] = np.nan
    wrong = {
        r"not symmetric.* 's2', 's5'.*\(K \+ K.T\) / 2": framed(lopsided),
        "not symmetric": np.tril(K),
        "not positive semidefinite: its least eigenvalue is -0.1, .* add 0.1 to": K
        - 0.1 * np.eye(N),
        "not distances": 1 - same_level(np.arange(N)),
        "is not positive semidefinite": 0 * K,
        "has a gap.* 4 and 4": gapped,
        "90 rows and 89 columns": K[:, 1:],
    }
    for message, matrix in wrong.items():
        with refused(message):
            br.fit(br.Kinship(matrix), Y)
    with refused("Factoring The kinship"):
        br.fit(br.Kinship(np.eye(600)), np.arange(600.0), memory="4MB")
    assert "down to -0.005, which were taken as 0" in repr(
        br.fit(br.Kinship(K - 0.005 * np.eye(N)), Y)
    )


def test_damaged_files_are_refused():
    Path("k.grm.bin").write_bytes(FILES["k.grm.bin"][:-4])
    with refused(r"k\.grm\.id does not exist"):
        br.fit("k.grm.bin", Y)
    for name in ("k.grm.id", "k.rel.id"):
        Path(name).write_text("".join(f"f {at}\n" for at in IDS))
    with refused("has 4,094 numbers, but the 90 ids"):
        br.fit("k.grm.bin", Y)
    Path("k.rel").write_bytes(FILES["k.rel"].replace(b"\t", b",", 1))
    with refused("Line 2 of"):
        br.fit("k.rel", Y)


def test_only_the_kinship_that_was_fitted_is_predicted():
    fit = br.fit(br.Kinship(K), Y)
    for other in (K, br.Kinship(K[::-1, ::-1]), br.Kinship(K[:5, :5])):
        with refused("not the kinship that was fitted"):
            fit.predict(other)
    asked = [lambda: fit.summary.update(X), lambda: br.convert(br.Kinship(K), "k.zarr")]
    asked += [lambda: br.fit(br.Expanded(br.Kinship(K), powers=2), Y), lambda: br.merge([fit, fit])]
    for ask in (lambda: fit.coef, fit.table, fit.association, *asked):
        with refused("needs the markers"):
            ask()


@pytest.mark.parametrize("n_markers", [80, 140])
@pytest.mark.parametrize("is_packed", [False, True])
def test_the_file_gives_the_panels_own_fit_and_its_components(cli, n_markers, is_packed):
    thresholds.least_packed_work = 0 if is_packed else np.inf
    calls = np.where(np.random.default_rng(0).random(X.shape) < 0.01, np.nan, X)[:, :n_markers]
    cli("kinship", write_bed("p", calls), "--out", "k", "--components", 4)
    assert_same(br.fit("k.grm.bin", write_records()), br.fit("p.bed", "y.csv"), 1e-5)
    assert (np.fromfile("k.grm.N.bin", "<f4") == [n_markers] * (N * (N + 1) // 2)).all()
    values, vectors = np.linalg.eigh(
        marker_kernel(np.where(np.isnan(calls), np.nanmean(calls, 0), calls))
    )
    cli(
        "kinship",
        "p.bed",
        "--out",
        "r",
        "--components",
        4,
        "--method",
        "randomized",
        "--tolerance",
        1e-6,
    )
    assert not Path("r.grm.bin").exists()
    for prefix in "kr":
        found = pd.read_csv(f"{prefix}.eigenvec", sep="\t").set_index(["FID", "IID"])
        assert_close(np.loadtxt(f"{prefix}.eigenval"), values[:-5:-1], 1e-5)
        assert_close(np.abs(found.to_numpy().T @ vectors[:, :-5:-1]), np.eye(4), 1e-3)
    assert br.fit("p.bed", "y.csv", covariates="k.eigenvec").covariate_names == tuple(found)


def test_no_file_is_replaced_or_half_written(cli):
    Path("k.eigenval").write_text("mine")
    assert "already exists" in cli("kinship", write_bed("p", X), "-o", "k", fails=True).output
    with refused("have spaces"):
        br.write_kinship(pd.DataFrame(X, ["a b", *IDS[1:]]), "spaced")
    with refused("No column .* varies"):
        br.write_kinship(np.ones((5, 9)), "flat")
    assert not list(Path().glob("*.grm.*"))


@pytest.mark.parametrize(
    "how", ["--make-grm-bin", "--make-rel", "--make-rel square bin4", "--make-rel zs"]
)
def test_plink2s_own_files_are_read(how):
    require(shutil.which("plink2"), "plink2 is not installed")
    write_bed("p", X)
    subprocess.run(f"plink2 --bfile p --out k {how}".split(), check=True, capture_output=True)
    (path,) = {*Path().glob("k.grm.bin"), *Path().glob("k.rel*")} - {Path("k.rel.id")}
    frequencies = X.mean(axis=0) / 2
    scaled = X / np.sqrt(2 * frequencies * (1 - frequencies))
    assert_same(br.fit(path, write_records()), br.fit(scaled, Y, standardize=False), 1e-4)
