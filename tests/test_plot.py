"""Pictures show the numbers of the fit."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import assert_close
from samples import simulate

import bigridge as br


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["bayes", "generalized", "kfold", "aic", 0])
def test_every_panel_renders(tmp_path, shape, rule):
    X, Y = simulate(*shape, q=2)
    frame = pd.DataFrame(X).add_prefix(r"$\not_math$")
    figure = br.plot.overview(br.fit(frame, Y, rule), response="y1", figure=Figure())
    figure.savefig(tmp_path / "fit.png", dpi=30)
    assert sum(bool(ax.get_title()) for ax in figure.axes) == 5 + (rule == "bayes")


def test_the_criterion_peaks_at_the_mark(xy):
    fit = br.fit(*xy)
    curve, mark = br.plot.criterion(fit, ax=Figure().subplots()).lines
    assert mark.get_xdata()[0] == fit.penalty
    assert curve.get_xdata()[np.argmax(curve.get_ydata())] == pytest.approx(fit.penalty, rel=0.05)


def test_observed_against_predicted(xy):
    X, y = xy
    fit = br.fit(X, y)
    for data, predicted in (((), y - fit.diagnostics().loo_residual), ((X, y), fit.predict(X))):
        points = br.plot.observed(fit, *data, ax=Figure().subplots()).collections[0].get_offsets()
        assert_close(points, np.c_[predicted, y])


def test_many_coefficients_make_a_small_picture_that_keeps_the_extremes():
    X, y = simulate(12, 100_000)
    fit = br.fit(X, y, 1e4)
    envelope = (
        br.plot.coefficients(fit, ax=Figure().subplots()).collections[0].get_paths()[0].vertices
    )
    assert len(envelope) < 3000
    assert_close(envelope[:, 1].max(), (fit.coef_interval().upper * X.std(0)).max())
