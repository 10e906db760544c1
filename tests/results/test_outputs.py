"""What a fit writes: with the rows' ids, and only where it may."""

import numpy as np
import pandas as pd
import pytest
from oracle import DenseFit, assert_close
from samples import simulate

import bigridge as br
from bigridge.blocks.source import Source

pytestmark = pytest.mark.usefixtures("in_folder", "small_blocks")


def fit_with_ids(X, y):
    ids = [f"row {7 * at % len(y)} of {at}" for at in range(len(y))]
    pd.DataFrame(X).add_prefix("v").assign(sample=ids, y=y).to_csv("a.csv", index=False)
    return br.fit(br.Table("a.csv", id="sample"), "y", 2.0), ids


@pytest.mark.parametrize("reloaded", [False, True])
def test_diagnostics_have_ids(xy, reloaded):
    X, y = xy
    y[3] = np.nan
    fit, ids = fit_with_ids(X, y)
    if reloaded:
        fit.save("fit")
        fit = br.load("fit")
    table, kept = pd.read_csv(fit.diagnostics(out="d.csv")), ~np.isnan(y)
    assert table.columns[0] == "sample"
    assert table["sample"].tolist() == ids
    assert_close(table.residual[kept], DenseFit(X[kept], y[kept], 2.0).residual)
    assert np.load(fit.diagnostics(out="d.npy")).shape == (len(y), 6)


def test_diagnostics_outlive_the_file_of_their_ids(tmp_path):
    X, y = simulate(12, 30)
    fit_with_ids(X, y)[0].save("fit", keep_rows=True)
    (tmp_path / "a.csv").unlink()
    with pytest.warns(br.DataWarning, match="ids could not be read"):
        br.load("fit").diagnostics(out="d.csv")
    assert_close(pd.read_csv("d.csv").residual, DenseFit(X, y, 2.0).residual)


@pytest.mark.parametrize("name", ["predict_se", "predict_interval", "diagnostics"])
def test_a_taken_path_is_refused_before_anything_is_opened(xy, name, tmp_path, monkeypatch):
    fit = br.fit(*xy, 2.0)
    (tmp_path / "taken.csv").write_text("mine")
    monkeypatch.delattr(Source, "read")
    with pytest.raises(br.BigridgeError, match="already exists"):
        getattr(fit, name)(*([] if name == "diagnostics" else ["absent.csv"]), out="taken.csv")
