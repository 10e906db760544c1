"""A code such as -999 is never fitted, and a value among its neighbours is never dropped."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import assert_close, assert_same_fit
from plink_files import AGE, SAMPLES, G, N, Y, bed, write
from samples import refused, simulate, store

import bigridge as br

pytestmark = pytest.mark.usefixtures("in_folder")

GONE = np.arange(N) % 9 == 4


@pytest.mark.parametrize("code", [-9, -999, -127, -99.9, 999, 9999.9])
@pytest.mark.parametrize(
    "storage", ["numpy", "zarr3", "hdf5-gzip", "csr", "csv", "parquet", "dask"]
)
def test_a_code_in_x_is_refused_until_it_is_settled(tmp_path, storage, code):
    coded = G.astype("f4")
    coded[GONE, 3] = code
    x, gappy = store(storage, tmp_path, coded, (16, 9)), np.where(coded == G, G, np.nan)
    message = f"Found {code} at .*--na {code}.*--keep-codes"
    with warnings.catch_warnings(action="ignore"), refused(message):
        br.fit(x, Y, 5.0)
    fit = br.fit(br.Table(x, na=code), Y, 5.0, missing="mean")
    assert_same_fit(fit, br.fit(gappy, Y, 5.0, missing="mean"))
    br.fit(br.Table(x, keep_codes=True), Y, 5.0).save("fit")
    assert_close(
        br.load("fit").predict(x), br.fit(coded + 2000.0, Y, 5.0).predict(coded + 2000.0), 1e-4
    )
    with refused(f"Found {code}"):
        br.fit(G, Y, 5.0).predict(x)


def test_a_code_far_down_a_text_file_or_beside_categories():
    X, y = simulate(1_500_000, 3)
    X[-5, 1] = -999
    frame = pd.DataFrame(X.round(1), columns=list("abc")).assign(y=y.round(1))
    pl.from_pandas(frame).write_csv("a.csv")
    with refused("-999 at line 1499997, column 2"):
        br.fit("a.csv", "y")
    with refused("-999 at row 95"):
        br.fit(frame[-100:].assign(site=np.resize(["u", "v"], 100)), "y")


@pytest.mark.parametrize("role", ["y", "covariates"])
def test_a_code_in_another_role(cli, role):
    values = np.where(GONE, -999, 50 + AGE)
    path, given = write("v.txt", "IID v", SAMPLES, values), {"y": Y, "penalty": 5.0}
    with refused("Found -999"):
        br.fit(G, **given | {role: values})
    fit, gappy = br.fit(bed(), **given | {role: path}), np.where(GONE, np.nan, values)
    assert_same_fit(fit, br.fit(G, missing="drop", **given | {role: gappy}))
    assert "-999 is missing in column 0 ('v')" in repr(fit)
    arguments = [path] if role == "y" else ["--covariates", path]
    cli("fit", "p.bed", *arguments, "--keep-codes", "-o", "fit")
    assert br.load("fit").n_rows == N


@pytest.mark.parametrize("neighbour", [-8, -10, -9.5])
@pytest.mark.parametrize("in_fam", [False, True])
def test_minus_nine_among_its_neighbours(neighbour, in_fam):
    y = np.r_[-9, neighbour, Y[2:]]
    panel, path = bed(y=y), None if in_fam else write("y.txt", "IID y", SAMPLES, y)
    with refused("Found -9 at .* from -10 to -8.*--na -9.*--keep-codes"):
        br.fit(panel, path)
    assert_same_fit(br.fit(br.Table(panel, keep_codes=True), path, 5.0), br.fit(G, y, 5.0))
    told = br.Table(panel, na=-9) if in_fam else panel, path and br.Table(path, na=-9)
    assert_same_fit(br.fit(*told, 5.0), br.fit(G[1:], y[1:], 5.0))


def test_whole_numbers_that_range_over_a_code_are_seldom_taken_for_one():
    """By chance, a column's only negative value may be -9, which no rule can tell from a code."""
    rng, n_refused = np.random.default_rng(0), 0
    for _ in range(500):
        n, p = rng.integers(12, 300), rng.choice([3, 100, 3000])
        X = rng.normal(rng.integers(-10, 11), rng.choice([3, 5, 50]), (n, p)).round()
        try:
            br.plan(X, np.cos(np.arange(n)))
        except br.BigridgeError:
            n_refused += 1
    assert n_refused <= 1


def test_high_codes_in_unsigned_integers_and_beside_a_panel():
    ages = np.where(GONE, 999, np.arange(N) % 70 + 20).astype("u2")
    with refused("Found 999 at row 4"):
        br.fit(np.c_[ages, ages[::-1] % 7], Y)
    fit = br.fit(bed(), write("y.txt", "IID y", SAMPLES, ages), 5.0)
    assert_same_fit(fit, br.fit(G[~GONE], ages[~GONE], 5.0))


@pytest.mark.parametrize("seed", range(20))
def test_counts_with_a_long_tail_are_values(seed):
    X = np.random.default_rng(seed).zipf(1.7, (500, 400))
    X[seed, seed] = 999
    assert br.plan(X, np.cos(np.arange(500))).n_rows == 500


def test_a_code_in_a_short_table_beside_columns_that_range_over_it():
    X = np.random.default_rng(0).normal([40, -9, -9, -9], 5, (50, 4))
    X[7, 0] = -9
    with refused("Found -9 at row 7, column 0"):
        br.fit(X, np.cos(np.arange(50)))


def test_a_code_in_a_dask_array_is_refused_unless_it_begins_far_down():
    X, y = simulate(6000, 2)
    X[4000::9, 0] = -999
    with pytest.warns(br.DataWarning, match="Found -999 .* It was fitted as a value"):
        fit = br.fit(da.from_array(X, (2000, 2)), y, 1.0)
    assert np.allclose(fit.coef, br.fit(br.Table(X, keep_codes=True), y, 1.0).coef)

    X[1500::9, 0] = -999
    # A warning that is raised as an error within a read would pass for a refusal.
    with warnings.catch_warnings(action="ignore"), refused("Found -999 at row 1500"):
        br.fit(da.from_array(X, (2000, 2)), y, 1.0)
