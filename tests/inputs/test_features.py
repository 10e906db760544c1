"""Text, category and boolean columns of X become penalised indicators, or are refused by name."""

import re
import shlex
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit, indicators_unscaled
from samples import save, simulate, text

import bigridge as br

pytestmark = pytest.mark.usefixtures("in_folder")


def mixed(n=60, p=2):
    """A frame, and its columns coded by pandas."""
    (X, y), rng = simulate(n, p), np.random.default_rng(0)
    frame = pd.DataFrame(X.round(4)).add_prefix("v")
    frame.insert(1, "town", rng.choice(np.array(["north", "south", "None", None]), n))
    frame["grade"] = pd.Categorical(rng.choice([1, 2, 3], n))
    frame["owner"] = rng.random(n) < 0.5
    frame["pool"] = rng.choice(np.array([True, False, None]), n)
    parts = [
        pd.get_dummies(column, dummy_na=column.hasnans)
        if name in ("town", "grade", "pool")
        else column
        for name, column in frame.items()
    ]
    return frame.assign(y=(y + (frame.town == "north")).round(4)), np.column_stack(parts).astype(
        float
    )


def stored(frame, kind, name="data"):
    if kind == "frame":
        return frame
    if kind == "csv":
        frame.to_csv(f"{name}.csv", index=False)
        return br.Table(f"{name}.csv", categorical="grade")
    getattr(frame, f"to_{kind}")(f"{name}.{kind}")
    return f"{name}.{kind}"


@pytest.mark.usefixtures("small_blocks", "many_blocks")
@pytest.mark.parametrize("kind", ["frame", "csv", "parquet", "feather"])
def test_indicators_equal_pandas(shape, kind):
    frame, coded = mixed(*shape)
    br.fit(stored(frame, kind), "y", 2.0).save("fit")
    fit = br.load("fit", X=frame if kind == "frame" else None)
    dense = DenseFit(coded, frame.y, 2.0, standardize=indicators_unscaled(fit.column_names))
    assert_matches(fit, dense)
    assert fit.column_names[:5] == (
        "v0",
        "town[None]",
        "town[north]",
        "town[south]",
        "town[<missing>]",
    )
    assert "coded as 10 indicators in all: 'town', 'grade', 'pool'" in repr(fit)
    for form in ("frame", "csv"):
        assert_close(
            fit.predict(stored(frame.iloc[3:5, ::-1], form, "new")), dense.predict(coded[3:5])
        )
    assert_close(fit.predict_se(frame), dense.predict_se(coded))
    assert_close(fit.predict(coded), dense.predict(coded))
    for again in (fit, br.load("fit", X=frame, y=frame.y)):
        assert_close(again.diagnostics().residual, dense.residual)


def test_a_converted_store_holds_the_indicators():
    frame, _ = mixed()
    br.convert(frame, "data.zarr", y="y")
    assert_same_fit(br.fit("data.zarr"), br.fit(frame, "y"))
    assert_close(br.fit(frame, "y").predict("data.zarr"), br.fit("data.zarr").predict("data.zarr"))


def test_an_unseen_level_counts_as_none():
    frame, coded = mixed()
    fit = br.fit(frame, "y", 2.0)
    dense = DenseFit(coded, frame.y, 2.0, standardize=indicators_unscaled(fit.column_names))
    coded[:, 1:5] = coded[:, 6:9] = 0
    with pytest.warns(br.DataWarning, match="'town' has 'west'; 'grade' has '<missing>'"):
        assert_close(fit.predict(frame.assign(town="west", grade=np.nan)), dense.predict(coded))


def test_summaries_of_coded_tables_grow_and_merge():
    frame, _ = mixed(200)
    whole, first = br.fit(frame, "y"), br.summarize(frame[:198], "y")
    assert_same_fit(first.update(frame[198:], "y").fit(), whole)
    with pytest.raises(br.BigridgeError, match=r"'west'.*together"):
        first.update(frame[198:].assign(town="west"), "y")
    parts = [br.summarize(frame.iloc[:, span], frame.y) for span in (slice(1), slice(1, -1))]
    assert_close(br.merge(parts).fit().predict(frame), whole.predict(frame))


def test_a_level_that_looks_like_a_folder_protects_nothing(tmp_path):
    frame, _ = mixed()
    br.fit(stored(frame.assign(town=np.resize(["/", "/home"], 60)), "parquet"), "y").save("fit")
    assert br.load("fit").predict("data.parquet", out="out.csv") == "out.csv"


@pytest.mark.slow
def test_many_levels_stay_sparse():
    n, rng = 60_000, np.random.default_rng(0)
    shop, year = rng.integers(0, 600, n), rng.integers(1990, 2020, n)
    y = rng.normal(size=600)[shop] + 0.1 * year + rng.normal(size=n)
    frame = pd.DataFrame(
        {"shop": pd.Categorical(shop).rename_categories("s{:03}".format), "year": year}
    )
    tracemalloc.start()
    fit = br.fit(frame, y, memory="40MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6 < 8 * n * 600 / 7
    indicators = scipy.sparse.csr_array((np.ones(n), (np.arange(n), shop)))
    coded = np.c_[indicators.toarray(), year / year.std()]
    assert_close(fit.predict(frame), br.fit(coded, y, standardize=False).predict(coded), 1e-7)


UNFIT = {
    "customer": ("ids", [f"c{i}" for i in range(60)]),
    "sold, first": ("dates", np.resize(["2024-01-05", "2024-02-11", "2023-12-30"], 60)),
    "seen": ("dates", np.resize(["5 Jan 2024", "11-Feb-24", "03/04/2024", "Mar 3, 2024"], 60)),
    "remark": ("free text", [f"the client called about item {i % 30} again" for i in range(60)]),
    "profit": ("numbers", np.resize(["(1.32)", "(0.5)", "2.75"], 60)),
    "rate": ("numbers", np.resize(["5%", "7.5%"], 60)),
    "price": ("numbers", np.resize(["$1,200", "$15.50", "€3"], 60)),
    "weight": ("numbers", np.resize(["5 kg", "12 kg", "7.5 kg"], 60)),
    "lead": ("numbers", np.resize(["<0.1", "<0.1", "<0.1", "0.4"], 60)),
    "dose": ("numbers", np.resize(["unknown"] * 4 + ["5", "10"], 60)),
}


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_every_unfit_column_is_named_at_once_with_a_remedy_that_works(cli, kind):
    frame = mixed()[0].drop(columns="grade")
    stored(frame.assign(**{name: values for name, (_, values) in UNFIT.items()}), kind)
    message = cli("fit", f"data.{kind}", "--target", "y", fails=True).stderr
    for name, (look, _) in UNFIT.items():
        assert f"{name!r} ({look}" in message
    remedy = shlex.split(re.search(r"--drop .*(?=, or bigridge)", message)[0])
    cli("fit", f"data.{kind}", "--target", "y", *remedy, "-o", "fit")
    assert_same_fit(br.load("fit"), br.fit(frame, "y"))


@pytest.mark.parametrize(
    "levels",
    [["1Story", "2Story", "1.5Fin", "SLvl"], ["18-24", "25-34", "65+"], ["1st", "2nd", "3rd"],
     ["May", "June"], ["A", "B", "C", "1"], ["T", "F"], ["+", "-"], ["1.5", "15", "x", "y", "z"],
     ["Marketing 1", "Junior 2"], ["<65", "65+"], ["3G", "4G", "5G"], ["true", "false", "unknown"]],
)  # fmt: skip
def test_categories_that_have_digits_or_signs(tmp_path, levels):
    frame = pd.DataFrame({"kind": np.resize(levels, 60), "y": simulate(60, 1)[1]})
    fit = br.fit(save(tmp_path / "data.csv", text(frame)), "y")
    assert fit.column_names == tuple(f"kind[{level}]" for level in sorted(levels))


def test_numbers_never_become_a_covariates_categories_unasked():
    frame = mixed()[0].assign(rate=UNFIT["rate"][1])
    with pytest.raises(br.BigridgeError, match=r"'rate' \(numbers"):
        br.fit(frame, "y", covariates="rate")
    fit = br.fit(br.Table(frame, categorical="rate"), "y", covariates="rate")
    assert fit.covariate_names == ("rate[7.5%]",)


@pytest.mark.usefixtures("many_blocks")
def test_a_column_that_starts_empty_takes_the_kind_of_its_later_rows(tmp_path):
    frame = mixed(200)[0][["v0", "y"]].assign(
        pool=[None] * 190 + ["good", "fair"] * 5, depth=[np.nan] * 190 + [1.5, 2.5] * 5
    )
    fit = br.fit(save(tmp_path / "data.csv", text(frame)), "y", missing="mean")
    assert_same_fit(fit, br.fit(frame, "y", missing="mean"))


@pytest.mark.parametrize(
    ("heading", "values"),
    [("Id", np.arange(60) + 1), ("PassengerId", np.arange(60)[::-1] * 3), ("index", np.arange(60)),
     ("row.names", np.arange(60) * 2), ("rownames", [f"r{i}" for i in range(60)])],
)  # fmt: skip
def test_a_column_that_numbers_the_rows_is_no_feature(tmp_path, heading, values):
    plain = mixed()[0][["v0", "v1", "y"]]
    frame = pd.concat([pd.Series(values, name=heading), plain], axis=1)
    for data in (frame, save(tmp_path / "data.csv", text(frame))):
        fit = br.fit(data, 3)
        assert_same_fit(fit, br.fit(plain, "y"))
        assert f"identifies its rows by '{heading}'" in repr(fit)
        assert list(pd.read_csv(fit.predict(data, out="o.csv", overwrite=True)).iloc[:, 0]) == list(
            values
        )


def test_numbers_that_only_resemble_ids_are_fitted():
    frame = mixed()[0][["y"]].assign(
        x=np.arange(60), herd_id=np.arange(60) % 7, Id=np.arange(60) ** 2
    )
    assert br.fit(frame, "y").column_names == ("x", "herd_id")
    assert br.fit(br.Table(frame, columns=["x", "Id"]), "y").column_names == ("x", "Id")


@pytest.mark.parametrize(
    "twin", ["st. gallen", "St.Gallen", "St Gallen", "St. Gallen.", "Ｓt. Gallen"]
)
@pytest.mark.parametrize("role", [None, "town"])
def test_categories_that_look_alike_warn(twin, role):
    frame = mixed()[0].assign(town=np.resize(["St. Gallen", twin, "Bern"], 60))
    with pytest.warns(br.DataWarning, match="'town' of X has categories that look alike"):
        br.fit(frame, "y", covariates=role)


@pytest.mark.parametrize(
    "labels",
    [pd.Categorical([3, 10]), [True, False], [1.0, 2.0], ["01", "1"], pd.array([7, -1], "Int8")],
    ids=["category", "bool", "float", "text", "nullable"],
)
@pytest.mark.parametrize("kind", ["frame", "parquet"])
def test_labels_come_back_in_their_own_type(labels, kind):
    x = np.linspace(-1, 1, 20)
    frame = pd.DataFrame(
        {"x": x, "label": pd.Series(labels).iloc[(x > 0) * 1].reset_index(drop=True)}
    )
    for fitter in (br.models.classifier, br.models.logistic):
        fitter(stored(frame, kind), "label", 1.0).save("model", overwrite=True)
        predicted = br.load("model").predict(frame).tolist()
        assert [(type(each), each) for each in predicted] == [
            (type(each), each) for each in frame.label.tolist()
        ]


@pytest.mark.parametrize(
    "spelling",
    ["{} sq ft", "{} m2", "Rs. {}", "USD{}", "${}/mo", "{}+", "[{}]", "{} ± 0.1", "{}/10"],
)
def test_numbers_in_other_spellings_are_refused(spelling):
    frame = mixed()[0].assign(z=[spelling.format(100.5 + at % 15) for at in range(60)])
    with pytest.raises(br.BigridgeError, match=r"'z' \(numbers"):
        br.fit(frame, "y")


@pytest.mark.parametrize("role", [None, "z"])
@pytest.mark.parametrize(("levels", "written"), [(["+", "-"], "-"), ([0, 1], "1.000")])
def test_a_fitted_level_is_known_however_it_is_written(tmp_path, role, levels, written):
    frame = mixed()[0][["v0", "y"]].assign(z=pd.Categorical(levels * 30))
    fit, new = (
        br.fit(frame, "y", covariates=role),
        save(tmp_path / "a.csv", f"v0,z\n{frame.v0[1]},{written}\n"),
    )
    assert_close(fit.predict(new), fit.predict(frame)[1:2])


def test_the_estimator_codes_a_frame_too():
    frame, _ = mixed()
    estimator = br.estimators.Ridge().fit(frame.drop(columns="y"), frame.y)
    assert_close(estimator.predict(frame.drop(columns="y")), br.fit(frame, "y").predict(frame))


@pytest.mark.slow
def test_workers_read_a_coded_and_joined_table(client, shape):
    frame, coded = mixed(*shape)
    frame["patient"] = [f"p{at}" for at in range(len(frame))]
    frame[["patient", "y"]][::-1].to_csv("y.csv", index=False)
    fit = br.fit(stored(frame.drop(columns="y"), "csv"), "y.csv", 2.0, client=client)
    is_scaled = indicators_unscaled(fit.column_names)
    assert_matches(fit, DenseFit(coded, frame.y, 2.0, standardize=is_scaled))


@pytest.mark.parametrize("role", [None, "town"])
def test_a_new_level_in_another_case_or_spacing_is_the_fitted_one(role):
    frame = mixed()[0].assign(town=np.resize(["St Gallen", "Bern", "Arg12", "Cad11"], 60))
    fit = br.fit(frame, "y", 1.0, covariates=role)
    for respelled in (frame.town.str.upper(), frame.town.str.replace(" ", "") + " "):
        assert_close(fit.predict(frame.assign(town=respelled)), fit.predict(frame))


def test_a_level_that_is_like_two_fitted_ones_is_neither():
    frame = mixed()[0].assign(town=np.resize(["Bern", "BERN", "Chur"], 60))
    with pytest.warns(br.DataWarning, match="look alike"):
        fit = br.fit(frame, "y", 1.0)
    with pytest.warns(br.DataWarning, match="not fitted: 'town' has 'bern'"):
        fit.predict(frame.assign(town="bern"))


def test_sites_and_years_are_no_sums_of_money():
    frame = mixed()[0].assign(town=np.resize(["Arg12", "Cad11", "Cad12", "EUR11"], 60))
    assert "town[Cad11]" in br.fit(frame, "y", 1.0).column_names
