"""Sign-constrained ridge against a bounded solver."""

import numpy as np
import pytest
from fitted import reloaded, standardised
from oracle import assert_close
from samples import simulate
from scipy.optimize import lsq_linear, nnls

import bigridge as br
from bigridge import models


@pytest.mark.parametrize("shape", [(90, 12), (30, 70), (30, 510)])
def test_sign_constraints(tmp_path, shape):
    X, y = simulate(*shape)
    signs, p = np.resize([1, -1, 0], shape[1]), shape[1]
    fit = reloaded(models.sign_constrained(br.summarize(X, y), signs, 4.0), tmp_path)
    bounds = np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)
    peer = lsq_linear(
        np.vstack([standardised(X), 2 * np.eye(p)]),
        np.r_[y - y.mean(), np.zeros(p)],
        bounds,
        tol=1e-14,
    )
    assert_close(fit.coef * X.std(0), peer.x, 1e-5)
    assert fit.details["converged"]


def test_many_columns_without_a_penalty():
    X, y = simulate(600, 505)
    fit = models.sign_constrained(br.summarize(X, y), 1, 0)
    assert_close(fit.coef * X.std(0), nnls(standardised(X), y - y.mean())[0], 1e-5)


def test_a_solver_that_stops_short_warns():
    with pytest.warns(br.AccuracyWarning, match="did not converge at penalty 1e-06"):
        fit = models.sign_constrained(br.summarize(*simulate(30, 510)), 1, 1e-6)
    assert not fit.details["converged"]
