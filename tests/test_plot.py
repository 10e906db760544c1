"""Pictures show the numbers of the fit."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from oracle import DenseFit, assert_close
from samples import simulate
from scipy import stats

import bigridge as br

PRIOR = {"noise_df": 5, "noise_scale": 0.7, "coef_df": 4, "coef_scale": 0.05}


def drawn(picture, fit, *arguments, **options):
    return picture(fit, *arguments, ax=Figure().subplots(), **options)


def standardised(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def planted(n, p, columns):
    """Only these columns have an effect."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    return X, X[:, columns].sum(axis=1) + rng.normal(size=n)


def brute_force_density(X, y):
    """A grid of log λ and its density: the normal likelihood times both priors, summed over σ²."""
    contrasts = np.linalg.svd(np.ones((len(y), 1)))[0][:, 1:]
    Z, y = contrasts.T @ standardised(X), contrasts.T @ y
    noise, coef = (
        stats.invgamma(
            PRIOR[f"{name}_df"] / 2, scale=PRIOR[f"{name}_df"] * PRIOR[f"{name}_scale"] / 2
        )
        for name in ("noise", "coef")
    )
    logs, sigma2, heights = np.linspace(-8, 10, 1801), np.geomspace(1e-3, 1e3, 400), []
    for penalty in np.exp(logs):
        V = np.eye(len(y)) + Z @ Z.T / penalty
        log_det = np.linalg.slogdet(V)[1] + len(y) * np.log(sigma2)
        heights.append(-(log_det + y @ np.linalg.solve(V, y) / sigma2) / 2)
    tau2 = sigma2 / np.exp(logs)[:, None]
    heights += noise.logpdf(sigma2) + coef.logpdf(tau2) + np.log(sigma2 * tau2)
    density = np.exp(heights - heights.max()).sum(axis=1)
    return logs, density / np.trapezoid(density, logs)


def assert_legible(figure):
    """No label covers another, and legends and names stay inside their axes."""
    figure.draw_without_rendering()
    for ax in figure.axes:
        low, high = ax.get_xlim()
        ticks = [each for each in ax.get_xticklabels(which="both") if each.get_text()]
        texts = [each for each in ticks if low <= each.get_position()[0] <= high]
        boxes = [Text.get_window_extent(each) for each in ax.texts]
        boxes += [ax.get_legend().get_window_extent()] if ax.get_legend() else []
        assert all(ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max) for box in boxes)
        boxes += [each.get_window_extent() for each in texts]
        assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["bayes", "generalized", "kfold", "aic", 0])
def test_every_panel_renders(tmp_path, shape, rule):
    X, Y = simulate(*shape, q=2)
    frame = pd.DataFrame(X).add_prefix(r"$\not_math$")
    figure = br.plot.overview(br.fit(frame, Y, rule), response="y1", figure=Figure())
    figure.savefig(tmp_path / "fit.png", dpi=30)
    assert sum(bool(ax.get_title()) for ax in figure.axes) == 5 + (rule == "bayes")


@pytest.mark.slow
def test_riboflavin_is_legible(real):
    assert_legible(
        br.plot.overview(br.fit(*real("riboflavin"), "bayes", noise_df=5), figure=Figure())
    )


@pytest.mark.parametrize("p", [6, 40, 501])
def test_long_names_are_legible_in_a_narrow_panel(p):
    X, y = planted(520, p, [0, 1, 2, p - 2, p - 1])
    figure = Figure((5, 4), layout="constrained")
    fit = br.fit(pd.DataFrame(X).add_prefix("systolic_pressure_at_visit_"), y, 50.0)
    br.plot.coefficients(fit, ax=figure.subplots())
    assert_legible(figure)


@pytest.mark.parametrize("coef_df", [0.5, 10, 300, 30_000])
def test_posteriors_of_any_width_have_legible_ticks(coef_df):
    prior = PRIOR | {"coef_df": coef_df, "noise_df": coef_df}
    figure = Figure((4.5, 4), layout="constrained")
    ax = br.plot.penalty_posterior(
        br.fit(*simulate(20, 40), "bayes", **prior), ax=figure.subplots()
    )
    assert_legible(figure)
    assert sum(ax.get_xlim()[0] < tick < ax.get_xlim()[1] for tick in ax.get_xticks()) >= 2


@pytest.mark.parametrize(("n", "p"), [(30, 5), (15, 40)])
def test_the_penalty_density_equals_brute_force(n, p):
    X, y = planted(n, p, [0, 1])
    fit, (logs, density) = br.fit(X, y, "bayes", **PRIOR), brute_force_density(X, y)
    curve = fit.penalty_density()
    penalty = curve["penalty"].to_numpy()
    expected = np.interp(np.log(penalty), logs, density)
    assert_close(curve["density_of_log"], expected, 1e-4)  # the error of interpolating
    assert_close(curve["u"], penalty / (1 + penalty))
    assert_close(curve["density_of_u"] * curve["u"] * (1 - curve["u"]), expected, 1e-4)

    ax = drawn(br.plot.penalty_posterior, fit)
    at, height = ax.lines[0].get_data()
    assert_close(height, np.interp(np.log(at), logs, density), 1e-4)
    below = (np.cumsum(density) - density / 2) / density.sum()
    shaded = np.log(ax.collections[0].get_paths()[0].vertices[:, 0])
    assert np.interp([shaded.min(), shaded.max()], logs, below) == pytest.approx(
        [0.025, 0.975], abs=1e-3
    )


def test_the_evidence_curve_equals_dense_solves(xy):
    penalties, values = drawn(br.plot.criterion, br.fit(*xy)).lines[0].get_xydata()[::40].T
    assert_close(values, [DenseFit(*xy, penalty).log_evidence for penalty in penalties])


def test_the_trace_equals_dense_solves(xy):
    X, Y = xy[0], np.c_[xy[1][::-1], xy[1]]
    ax = drawn(br.plot.trace, br.fit(X, Y, 3.0), response=1)
    *paths, mark = ax.lines
    largest = np.argsort(-np.abs(DenseFit(*xy, 3.0).solution[1:]))[:60]
    for at in (0, 25, 49):
        expected = DenseFit(*xy, paths[0].get_xdata()[at]).solution[1:]
        assert_close([path.get_ydata()[at] for path in paths], expected[largest])
    assert [text.get_text() for text in ax.get_legend().texts] == [f"x{j}" for j in largest[:5]]
    assert mark.get_xdata()[0] == 3


@pytest.mark.parametrize(("rule", "options"), [("mml", {}), ("pcr", {"components": 7})])
def test_the_trace_is_scaled_to_the_fit_and_not_to_least_squares(rule, options):
    X, y = planted(100, 8, [0, 2])
    X[:, 1] = X[:, 0] + 0.01 * X[:, 1]
    y += 30 * (X[:, 1] - X[:, 0])
    fit = br.fit(X, y, rule, **options)
    coef, (bottom, top) = fit.coef * X.std(axis=0), drawn(br.plot.trace, fit).get_ylim()
    assert np.abs(DenseFit(X, y, 1e-9).solution).max() > 10 * np.abs(coef).max()
    assert bottom < coef.min() < coef.max() < top
    assert np.abs(coef).max() > (top - bottom) / 6


def test_the_spectrum_equals_the_singular_values(xy):
    X, y = xy
    values = np.linalg.svd(standardised(X), compute_uv=False)[: len(y) - 1] ** 2
    ax, kept = drawn(br.plot.spectrum, br.fit(X, y, 3.0)).figure.axes
    assert_close(ax.lines[0].get_ydata(), values)
    assert_close(kept.lines[0].get_ydata(), values / (values + 3))


def test_coefficients_equal_a_dense_solve_and_the_clear_ones_are_named():
    X, y = planted(300, 70, [10, 11, 12, 69])
    dense = DenseFit(X, y, 20.0)
    coef, margin = dense.solution[1:], dense.half_width(0.999) * dense.coef_se * dense.scale
    ax = drawn(br.plot.coefficients, br.fit(X, y, 20.0), 0.999)
    bars, points = ax.collections
    assert_close(points.get_offsets(), np.c_[np.arange(70), coef])
    assert_close(np.array(bars.get_segments())[..., 1], np.c_[coef - margin, coef + margin])
    clear = np.flatnonzero(np.abs(coef) > margin)
    assert {10, 11, 12, 69} <= set(clear)
    assert [text.get_text() for text in ax.texts] == [f"x{column}" for column in clear]
    assert_close([text.xy for text in ax.texts], np.c_[clear, coef[clear]])


def test_the_envelope_reaches_the_last_column():
    X, y = planted(30, 1500, [1499])
    coef = DenseFit(X, y, 1e3).solution[1:]
    estimates = drawn(br.plot.coefficients, br.fit(X, y, 1e3)).collections[1].get_paths()[0]
    assert estimates.contains_point((1499, coef[-3:].mean()))
    assert_close(estimates.get_extents().intervaly, [coef.min(), coef.max()])


def test_no_signal_is_not_magnified_into_a_pattern():
    X, y = planted(40, 3, [])
    y -= standardised(X) @ np.linalg.lstsq(standardised(X), y)[0] * 0.9
    fit = br.fit(X, y)
    assert fit.status == "no signal"
    ax = drawn(br.plot.observed, fit)
    predicted = ax.collections[0].get_offsets()[:, 0]
    assert_close(predicted, (y.sum() - y) / 39, 1e-6)
    assert np.ptp(predicted) < np.ptp(ax.get_xlim()) / 30
    ax = drawn(br.plot.coefficients, fit)
    assert not any((*ax.lines[0].get_ydata(), *ax.collections, *ax.texts))


def test_the_criterion_peaks_at_the_mark(xy):
    fit = br.fit(*xy)
    curve, mark = br.plot.criterion(fit, ax=Figure().subplots()).lines
    assert mark.get_xdata()[0] == fit.penalty
    assert curve.get_xdata()[np.argmax(curve.get_ydata())] == pytest.approx(fit.penalty, rel=0.05)


def test_observed_against_predicted(xy):
    X, y = xy
    fit = br.fit(X, y)
    dense = DenseFit(X, y, fit.penalty)
    left_out = []
    for row, others in enumerate(~np.eye(len(y), dtype=bool)):
        design = dense.design[others]
        solution = np.linalg.solve(design.T @ design + dense.prior, design.T @ y[others])
        left_out.append(dense.design[row] @ solution)
    for data, predicted in (((), left_out), ((X, y), dense.predict(X))):
        points = drawn(br.plot.observed, fit, *data).collections[0].get_offsets()
        assert_close(points, np.c_[predicted, y])


def test_many_coefficients_make_a_small_picture_that_keeps_the_extremes():
    X, y = simulate(12, 100_000)
    fit = br.fit(X, y, 1e4)
    envelope = (
        br.plot.coefficients(fit, ax=Figure().subplots()).collections[0].get_paths()[0].vertices
    )
    assert len(envelope) < 3000
    assert_close(envelope[:, 1].max(), (fit.coef_interval().upper * X.std(0)).max())
