"""The command line."""

import csv
import io
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close, assert_same_fit
from samples import simulate, write_zarr

import bigridge as br
from bigridge.thresholds import thresholds


@pytest.fixture
def arrays(tmp_path, monkeypatch, xy):
    monkeypatch.chdir(tmp_path)
    X, y = xy
    arrays = {"X": X, "y": y, "c": np.sin(np.arange(len(y))), "w": np.linspace(1, 2, len(y))}
    for name, values in arrays.items():
        write_zarr("d.zarr", values, (16, 16)[: values.ndim], name=name)
    return arrays


def test_from_plan_to_predictions(cli, arrays):
    data = ["d.zarr/X", "d.zarr/y", "--covariates", "d.zarr/c", "--weights", "d.zarr/w"]
    expected = br.fit(arrays["X"], arrays["y"], covariates=arrays["c"], weights=arrays["w"])
    assert json.loads(cli("plan", *data, "--json").stdout)["passes"] == 1
    assert "Summary of" in cli("summarize", *data, "-o", "summary").stdout
    fitted = cli("fit", "summary", "-o", "fit", "--table", "coef.csv")
    assert fitted.stdout == cli("show", "fit").stdout == f"{expected}\n"
    assert fitted.stderr == ""
    pd.testing.assert_frame_equal(
        pd.read_csv("coef.csv", index_col=0),
        expected.table().astype({"evidence": str}),
        check_dtype=False,
    )

    new = ["fit", "d.zarr/X", "--covariates", "d.zarr/c"]
    printed = pd.read_csv(io.StringIO(cli("predict", *new, "--level", 0.9).stdout))
    assert list(printed) == ["prediction", "se", "lower", "upper"]
    assert_close(printed.upper, expected.predict_interval(arrays["X"], 0.9, arrays["c"]).upper)
    cli("predict", *new, "-o", "out.npy")
    assert_close(np.load("out.npy"), printed.prediction)


def test_flags_mirror_the_arguments(cli, arrays):
    flags = [
        "--no-intercept",
        "--no-standardize",
        "--unrestricted",
        "--penalty",
        "2.5",
        "--memory",
        "50MB",
    ]
    printed = json.loads(cli("fit", "d.zarr/X", "d.zarr/y", *flags, "--json", "-o", "fit").stdout)
    expected = br.fit(
        arrays["X"], arrays["y"], 2.5, intercept=False, standardize=False, restricted=False
    )
    assert_same_fit(br.load("fit"), expected)
    for name in (
        "penalty",
        "status",
        "sigma2",
        "edf",
        "log_evidence",
        "heritability",
        "n_rows",
        "n_columns",
    ):
        assert printed[name] == pytest.approx(getattr(expected, name))


def test_json_is_strict(tmp_path, cli):
    np.savez(tmp_path / "d.npz", X=simulate(9, 2)[0], y=np.ones((9, 2)))
    printed = cli("fit", tmp_path / "d.npz/X", tmp_path / "d.npz/y", "--json").stdout
    assert json.loads(printed, parse_constant=pytest.fail)["status"] == ["no signal"] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit d.zarr/Z d.zarr/y", "It holds 'X', 'c', 'w', 'y'"),
        ("fit d.zarr/X", "no response"),
        ("fit d.zarr/X d.zarr/y --penalty best", "penalty='best'"),
        ("fit d.zarr/X d.zarr/y --memory 1kB", "--memory"),
        ("fit d.zarr/X d.zarr/y -o d.zarr --overwrite", "would change the input"),
        ("fit d.zarr/X d.zarr/y --table coef.doc", ".csv"),
        ("fit summary --no-intercept", "already summarised"),
        ("summarize d.zarr/X d.zarr/y -o summary", "--overwrite"),
        ("predict summary d.zarr/X", "is a summary"),
        ("show d.zarr", "not a saved summary"),
    ],
)
def test_errors_are_messages(cli, arrays, arguments, message):
    br.summarize("d.zarr/X", "d.zarr/y").save("summary")
    assert message in cli(*arguments.split(), fails=True).stderr


def test_names_stay_text_in_a_spreadsheet(tmp_path, cli):
    X, y = simulate(20, 3)
    br.fit(pd.DataFrame(X, columns=["=1+1", "@x", "plain"]), y).save(tmp_path / "fit")
    cli("show", tmp_path / "fit", "--table", tmp_path / "coef.csv")
    assert list(pd.read_csv(tmp_path / "coef.csv").name) == ["'=1+1", "'@x", "plain"]


@pytest.mark.parametrize("suffix", ["csv", "tsv"])
def test_ids_come_out_as_they_went_in_unless_they_are_formulas(tmp_path, suffix):
    plain = ["-1", "+2.5", "-1e3", "a\rb", "c\nd", 'e,"f"\tg', "007", "-"]
    formulas = ["-1+1", "=A1", "@x", "+a"]
    X, y = simulate(len(plain + formulas), 2)
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(id=plain + formulas)
    fit, path = br.fit(br.Table(frame, id="id"), y), tmp_path / f"out.{suffix}"
    for write in (partial(fit.predict, frame), fit.diagnostics):
        write(out=path, overwrite=True)
        with path.open(newline="") as file:
            rows = csv.DictReader(file, delimiter="," if suffix == "csv" else "\t")
            assert [row["id"] for row in rows] == plain + [f"'{text}" for text in formulas]


def test_the_demo_recovers_the_noise(cli):
    printed = cli("demo", "--rows", 20_000, "--columns", 20).stdout
    assert float(printed.split("the fit has ")[1][:5]) == pytest.approx(4, rel=0.05)


def test_help_loads_no_heavy_library():
    code = "import sys, bigridge.cli; print({'numpy', 'dask', 'zarr'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_progress_is_drawn_on_a_terminal_and_not_elsewhere(monkeypatch, capsys, xy):
    import termios

    thresholds.bar_patience_seconds = 0
    br.summarize(*xy)
    assert capsys.readouterr().err == ""
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with open(screen, "rb", buffering=0) as shown, open(terminal, "w") as stderr:
        monkeypatch.setattr(sys, "stderr", stderr)
        br.summarize(*xy)
        assert b"Summarising" in shown.read(1000)


@pytest.mark.slow
def test_rules_their_options_and_reports(cli, arrays):
    summary = br.summarize(arrays["X"], arrays["y"])
    flags = [
        "--penalty",
        "kfold",
        "--folds",
        4,
        "--grid",
        "1,10,100",
        "--plot",
        "fit.png",
        "--diagnostics",
        "rows.csv",
    ]
    printed = json.loads(cli("fit", "d.zarr/X", "d.zarr/y", *flags, "--json").stdout)
    expected = summary.fit("kfold", folds=4, grid=[1, 10, 100])
    assert printed["details"] == pytest.approx(expected.details)
    pd.testing.assert_frame_equal(pd.read_csv("rows.csv"), expected.diagnostics())
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")

    rows = json.loads(cli("compare", "d.zarr/X", "d.zarr/y", "--json").stdout)["rows"]
    assert_close([row["edf"] for row in rows], summary.compare().edf)
    assert len(cli("compare", "d.zarr/X", "d.zarr/y", "--rules", "loo, 3").stdout.splitlines()) == 3
