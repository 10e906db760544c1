"""Leave-one-out on cubic BlogFeedback, from memory, against RidgeCV with 10 penalties."""

import numpy as np
from of_tests import ROOT, load_dataset

from benchmarks.cases import has_public_data

PENALTIES = np.logspace(-3, 6, 10)


def ours(clock):
    from bigridge import fit

    X, y = load_dataset(ROOT / "data", "blog_cubic")
    with clock.running():
        result = fit(X, y, "loo")
        return result.penalty, result.details["cv_error"], result.coef


def ridge_cv(clock):
    from sklearn.linear_model import RidgeCV
    from sklearn.preprocessing import StandardScaler

    X, y = load_dataset(ROOT / "data", "blog_cubic")
    with clock.running():
        result = RidgeCV(PENALTIES).fit(StandardScaler().fit_transform(X), y)
        return result.alpha_, -result.best_score_, result.coef_


def run(bench):
    if not has_public_data():
        return
    mine, peer = bench.compare(ours, ridge_cv)
    bench.report(
        "speed-up", peer.seconds / mine.seconds, "x", f"{mine}; RidgeCV {peer}", at_least=3
    )
    found = [f"{run.answer[1]:.2f} at {run.answer[0]:.5g}" for run in (mine, peer)]
    bench.report(
        "leave-one-out error, over RidgeCV's",
        mine.answer[1] / peer.answer[1],
        "x",
        "; RidgeCV ".join(found),
        at_most=1,
    )
