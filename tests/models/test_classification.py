"""The classifier against independent answers."""

import io
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fitted import reloaded
from oracle import DenseFit, assert_close
from samples import counted, simulate
from scipy import stats
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit, log_softmax, softmax
from sklearn import datasets, linear_model
from sklearn.metrics import log_loss

import bigridge as br
from bigridge import models
from bigridge.estimators import RidgeClassifier
from bigridge.models import left_out_codes
from bigridge.thresholds import thresholds


def student_probabilities(X, labels, penalty, pooled=True, **options):
    fits = [
        DenseFit(X, 2.0 * (labels == each) - 1, penalty, **options) for each in np.unique(labels)
    ]
    means, errors = np.array([(fit.predict(X), fit.predict_se(X)) for fit in fits]).transpose(
        1, 2, 0
    )
    errors = np.sqrt((errors**2).mean(axis=1, keepdims=True)) if pooled else errors
    masses = stats.t.sf(0, fits[0].m, means, errors)
    return masses / masses.sum(axis=1, keepdims=True)


def rare_class(n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    chance = expit(X[:, 0] - 3.5)
    return X, rng.random(n) < chance, chance


@pytest.mark.parametrize("classes", [["no", "yes"], [10, 2, 33], ["a", "b", "c"]])
def test_student_probabilities(tmp_path, xy, classes):
    X, y = xy
    labels = np.array(classes)[stats.rankdata(y).astype(int) * len(classes) // (len(y) + 1)]
    model = models.classifier(X, labels, 8.0, probabilities="student", standardize=False)
    model = reloaded(model, tmp_path, X=X, y=labels)
    peer = linear_model.RidgeClassifier(8.0).fit(X, labels)
    assert_close(model.decision_function(X), peer.decision_function(X))
    assert np.array_equal(model.predict(X), peer.predict(X))
    assert_close(model.predict_proba(X), student_probabilities(X, labels, 8.0, standardize=False))


def test_a_format_1_classifier_keeps_its_probabilities(tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "format-1-classifiers.zip", tmp_path)
    X, y = simulate(40, 3)
    model = br.load(tmp_path / "classifier")
    assert model.probabilities == "student"
    assert_close(
        model.predict_proba(X), student_probabilities(X, np.digitize(y, [2, 4]), 2.0, pooled=False)
    )


@pytest.mark.parametrize("cuts", [[4], [2, 4]], ids=["two", "three"])
@pytest.mark.usefixtures("small_blocks")
def test_calibration_against_refits(tmp_path, xy, cuts):
    X, y = xy
    n, labels = len(y), np.digitize(y, cuts)
    C, w = y + 3 * np.cos(np.arange(n)), np.linspace(1, 4, n)
    options = {"covariates": C, "standardize": False}
    model = reloaded(
        models.classifier(X, labels, 30.0, weights=w, **options),
        tmp_path,
        X=X,
        y=labels,
        covariates=C,
        weights=w,
    )

    def codes(weights):
        signs = 2.0 * (labels == np.unique(labels)[:, None]) - 1
        return np.array(
            [DenseFit(X, s, 30.0, weights=weights, **options).predict(X, C) for s in signs]
        ).T

    left_out = np.array([codes(w * (np.arange(n) != row))[row] for row in range(n)]).clip(-3, 3)
    centre = np.average(left_out, axis=0, weights=w)
    spread = np.sqrt(np.average((left_out - centre) ** 2, axis=0, weights=w).mean())

    def logits(point, codes):
        return point[0] * (codes - centre) / spread + point[1:]

    def loss(point):
        own = log_softmax(logits(point, left_out), axis=1)[np.arange(n), labels]
        return point[0] - np.log(abs(point[0])) + 5e-4 * point[1:] @ point[1:] - w @ own / w.mean()

    best = minimize(loss, np.r_[1, np.zeros(len(cuts) + 1)], jac="3-point", tol=1e-9).x
    expected = softmax(logits(best, codes(w)), axis=1)
    assert_close(model.predict_proba(X, C), expected, 1e-6)
    assert_close(model.decision_function(X, C), codes(w)[:, 1] if len(cuts) == 1 else codes(w))


@pytest.mark.parametrize(("kind", "tall_passes"), [("calibrated", 2), ("student", 1)])
def test_calibration_costs_a_pass_only_if_tall(tmp_path, xy, kind, tall_passes):
    X, y = xy
    x, reads = counted(tmp_path / "X", X, (20, 20))
    models.classifier(x, np.digitize(y, [2, 4]), probabilities=kind)
    assert len(reads) / x.nchunks == (1 if X.shape[1] > len(y) else tall_passes)


def test_a_rare_class_gets_its_true_chance_even_beside_a_wild_row():
    X, labels, chance = rare_class(5000)
    X[0], labels[0] = [0, 5000, 0], False
    given = models.classifier(X, labels).predict_proba(X[1:])[:, 1]
    assert given.mean() == pytest.approx(labels.mean(), rel=0.05)
    assert np.abs(given - chance[1:]).mean() < 0.2 * chance.mean()


def test_held_out_digits():
    X, labels = datasets.load_digits(return_X_y=True)
    model = models.classifier(X[::2], labels[::2])
    probabilities = model.predict_proba(X[1::2])
    assert log_loss(labels[1::2], probabilities) < 0.28
    accuracy = np.mean(model.predict(X[1::2]) == labels[1::2])
    assert probabilities.max(axis=1).mean() == pytest.approx(accuracy, abs=0.02)


def test_codes_that_separate_are_as_sure_as_their_number_allows():
    labels = np.arange(40) % 2
    wrong = models.classifier(labels[:, None], labels).predict_proba([[0.0]])[0, 1]
    assert 0.1 / 40 < wrong < 2 / 40


def test_no_signal_gives_the_shares_and_an_absent_class_almost_nothing(xy):
    X, y = xy
    labels = np.arange(len(y)) % 5 % 4
    model = models.classifier(X, labels, np.inf, weights=1.0 * (labels != 3))
    assert model.predict_proba(X[:1])[0] == pytest.approx([0.5, 0.25, 0.25, 0], abs=0.005)


def test_no_penalty_is_calibrated_as_the_limit_of_small_ones(xy):
    X, y = xy
    X = np.c_[X, np.arange(len(y)) == 0]  # so that, even if tall, a row has leverage 1
    exact, near = (models.classifier(X, y > 3, each).predict_proba(X) for each in (0, 1e-5))
    assert_close(exact, near, 1e-5)


def test_a_row_that_determines_a_covariate_is_not_left_out():
    X, y = simulate(60, 3)
    alone = 1.0 * (np.arange(60) == 0)
    expected = models.classifier(X[1:], y[1:] > 3, 0).predict_proba(X[1:])
    model = models.classifier(X, y > 3, 0, covariates=alone)
    assert_close(model.predict_proba(X[1:], alone[1:]), expected, 1e-6)


@pytest.mark.parametrize(("p", "penalty"), [(5, 50.0), (200, 50.0), (200, 1e-14)])
def test_the_randomized_route_is_calibrated_nearly_as_an_exact_one(p, penalty):
    X, y = simulate(150, p)
    labels = np.digitize(y, [2, 4])
    exact, near = (
        models.classifier(X[:100], labels[:100], penalty, method=method).predict_proba(X[100:])
        for method in ("gram", "randomized")
    )
    assert_close(near, exact, 0.03)


def test_many_rows_are_sampled_in_bounded_memory():
    X, labels, _ = rare_class(400_000)
    w = np.exp(X[:, 0])
    fit = models.classifier(X, labels, weights=w, probabilities="student", memory="16MB").fit
    thresholds.calibration_codes = 8000
    tracemalloc.start()
    codes, classes, weights = left_out_codes.left_out_codes(fit._posterior)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16e6
    assert list(np.bincount(classes)) == [2000, 2000]
    assert_close(np.bincount(classes, weights), np.bincount(labels, w))
    means = np.bincount(labels, w * fit.predict(X)) / np.bincount(labels, w)
    assert_close(
        np.bincount(classes, weights * codes[:, 1]) / np.bincount(classes, weights), means, 0.03
    )


def test_what_cannot_be_calibrated_says_so():
    X, y = simulate(6, 2)
    with pytest.raises(br.BigridgeError, match=r"probabilities='platt'.*'calibrated', 'student'"):
        models.classifier(X, y > 3, probabilities="platt")
    with pytest.warns(br.AccuracyWarning, match="overconfident"):
        models.classifier(X, y > 3, "generalized")


@pytest.mark.usefixtures("in_folder")
def test_probabilities_from_the_command_line(cli):
    X, labels, _ = rare_class(200)
    pd.DataFrame(X).add_prefix("x").assign(ill=labels * 1).to_csv("data.csv", index=False)
    command = ["classify", "data.csv", "--target", "ill", "-o", "model", "--overwrite"]
    for flags, kind in (([], "calibrated"), (["--probabilities", "student"], "student")):
        assert f"{kind} probabilities" in cli(*command, *flags).stdout
        table = pd.read_csv(io.StringIO(cli("predict", "model", "data.csv").stdout))
        expected = models.classifier(X, labels, probabilities=kind).predict_proba(X)
        assert_close(table[["p_0", "p_1"]], expected, 1e-6)
    assert "Leave one out" in cli(*command, *flags, "--logistic", fails=True).output


def clusters(n_classes, per_class, p, spread=0.4, seed=0):
    """Training rows and labels, then 2,000 new ones."""
    rng = np.random.default_rng(seed)
    centres, sets = spread * rng.normal(size=(n_classes, p)), []
    for labels in (
        np.arange(n_classes * per_class) % n_classes,
        rng.integers(n_classes, size=2000),
    ):
        sets += [centres[labels] + rng.normal(size=(len(labels), p)), labels]
    return sets


@pytest.mark.parametrize("probabilities", ["calibrated", "student"])
def test_the_predicted_class_is_the_most_probable(tmp_path, probabilities):
    rng = np.random.default_rng(0)
    labels = rng.choice(3, 2000, p=[0.6, 0.1, 0.3])
    X = rng.normal(size=(2000, 2)) + np.outer(labels, [4, 0])
    estimator = RidgeClassifier(probabilities=probabilities).fit(X, labels)
    for model in (estimator, reloaded(estimator.fit_, tmp_path)):
        assert np.array_equal(model.predict(X), model.predict_proba(X).argmax(axis=1))
    scores = estimator.decision_function(X)
    assert np.array_equal(estimator.predict(X), scores.argmax(axis=1))
    assert_close(scores, X @ estimator.coef_.T + estimator.intercept_)
    assert probabilities == "student" or estimator.score(X, labels) > 0.9  # the middle one too


@pytest.mark.parametrize("shape", [(6, 20, 15), (6, 8, 90)], ids=["tall", "wide"])
def test_one_penalty_has_the_best_joint_evidence_or_score(shape):
    X, labels, *_ = clusters(*shape)
    codes = 2.0 * np.eye(6)[labels] - 1

    def deviance(log_penalty):
        """The classes share σ² too."""
        fits = [DenseFit(X, y, np.exp(log_penalty)) for y in codes.T]
        m, noise = fits[0].m, np.mean([fit.sigma2 for fit in fits])
        return m * np.log(noise / fits[0].sigma2) - 2 * fits[0].log_evidence

    best = np.exp(minimize_scalar(deviance, bounds=(-3, 9), options={"xatol": 1e-8}).x)
    assert_close(models.classifier(X, labels).fit.penalty, np.full(6, best), 1e-5)
    near = models.classifier(X, labels, method="randomized").fit.penalty
    assert_close(near, np.full(6, best), 0.02)
    assert np.ptp(near) < 1e-9 * best
    grid = np.geomspace(1, 1e4, 30)
    peer = linear_model.RidgeClassifierCV(grid).fit(X, labels)
    by_loo = models.classifier(X, labels, "loo", grid=grid, standardize=False)
    assert_close(by_loo.fit.penalty, np.full(6, peer.alpha_))
    for rule in ("gcv", "em", "kfold", "power"):
        assert np.ptp(models.classifier(X, labels, rule).fit.penalty) == 0


def test_five_rows_a_class_do_as_well_as_in_scikit_learn():
    X, labels, X_new, new = clusters(60, 5, 200, seed=3)
    peer = linear_model.RidgeClassifierCV(np.logspace(0, 4, 9)).fit(X, labels)
    accuracy = np.mean(models.classifier(X, labels).predict(X_new) == new)
    assert accuracy > peer.score(X_new, new) - 0.02
