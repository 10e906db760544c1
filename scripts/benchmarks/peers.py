"""From the same Zarr store to coefficients on standardised columns, against other libraries.

A peer runs once, and is stopped after PATIENCE seconds. Its coefficients must equal ours at the
penalty that it chose.
"""

import importlib.util
import json
from functools import partial

import numpy as np
import zarr
from of_tests import ROOT, load_dataset

from benchmarks.cases import difference, has_public_data, store_to_coefficients
from benchmarks.harness import run_once
from benchmarks.workloads import TALL, WIDE

PRECISIONS = ("auto", "double")
PATIENCE = 100


def standardised(store):
    X, y = zarr.open_array(store / "X")[:].astype(float), zarr.open_array(store / "y")[:]
    X -= X.mean(axis=0)
    scale = np.sqrt(np.einsum("ij,ij->j", X, X) / len(X))
    X /= (scale := np.where(scale > 0, scale, 1))
    return X, y, scale


def fastridge(store, clock):
    from fastridge import RidgeEM

    with clock.running():
        X, y, scale = standardised(store)
        model = RidgeEM(normalize=False).fit(X, y)
    return model.alpha_, model.coef_ / scale


def bayesian_ridge(store, clock):
    from sklearn.linear_model import BayesianRidge

    with clock.running():
        X, y, scale = standardised(store)
        model = BayesianRidge(copy_X=False).fit(X, y)
    return model.lambda_ / model.alpha_, model.coef_ / scale


def ridge_cv(store, clock):
    from sklearn.linear_model import RidgeCV

    with clock.running():
        X, y, scale = standardised(store)
        model = RidgeCV(np.logspace(-3, 6, 10 if len(X) > X.shape[1] else 100)).fit(X, y)
    return model.alpha_, model.coef_ / scale


def dask_ml(store, clock):
    import dask.array as da
    from dask_ml.linear_model import LinearRegression

    with clock.running():
        X, y = da.from_zarr(store / "X").astype(float), da.from_zarr(store / "y")
        return 1.0, LinearRegression(C=1.0).fit(X, y).coef_


def blog_store(folder):
    if not (path := folder / "blog_cubic.zarr").exists():
        for name, values in zip("Xy", load_dataset(ROOT / "data", "blog_cubic"), strict=True):
            zarr.create_array(path, name=name, data=values, chunks=(2500, 840)[: values.ndim])
    return path


def run(bench):
    import bigridge as br

    tuning = {"fastridge RidgeEM": fastridge, "scikit-learn RidgeCV": ridge_cv}
    both = tuning | {"scikit-learn BayesianRidge": bayesian_ridge}  # on wide data it forms p x p
    fixed = {"dask-ml, one fixed penalty": dask_ml} if importlib.util.find_spec("dask_ml") else {}
    races = {
        "tall": (TALL.store(bench.folder), both | fixed, 10, 10),
        "wide": (WIDE.store(bench.folder), tuning, 5, 3),
    }
    if has_public_data():
        races["cubic BlogFeedback"] = (blog_store(bench.folder), both, 5, 5)
    recorded = {}
    for name, (store, peers, *targets) in races.items():
        ours = bench.compare(
            *(partial(store_to_coefficients, store, precision=each) for each in PRECISIONS)
        )
        results = {peer: run_once(partial(case, store), PATIENCE) for peer, case in peers.items()}
        summary = br.summarize(store / "X", store / "y", precision="double")
        for peer, result in results.items():
            agreement = "stopped"
            if result.answer:
                gap = difference(result.answer[1], summary.fit(result.answer[0]).coef)
                agreement = f"coefficients differ by {gap:.0e}"
                assert gap < (1e-6 if peer in both else 0.05), (peer, gap)
            bench.report(
                f"{name}: {peer}", result.seconds, "s", f"{result.peak / 1e6:,.0f} MB; {agreement}"
            )
        best = min(
            (results[peer] for peer in results if peer in both), key=lambda result: result.seconds
        )
        for precision, result, target in zip(PRECISIONS, ours, targets, strict=True):
            bench.report(
                f"{name}: speed-up, {precision}",
                best.seconds / result.seconds,
                "x",
                str(result),
                at_least=target,
            )
        bench.report(
            f"{name}: share of its memory",
            ours[0].peak / best.peak,
            "x",
            at_most=0.2 if name in ("tall", "wide") else None,
        )
        runs = {"bigridge": ours[0], "bigridge, double precision": ours[1], **results}
        recorded[name] = {
            who: {"seconds": each.seconds, "peak": each.peak, "finished": bool(each.answer)}
            for who, each in runs.items()
        }
    (bench.folder / "peers.json").write_text(json.dumps(recorded, indent=1))
    draw(recorded, bench.folder / "peers.png")


def draw(recorded, path):
    from matplotlib.figure import Figure

    figure = Figure((9, 7), layout="constrained")
    rows = figure.subplots(
        len(recorded),
        2,
        sharey="row",
        squeeze=False,
        height_ratios=list(map(len, recorded.values())),
    )
    for (name, runs), axes in zip(recorded.items(), rows, strict=True):
        colours = ["#d9620b" if who.startswith("bigridge") else "#9aa0a6" for who in runs]
        for ax, key, unit, title in zip(
            axes, ("seconds", "peak"), (1, 1e9), ("seconds", "peak memory, GB"), strict=True
        ):
            values = [each[key] / unit for each in runs.values()]
            labels = [
                f"{'' if each['finished'] else 'over '}{value:.3g}"
                for each, value in zip(runs.values(), values, strict=True)
            ]
            ax.bar_label(ax.barh(list(runs), values, color=colours), labels, padding=3)
            ax.set(title=f"{name}: {title}", xticks=[], xlim=(0, 1.25 * max(values)))
            ax.spines[["top", "right", "bottom"]].set_visible(False)
        axes[0].invert_yaxis()
    figure.savefig(path, dpi=100)
