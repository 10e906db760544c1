"""The wide route on genotypes, which it takes as int8, in both precisions."""

import numpy as np
import pytest
from bed_reader import to_bed
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, assert_matches
from samples import Panel, awkward_calls, opened, refused, simulate

import bigridge as br
from bigridge.blocks.calls import Calls
from bigridge.thresholds import thresholds


@pytest.mark.usefixtures("small_blocks")
@settings(max_examples=40)
@given(
    n=st.integers(14, 30),
    options=st.fixed_dictionaries({"intercept": st.booleans(), "standardize": st.booleans()}),
    way=st.sampled_from([("gram", "double"), ("gram", "single"), ("tsqr", "double")]),
    spread=st.sampled_from([0, 1, 6]),
    n_covariates=st.sampled_from([0, 1, 4]),
    seed=st.integers(0, 2**16),
)
def test_any_options(tmp_path, n, options, way, spread, n_covariates, seed):
    thresholds.piece_cells = 40
    rng, (method, precision) = np.random.default_rng(seed), way
    X, y = awkward_calls(rng, n, 45), rng.normal(3, 1, n)
    y[-2] = np.nan
    to_bed(tmp_path / "a.bed", X)
    options = dict(options, missing="mean", weights=10 ** -rng.uniform(0, spread, n))
    if n_covariates:
        options["covariates"] = rng.normal(1, 1, (n, n_covariates))

    fit = br.fit(tmp_path / "a.bed", y, 30.0, method=method, precision=precision, **options)
    dense = DenseFit(X, y, 30.0, **options)
    assert_matches(fit, dense, tolerance=1e-8 if precision == "double" else 1e-4)
    assert (fit.coef[np.isinf(dense.scale)] == 0).all()
    assert fit.n_imputed == np.isnan(X[dense.kept]).sum()


@pytest.mark.parametrize("store", ["panel.bed", "chr*.bed", "panel.zarr", "panel.h5"])
def test_passes_over_a_filtered_panel_never_read_floats(tmp_path, monkeypatch, store):
    panel = Panel(tmp_path, 30, 80)
    panel.write("chr1", columns=slice(35)), panel.write("chr2", columns=slice(35, None))
    if not store.endswith(".bed"):
        br.convert(panel.bed, tmp_path / store)
    rows, columns = np.arange(30) % 7 > 0, np.arange(80) % 9 > 0
    chosen = br.Genotypes(
        tmp_path / store, samples=panel.samples[rows], variants=panel.variants[columns]
    )
    monkeypatch.setattr(Calls, "_read", lambda *_: pytest.fail("calls were read as floats"))
    fit = br.fit(chosen, panel.y[rows], 5.0, precision="double")
    assert_matches(fit, DenseFit(panel.X[np.ix_(rows, columns)], panel.y[rows], 5.0))


def test_a_missing_call_is_refused_unless_it_is_imputed_or_its_row_is_unused(tmp_path):
    X, y = np.random.default_rng(0).integers(0, 3, (12, 30)).astype(float), np.sin(range(12))
    X[4, 17] = np.nan
    to_bed(tmp_path / "a.bed", X)
    calls = opened(tmp_path / "a.bed").matrix()  # bare, since a panel's gaps are imputed unasked
    with refused(r"Found NaN at row 4, column 17"):
        br.fit(calls, y)
    dropped = br.fit(tmp_path / "a.bed", y, 2.0, missing="drop")
    y[4] = np.nan
    for fit in (dropped, br.fit(calls, y, 2.0)):
        assert_matches(fit, DenseFit(X, y, 2.0))


def test_single_precision_keeps_the_penalty_and_coefficients_to_a_millionth(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, rng.uniform(0.005, 0.995, 5000), (500, 5000)).astype(float)
    y = X @ rng.normal(0, 0.03, 5000) + rng.normal(size=500)
    X[rng.random(X.shape) < 0.005] = np.nan
    to_bed(tmp_path / "a.bed", X)
    single, double = (br.fit(tmp_path / "a.bed", y, precision=p) for p in ("single", "double"))
    assert single.penalty != double.penalty
    assert_close(single.penalty, double.penalty, 1e-6)
    assert_close(single.coef, double.coef, 1e-6)


@pytest.mark.parametrize("dtype", ["i1", "f8"])
def test_moments_are_double_in_single_precision(dtype):
    X, y = simulate(30, 70)
    X, weights = (X + 50).astype(dtype), np.linspace(1, 3, 30)
    summary = br.summarize(X, y, weights=weights, covariates=np.sin(y), precision="single")
    frame = summary._reduction.sides[0].standardisation
    mean = np.average(X, axis=0, weights=weights)
    deviation = np.sqrt(np.average((X - mean) ** 2, axis=0, weights=weights))
    assert_close(frame.x_mean, mean, 1e-15)
    assert_close(frame.multiplier * deviation, np.ones(70), 1e-14)
