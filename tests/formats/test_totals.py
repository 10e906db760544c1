"""A spreadsheet's totals are left out, and its last observations are not."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_close, assert_same_fit
from samples import save, simulate, text

import bigridge as br

X, Y = simulate(60, 2)
EXACT = pd.DataFrame(
    {"site": np.resize(["north", "south"], 60), "a": X[:, 0], "b": X[:, 1], "y": Y}
)
SHEET = EXACT.round(2)


def row(label, statistic="sum", blank=()):
    values = getattr(EXACT.iloc[:, 1:], statistic)().round(2)
    return (
        ",".join([label, *("" if name in blank else str(each) for name, each in values.items())])
        + "\n"
    )


FOOTERS = {
    "total": row("Total"),
    "unlabelled": row(""),
    "another language": row("Yhteensä"),
    "one column": row("GRAND TOTAL:", blank=("a", "b")),
    "after empty rows": ",,,\n\n" + row("Sum") + ",,,\n",
    "means": row("Average", "mean"),
    "several": row("Total") + row("Mean", "mean") + row("SD", "std") + "Source: our survey\n",
    "spread alone": row("SD", "std"),
    "no sum or mean": row("Median", "median") + row("Max", "max"),
    "describe": EXACT.describe().round(2).to_csv(header=False),
    "spread first": row("SD", "std") + row("Mean (n=60)", "mean"),
    "no last newline": row("Total").strip(),
}


@pytest.mark.parametrize("blocks", ["one", "many"])
@pytest.mark.parametrize("footer", FOOTERS)
def test_a_footer_is_left_out(tmp_path, request, footer, blocks):
    if blocks == "many":
        request.getfixturevalue("many_blocks")
    path = save(tmp_path / "a.csv", text(SHEET) + FOOTERS[footer])
    with pytest.warns(br.DataWarning, match="(Row 60|Line 65).* sums up the others"):
        fit = br.fit(path, "y")
    assert_same_fit(fit, br.fit(SHEET, "y"))
    assert "was left out" in repr(fit)


def test_a_label_among_numbered_ids_and_a_total_in_a_side_file(tmp_path):
    sheet = SHEET.assign(site=np.arange(60) + 1).rename(columns={"site": "Id"})
    x = save(tmp_path / "X.csv", text(sheet.drop(columns="y")) + row("Total").rpartition(",")[0])
    y = save(tmp_path / "y.csv", text(sheet[["y"]]) + f"{sheet.y.sum():.2f}\n")
    with pytest.warns(br.DataWarning, match="sums up") as caught:
        assert_same_fit(br.fit(x, y), br.fit(SHEET[["a", "b"]], SHEET.y))
    assert len(caught) == 2


def test_a_row_that_is_only_called_total_is_kept_with_a_warning(tmp_path):
    sheet = SHEET.assign(site=[*SHEET.site[:59], "Total"])
    with pytest.warns(br.DataWarning, match=r"Row 59 .* 'Total', and was fitted"):
        assert br.fit(save(tmp_path / "a.csv", text(sheet)), "y").n_rows == 60


@settings(max_examples=60)
@given(
    n=st.integers(6, 60),
    p=st.integers(1, 4),
    top=st.sampled_from([1, 2, 50]),
    seed=st.integers(0, 9999),
)
def test_observations_are_kept(tmp_path, n, p, top, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.integers(-top * (seed % 2), top + 1, (n, p))).add_prefix("v")
    frame["rating"] = np.resize(["good", "average"], n)[:: -1 if n % 2 else 1]
    assert br.plan(save(tmp_path / "a.csv", text(frame)), np.arange(n)).n_rows == n


@pytest.mark.parametrize("form", ["column", "index", "first"])
def test_totals_in_a_frame_or_at_the_top(tmp_path, form):
    totals = pd.DataFrame([SHEET.sum(numeric_only=True)]).assign(site="Total")
    data = pd.concat([SHEET, totals], ignore_index=True)
    if form == "index":
        data = data.assign(site=[*SHEET.site, "north"]).rename(index={60: "Total"})
    elif form == "first":
        data = save(tmp_path / "a.csv", text(data[::-1]))
    with pytest.warns(br.DataWarning, match="sums up the others"):
        fit = br.fit(data, "y")
    assert_close(fit.predict(SHEET), br.fit(SHEET, "y").predict(SHEET))


STORED = {
    "frame": lambda frame, _: frame,
    "polars": lambda frame, _: pl.from_pandas(frame),
    "parquet": lambda frame, path: frame.to_parquet(path) or path,
    "feather": lambda frame, path: frame.to_feather(path) or path,
    "csv": lambda frame, path: save(path, text(frame)),
}


@pytest.mark.parametrize("statistics", [["sum"], ["mean", "std"], ["sum", "mean"], "describe"])
@pytest.mark.parametrize("n_rows", [60, 30_000])
@pytest.mark.parametrize("kind", STORED)
def test_statistics_with_no_label_in_every_format(tmp_path, kind, n_rows, statistics):
    if n_rows > 60 and statistics == ["mean", "std"]:
        n_rows = 900  # a long table is read for them only if its last rows dwarf the others
    frame = pd.DataFrame(np.column_stack(simulate(n_rows, 3)), columns=list("abcy"))
    foot = frame.describe() if statistics == "describe" else frame.agg(statistics)
    data = STORED[kind](pd.concat([frame, foot], ignore_index=True), tmp_path / "data")
    with pytest.warns(br.DataWarning, match=f"Row {n_rows}.* sums up"):
        br.fit(data, "y").save(tmp_path / "fit")
    fit, expected = br.load(tmp_path / "fit"), br.fit(frame, "y")
    assert_same_fit(fit, expected)
    if kind in ("parquet", "feather", "csv") and n_rows == 60:
        with pytest.warns(br.DataWarning, match="sums up"):
            assert_close(fit.diagnostics().residual, expected.diagnostics().residual)


def test_totals_in_bare_arrays():
    with pytest.warns(br.DataWarning, match="Row 60 .* sums up"):
        fit = br.fit(np.r_[X, X.sum(axis=0)[None]], np.r_[Y, Y.sum()])
    assert_close(fit.coef, br.fit(X, Y).coef)


def test_subtotals_and_each_files_own_total(tmp_path):
    halves = [SHEET[:30], SHEET[30:]]
    totals = [half.sum(numeric_only=True).round(2).to_frame().T for half in halves]
    for at in (0, 1):
        save(tmp_path / f"part{at}.csv", text(pd.concat([halves[at], totals[at]])))
    subtotalled = pd.concat([halves[0], totals[0], halves[1], totals[1]], ignore_index=True)
    for data in (tmp_path / "part*.csv", subtotalled.fillna({"site": "Subtotal"})):
        with pytest.warns(br.DataWarning, match="Row 30, 61 "):
            assert_same_fit(br.fit(data, "y"), br.fit(SHEET, "y"))


def test_an_observation_below_a_sum_is_refused():
    frame = SHEET.drop(columns="site")
    with pytest.raises(br.BigridgeError, match=r"Row 58 .* but row 59"):
        br.fit(pd.concat([frame[:58], frame[:58].agg(["sum"]), frame[58:]], ignore_index=True), "y")


def test_a_state_is_no_standard_deviation():
    states = [f"state {at}" for at in range(55)] + ["SD", "TN", "SE", "N", "WY"]
    assert br.fit(SHEET.set_axis(states), "y").n_rows == 60


@pytest.mark.filterwarnings("ignore:.*sums up the others")
@pytest.mark.parametrize("form", [pd.Series, np.asarray])
def test_a_response_cut_from_the_same_sheet_and_a_prediction_for_every_row(form):
    frame = SHEET.drop(columns="site").assign(y=SHEET.y - SHEET.y.mean().round(2))
    totalled = pd.concat([frame, frame.agg(["sum"])], ignore_index=True)
    fit = br.fit(totalled[["a", "b"]], form(totalled.y), weights=np.ones(61))
    assert_same_fit(fit, br.fit(frame, "y"))
    assert_close(fit.predict(totalled), fit.predict(totalled[["a", "b"]].to_numpy()))
