"""The predict command: the weights of new rows, and scores against their responses."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from oracle import DenseFit, assert_close
from samples import simulate, write_zarr
from sklearn import metrics

import bigridge as br
from bigridge.formats.delimited import table
from bigridge.formats.zarr.array import ZarrSource
from bigridge.thresholds import thresholds

pytestmark = pytest.mark.usefixtures("in_folder")
COLUMNS = ["a", "b", "c"]


@pytest.fixture
def rows():
    """(training rows, new rows), with weights far from 1."""
    X, Y = simulate(110, 3, q=2)
    weights = np.random.default_rng(1).uniform(5, 50, 110)
    frame = pd.DataFrame(X, columns=COLUMNS).assign(y=Y[:, 0], z=Y[:, 1], w=weights)
    return frame[:70], frame[70:].reset_index(drop=True)


@pytest.fixture
def new(rows):
    """Saves a weighted fit of y as "fit"."""
    rows[0].drop(columns="z").to_csv("train.csv", index=False)
    br.fit("train.csv", "y", 2.0, weights="w").save("fit")
    return rows[1].drop(columns="z")


@pytest.fixture
def dense(rows):
    return DenseFit(rows[0][COLUMNS], rows[0].y, 2.0, weights=rows[0].w)


@pytest.fixture
def predict(cli):
    """The predictions and the JSON report of a command."""

    def run(arguments):
        result = cli("predict", *arguments.split(), "--json")
        return pd.read_csv(io.StringIO(result.stdout)), json.loads(result.stderr)

    return run


def assert_scores(report, y, predicted, weights=None, response=None):
    peers = metrics.r2_score, metrics.mean_squared_error, metrics.mean_absolute_error
    expected = [peer(y, predicted, sample_weight=weights) for peer in peers]
    found = [report[name] for name in ("r2", "mse", "mae", "n_scored")]
    found = found if response is None else [each[response] for each in found]
    assert found == pytest.approx([*expected, len(y)], rel=1e-8)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    "arguments",
    [
        "new.csv",
        "new.parquet",
        "renamed.csv --target outcome --weights precision",
        "bare.csv --no-header",
        "x.csv sides.csv --weights w",
        "x.csv sides.csv --weights sides.csv",
        "x.npy y.npy --weights w.npy",
        "new.zarr",
    ],
)
def test_weights_and_scores_from_each_place(predict, new, dense, arguments):
    thresholds.scored_cells = 7
    new.to_csv("new.csv", index=False)
    new.iloc[:, ::-1].to_parquet("new.parquet")
    new.rename(columns={"y": "outcome", "w": "precision"}).to_csv("renamed.csv", index=False)
    new.to_csv("bare.csv", index=False, header=False)
    named = new.assign(id=[f"s{row}" for row in new.index])
    named[["id", *COLUMNS]].to_csv("x.csv", index=False)
    named[["id", "w", "y"]][::-1].to_csv("sides.csv", index=False)
    for name, columns in {"x": COLUMNS, "y": "y", "w": "w"}.items():
        np.save(f"{name}.npy", new[columns])
    br.convert("new.csv", "new.zarr", y="y", weights="w")

    printed, report = predict(f"fit {arguments} --level 0.5")
    mean, se = dense.predict(new[COLUMNS]), dense.predict_se(new[COLUMNS], noise=1 / new.w)
    assert_close(printed.prediction, mean)
    assert_close(printed.se, se)
    assert_scores(report, new.y, mean, new.w)
    assert report["coverage"] == np.mean(np.abs(new.y - mean) <= dense.half_width(0.5) * se)
    assert report["weighted"]
    assert "Warning" not in str(report["notes"])


def test_given_weights_win_over_those_of_training(predict, new, dense):
    new.assign(other=3.0).to_csv("new.csv", index=False)
    printed, _ = predict("fit new.csv --weights other --level 0.9")
    assert_close(printed.se, dense.predict_se(new[COLUMNS], noise=1 / 3))


def test_a_weighted_fit_says_when_new_rows_have_no_weights(cli, predict, new, dense):
    new[COLUMNS].to_csv("new.csv", index=False)
    assert cli("predict", "fit", "new.csv").stderr == ""  # means need none
    printed, report = predict("fit new.csv --level 0.9")
    assert_close(printed.se, dense.predict_se(new[COLUMNS]))
    assert "no weights were found" in report["notes"][0]
    assert report["notes"][0] in cli("predict", "fit", "new.csv", "--level", 0.9).stderr
    assert (report["n_scored"], report["r2"]) == (0, None)


def test_an_unweighted_fit_ignores_a_column_called_w(predict, rows):
    train, new = rows
    br.fit(train[[*COLUMNS, "y"]], "y", 2.0).save("plain")
    new.to_csv("new.csv", index=False)
    printed, report = predict("plain new.csv --level 0.9")
    dense = DenseFit(train[COLUMNS], train.y, 2.0)
    assert_close(printed.se, dense.predict_se(new[COLUMNS]))
    assert_scores(report, new.y, dense.predict(new[COLUMNS]))
    assert report["notes"] == []


def test_rows_without_a_weight_or_a_response_are_predicted_but_not_scored(predict, new, dense):
    new.loc[[0, 9], "w"], new.loc[[1, 30], "y"] = [0, np.nan], np.nan
    new.to_csv("new.csv", index=False)
    printed, report = predict("fit new.csv --level 0.9")
    noise = 1 / new.w.replace(0, 1).fillna(1)
    assert_close(printed.se, dense.predict_se(new[COLUMNS], noise=noise))
    used = new.drop(index=[0, 1, 9, 30])
    assert_scores(report, used.y, dense.predict(used[COLUMNS]), used.w)
    assert "0 or missing in 2 of" in report["notes"][0]


@pytest.mark.usefixtures("many_blocks")
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("column", ["y", "w"])
@pytest.mark.parametrize("fault", ["blank", "text", "text in the last row", "infinite"])
def test_a_useless_column_does_not_stop_a_prediction(predict, new, dense, suffix, column, fault):
    faults = {"blank": np.nan, "text": "unknown", "infinite": [*new[column][:-1], np.inf]}
    new[column] = faults.get(fault, [*map(str, new[column][:-1]), "pending"])
    getattr(new, f"to_{suffix}")(f"new.{suffix}", index=False)
    printed, report = predict(f"fit new.{suffix}")
    assert_close(printed.prediction, dense.predict(new[COLUMNS]))
    assert report["n_scored"] == (40 if column == "w" and "text" in fault else 0)
    assert bool(report["notes"]) == ((column, fault) != ("y", "blank"))


def test_several_responses_are_matched_by_name(predict, rows):
    train, new = rows
    br.fit(train.drop(columns="w"), ["y", "z"], 2.0).save("both")
    expected = {
        name: DenseFit(train[COLUMNS], train[name], 2.0).predict(new[COLUMNS]) for name in "yz"
    }
    new.loc[:4, "z"] = np.nan
    new[["z", *COLUMNS, "y"]].to_csv("new.csv", index=False)
    _, report = predict("both new.csv --level 0.9")
    assert report["response"] == ["y", "z"]
    assert_scores(report, new.y, expected["y"], response=0)
    assert_scores(report, new.z[5:], expected["z"][5:], response=1)

    new[["z", *COLUMNS]].to_csv("new.csv", index=False)
    _, report = predict("both new.csv")
    assert (report["n_scored"][0], report["mse"][0]) == (0, None)
    assert_scores(report, new.z[5:], expected["z"][5:], response=1)


def test_r2_survives_an_offset_and_is_undefined_for_a_constant(predict, new):
    new.assign(y=1e9 + new.y).to_csv("new.csv", index=False)
    printed, report = predict("fit new.csv")
    assert_scores(report, 1e9 + new.y, printed.prediction, new.w)
    new.assign(y=0.1).to_csv("new.csv", index=False)
    assert predict("fit new.csv")[1]["r2"] is None


@pytest.mark.parametrize("model", ["generalized", "sign-constrained"])
def test_other_models_are_scored(cli, predict, new, model):
    np.savetxt("f.txt", [1, 2, 3])
    flags = ["--shrink-to", "f.txt"] if model == "generalized" else ["--signs", 1]
    cli(model, "train.csv", "--target", "y", "--weights", "w", *flags, "-o", "other")
    new.to_csv("new.csv", index=False)
    assert_scores(predict("other new.csv")[1], new.y, br.load("other").predict(new), new.w)


def test_generalized_intervals_take_the_weights(cli, predict, new, dense):
    cli("generalized", "train.csv", "--target", "y", "--weights", "w", "--penalty", 2, "-o", "g")
    new.to_csv("new.csv", index=False)
    printed, _ = predict("g new.csv --level 0.9")
    assert_close(printed.se, dense.predict_se(new[COLUMNS], noise=1 / new.w))


def test_conformal_intervals_have_a_flag(cli, predict, new):
    new.to_csv("new.csv", index=False)
    fit = br.load("fit")
    lower, upper = fit.predict_interval(new, 0.8, method="conformal", weights=new["w"])
    written, report = predict("fit new.csv --level 0.8 --method conformal")
    assert_close(written[["lower", "upper"]], np.c_[lower, upper])
    assert "se" not in written
    assert report["coverage"] == pytest.approx(new["y"].between(lower, upper).mean())
    refusal = cli("predict", "fit", "new.csv", "--method", "conformal", fails=True)
    assert "no --level" in refusal.output


def test_a_panel_is_scored_against_a_file_of_phenotypes(predict, panel):
    traits = pd.DataFrame({"FID": "fam", "IID": panel.samples, "age": 1.0, "height": panel.y})
    panel.table("traits.txt", traits[:2:-1])
    fit = br.fit(panel.bed, br.Table("traits.txt", columns="height"), 50.0)
    fit.save("fit")
    _, report = predict("fit panel.bed traits.txt")
    assert_scores(report, panel.y[3:], fit.predict(panel.bed)[3:])


def test_where_the_report_goes(cli, new, dense):
    new.to_csv("new.csv", index=False)
    result = cli("predict", "fit", "new.csv")
    assert list(pd.read_csv(io.StringIO(result.stdout))) == ["prediction"]
    heading, names, values = result.stderr.splitlines()
    assert "R² = 1 - MSE / variance" in heading
    shown = dict(zip(names.split()[1:], map(float, values.split()[1:]), strict=True))
    result = cli("predict", "fit", "new.csv", "--json", "-o", "out.csv")
    report = json.loads(result.stdout)
    assert_scores(report, new.y, dense.predict(new[COLUMNS]), new.w)
    assert shown == pytest.approx({name: report[name] for name in shown}, rel=1e-6)
    assert result.stderr == ""


def test_scoring_adds_no_pass(monkeypatch, predict, new):
    cells, parses = [], []
    read, parse = ZarrSource.read, table.DelimitedTable._parse

    def counting_read(source, *key):
        block = read(source, *key)
        cells.append(block.size * (source.shape[1] == 3))
        return block

    monkeypatch.setattr(ZarrSource, "read", counting_read)
    monkeypatch.setattr(table.DelimitedTable, "_parse", lambda *a: parses.append(1) or parse(*a))
    write_zarr("x.zarr", new[COLUMNS].to_numpy(), (8, 3))
    np.save("y.npy", new.y)
    new.to_csv("new.csv", index=False)
    assert predict("fit x.zarr y.npy --level 0.9")[1]["n_scored"] == 40
    assert predict("fit new.csv --level 0.9")[1]["n_scored"] == 40
    assert sum(cells) // (40 * 3) == len(parses) == 1  # joining also looks at a few rows


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("new.csv --weights v", "'v'"),
        ("new.csv --weights minus --level 0.9", "must be positive"),
        ("new.csv --weights short.npy", "short.npy has 5"),
        ("new.csv short.npy", "short.npy has 5"),
        ("new.csv two.npy", "Name one column for each"),
        ("new.csv two.npy -o two.npy --overwrite", "would change the input"),
    ],
)
def test_what_the_caller_passes_is_checked(cli, new, arguments, message):
    new.assign(minus=-1.0).to_csv("new.csv", index=False)
    np.save("short.npy", np.ones(5))
    np.save("two.npy", np.ones((40, 2)))
    assert message in cli("predict", "fit", *arguments.split(), fails=True).stderr
