"""Columns take their roles by name or position, and new rows are read the same way."""

import numpy as np
import pandas as pd
import pytest
from oracle import DenseFit, assert_close, assert_matches
from samples import save, text

import bigridge as br

pytestmark = pytest.mark.usefixtures("many_blocks")


@pytest.mark.parametrize(
    ("arguments", "pattern"),
    [
        ({"y": "site"}, "not numbers: 'site'"),
        ({"y": "outcom"}, "Did you mean 'outcome'"),
        ({"y": 9}, "none at position 9"),
        ({"y": None, "covariates": "site"}, "--target.*'outcome'"),
        ({"y": -1, "covariates": "outcome"}, "two roles"),
    ],
)
def test_bad_roles(tmp_path, frame, arguments, pattern):
    with pytest.raises(br.BigridgeError, match=pattern):
        br.fit(save(tmp_path / "data.csv", text(frame)), **arguments)


@pytest.mark.parametrize("kind", ["frame", "csv", "parquet", "partitioned", "parts"])
def test_roles_by_name_and_position(tmp_path, frame, kind):
    frame = frame.fillna(0).assign(
        w=np.linspace(1, 2, 60),
        who=[f"{i:03}" for i in range(60)],
        batch=np.arange(60) % 4,
        junk="?!",
        y2=frame.age**2,
    )
    frame = frame.sort_values("site", ignore_index=True)
    data = frame
    if kind == "csv":
        data = save(tmp_path / "data.csv", text(frame))
    elif kind == "parts":
        save(tmp_path / "part1.csv", text(frame[:25]))
        save(tmp_path / "part2.csv", text(frame[25:].iloc[:, ::-1], sep=";", decimal=","))
        data = tmp_path / "part?.csv"
    elif kind != "frame":
        frame.to_parquet(
            data := tmp_path / "data",
            partition_cols=["site"] if kind == "partitioned" else None,
            index=False,
        )
    fit = br.fit(
        br.Table(data, id="who", drop="junk", categorical="batch"),
        ["outcome", -1],
        2.0,
        covariates=["site", "batch", 1],
        weights="w",
    )
    coded = np.c_[
        pd.get_dummies(frame[["site", "batch"]].astype(str), drop_first=True), frame.dose
    ].astype(float)
    dense = DenseFit(frame[["größe", "age"]], frame.outcome, 2.0, coded, frame.w)
    assert_matches(fit, dense, 0)
    assert fit.table().index[-1] == ("y2", "age")

    fit.save(tmp_path / "fit")
    loaded = br.load(tmp_path / "fit")
    written = pd.read_csv(loaded.predict(data, out=tmp_path / "out.csv"), dtype={"who": str})
    assert list(written.who) == list(frame.who)
    assert_close(written.outcome_prediction, dense.predict(frame[["größe", "age"]], coded))
    assert_close(loaded.predict(frame[-2:].iloc[:, ::-1]), fit.predict(frame)[-2:])
    if kind != "frame":
        assert_close(loaded.summary.fit("loo").coef, fit.summary.fit("loo").coef)
    with pytest.raises(br.BigridgeError, match="categories 'west'"):
        loaded.predict(frame.assign(site="west"))


def test_without_an_intercept_every_category_has_a_coefficient(frame):
    frame = frame.fillna(0)
    fit = br.fit(frame, "outcome", 2.0, covariates="site", intercept=False)
    assert_matches(
        fit,
        DenseFit(
            frame.iloc[:, :3], frame.outcome, 2.0, pd.get_dummies(frame.site), intercept=False
        ),
    )


def test_new_rows_without_a_header_may_have_the_response_or_not(tmp_path, frame):
    frame = frame.fillna(0)[["größe", "outcome", "site", "dose"]]
    fit = br.fit(save(tmp_path / "a.csv", text(frame, header=False)), 1, covariates=2)
    expected = br.fit(frame, "outcome", covariates="site").predict(frame)
    assert_close(fit.predict(tmp_path / "a.csv"), expected)
    assert_close(
        fit.predict(save(tmp_path / "b.csv", text(frame.drop(columns="outcome"), header=False))),
        expected,
    )


def test_pandas_objects_in_another_order_are_refused(frame):
    with pytest.raises(br.BigridgeError, match="another order"):
        br.fit(frame[["age"]], frame.outcome[::-1])
