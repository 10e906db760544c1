"""The grades and the thresholds in the table of coefficients."""

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close
from samples import drawn
from scipy import stats
from scipy.optimize import brentq

import bigridge as br


def test_grades_are_kass_and_rafterys():
    table = br.fit(*drawn(2000, 600, 0.6)[:2]).table()
    edges = {"none": -np.inf, "weak": 0, "positive": 2, "strong": 6, "very strong": 10}
    for below, (grade, edge) in zip(edges, list(edges.items())[1:], strict=False):
        # Values lie close on both sides, so an edge cannot move unnoticed.
        assert edge - 0.25 < table.two_log_bf[table.evidence == below].max() <= edge
        assert edge < table.two_log_bf[table.evidence == grade].min() < edge + 0.25


@pytest.mark.parametrize("c", [None, 1.5, 10])
def test_hdbrr_selects_where_the_slab_is_likelier_than_the_prior(c):
    rng = np.random.default_rng(0)
    X, beta = rng.normal(0, 3, (1500, 400)), np.r_[np.linspace(0.1, 1.1, 100), np.zeros(300)]
    fit = br.fit(X, X @ beta + rng.normal(size=1500), "bayes")
    table = fit.table() if c is None else fit.table(hdbrr_c=c)
    sd = np.sqrt(fit.hyperparameters().loc["coef_variance", "mean"])
    sizes = np.abs(fit.coef) * X.std(axis=0) / sd
    crossing = brentq(lambda t: stats.norm.pdf(t) - stats.norm.pdf(t, scale=c or 100), 0.1, 10)
    assert crossing * 0.97 < sizes[~table.hdbrr_selected].max() < crossing
    assert crossing < sizes[table.hdbrr_selected].min() < crossing * 1.03
    assert_close(table.hdbrr_score, 1 - stats.norm.pdf(sizes) / stats.norm.pdf(0))


def test_hdbrrs_c_has_a_flag(tmp_path, cli):
    fit = br.fit(*drawn(200, 30, 0.9)[:2], "bayes")
    fit.save(tmp_path / "fit")
    cli("show", tmp_path / "fit", "--table", tmp_path / "table.csv", "--hdbrr-c", 2)
    selected = pd.read_csv(tmp_path / "table.csv").hdbrr_selected
    assert list(selected) == list(fit.table(hdbrr_c=2).hdbrr_selected)
    assert selected.sum() > fit.table().hdbrr_selected.sum()
    assert "no --table" in cli("show", tmp_path / "fit", "--hdbrr-c", 2, fails=True).output
    with pytest.raises(br.BigridgeError, match="hdbrr_c=1 is out of range"):
        fit.table(hdbrr_c=1)
