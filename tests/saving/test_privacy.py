"""A fit can be shared: nothing that is saved, pickled or printed has a row or a secret."""

import io
import logging
import os
import pickle
import stat
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from breeding import write_bed
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_close, files_of
from samples import simulate

import bigridge as br
from bigridge import estimators, models
from bigridge.errors import without_secrets
from bigridge.thresholds import thresholds

pytestmark = pytest.mark.usefixtures("in_folder")

SHAPES = {"tall": (83, 6), "wide": (37, 60)}  # no other count in a fit equals that of the rows


def factored(X, y, **options):
    thresholds.large_order = 4
    return br.fit(X, y, 50.0, **options)


def groups_of(width):
    return np.arange(width) % 2


def cages(width):
    (n_rows,) = (n for n, p in SHAPES.values() if p == width)
    ids = [f"person{at:03}" for at in range(n_rows)]
    return pd.Series(np.arange(n_rows) // 4, ids, name="cage")


def estimator(kind, X, y, covariates, weights, **options):
    return kind(2.0, **options).fit(X, y, weights)


KINDS = {
    "mml": lambda X, y, p, **more: br.fit(X, y, **more),
    "loo": lambda X, y, p, **more: br.fit(X, y, "loo", **more),
    "bayes": lambda X, y, p, **more: br.fit(X, y, "bayes", **more),
    "tsqr": lambda X, y, p, **more: br.fit(X, y, method="tsqr", **more),
    "cholesky": lambda X, y, p, **more: factored(X, y, **more),
    "randomized": lambda X, y, p, **more: br.fit(X, y, 50.0, method="randomized", **more),
    "generalized": lambda X, y, p, **more: models.generalized_ridge(
        X, y, target=np.ones(p), **more
    ),
    "grouped": lambda X, y, p, **more: models.grouped_ridge(X, y, groups=groups_of(p), **more),
    "labels": lambda X, y, p, **more: br.fit(X, y, random=cages(p), **more),
    "probes": lambda X, y, p, **more: br.fit(X, y, random=cages(p), method="randomized", **more),
    "lasso": lambda X, y, p, **more: models.lasso(br.summarize(X, y, **more), 0.1),
    "signs": lambda X, y, p, **more: models.sign_constrained(br.summarize(X, y, **more), 1),
    "slab": lambda X, y, p, **more: models.spike_and_slab(
        br.summarize(X, y, **more), sweeps=20, burn_in=5
    ),
    "classifier": lambda X, y, p, **more: models.classifier(X, y, **more),
    "logistic": lambda X, y, p, **more: models.logistic(X, y, 2.0, **more),
    "estimator": lambda X, y, p, **more: estimator(estimators.Ridge, X, y, **more),
}
OF_CLASSES = ("classifier", "logistic")
OF_SEVERAL = ("mml", "cholesky", "grouped")


class Cohort:
    """Rows with ids, a gap in X, and one row that alone lacks the second response."""

    def __init__(self, side, kind):
        rng, (n, p) = np.random.default_rng(0), SHAPES[side]
        X, y = simulate(n, p)
        X[3, 2], y = np.nan, y + rng.exponential(size=n) ** 3  # skewed, so quantiles are kept
        self.ids = [f"person{at:03}" for at in range(n)]
        index = pd.Index(self.ids, name="IID")
        self.X = pd.DataFrame(X, index).add_prefix("v")
        self.y = pd.DataFrame(
            {"first": 1.0 * (y > np.median(y)) if kind in OF_CLASSES else y}, index
        )
        if kind in OF_SEVERAL:
            self.y["second"] = np.where(np.arange(n) == 7, np.nan, y + rng.normal(size=n))
        self.covariates = pd.DataFrame({"age": rng.uniform(20, 80, n)}, index)
        self.weights = pd.DataFrame({"w": rng.uniform(0.5, 2, n)}, index)
        values = np.concatenate([each.to_numpy().ravel() for each in self.roles.values()])
        self.values = values[np.isfinite(values) & (values != values.round())]

    @property
    def roles(self):
        return {name: getattr(self, name) for name in ("X", "y", "covariates", "weights")}

    def arguments(self, place, web_folder):
        if place == "memory":
            return self.roles
        for name, frame in self.roles.items():
            (frame if name == "X" else frame[::-1]).to_csv(f"{name}.csv")
        if place == "files":
            return {name: f"{name}.csv" for name in self.roles}
        if place == "panel":
            calls = np.random.default_rng(1).binomial(2, 0.3, (len(self.X) + 5, self.X.shape[1]))
            write_bed("p", calls, ids=[*self.ids, *(f"person9{at}" for at in range(5))])
            panel = br.Genotypes("p.bed", samples=[*self.ids, "person_absent"])
            return {name: f"{name}.csv" for name in self.roles} | {"X": panel}
        others = {name: self.roles[name] for name in ("y", "covariates", "weights")}
        br.convert(self.X, "data.zarr", **others)
        url = f"{web_folder.replace('//', '//me:SECRET@')}/data.zarr?sig=SECRET"
        return dict.fromkeys(self.roles) | {"X": url}

    def assert_absent_from(self, arrays, text):
        assert "SECRET" not in text
        assert "person" not in text
        assert not [value for value in self.values if f"{value:.9f}"[:-2] in text]
        for array in arrays:
            assert not {len(self.ids), len(self.ids) + 5} & set(array.shape)
            if array.dtype.kind == "f":
                finite = np.sort(np.append(array[np.isfinite(array)], [-1e300, 1e300]))
                above = finite.searchsorted(self.values)
                gaps = np.minimum(finite[above] - self.values, self.values - finite[above - 1])
                assert gaps.min() > 1e-12


def saved_content(folder):
    """Its arrays; and its text, with the lists that are stored as bytes."""
    members = zarr.open_group(folder, mode="r").members(max_depth=None)
    arrays = [node[...] for _, node in members if isinstance(node, zarr.Array)]
    texts = [file.read_bytes() for file in Path(folder).rglob("zarr.json")]
    texts += [each.tobytes() for each in arrays if each.dtype == np.uint8]
    return arrays, b"".join(texts).decode(errors="replace")


def pickled_content(model):
    arrays, file = [], io.BytesIO()

    class Watching(pickle.Pickler):
        def reducer_override(self, value):
            if isinstance(value, np.ndarray | np.floating):
                arrays.append(np.asarray(value))
            assert not isinstance(value, pd.Index | pd.Series | pd.DataFrame)
            return NotImplemented

    Watching(file).dump(model)
    return arrays, file.getvalue().decode(errors="replace")


@pytest.mark.parametrize("place", ["memory", "files", "panel", "url"])
@pytest.mark.parametrize("side", SHAPES)
@pytest.mark.parametrize("kind", KINDS)
def test_no_fit_keeps_a_row_or_a_secret(kind, side, place, web_folder, caplog):
    caplog.set_level(logging.DEBUG, "bigridge")
    cohort = Cohort(side, kind)
    arguments = cohort.arguments(place, web_folder)
    if kind == "estimator" and place == "memory":
        arguments |= {"y": cohort.y["first"], "weights": cohort.weights["w"]}
    with warnings.catch_warnings(record=True, action="always") as warned:
        model = KINDS[kind](p=SHAPES[side][1], missing="mean", **arguments)
        messages = [repr(model)]
        contents = [pickled_content(model)]
        (model := getattr(model, "fit_", model)).save("model")
        contents.append(saved_content("model"))
        loaded = br.load("model")
        try:
            messages.append(f"{loaded!r} {loaded.table()}")
        except br.BigridgeError as error:
            messages.append(str(error))
        messages += [caplog.text, *(str(each.message) for each in warned)]
        new = cohort.X.fillna(1).to_numpy()[:4].round().clip(0, 2)
        covariates = cohort.covariates.to_numpy()[:4] if model.covariate_names else None
        predict = "decision_function" if kind in OF_CLASSES else "predict"
        assert_close(*(getattr(each, predict)(new, covariates) for each in (loaded, model)))
    for arrays, text in (*contents, ([], " ".join(messages))):
        cohort.assert_absent_from(arrays, text)


@pytest.mark.parametrize("side", SHAPES)
@pytest.mark.parametrize("term", ["individual", "kinship", "kinship as X"])
def test_no_fit_keeps_an_individuals_effect(side, term):
    cohort, rng = Cohort(side, "loo"), np.random.default_rng(0)
    X, y, n = cohort.X.fillna(0), cohort.y, len(cohort.ids)
    kinship = br.Kinship(pd.DataFrame(np.cov(rng.normal(size=(n, 50))), cohort.ids, cohort.ids))
    if term == "individual":
        y = br.Table(pd.concat([y, y + rng.normal(size=y.shape), y[:9] / 2]), repeated=True)
    random = kinship if term == "kinship" else None
    fit = br.fit(
        kinship if term == "kinship as X" else X, y, covariates=cohort.covariates, random=random
    )
    if term == "individual":
        effects = fit.random_effects()["effect"].to_numpy()
        assert effects.all()
        cohort.values = np.append(cohort.values, effects)
    fit.save("fit")
    for arrays, text in (saved_content("fit"), pickled_content(fit)):
        cohort.assert_absent_from(arrays, text)
        assert max(array.size for array in arrays) < 4 * (n + X.shape[1])  # so no matrix of them


@pytest.mark.parametrize("side", SHAPES)
def test_the_search_finds_the_rows_where_they_are_kept(side, caplog):
    cohort = Cohort(side, "loo")
    br.fit(missing="mean", **cohort.roles).save("model", keep_rows=True)
    assert "model holds the data of individual rows" in caplog.text
    arrays, text = saved_content("model")
    for content in ((arrays, ""), ([], text)):
        with pytest.raises(AssertionError):
            cohort.assert_absent_from(*content)


@pytest.mark.parametrize("method", ["gram", "tsqr", "randomized"])
def test_a_tall_summary_keeps_no_row_either(method, caplog):
    cohort = Cohort("tall", "loo")
    cohort.X = cohort.X.fillna(0)
    cohort.X.to_csv("X.csv")
    summary = br.summarize(method=method, **cohort.roles | {"X": "X.csv"})
    summary.save("summary")
    for arrays, text in (saved_content("summary"), pickled_content(summary)):
        cohort.assert_absent_from([each for each in arrays if each.dtype != np.uint64], text)
    assert not caplog.text


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("summarize -o kept", "kept"),
        ("summarize --shard 0/2 -o kept", "kept"),
        ("fit --checkpoint progress", "The checkpoint in progress"),
    ],
)
def test_what_is_the_data_by_nature_says_so(cli, shape, command, name):
    X, y = simulate(*shape)
    np.save("X.npy", X)
    np.save("y.npy", y)
    printed = cli(*command.split(), "X.npy", "y.npy", "--quiet").stderr
    assert (f"{name} holds the data of individual rows" in printed) == (shape[0] < shape[1])


def test_knots_that_are_rows_are_named_in_the_report():
    X, y = simulate(50, 2)
    assert "knots are rows of X" in repr(br.fit(br.Expanded(X, knots=4), y, 1.0))
    assert "knots" not in repr(br.fit(br.Expanded(X, knots=np.eye(2)), y, 1.0))


@pytest.mark.parametrize(
    "command",
    ["show {}", "predict {} X.npy", "merge {} -o out", "fit {} y.npy", "fit X.npy y.npy -o {}",
     "fit X.npy {}", "fit X.npy y.npy --table {}", "fit X.npy y.npy --covariates {}"],
)  # fmt: skip
@pytest.mark.parametrize("name", ["absent.zarr", "absent.h5/X", "absent.csv"])
def test_no_error_shows_a_secret(cli, web_folder, command, name):
    X, y = simulate(30, 3)
    np.save("X.npy", X)
    np.save("y.npy", y)
    url = f"{web_folder.replace('//', '//me:SECRET@')}/{name}?a=1&sig=SECRET"
    assert "SECRET" not in cli(*command.format(url).split(), fails=True).output


WORDS = st.text("abcXYZ019%-_~+=", min_size=1, max_size=9)


@given(st.sampled_from(["http", "HTTPS", "ftp", "s3", "zip::https"]), WORDS, WORDS)
def test_any_url_loses_its_password_and_its_signature(scheme, user, word):
    url = f"{scheme}://{user}:{word}@SECRET@host:80/a/b.zarr?v={word}&sig=SECRET{word}"
    expected = f"Cannot open '{scheme}://host:80/a/b.zarr': a@b, or is it? Yes."
    assert without_secrets(f"Cannot open '{url}': a@b, or is it? Yes.") == expected


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_an_output_that_is_replaced_keeps_its_permissions(mode):
    X, y = simulate(30, 3)
    fit = br.fit(X, y)
    Path("was_a_file").touch()
    writers = {
        "p.csv": lambda path: fit.predict(X, out=path, overwrite=True),
        "fit": lambda path: fit.save(path, overwrite=True),
        "was_a_file": lambda path: fit.save(path, overwrite=True),
    }
    of_folder = {0o600: 0o700, 0o640: 0o750, 0o664: 0o775}[mode]
    for path, write in writers.items():
        if not os.path.exists(path):
            write(path)
        os.chmod(path, of_folder if os.path.isdir(path) else mode)
        write(path)
        assert mode_of(path) == (of_folder if os.path.isdir(path) else mode)


def test_a_summary_that_is_kept_unasked_is_private(cli):
    X, y = simulate(12, 3)
    np.save("X.npy", np.tile(X, 10))  # its rank shows only in the pass
    np.save("y.npy", y)
    usual = os.umask(0o022)
    try:
        cli("fit", "X.npy", "y.npy", "--penalty", "pcr", "--components", 6, fails=True)
        assert os.umask(0o022) == 0o022
    finally:
        os.umask(usual)
    kept = Path("bigridge-summary-1")
    assert not [path for path in (kept, *files_of(kept)) if mode_of(path) & 0o077]
