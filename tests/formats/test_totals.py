"""A spreadsheet's totals are left out, and its last observations are not."""

import numpy as np
import pandas as pd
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
    "spread first": row("SD", "std") + row("Mean (n=60)", "mean"),
    "no last newline": row("Total").strip(),
}


@pytest.mark.parametrize("blocks", ["one", "many"])
@pytest.mark.parametrize("footer", FOOTERS)
def test_a_footer_is_left_out(tmp_path, request, footer, blocks):
    if blocks == "many":
        request.getfixturevalue("many_blocks")
    path = save(tmp_path / "a.csv", text(SHEET) + FOOTERS[footer])
    with pytest.warns(br.DataWarning, match=r"Line 6[24] of .* sums up the rows above it"):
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
    with pytest.warns(br.DataWarning, match="'Total', and was left out"):
        fit = br.fit(data, "y")
    assert_close(fit.predict(SHEET), br.fit(SHEET, "y").predict(SHEET))
