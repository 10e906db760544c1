"""precision="auto": float32 where it will do, and double, with no second pass, where not."""

import copy
import logging
from functools import partial

import generators
import numpy as np
import pytest
from oracle import assert_close
from samples import counted, foreseen_rounding

import bigridge as br
from bigridge.solvers.decomposing import grams
from bigridge.thresholds import thresholds

SHAPES = {"tall": (40_000, 40), "wide": (300, 6000)}


@pytest.fixture(autouse=True)
def _every_job_is_large(request):
    if "by_size" not in request.node.name:
        thresholds.least_flops_for_single = 0


@pytest.fixture(params=SHAPES)
def kind(request):
    return request.param


def plain(kind, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal(SHAPES[kind])
    if kind == "wide":  # were the rows all alike, they would say little about the penalty
        X *= np.geomspace(0.4, 1.6, len(X))[:, None]
    X += 100
    return X, X @ rng.standard_normal(X.shape[1]) / X.shape[1] ** 0.5 + rng.normal(0, noise, len(X))


def stored(path, X):
    return counted(path / "X", X, (500, 40) if len(X) > X.shape[1] else (300, 100))


def in_single(result):
    return result.precision == "single"


def passes(reads, x):
    """A trial reads a few chunks a second time."""
    return len(reads) / x.nchunks


def assert_as_in_double(fit, X, y, penalty="mml", tolerance=1e-6, **options):
    exact = br.fit(X, y, penalty, precision="double", **options)
    for name in ("penalty", "sigma2", "coef", "coef_se"):
        assert_close(getattr(fit, name), getattr(exact, name), tolerance, name)


@pytest.mark.parametrize("weighted", [False, True])
def test_well_conditioned_data_is_multiplied_in_single(tmp_path, kind, weighted, caplog):
    X, y = plain(kind)
    x, reads = stored(tmp_path, X)
    options = {"weights": np.linspace(0.9, 1.1, len(y))} if weighted else {}
    with caplog.at_level(logging.INFO, "bigridge"):
        fit = br.fit(x, y, **options)
    assert in_single(fit)
    assert "Multiplying in single precision" in caplog.text
    assert 1 < passes(reads, x) < 1.15
    assert_as_in_double(fit, X, y, **options)


def _one_factor(X, rng, size=0.7):
    return X + size * np.outer(rng.standard_normal(len(X)), rng.standard_normal(X.shape[1]))


COLLINEAR = {
    "a common factor": partial(_one_factor, size=10),
    "a random walk": lambda X, rng: np.cumsum(X - 100, axis=int(len(X) > X.shape[1])),
    "low rank": lambda X, rng: X[:, :5] @ rng.standard_normal((5, X.shape[1])) + 1e-3 * X,
}


@pytest.mark.parametrize("name", COLLINEAR)
def test_collinear_data_stays_in_double_with_no_second_pass(tmp_path, kind, name):
    X, y = plain(kind)
    X = COLLINEAR[name](X, np.random.default_rng(1))
    x, reads = stored(tmp_path, X)
    fit = br.fit(x, y, 50.0)
    assert not in_single(fit)
    assert passes(reads, x) < 1.15
    assert_as_in_double(fit, X, y, 50.0, tolerance=1e-8)


def correlated(make, n, p):
    X, rng = make(slice(0, n), slice(0, p)), np.random.default_rng(1)
    signal = (X - X.mean(axis=0)) @ rng.standard_normal(p)
    return X, signal / signal.std() + rng.standard_normal(n)


def off_by(fit, exact, X):
    size = X.std(axis=0)
    return np.linalg.norm((fit.coef - exact.coef) * size) / np.linalg.norm(exact.coef * size)


CORRELATED = {
    "embeddings": lambda: correlated(generators.features, 120_000, 60),
    "profiles": lambda: correlated(generators.profiles, 300, 20_000),
    "a panel": lambda: correlated(lambda *at: generators.genotypes(*at) * 1.0, 400, 12_000),
}


@pytest.mark.parametrize("name", CORRELATED)
def test_correlated_data_is_multiplied_in_single_with_no_second_pass(name):
    X, y = CORRELATED[name]()
    summary = br.summarize(X, y)
    fit, exact = summary.fit(), br.fit(X, y, precision="double")
    assert in_single(fit)
    assert exact.summary.eigenvalues[0] > 10 * exact.summary.eigenvalues.mean()
    assert 1e-9 < off_by(fit, exact, X) < 1e-6


def independent(n, p, n_responses):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p)) + 100
    signal = X @ rng.standard_normal((p, n_responses)) / p**0.5
    return X, signal + rng.standard_normal(signal.shape)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(300, 6000), (300, 20_000)])
def test_a_penalty_that_is_tuned_on_flat_evidence_keeps_its_digits(shape):
    thresholds.trial_tolerance = 1  # as if the trial had foreseen nothing
    X, Y = independent(*shape, n_responses=12)
    assert in_single(br.summarize(X, Y))
    for y in Y.T:
        assert_as_in_double(br.fit(X, y), X, y)


def test_flat_evidence_is_foreseen_and_does_not_matter_to_a_given_penalty(tmp_path):
    X, Y = independent(300, 30_000, n_responses=1)
    x, reads = stored(tmp_path, X)
    assert not in_single(br.fit(x, Y[:, 0]))
    assert passes(reads, x) < 1.15
    given = br.fit(x, Y[:, 0], 30_000.0)
    assert in_single(given)
    assert_as_in_double(given, X, Y[:, 0], 30_000.0)


def test_tall_columns_with_few_values_repeat_their_errors_and_stay_in_double():
    X, y = correlated(generators.features, 300_000, 150)
    assert in_single(br.summarize(X, y))
    rounded = np.round(X * 2) / 3
    assert not in_single(br.summarize(rounded, y))
    single, exact = (br.fit(rounded, y, precision=each) for each in ("single", "double"))
    assert off_by(single, exact, rounded) > 1e-6


def _rare_twins(X):
    """Two columns that are nearly alike, in rows that a sample of tiles would miss."""
    X[:, :2] = 0
    X[77_001:77_040, :2] = np.linspace(1, 9, 39)[:, None] ** [1, 1.001]
    return X


@pytest.mark.parametrize(
    "change",
    [np.asarray, np.round, lambda X: np.round(X) / 3, np.exp, _rare_twins],
    ids=["continuous", "whole", "few values", "heavy tails", "rare twins"],
)
@pytest.mark.parametrize("name", ["embeddings", "profiles"])
def test_the_measured_error_covers_the_real_one(name, change):
    thresholds.single_tolerance = 1.0
    X, y = CORRELATED[name]()
    if change is not _rare_twins or name == "embeddings":
        X = change(X)
    X[:, -1] += 1e-3 * np.arange(len(X)) % 1
    exact = br.fit(X, y, precision="double")
    single = br.fit(X, y, exact.penalty, precision="single")
    assert off_by(single, exact, X) < foreseen_rounding(single)


@pytest.mark.slow
def test_blogfeedback_is_not_given_to_single(real):
    X, y = real("blog_cubic")
    fit = br.fit(X, y, restricted=False)
    assert not in_single(fit.summary)
    assert fit.penalty == pytest.approx(410.88, abs=0.005)


def test_a_resumed_pass_keeps_the_precision_that_it_began_in(tmp_path):
    thresholds.least_save_seconds = 0
    thresholds.work_per_save = 0
    X, y = plain("tall")
    assert in_single(br.summarize(X, y, checkpoint=tmp_path))
    thresholds.trial_tolerance = 0  # as if the trial now came out otherwise
    assert not in_single(br.summarize(X, y))
    resumed = br.summarize(X, y, checkpoint=tmp_path)
    assert in_single(resumed)
    assert_as_in_double(resumed.fit(), X, y)


@pytest.mark.parametrize("case", ["a repeated column", "little noise", "least squares"])
def test_so_does_tall_data_that_would_trip_the_guard(tmp_path, case):
    X, y = plain("tall", noise=0.01 if case == "little noise" else 1.0)
    if case == "a repeated column":
        X[:, 7] = X[:, 30]
    x, reads = stored(tmp_path, X)
    fit = br.fit(x, y, 0 if case == "least squares" else "mml")
    assert not in_single(fit)
    assert passes(reads, x) < 1.15


@pytest.mark.parametrize("method", ["auto", "gram"])
def test_the_guard_redoes_what_the_trial_could_not_see(method):
    X, y = plain("tall")
    X[:3] += 3e3  # three rows that make all the columns collinear
    summary = br.summarize(X, y, method=method)
    fit = summary.fit(1.0)
    assert (in_single(summary), in_single(fit), fit.method) == (True, False, "gram")
    assert_as_in_double(fit, X, y, 1.0, tolerance=1e-8)


def test_a_model_without_a_guard_is_redone_too():
    X, y = plain("tall")
    X[:3] += 3e3
    automatic, double = (br.summarize(X, y, precision=each) for each in ("auto", "double"))
    assert in_single(automatic)
    found, expected = (br.models.sign_constrained(each, 1, 1.0) for each in (automatic, double))
    assert_close(found.coef, expected.coef, 1e-10)


def test_least_squares_from_a_summary_in_single_keeps_its_ten_digits():
    X, y = plain("tall")
    expected = np.linalg.lstsq(X - X.mean(axis=0), y - y.mean())[0]
    assert_close(br.summarize(X, y).fit(0).coef, expected, 1e-10)


def test_double_and_single_keep_their_meaning_and_take_no_trial(tmp_path, kind):
    X, y = plain(kind)
    x, reads = stored(tmp_path, _one_factor(X, np.random.default_rng(0)))
    assert in_single(br.summarize(x, y, precision="single"))
    assert not in_single(br.summarize(X, y, precision="double"))
    assert passes(reads, x) == 1


def test_by_size_a_small_job_takes_no_trial_and_has_the_bits_of_double(tmp_path, kind):
    X, y = plain(kind)
    x, reads = stored(tmp_path, X)
    fit = br.fit(x, y)
    assert passes(reads, x) == 1
    assert np.array_equal(fit.coef, br.fit(x, y, precision="double").coef)


def test_a_plan_reads_nothing_and_says_that_a_trial_will_decide(tmp_path, kind):
    X, y = plain(kind)
    x, reads = stored(tmp_path, X)
    assert "single and double" in " ".join(br.plan(x, y).notes)
    assert reads == []


@pytest.mark.parametrize("collinear_part", [False, True])
def test_shards_merge_whatever_their_own_part_and_budget(tmp_path, kind, collinear_part):
    X, y = plain(kind)
    if collinear_part:
        half = np.s_[: len(X) // 2] if kind == "tall" else np.s_[:, : X.shape[1] // 2]
        X[half] = _one_factor(X[half], np.random.default_rng(0), size=10)
    np.save(tmp_path / "X.npy", X)
    budgets = ("6MB", "20MB", None, "1GB")
    shards = [
        br.summarize_shard(tmp_path / "X.npy", y, index, 4, memory=budget)
        for index, budget in enumerate(budgets)
    ]
    assert collinear_part or all(shard._gathered.route.single for shard in shards)
    assert_as_in_double(br.merge(shards, memory="1GB").fit(), X, y)


def test_a_merge_remembers_that_a_part_was_in_single(tmp_path):
    X, y = plain("tall")
    small = br.summarize(X[:500], y[:500], precision="double")
    large = br.summarize(X[500:], y[500:])
    br.merge([small, large]).save(tmp_path / "merged")
    for summary in (br.load(tmp_path / "merged"), large.update(X[:500], y[:500])):
        assert in_single(summary)
        assert_as_in_double(summary.fit(), X, y)


def test_statistics_that_were_saved_unmeasured_go_by_the_bound(kind):
    """Earlier releases saved them so."""
    X, y = CORRELATED["embeddings" if kind == "tall" else "profiles"]()
    reduction = br.summarize(X, y)._reduction
    unmeasured = copy.deepcopy(reduction.statistics)
    (unmeasured.complete if kind == "tall" else unmeasured).errors = None
    (old,), (new,) = (grams(reduction, each) for each in (unmeasured, reduction.statistics))
    assert old.rounding.floor(1e6) == 1e6 * np.finfo("f4").eps != new.rounding.floor(1e6)
    reduction.statistics.absorb(unmeasured)
    merged = reduction.statistics
    assert (merged.complete if kind == "tall" else merged).errors is None


def test_a_bad_value_in_the_sample_is_still_refused(kind):
    X, y = plain(kind)
    X[1:, 1:] = np.nan
    with pytest.raises(br.BigridgeError, match=r"Found NaN at row \d+, column"):
        br.fit(X, y)
