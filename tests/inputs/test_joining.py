"""Phenotypes and covariates join a panel by sample id."""

import numpy as np
import pandas as pd
import pytest
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit

import bigridge as br


@pytest.mark.parametrize("layout", ["header", "no header", "plink2", "csv"])
def test_phenotypes_and_covariates_join_by_id(panel, layout):
    n = len(panel.y)
    y, age, site = panel.y.copy(), np.arange(n) % 7 + 20.0, np.resize(["a", "b", "c"], n)
    phenotypes = pd.DataFrame({"FID": "fam", "IID": panel.samples, "trait": y})
    phenotypes.loc[3, "trait"], phenotypes.loc[4, "trait"], phenotypes.loc[5, "IID"] = (
        -9,
        np.nan,
        "stranger",
    )
    covariates = pd.DataFrame({"FID": "fam", "IID": panel.samples, "age": age, "site": site}).drop(
        6
    )
    covariates.loc[7, "age"] = -9
    files = []
    for name, frame in (("pheno", phenotypes), ("covar", covariates)):
        frame = frame.sample(frac=1, random_state=len(name) + len(frame))
        if layout in ("plink2", "csv"):
            frame = frame.drop(columns="FID").rename(
                columns={"IID": "#IID" if layout == "plink2" else "mouse"}
            )
        files.append(
            panel.table(
                name, frame, header=layout != "no header", sep="," if layout == "csv" else "\t"
            )
        )
    fit = br.fit(panel.bed, files[0], 5.0, covariates=files[1])
    y[3:8], coded = np.nan, np.c_[age, site == "b", site == "c"]
    dense = DenseFit(panel.X, y, 5.0, coded)
    assert_matches(fit, dense)
    assert f"{n - 1} samples matched by id; 1 of X are not in it, and 1 of it are not in X" in repr(
        fit
    )
    assert "2 samples with a response were left out for want of covariates" in repr(fit)
    assert_close(
        fit.predict(panel.write("new", rows=slice(8, 20)), files[1]),
        dense.predict(panel.X, coded)[8:20],
    )


def test_a_series_joins_by_its_index(panel):
    assert_same_fit(
        br.fit(panel.bed, pd.Series(panel.y, panel.samples)[::-1]), br.fit(panel.bed, panel.y)
    )


def test_bad_ids_are_refused(panel):
    frame = pd.DataFrame({"IID": panel.samples, "trait": panel.y})
    with pytest.raises(br.BigridgeError, match="'s2' more than once"):
        br.fit(panel.bed, panel.table("twice", pd.concat([frame, frame[2:3]])))
    with pytest.raises(br.BigridgeError, match=r"No sample of X.*'s0'.*'S0'"):
        br.fit(panel.bed, panel.table("others", frame.assign(IID=frame.IID.str.upper())))


def test_covariates_may_be_columns_of_the_phenotype_file(panel):
    age = np.arange(len(panel.y)) % 7
    path = panel.table(
        "pheno", pd.DataFrame({"IID": panel.samples, "age": age, "trait": panel.y})[::-1]
    )
    fit = br.fit(panel.bed, path, 5.0, covariates="age")
    assert_matches(fit, DenseFit(panel.X, panel.y, 5.0, age))
    assert_close(fit.predict(panel.bed, path), fit.predict(panel.X, age))
