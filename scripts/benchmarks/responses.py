"""10,000 responses on 2,000 x 3,000, from arrays in memory to penalties and coefficients."""

from functools import partial

import numpy as np
from of_tests import generators
from scipy.optimize import minimize_scalar

from benchmarks.cases import difference

N, P, Q = 2_000, 3_000, 10_000
PENALTIES = np.logspace(0, 7, 15)
CHECKED = slice(0, Q, Q // 20)  # the responses whose coefficients are sent back


def simulate():
    """Heritabilities from 0.05 to 0.9."""
    rng = np.random.default_rng(0)
    X, shares = (
        generators.profiles(slice(0, N), slice(0, P)).astype(float),
        rng.uniform(0.05, 0.9, Q),
    )
    Y = (X - X.mean(axis=0)) @ (rng.standard_normal((P, Q)) * np.sqrt(shares / P))
    Y += rng.standard_normal((N, Q)) * np.sqrt(1 - shares)
    return X, Y


def ours(rule, options, clock):
    from bigridge import fit

    X, Y = simulate()
    with clock.running():
        result = fit(X, Y, rule, **options)
        penalties, coef = result.penalty, result.coef
    return penalties, coef[CHECKED]


def ridge_cv(clock):
    from sklearn.linear_model import RidgeCV
    from sklearn.preprocessing import StandardScaler

    X, Y = simulate()
    with clock.running():
        scaler = StandardScaler()
        model = RidgeCV(PENALTIES, alpha_per_target=True).fit(scaler.fit_transform(X), Y)
    return model.alpha_, model.coef_[CHECKED] / scaler.scale_


def himalaya(clock):
    """In its dual form, as it advises for wide data, with its default of five folds."""
    from himalaya.kernel_ridge import KernelRidgeCV
    from sklearn.preprocessing import StandardScaler

    X, Y = simulate()
    with clock.running():
        scaler = StandardScaler()
        Y -= Y.mean(axis=0)  # its cheapest intercept, since X is centred too
        model = KernelRidgeCV(PENALTIES).fit(scaler.fit_transform(X), Y)
        coef = model.get_primal_coef()
    return model.best_alphas_, coef.T[CHECKED] / scaler.scale_


class Dense:
    """The checked responses, by a singular value decomposition."""

    def __init__(self):
        X, Y = simulate()
        self.scale = X.std(axis=0)
        left, singular, right = np.linalg.svd((X - X.mean(axis=0)) / self.scale, False)
        self.singular, self.right = singular[:-1], right[:-1]  # centring leaves one fewer
        self.z = Y[:, CHECKED].T @ left[:, :-1]

    def coef(self, penalties):
        gains = self.singular / (self.singular**2 + penalties[CHECKED, None])
        return (gains * self.z) @ self.right / self.scale

    def excess_deviance(self, penalties):
        """The most by which a search of our own improves on these."""

        def deviance(z, t):
            shrunk = 1 / (1 + self.singular**2 / np.exp(t))
            return (N - 1) * np.log(shrunk @ z**2) - np.log(shrunk).sum()

        return max(
            deviance(z, np.log(penalty)) - minimize_scalar(partial(deviance, z), bounds=(0, 20)).fun
            for z, penalty in zip(self.z, penalties[CHECKED], strict=True)
        )


def run(bench):
    cases = partial(ours, "mml", {}), partial(ours, "loo", {"grid": PENALTIES})
    runs = mml, loo, by_rows, by_folds = bench.compare(*cases, ridge_cv, himalaya)
    dense = Dense()
    for penalties, coef in (each.answer for each in runs):
        assert difference(coef, dense.coef(penalties)) < 1e-6
    assert dense.excess_deviance(mml.answer[0]) < 1e-6
    assert np.array_equal(loo.answer[0], by_rows.answer[0])
    for name, mine, peer_name, peer, target in (
        ("mml", mml, "RidgeCV", by_rows, 4),
        ("mml", mml, "himalaya", by_folds, 2),
        ("loo", loo, "RidgeCV", by_rows, 2),
    ):
        speed_up, detail = peer.seconds / mine.seconds, f"{mine}; {peer_name} {peer}"
        bench.report(f"{name}, speed-up over {peer_name}", speed_up, "x", detail, at_least=target)
