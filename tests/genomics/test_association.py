"""Tests of association that leave each chromosome out, against dense algebra, peers and chance."""

import json
import logging
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from breeding import full_sibs, polygenic, unrelated, write_bed
from formats.exporting import plink2
from generators import FAMILY, POPULATIONS, genotypes
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from oracle import assert_close
from plink_peers import write_mice
from samples import refused
from scipy import stats
from scipy.sparse import csr_array
from sklearn.linear_model import LogisticRegression

import bigridge as br
from bigridge import models
from bigridge.association import components
from bigridge.thresholds import thresholds

pytestmark = pytest.mark.usefixtures("in_folder")

SHAPES = {"tall": (90, 30), "wide": (45, 72)}
SOLVERS = {
    "eigen": {"method": "gram"},
    "tsqr": {"method": "tsqr"},
    "cholesky": {"method": "gram"},
    "krylov": {"method": "randomized"},
}
RESULTS = ["effect", "se", "z"]


def placed(chromosomes, prefix="rs"):
    return [[each, f"{prefix}{at}", at + 1, "A", "G"] for at, each in enumerate(chromosomes)]


def evenly(count, n_chromosomes):
    return 1 + np.arange(count) * n_chromosomes // count


def dense_tests(
    X, chromosomes, y, penalty, tested=None, fixed=None, weights=None, others=0, standardize=True
):
    """Effects, errors and z, by generalised least squares beside each chromosome's own V.

    `tested` is other columns with their chromosomes, and `others` what V has beside X and noise.
    """
    kept = ~np.isnan(y)
    weights = (np.ones(len(y)) if weights is None else weights)[kept]
    F = (np.ones((len(y), 1)) if fixed is None else fixed)[kept]

    def filled(values):
        values = np.ma.masked_invalid(values[kept].astype(float))
        return np.where(values.mask, np.ma.average(values, 0, weights), values)

    Z, (T, places), y = filled(X), tested or (X, chromosomes), y[kept]
    T, variances = filled(T), np.average((Z - np.average(Z, 0, weights)) ** 2, 0, weights)
    Z = Z / np.sqrt(penalty * (np.where(variances < 0.0198, 1, variances) if standardize else 1))
    whole, found = Z @ Z.T + others, np.empty((T.shape[1], 3))
    for each in set(places):
        left_out, own = Z[:, chromosomes == each], T[:, places == each]
        root = np.sqrt(weights)[:, None]
        adjusted = root * left_out - root * F @ np.linalg.lstsq(root * F, root * left_out)[0]
        noise = max(1, (adjusted**2).sum() / (len(y) - F.shape[1]))
        inverse = np.linalg.inv(whole - left_out @ left_out.T + np.diag(noise / weights))
        P = inverse - inverse @ F @ np.linalg.solve(F.T @ inverse @ F, F.T @ inverse)
        scores, forms = own.T @ P @ y, np.vecdot(own.T @ P, own.T)
        errors = np.sqrt(y @ P @ y / (len(y) - F.shape[1]) / forms)
        found[places == each] = np.c_[scores / forms, errors, scores / forms / errors]
    return found


class Study:
    """Three chromosomes, with missing calls, covariates, weights and a missing record."""

    def __init__(self, shape, seed=0):
        rng, (n, p) = np.random.default_rng(seed), shape
        self.X, self.y = unrelated(n, p, seed)
        self.X[rng.random(shape) < 0.01] = self.y[1] = np.nan
        self.chromosomes = rng.permutation(evenly(p, 3))
        self.covariates, self.weights = rng.normal(size=(n, 2)), rng.uniform(0.5, 2, n)
        self.bed = write_bed("panel", self.X, placed(self.chromosomes))

    def fit(self, y=None, **options):
        given = {"covariates": self.covariates, "weights": self.weights}
        return br.fit(self.bed, self.y if y is None else y, 30.0, **given, **options)

    def dense(self, y=None, **options):
        y, fixed = self.y if y is None else y, np.c_[np.ones(len(self.y)), self.covariates]
        return dense_tests(
            self.X, self.chromosomes, y, 30.0, fixed=fixed, weights=self.weights, **options
        )


# Against dense algebra


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("side", SHAPES)
def test_every_solver(side, solver):
    thresholds.large_order = 10 if solver == "cholesky" else 1500
    study = Study(SHAPES[side])
    table = study.fit(**SOLVERS[solver]).association()
    assert_close(table[RESULTS], study.dense(), 1e-7)
    assert_close(table.p, 2 * stats.norm.sf(table.z.abs()))
    assert_close(table.log10_p, -np.log10(table.p))
    assert table.n.tolist() == np.isfinite(np.delete(study.X, 1, axis=0)).sum(axis=0).tolist()


@pytest.mark.usefixtures("small_blocks")
@settings(max_examples=10, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(20, 50), st.integers(3, 60), st.booleans(), st.integers(1, 40), st.integers(0, 99)
)
def test_any_shape_in_any_blocks(n, p, standardize, at_once, seed):
    thresholds.variants_at_once, study = at_once, Study((n, p), seed)
    table = study.fit(standardize=standardize).association()
    assert_close(table[RESULTS], study.dense(standardize=standardize), 1e-6)


@pytest.mark.parametrize("side", SHAPES)
def test_rows_that_are_dropped_and_no_intercept(side):
    study = Study(SHAPES[side])
    y = np.where(np.isnan(study.X).any(axis=1), np.nan, study.y)
    assert_close(study.fit(missing="drop").association()[RESULTS], study.dense(y), 1e-7)
    table = br.fit(
        study.bed, y, 30.0, covariates=study.covariates, intercept=False, standardize=False
    ).association()
    expected = dense_tests(
        study.X, study.chromosomes, y, 30.0, fixed=study.covariates, standardize=False
    )
    assert_close(table[RESULTS], expected, 1e-7)


@pytest.mark.parametrize("solver", ["eigen", "krylov"])
@pytest.mark.parametrize("side", SHAPES)
def test_traits_with_their_own_gaps_share_their_passes(side, solver, caplog):
    study, rng = Study(SHAPES[side]), np.random.default_rng(1)
    Y = study.y[:, None] + rng.normal(size=(len(study.y), 5))
    Y[:, 2:][rng.random((len(Y), 3)) < 0.1] = np.nan
    caplog.set_level(logging.DEBUG, "bigridge.memory")

    def tested_and_passes(y):
        fit = study.fit(y, **SOLVERS[solver])
        caplog.clear()
        return fit.association(), sum(each.is_pass for each in caplog.records)

    (table, passes), (_, alone) = tested_and_passes(Y), tested_and_passes(Y[:, 0])
    for at, y in enumerate(Y.T):
        assert_close(table.loc[f"y{at}", RESULTS], study.dense(y), 1e-7)
    assert passes < 1.3 * alone


@pytest.mark.parametrize("side", SHAPES)
def test_other_terms_and_groups_keep_their_variances(side):
    study, rng = Study(SHAPES[side], seed=3), np.random.default_rng(0)
    pens = np.arange(len(study.y)) % 9
    y = np.nan_to_num(study.y, nan=10) + 2 * rng.normal(size=9)[pens]
    fit = br.fit(study.bed, y, random=pens)
    penalty, of_pens = fit.components()["penalty"]
    others = (pens[:, None] == pens) / of_pens
    expected = dense_tests(study.X, study.chromosomes, y, penalty, others=others)
    assert_close(fit.association()[RESULTS], expected, 1e-6)

    factors = rng.uniform(0.5, 2, study.X.shape[1])
    fit = models.generalized_ridge(study.bed, y, 30.0, penalty_factor=factors)
    expected = dense_tests(study.X, study.chromosomes, y, 30.0 * factors)
    assert_close(fit.association()[RESULTS], expected, 1e-6)


def test_a_heritability_near_one_inflates_no_test():
    """The chromosome that is left out is noise, though the fit found none."""
    rng = np.random.default_rng(0)
    X, null = rng.binomial(2, 0.3, (2, 200, 240))
    Y = polygenic(X, 0.9, rng, traits=10)[1]
    fit = br.fit(write_bed("panel", X, placed(evenly(240, 4))), Y, 1e-6)
    z = fit.association(write_bed("null", null, placed(evenly(240, 4)))).z
    assert (z**2).mean() == pytest.approx(1, abs=0.15)


def test_a_tiny_penalty_keeps_its_digits():
    X, y = unrelated(45, 72)
    z = br.fit(X, y, 1e-9).association(X[:, ::-1] ** 2).z
    expected = dense_tests(X, np.ones(72), y, 1e-9, tested=(X[:, ::-1] ** 2, np.zeros(72)))
    assert_close(z, expected[:, 2], 1e-7)


@pytest.fixture
def families():
    """Too many to have all their components, with two loci that stand out."""
    rng, chromosomes = np.random.default_rng(0), evenly(1200, 4)
    X = full_sibs(30, 20, 1200, rng)
    y = polygenic(X, 0.6, rng)[1][:, 0] + X[:, [5, 700]] @ [0.6, -0.6]
    return X, chromosomes, y, write_bed("families", X, placed(chromosomes), y)


@pytest.mark.parametrize("packed", [False, True])
def test_hits_are_exact_and_the_rest_are_as_near_as_the_report_says(families, packed):
    thresholds.least_packed_work = 0 if packed else np.inf
    X, chromosomes, y, bed = families
    fit = br.fit(bed)
    z, expected = fit.association().z.to_numpy(), dense_tests(X, chromosomes, y, fit.penalty)[:, 2]
    errors = (z / expected - 1)[np.abs(expected) > 0.5]
    np.testing.assert_allclose(z[[5, 700]], expected[[5, 700]], rtol=1e-3)
    said = float(repr(fit).split("typically within ")[1].split("%")[0]) / 100
    assert said / 2 < np.sqrt(np.mean(errors**2)) < 2 * said < 0.02


@pytest.fixture
def sketches(monkeypatch):
    """For each sketch that the tests make, the places of the traits that share it."""
    found, alike = [], components._alike
    monkeypatch.setattr(components, "_alike", lambda traits: found.extend(alike(traits)) or found)
    return found


def assert_near_dense(z, expected):
    errors = z.to_numpy() / expected[:, 2] - 1
    assert np.abs(errors[np.abs(expected[:, 2]) > 4]).max() < 1e-3
    assert np.sqrt(np.mean(errors[np.abs(expected[:, 2]) > 0.5] ** 2)) < 0.01


@pytest.mark.parametrize("are_apart", [False, True])
def test_traits_that_scale_the_variants_alike_share_a_sketch(families, sketches, are_apart):
    thresholds.complete_rank = 0
    (X, chromosomes, y, bed), rng = families, np.random.default_rng(1)
    Y = y[:, None] + rng.normal(0, 0.3, (600, 2))
    Y[np.arange(600)[:, None] % 2 == [0, 1] if are_apart else rng.random(Y.shape) < 0.05] = np.nan
    fixed = np.c_[np.ones(600), rng.normal(size=(600, 2))]
    given = {"weights": rng.uniform(0.5, 2, 600), "standardize": not are_apart}
    table = br.fit(bed, Y, 1000.0, covariates=fixed[:, 1:], **given).association()
    assert sorted(map(sorted, sketches)) == [[0, 1]]
    for at, own in enumerate(Y.T):
        expected = dense_tests(X, chromosomes, own, 1000.0, fixed=fixed, **given)
        assert_near_dense(table.z[f"y{at}"], expected)


def test_traits_with_other_variances_have_their_own_sketches(families, sketches):
    (X, chromosomes, y, bed), pens = families, np.arange(600) // 5
    Y = y[:, None] + np.random.default_rng(1).normal(size=120)[pens, None] * [0.4, 1.5]
    fit = br.fit(bed, Y, random=pens)
    table = fit.association()
    assert sketches == [[0], [1]]
    for at, own in enumerate(Y.T):
        penalty, of_pens = fit.components().loc[f"y{at}", "penalty"]
        others = (pens[:, None] == pens) / of_pens
        expected = dense_tests(X, chromosomes, own, penalty, others=others)
        assert_near_dense(table.z[f"y{at}"], expected)


def test_on_workers_and_in_little_memory(families, client):
    *_, y, bed = families
    y = np.exp(y)
    expected = br.fit(bed, y, 2000.0).association()
    assert_close(br.fit(bed, y, 2000.0, client=client).association().p, expected.p, 1e-4)
    lean = br.fit(bed, y, 2000.0, method="randomized", memory="30MB").association()
    assert np.corrcoef(lean.z, expected.z)[0, 1] > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_mice_against_dense_algebra(solver, mice_dense):
    thresholds.large_order = 5000 if solver == "eigen" else 1500
    z = br.fit(write_mice(Path(), mapped=True), **SOLVERS[solver]).association().z
    is_hit = np.abs(mice_dense) > 4
    assert np.corrcoef(z, mice_dense)[0, 1] > 0.9999
    assert is_hit.sum() > 20
    np.testing.assert_allclose(z[is_hit], mice_dense[is_hit], rtol=0.01)


@pytest.fixture(scope="module")
def mice_dense(data):
    with np.load(data / "bglr_mice.npz") as mice:
        X, y = mice["X"], mice["y"]
        return dense_tests(X, mice["chrom"], y, br.fit(X, y).penalty)[:, 2]


@pytest.mark.slow
def test_the_mice_against_gemma(data):
    """GEMMA estimates the variances again for each variant, and its test is Wald's."""
    table = br.fit(
        write_mice(Path(), mapped=True), covariates="sex", standardize=False
    ).association()
    frozen = json.loads((Path(__file__).parents[1] / "saved/genotype_peers.json").read_text())
    for chromosome, text in frozen["gemma_left_out"].items():
        z, theirs = table.z[table.chromosome == chromosome], np.array(text.split(), float)
        assert np.corrcoef(z, theirs)[0, 1] > 0.999
        assert np.polyfit(theirs, z, 1)[0] == pytest.approx(1, abs=0.02)


# Which variants are left out


@pytest.mark.parametrize("chromosomes", [[1] * 72, ["chr1", "01"] * 36, [1] * 70 + ["MT"] * 2])
def test_a_lone_chromosome_stays_in_and_the_report_says_so(chromosomes):
    X, y = unrelated(45, 72)
    fit = br.fit(write_bed("panel", X, placed(chromosomes), y))
    assert_close(fit.association()[RESULTS], br.fit(X, y).association()[RESULTS])
    assert "no chromosome left out" in repr(fit)


def test_many_scaffolds_are_left_out_in_runs():
    X, y = unrelated(45, 128)
    fit = br.fit(
        write_bed("panel", X, placed([f"scaffold{at // 2}" for at in range(128)]), y), penalty=30.0
    )
    assert_close(fit.association()[RESULTS], dense_tests(X, evenly(128, 32), y, 30.0), 1e-7)


# Tails


def null_variants(n, count, rng):
    """Of frequencies from 0.2% to 5% that differ between the populations, passed on by sires."""
    family = np.arange(n) // FAMILY
    base = np.exp(rng.uniform(np.log(0.002), np.log(0.05), count))
    frequency = rng.beta(300 * base, 300 * (1 - base), (POPULATIONS, count))
    sires = (
        rng.random((2, family[-1] + 1, count)) < frequency[np.arange(family[-1] + 1) % POPULATIONS]
    )
    from_sire = np.where(rng.random((n, count)) < 0.5, *sires[:, family])
    return from_sire.astype("i1") + (rng.random((n, count)) < frequency[family % POPULATIONS])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["normal", "lognormal", "cases"])
def test_null_chromosomes_in_families_and_populations(kind):
    rng, (n, p), rare = np.random.default_rng(0), (3000, 4000), 4000
    X = genotypes(slice(0, n), slice(0, p))
    X = X[:, X.std(axis=0) > 0][:, :3600]
    liability = polygenic(X[:, :1800], 0.5, rng, traits=12)[1]
    Y = {"normal": liability, "lognormal": np.exp(liability)}.get(
        kind, 1.0 * (liability > np.quantile(liability, 0.99, axis=0))
    )
    chromosomes = np.r_[evenly(3600, 4), 3 + np.arange(rare) % 2]
    table = br.fit(
        write_bed("panel", np.c_[X, null_variants(n, rare, rng)], placed(chromosomes)), Y
    ).association()
    table = table[table.chromosome.isin(["3", "4"]) & table.frequency.between(0.002, 0.998)]
    for level in (0.05, 1e-3):
        shares = (table.p < level).groupby("response").mean()
        assert abs(shares.mean() - level) < 3 * shares.sem()
    if kind != "normal":
        assert (table.z.abs() > 3.29).mean() > 3e-3


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize("shape", [(500, 200), (400, 900)])
def test_rare_cases_make_no_false_hits_without_chromosomes(shape, as_array):
    rng = np.random.default_rng(0)
    X, y = rng.binomial(2, 0.004, shape), np.arange(shape[0]) < 8
    X[:2, 0] = 1
    table = br.fit(
        X if as_array else write_bed("panel", X, placed([1] * shape[1])), y, 1e4
    ).association()
    carriers = np.count_nonzero(X[:, 0])
    assert table.z.iloc[0] > 5
    assert table.p.min() > 1e-5
    assert (
        stats.binom.sf(2, 8, carriers / shape[0])
        < table.p.iloc[0]
        < stats.binom.sf(0, 8, carriers / shape[0])
    )


@pytest.mark.parametrize("method", ["gram", "randomized"])
@pytest.mark.parametrize("shape", [(300, 60), (80, 200)])
def test_a_sparse_matrix_has_the_tests_of_a_dense_one(shape, method):
    rng = np.random.default_rng(0)
    X, y = 1.0 * rng.binomial(2, 0.02, shape), rng.random(shape[0]) < 0.1
    tables = (
        br.fit(each, y, 50.0, standardize=False, method=method).association()
        for each in (X, csr_array(X))
    )
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)


def test_an_individual_with_several_records_is_drawn_once():
    rng, ids = np.random.default_rng(0), [f"s{at}" for at in range(300)]
    X = np.c_[rng.binomial(2, 0.01, (300, 40)), rng.binomial(2, 0.3, (300, 40))]
    y, bed = np.exp(1.5 * rng.normal(size=300)), write_bed("panel", X)
    records = pd.DataFrame({"IID": ids * 4, "y": np.tile(y, 4) + rng.normal(0, 0.1, 1200)})
    repeated, once = (
        br.fit(bed, br.Table(records, repeated=True)).association(),
        br.fit(bed, y).association(),
    )
    best = once.z.idxmax()
    assert once.z[best] > 2.5
    assert repeated.z[best] == pytest.approx(once.z[best], rel=0.1)
    assert repeated.log10_p[best] == pytest.approx(once.log10_p[best], rel=0.1)


def test_a_strong_hit_keeps_its_logarithm():
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.5, (2500, 20))
    hit = br.fit(write_bed("panel", X), X[:, 3] + rng.normal(0, 0.3, 2500)).association().iloc[3]
    assert hit.p == 0
    assert hit.log10_p == pytest.approx(
        -np.log(2) / np.log(10) - stats.norm.logsf(hit.z) / np.log(10)
    )


@pytest.mark.parametrize("codes", [(0, 1), (1, 2), (-3, 7)])
def test_odds_ratios_are_near_those_of_logistic_regression(codes):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, np.r_[0.3, 0.01, 0.2, np.full(17, 0.4)], (6000, 20))
    is_case = rng.logistic(size=6000) < X[:, :3] @ [0.5, 2, -0.6] - 3.5
    Y = pd.DataFrame({"ill": np.take(codes, 1 * is_case), "height": rng.normal(size=6000)})
    table = br.fit(write_bed("panel", X), Y).association()
    slopes = [LogisticRegression(C=1e9).fit(X[:, [at]], is_case).coef_.item() for at in range(3)]
    ill = table.loc["ill"]
    np.testing.assert_allclose(ill.log_odds_ratio[:3], slopes, rtol=0.1)
    assert_close(2 * stats.norm.sf((ill.log_odds_ratio / ill.log_odds_ratio_se).abs()), ill.p)
    assert table.loc["height"].log_odds_ratio.isna().all()


# Another panel of the same samples


class Imputed:
    """Dosages on four chromosomes, of which the fit lacks one; shuffled, with one more sample."""

    def __init__(self, study, count=40):
        rng, n = np.random.default_rng(5), len(study.y)
        self.dosages = np.clip(
            rng.binomial(2, 0.3, (n + 1, count)) + rng.normal(0, 0.2, (n + 1, count)), 0, 2
        ).round(2)
        self.dosages[rng.random(self.dosages.shape) < 0.03] = np.nan
        self.chromosomes, order = evenly(count, 4), rng.permutation(n + 1)
        header = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
        lines = ['##fileformat=VCFv4.3\n##FORMAT=<ID=DS,Number=A,Type=Float,Description="">']
        lines.append("\t".join([*header, *(f"s{at}" for at in order)]))
        for at, (chromosome, values) in enumerate(
            zip(self.chromosomes, self.dosages[order].T, strict=True)
        ):
            cells = [chromosome, at + 1, f"i{at}", "G", "A", ".", ".", ".", "DS", *values]
            lines.append("\t".join(map(str, cells)).replace("nan", "."))
        Path("imputed.vcf").write_text("\n".join(lines) + "\n")
        self.expected = study.dense(tested=(self.dosages[:n], self.chromosomes))

    def exported(self, suffix):
        how = {"pgen": "--make-pgen", "bgen": "--export bgen-1.3 bits=16"}[suffix]
        for chromosome in range(1, 5):
            plink2(f"--vcf imputed.vcf dosage=DS --chr {chromosome} {how} --out chr{chromosome}")
        return f"chr*.{suffix}"


@pytest.mark.parametrize("suffix", ["pgen", "bgen"])
@pytest.mark.parametrize("side", SHAPES)
def test_dosages_a_chromosome_at_a_time_on_workers(side, suffix, client):
    imputed = Imputed(study := Study(SHAPES[side]))
    fit = study.fit(client=client)
    table = fit.association(str(Path(imputed.exported(suffix)).absolute()))
    assert table.index.tolist() == [f"i{at}" for at in range(40)]
    assert set(table.allele) == {"A"}
    assert_close(table[RESULTS], imputed.expected, 1e-3)  # the files round the dosages
    assert (
        table.n.tolist()
        == np.isfinite(np.delete(imputed.dosages, [1, -1], axis=0)).sum(axis=0).tolist()
    )
    assert "but for 10 on chromosomes that were not fitted" in repr(fit)


def test_a_panel_tested_as_another_has_its_own_tests(families):
    X, _, y, bed = families
    fit = br.fit(bed, np.c_[y, y > 1.5])
    own, other = fit.association(), fit.association(bed)
    pd.testing.assert_frame_equal(other, own, rtol=1e-3, atol=1e-3)
    assert fit.association(X[:, :7]).index.get_level_values("name")[:2].tolist() == ["x0", "x1"]


def test_a_fit_of_a_kinship_tests_a_panel_with_nothing_left_out(families):
    *_, y, bed = families
    fit = br.fit(br.write_kinship(bed, "k", components=0)[0], y)
    assert np.corrcoef(fit.association(bed).z, br.fit(families[0], y).association().z)[0, 1] > 0.999
    assert "no chromosome left out" in repr(fit)


def test_other_samples_are_refused_before_any_pass(cli, caplog):
    study = Study(SHAPES["wide"])
    ids = [f"s{at}" for at in range(45)]
    np.save("y.npy", study.y)
    write_bed(
        "unrecorded",
        np.delete(study.X, 1, axis=0),
        placed(study.chromosomes),
        ids=ids[:1] + ids[2:],
    )
    assert_close(study.fit().association("unrecorded.bed")[RESULTS], study.dense(), 1e-7)
    caplog.set_level(logging.INFO, "bigridge")
    write_bed("fewer", study.X[:-2], ids=ids[:-2])
    result = cli(
        "fit", "panel.bed", "y.npy", "--test", "fewer.bed", "--association", "z.csv", fails=True
    )
    assert "lacks 2 of the fitted samples: 's43', 's44'" in result.output
    assert not caplog.text
    assert "--association" in cli("fit", "panel.bed", "--test", "fewer.bed", fails=True).output
    with refused("fewer.bed lacks 2"):
        study.fit().association(["panel.bed", "fewer.bed"])
    assert "Checking X" not in caplog.text
    with refused("more than once"):
        study.fit().association(write_bed("twice", study.X, ids=["s3", *ids[1:]]))
    with refused("43 rows and the fit had 45"):
        study.fit().association(study.X[:-2])


def test_the_memory_does_not_grow_with_the_files():
    study, rng = Study(SHAPES["wide"]), np.random.default_rng(0)
    for at in range(8):
        write_bed(f"part{at}", rng.binomial(2, 0.3, (45, 1500)), placed([1] * 1500, f"part{at}_"))
    fit, peaks = study.fit(), []
    for files in ("part[01].bed", "part[01].bed", "part*.bed"):  # the first also imports
        tracemalloc.start()
        fit.association(files, out="z.parquet", overwrite=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert len(pd.read_parquet("z.parquet")) == 12_000
    assert peaks[2] < 1.15 * peaks[1]


def test_the_commands(cli):
    imputed = Imputed(study := Study(SHAPES["wide"]))
    study.fit().save("fit", keep_rows=True)
    asked = ["show", "fit", "--test", "imputed.vcf", "--association"]
    fields = json.loads(cli(*asked, "z.tsv", "--json").stdout)
    table = pd.read_csv("z.tsv", sep="\t")
    assert_close(table[RESULTS], imputed.expected, 1e-6)
    inflation = np.median(table.z**2) / stats.chi2.median(1)
    assert fields["genomic_inflation"] == pytest.approx(inflation, rel=0.003)
    assert (
        f"genomic inflation {fields['genomic_inflation']:.3f}"
        in cli(*asked, "z.csv", "--manhattan", "z.png").stdout
    )
    pd.testing.assert_frame_equal(pd.read_csv("z.csv"), table)
    points = br.plot.manhattan(table, ax=Figure().subplots()).collections[0].get_offsets()
    assert_close(np.sort(points[:, 1]), np.sort(table.log10_p))


# Saved fits


@pytest.mark.parametrize("side", SHAPES)
def test_a_saved_fit_keeps_its_tests_or_reads_the_data_that_it_had(side):
    X, y = unrelated(*SHAPES[side])
    fit = br.fit(bed := write_bed("panel", X, y=y))
    fit.save("before")
    table = fit.association()
    fit.save("after")
    pd.testing.assert_frame_equal(br.load("before").association(), table)
    X[:, 7] = 2 - X[:, 7]
    write_bed("panel", X, y=y)
    with refused("has changed"):
        br.load("before").association()
    bed.unlink()
    with refused("needs the training"):
        br.load("before").association()
    pd.testing.assert_frame_equal(br.load("after").association(), table)
    assert "genomic inflation" in repr(br.load("after"))


def test_one_chromosome_without_its_data_has_z_and_says_what_it_lacks():
    X, y = unrelated(*SHAPES["tall"])
    fit = br.fit(bed := write_bed("panel", X, placed([1] * 30), y))
    fit.save("fit")
    expected = fit.association().z
    bed.unlink()
    with pytest.warns(br.AccuracyWarning, match="the normal's"):
        assert_close(br.load("fit").association().z, expected)


def test_testing_a_tall_fit_leaves_no_rows_in_it():
    fit = Study(SHAPES["tall"]).fit()
    fit.association()
    assert fit._reduction.training.held is None
