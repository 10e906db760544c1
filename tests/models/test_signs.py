"""Sign-constrained ridge against a bounded solver."""

import numpy as np
import pytest
from fitted import reloaded, standardised
from oracle import assert_close
from samples import simulate
from scipy.optimize import lsq_linear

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
