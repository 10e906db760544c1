"""Published and independently computed results on public data."""

import json
from functools import cache

import h5py
import numpy as np
import pytest
import zarr
from papers import hdbrr_fit, mode_of_u, published_value

import bigridge as br

TUNED = [
    "iris",
    "diabetes_quadratic",
    "blog",
    "blog_cubic",
    "phenowheat",
    "riboflavin",
    "eyedata",
    "fearn_wheat",
]


@pytest.fixture(scope="module")
def summary_of(real):
    return cache(lambda name: br.summarize(*real(name)))


@pytest.mark.slow
@pytest.mark.parametrize("name", TUNED)
def test_marginal_likelihood(summary_of, reference, name):
    fit, expected = summary_of(name).fit("mml"), reference[name]
    assert fit.status == "interior"
    assert fit.penalty == pytest.approx(expected["mml"], rel=1e-5)
    assert fit.sigma2 == pytest.approx(expected["sigma2"], rel=1e-5)
    assert fit.edf == pytest.approx(expected["edf"], rel=1e-4)
    assert fit.log_evidence == pytest.approx(expected["log_evidence"], rel=1e-5)
    if "mml_unrestricted" in expected:
        unrestricted = summary_of(name).fit("mml", restricted=False)
        assert unrestricted.penalty == pytest.approx(expected["mml_unrestricted"], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["blog", "blog_cubic"])
def test_held_out_r2(summary_of, real, reference, name):
    X, y = real(f"{name}_test")
    residual = y - summary_of(name).fit().predict(X)
    assert 1 - np.mean(residual**2) / y.var() == pytest.approx(reference[name]["test_r2"], rel=1e-5)


def test_interpolating_data(summary_of, real, reference):
    X, y = real("dlbcl_shipp")
    fit = summary_of("dlbcl_shipp").fit()
    assert fit.status == reference["dlbcl_shipp"]["status"]
    np.testing.assert_allclose(fit.predict(X), y, atol=1e-8)
    assert summary_of("riboflavin").fit(restricted=False).status == "interpolating"


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["zarr", "h5"])
@pytest.mark.parametrize(
    ("name", "flags", "published"),
    [("blog_cubic", ["--unrestricted"], 410.88), ("phenowheat", [], 3120.69)],
)
def test_command_line_on_real_stores(tmp_path, cli, real, suffix, name, flags, published):
    path, arrays = tmp_path / f"data.{suffix}", dict(zip("Xy", real(name), strict=True))
    if suffix == "zarr":
        for key, values in arrays.items():
            zarr.create_array(path, name=key, data=values, config={"write_empty_chunks": True})
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    printed = json.loads(cli("fit", path / "X", path / "y", "--json", *flags).stdout)
    assert round(printed["penalty"], 2) == published


@pytest.mark.parametrize("name", [*TUNED, "dlbcl_shipp"])
def test_gcv(summary_of, reference, name):
    assert summary_of(name).fit("gcv").penalty == pytest.approx(reference[name]["gcv"], rel=1e-4)


@pytest.mark.parametrize(
    "name", ["iris", "diabetes_quadratic", "blog", "blog_cubic", "phenowheat", "eyedata"]
)
def test_em(summary_of, reference, name):
    fit = summary_of(name).fit("em", restricted=False)
    assert fit.penalty == pytest.approx(reference[name]["em_unrestricted"], rel=1e-3)


@pytest.mark.parametrize("name", ["iris", "diabetes_quadratic", "blog_cubic", "fearn_wheat"])
def test_published_values_hold_to_the_digits_printed(summary_of, reference, name):
    for quantity, published in reference[name]["published"].items():
        if (name, quantity) == ("diabetes_quadratic", "power_delta"):
            continue  # see the next test
        digits = 3 if published < 0.01 and published > 0 else 2
        assert published_value(summary_of(name), quantity) == pytest.approx(
            published, abs=0.51 * 10**-digits
        ), quantity


def test_the_power_maximum_that_the_paper_stopped_short_of(summary_of):
    fit = summary_of("diabetes_quadratic").fit("power", restricted=False)
    assert (round(fit.penalty, 1), round(fit.details["delta"], 3)) == (566.1, 0.335)


def test_bayes_on_phenowheat(real, reference):
    expected, fit = reference["phenowheat"]["bayes"], hdbrr_fit(*real("phenowheat"))
    found = {name: getattr(fit, name) for name in ("penalty", "sigma2", "edf")}
    found["coef_variance"] = fit.hyperparameters().loc["coef_variance", "mean"]
    found |= {"coef_1188": fit.coef[1188], "coef_se_1188": fit.coef_se[1188]}
    assert found == pytest.approx({name: expected[name] for name in found}, rel=1e-5)
    assert round(mode_of_u(fit), 3) == expected["published"]["mode_of_u"]
    table = fit.table()
    assert not ((table.lower > 0) | (table.upper < 0)).any()
