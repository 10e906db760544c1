"""Every Gaussian model, on every solver and both sides, against the dense solve."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import DenseModel, assert_close, error_factor
from samples import drawn

import bigridge as br
from bigridge import models
from bigridge.solvers.cholesky.solver import CholeskySolver
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.krylov.solver import KrylovSolver
from bigridge.solvers.limits import Need
from bigridge.thresholds import thresholds

SIDES = {"tall": (90, 24), "wide": (60, 130)}
SOLVERS = {
    "eigen": (EigenSolver, {"method": "gram"}),
    "tsqr": (EigenSolver, {"method": "tsqr"}),
    "cholesky": (CholeskySolver, {"method": "gram"}),
    "krylov": (KrylovSolver, {"method": "randomized", "tolerance": 1e-10}),
}
MODELS = ("ridge", "factors", "matrix", "fused", "target", "grouped")
PENALTY = 15.0
# Grouped ridge makes an eigensolve for each response. Its probes have tests of their own.
CASES = [(m, s) for m in MODELS for s in SOLVERS if m != "grouped" or s == "eigen"]

NEEDS = {
    Need.EIGENVALUES: [lambda fit, X, C: fit.summary.eigenvalues],
    Need.RULE: [lambda fit, X, C: fit.summary.fit("loo"), lambda fit, X, C: fit.summary.fit(0)],
    Need.MODEL: [lambda fit, X, C: models.sign_constrained(fit.summary)],
    Need.EVERY_ROW: [lambda fit, X, C: fit.diagnostics()],
    Need.EVERY_COLUMN: [lambda fit, X, C: fit.sampling_error()],
    Need.DRAWS: [lambda fit, X, C: fit.draw(2)],
    Need.MERGING: [lambda fit, X, C: fit.summary.update(X[::-1], X[:, 0], covariates=C)],
}


class Case:
    """One model's fit by one solver, with weights, covariates and a missing response."""

    def __init__(self, model, solver, side, penalty=PENALTY):
        rng, (n, p) = np.random.default_rng(1), SIDES[side]
        X, y, _ = drawn(n, p, heritability=0.8)
        X = X * rng.uniform(0.5, 3, p) + rng.normal(size=p)
        C, w = rng.normal(2, 1, (n, 2)), rng.uniform(0.5, 2, n)
        y = y + C @ [1.0, -0.5]
        y[4] = np.nan
        self.X, self.C, self.solver = X, C, solver
        self.training = {"X": X, "y": y, "covariates": C, "weights": w}
        self.new = rng.normal(size=(5, p)), rng.normal(size=(5, 2))
        if solver == "cholesky":
            thresholds.large_order = 10
        options = {"covariates": C, "weights": w, **SOLVERS[solver][1]}
        matrix, target = np.eye(p), np.zeros(p)
        if model == "ridge":
            self.fit = br.fit(X, y, penalty, **options)
        elif model == "grouped":
            groups = np.arange(p) % 2
            self.fit = models.grouped_ridge(X, y, groups=groups, **options)
            matrix, penalty = np.diag(self.fit.penalty[groups]), 1.0
        else:
            if model == "fused":
                matrix = models.fused_penalty(p).toarray()
                options["penalty_matrix"] = "fused"
            elif model == "matrix":
                root = np.eye(p) + rng.normal(size=(p, p)) / (4 * np.sqrt(p))
                options["penalty_matrix"] = matrix = root @ root.T
            else:
                options["penalty_factor"] = np.append(0, rng.uniform(0.5, 2, p - 1))
                matrix = np.diag(options["penalty_factor"])
            if model == "target":
                options["target"] = target = rng.normal(size=p) / 10
            self.fit = models.generalized_ridge(X, y, penalty, **options)
        if not isinstance(penalty, str):
            self.dense = DenseModel(X, y, C, w, penalty * matrix, target)
            if (factor := error_factor(self.fit)) != 1:
                self.dense.average_errors(DenseModel(X, y, C, w, factor * penalty * matrix, target))


@pytest.fixture(params=CASES, ids="-".join)
def names(request):
    return request.param


@pytest.fixture(params=SIDES)
def case(request, names):
    return Case(*names, request.param)


def test_what_needs_only_solves_equals_the_dense_solve(case):
    fit, dense, new = case.fit, case.dense, case.new
    assert type(fit._posterior.solutions()[0].solver) is SOLVERS[case.solver][0]
    tolerance = 1e-5 if case.solver == "krylov" else 1e-7  # its solves stop at 1e-6
    scalars = ("sigma2", "edf", "r2", "intercept", "intercept_se", "rank", "n_rows", "n_columns")
    for name in (*scalars, "coef", "covariate_coef", "covariate_se"):
        assert_close(getattr(fit, name), getattr(dense, name), tolerance, name)
    some = [0, 3, 7]
    assert_close(fit.coef_se_of(some), dense.coef_se[some], tolerance)
    assert_close(fit.coef_covariance(some), dense.coef_covariance[np.ix_(some, some)], tolerance)
    means, covariance = dense.predict(*new)
    errors = np.sqrt(covariance.diagonal())
    assert_close(fit.predict(*new), means, tolerance)
    assert_close(fit.predict_covariance(*new), covariance, tolerance)
    assert_close(fit.predict_se(*new), errors, tolerance)
    assert_close(
        fit.predict_interval(new[0], 0.9, new[1]), dense.interval(means, errors, 0.9), tolerance
    )
    genetic = fit.genetic_values(new[0])
    assert_close(genetic[["genetic_value", "se"]].T, dense.genetic(new[0]), tolerance)
    assert_close(fit.influence(6), dense.coef - dense.without(6).coef, tolerance)
    assert not fit.influence(4).any()


def test_what_needs_every_row_or_column_equals_the_dense_solve(case):
    fit, dense = case.fit, case.dense
    if case.solver == "krylov":
        with warnings.catch_warnings(action="ignore", category=br.AccuracyWarning):  # by probes
            assert np.median(np.abs(fit.coef_se / dense.coef_se - 1)) < 0.1
        return
    table, interval = fit.table(0.9), dense.interval(dense.coef, dense.coef_se, 0.9)
    assert_close(fit.coef_se, dense.coef_se, 1e-7)
    assert_close(fit.coef_interval(0.9), interval, 1e-7)
    assert_close(
        table[["coef", "se", "lower", "upper"]].T, [dense.coef, dense.coef_se, *interval], 1e-7
    )
    rows = fit.diagnostics().dropna()
    assert_close(rows[["fitted", "leverage", "loo_residual"]].T, dense.diagnostics(), 1e-6)
    assert_close(fit.estimates().loc["intercept"], [dense.intercept, dense.intercept_se], 1e-7)
    assert_close(fit.sampling_error().variance, dense.sampling_variance, 1e-6)
    draws, is_averaged = fit.draw(4000, seed=0), dense.averaged is not dense
    for name in ("coef", "intercept", "covariate_coef"):
        drawn_values, errors = (
            getattr(draws, name),
            getattr(dense, f"{name.removesuffix('_coef')}_se"),
        )
        deviations = drawn_values - getattr(dense, name)
        assert is_averaged or np.abs(deviations.mean(axis=0) / errors).max() < 0.08
        spread = errors * np.sqrt(dense.dof / (dense.dof - 2))
        assert np.abs(np.sqrt((deviations**2).mean(axis=0)) / spread - 1).max() < (
            0.15
            if is_averaged
            else 0.06  # then they are from the mixture that the errors stand for
        )


@pytest.mark.parametrize("way", ["file", "pickle"])
def test_it_answers_alike_once_saved(case, way, tmp_path):
    with warnings.catch_warnings(action="ignore", category=br.AccuracyWarning):
        if way == "file":
            case.fit.save(tmp_path / "fit")
        again = br.load(tmp_path / "fit") if way == "file" else pickle.loads(pickle.dumps(case.fit))
    assert type(again) is type(case.fit)
    for name in ("penalty", "sigma2", "r2", "rank", "coef", "intercept", "covariate_coef"):
        assert_close(getattr(again, name), getattr(case.fit, name), 1e-12, name)
    assert_close(again.predict(*case.new), case.fit.predict(*case.new), 1e-12)
    assert repr(again) == repr(case.fit)


QUESTIONS = {
    "errors": lambda fit, new: fit.coef_se_of([0, 3]),
    "covariance": lambda fit, new: fit.coef_covariance([0, 3]),
    "intercept": lambda fit, new: fit.intercept_se,
    "interval": lambda fit, new: fit.predict_interval(new[0], 0.9, new[1]),
    "genetic": lambda fit, new: fit.genetic_values(new[0]).fillna(0),
    "influence": lambda fit, new: fit.influence(6),
    "refit": lambda fit, new: fit.summary.fit(7.0).coef,
}
OF_THE_SPECTRUM = {
    "table": lambda fit, new: fit.table().select_dtypes(float).fillna(0),
    "diagnostics": lambda fit, new: fit.diagnostics().fillna(0),
    "estimates": lambda fit, new: fit.estimates().fillna(0),
    "sampling": lambda fit, new: fit.sampling_error().variance,
    "components": lambda fit, new: fit.component_penalties,
    "draws": lambda fit, new: fit.draw(3, seed=0).sigma2,
}


def test_whichever_question_comes_first_reads_the_rows_again(case, tmp_path):
    questions = QUESTIONS | ({} if case.solver == "krylov" else OF_THE_SPECTRUM)
    with warnings.catch_warnings(action="ignore", category=br.AccuracyWarning):
        case.fit.save(tmp_path / "fit")
        case.fit.save(tmp_path / "whole", keep_rows=True)
        for name, ask in questions.items():
            expected = ask(case.fit, case.new)
            for again in (br.load(tmp_path / "fit", **case.training), br.load(tmp_path / "whole")):
                assert_close(ask(again, case.new), expected, 1e-6, name)


def test_rows_that_are_paired_otherwise_are_not_the_training_data(names, tmp_path):
    case = Case(*names, "wide")
    with warnings.catch_warnings(action="ignore", category=br.AccuracyWarning):
        case.fit.save(tmp_path / "fit")
    edited = case.X.copy()
    edited[9, 5] += 1e-3
    for other in (case.X[::-1], edited):
        with pytest.raises(br.BigridgeError, match="training data has changed"):
            br.load(tmp_path / "fit", **case.training | {"X": other}).predict_se(*case.new)


def test_genetic_values_outlive_the_training_data(case, tmp_path):
    with warnings.catch_warnings(action="ignore", category=br.AccuracyWarning):
        case.fit.save(tmp_path / "fit")
    expected, fit = case.fit.genetic_values(case.new[0], 0.9), br.load(tmp_path / "fit")
    if case.X.shape[0] > case.X.shape[1] and case.solver != "krylov":
        assert_close(fit.genetic_values(case.new[0], 0.9).fillna(0), expected.fillna(0))
        return
    with pytest.warns(br.DataWarning, match="no errors.* needs the training X"):
        values = fit.genetic_values(case.new[0], 0.9)
    known = ["genetic_value", "call_rate"]
    assert_close(values[known], expected[known])
    assert list(values) == list(expected)
    assert values.drop(columns=known).isna().all(axis=None)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("model", MODELS)
def test_every_model_has_the_same_pictures_and_reports(model, side, cli, tmp_path):
    fit = Case(model, "eigen", side, "mml").fit
    public = {name for name in dir(br.Fit) if not name.startswith("_")}
    assert all(hasattr(fit, name) for name in public)
    assert len(br.plot.overview(fit, figure=Figure()).axes) >= 5
    fit.save(tmp_path / "fit", keep_rows=True)
    report = json.loads(
        cli("show", tmp_path / "fit", "--json", "--table", tmp_path / "t.csv").stdout
    )
    for name in ("sigma2", "edf", "r2", "rank", "n_columns", "intercept"):
        assert report[name] == pytest.approx(getattr(fit, name))


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("has_signal", [True, False])
def test_groups_with_no_signal_leave_every_answer_whole(side, has_signal):
    X = drawn(*SIDES[side], heritability=0.5)[0]
    groups, components = np.arange(X.shape[1]) // 4 > 0, np.linalg.svd(X - X.mean(axis=0))[0]
    y = components[:, min(len(X) - 2, X.shape[1])] + has_signal * X[:, :4].sum(axis=1) / 4
    fit = models.grouped_ridge(X, np.column_stack([y, y + 1]), groups=groups)
    assert np.isinf(fit.penalty[0]).tolist() == [not has_signal, True]
    dropped = fit.table().loc["y1"].query("group")
    assert not dropped["coef"].any()
    assert (dropped["upper"] > 0).all()
    assert_close(fit.diagnostics()["y1_fitted"], fit.predict(X)[:, 1])
    assert br.plot.overview(fit, response=1, figure=Figure()).axes


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("model", ["factors", "matrix", "fused"])
def test_a_mixture_over_the_penalty_is_carried_to_the_given_columns(model, side):
    fit = Case(model, "eigen", side, "bayes").fit
    draws = fit.draw(20_000, seed=0).coef
    expected, found = np.quantile(draws, [0.1, 0.9], axis=0), np.array(fit.coef_interval(0.8))
    assert np.abs((found - expected) / fit.coef_se).max() < 0.06
    assert_close(fit.table(0.8)[["lower", "upper"]].T, found)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("model", ["factors", "matrix", "fused", "target"])
def test_the_fitted_coefficients_are_the_default_truth(model, side):
    fit = Case(model, "eigen", side).fit
    assert fit.sampling_error(fit.coef).squared_bias == pytest.approx(
        fit.sampling_error().squared_bias
    )


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("need", Need)
def test_only_the_krylov_solver_refuses_and_only_what_is_listed(need, side):
    assert need.value in " ".join(
        (Path(__file__).parents[1] / "docs/accuracy.md").read_text().split()
    )
    for solver in SOLVERS:
        for ask in NEEDS[need]:
            case = Case("ridge", solver, side)
            if solver != "krylov":
                assert ask(case.fit, case.X, case.C) is not None
                continue
            with pytest.raises(br.BigridgeError, match="needs the full spectrum") as refusal:
                ask(case.fit, case.X, case.C)
            assert ('"mml"' in str(refusal.value)) == (need is Need.RULE)


@pytest.mark.parametrize("kind", ["lasso", "logistic", "classifier"])
def test_other_models_refuse_by_name_what_they_lack(kind):
    X, y, _ = drawn(80, 5, heritability=0.8)
    if kind == "lasso":
        model = models.lasso(br.summarize(X, y))
    else:
        model = getattr(models, kind)(X, y > np.median(y))
    assert (model.n_rows, model.n_columns, model.rank, model.method) == (80, 5, 5, "gram")
    assert not hasattr(model, "draw")
    with pytest.raises(br.BigridgeError, match="has no predict_interval"):
        model.predict_interval(X)
    with pytest.raises(AttributeError, match="no attribute 'nothing'"):
        _ = model.nothing
    if kind == "classifier":
        assert br.plot.overview(model, figure=Figure()).axes
    else:
        with pytest.raises(br.BigridgeError, match=f"{type(model).__name__} has no posterior"):
            br.plot.overview(model, figure=Figure())


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("model", ["factors", "fused", "target"])
def test_the_summary_of_a_generalised_fit_gives_generalised_fits(model, side, cli, tmp_path):
    summary, case = Case(model, "eigen", side, 1.0).fit.summary, Case(model, "eigen", side)
    assert_close(summary.fit(PENALTY).predict(*case.new), case.dense.predict(*case.new)[0])
    assert_close(summary.path([3.0, PENALTY]).coef[1], case.dense.coef)
    assert summary.compare([PENALTY])["sigma2"].item() == pytest.approx(case.dense.sigma2)
    case.fit.save(tmp_path / "fit")
    assert "no summary of ordinary" in cli("fit", tmp_path / "fit", fails=True).output
    for refused in (summary.update, summary.save, lambda _: models.lasso(summary)):
        with pytest.raises(br.BigridgeError, match="columns are transformed"):
            refused(tmp_path / "other")


@pytest.mark.parametrize(
    "command", ["generalized --penalty-matrix fused", "grouped --groups g.txt"]
)
def test_the_commands_of_gaussian_models_have_the_outputs_of_fit(command, cli, in_folder):
    X, y, _ = drawn(60, 6, heritability=0.8)
    np.save("X.npy", X)
    np.save("y.npy", y)
    Path("g.txt").write_text("a\na\na\nb\nb\nb\n")
    outputs = "--diagnostics d.csv --estimates e.csv --plot p.png --out fit"
    cli(*f"{command} X.npy y.npy {outputs}".split())
    assert_close(pd.read_csv("d.csv")["fitted"], br.load("fit").predict(X))
    estimates = pd.read_csv("e.csv", index_col="name")
    assert estimates.loc["intercept", "se"] == pytest.approx(br.load("fit").intercept_se)
    assert Path("p.png").stat().st_size > 10_000


@pytest.mark.parametrize("side", SIDES)
def test_one_group_has_the_estimates_of_ordinary_ridge(side):
    X, y, _ = drawn(*SIDES[side], heritability=0.5, seed=3)
    ordinary, grouped = br.fit(X, y), models.grouped_ridge(X, y, groups=[0] * X.shape[1])
    assert ordinary.status == "interior"
    assert_close(grouped.estimates().fillna(0), ordinary.estimates().fillna(0), 1e-6)
    assert_close(grouped.association(), ordinary.association(), 1e-6)
    assert_close(grouped.heritability_interval(), ordinary.heritability_interval(), 1e-6)


@pytest.mark.parametrize("side", SIDES)
def test_a_generalised_test_of_association_is_by_generalised_least_squares(side):
    case = Case("target", "eigen", side)
    X, y, covariates, weights, precision, target = case.dense.given
    table = case.fit.association()
    assert table.iloc[0].drop("n").isna().all()  # it is not penalised, and so is a covariate
    for column in (1, 5):
        free = np.diag(np.where(np.arange(len(target)) == column, 0, precision.diagonal()))
        unshrunk = DenseModel(X, y, covariates, weights, free, target)
        assert table["effect"].iloc[column] == pytest.approx(unshrunk.coef[column])
