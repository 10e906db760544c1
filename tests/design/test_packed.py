"""Whole fits from packed calls. Small panels are made to take that path."""

import logging
import tarfile
from pathlib import Path

import generators
import numpy as np
import pytest
from bed_reader import open_bed, to_bed
from conftest import require
from formats.exporting import Exported
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit, dense_panel_reml
from samples import Panel, awkward_calls, foreseen_rounding, opened, refused

import bigridge as br
from bigridge.engine import repeated
from bigridge.genotypes import bed
from bigridge.kernels.packed import PackedTile
from bigridge.thresholds import thresholds

HUMAN_PANEL = Path("/usr/share/doc/bolt-lmm/examples/examples.tar.xz")
SIZES = {"tall": (150, 37), "wide": (70, 210)}


@pytest.fixture(autouse=True)
def _every_job_is_large():
    thresholds.least_packed_work = 0
    thresholds.least_flops_for_single = 0


@pytest.fixture
def packed_tiles(monkeypatch):
    """The shape of each that is multiplied."""
    shapes, centred = [], PackedTile.centred
    monkeypatch.setattr(
        PackedTile, "centred", lambda tile, *rest: shapes.append(tile.shape) or centred(tile, *rest)
    )
    return shapes


@pytest.fixture
def never_unpacked(monkeypatch):
    monkeypatch.setattr(bed.BedSource, "_read", lambda *_: pytest.fail("calls were unpacked"))


@pytest.fixture
def short_reads():
    """Read a small .bed in bands of rows and in many pieces, as a large one is."""
    thresholds.least_bed_read_bytes = 8
    thresholds.bed_piece_bytes = 100


@pytest.mark.usefixtures("small_blocks", "short_reads", "never_unpacked")
@settings(max_examples=30)
@given(
    size=st.sampled_from(list(SIZES.values())),
    options=st.fixed_dictionaries({"intercept": st.booleans(), "standardize": st.booleans()}),
    is_double=st.booleans(),
    spread=st.sampled_from([0, 1, 6]),
    n_covariates=st.sampled_from([0, 3]),
    seed=st.integers(0, 2**16),
)
def test_any_options(tmp_path, monkeypatch, size, options, is_double, spread, n_covariates, seed):
    monkeypatch.setattr("bigridge.solvers.rotated_rows.glance_blocks", lambda _: [])
    rng, n = np.random.default_rng(seed), size[0]
    X, y = awkward_calls(rng, *size), rng.normal(3, 1, n)
    y[rng.integers(n, size=4)] = np.nan
    to_bed(tmp_path / "a.bed", X)
    options = dict(options, missing="mean", weights=10 ** -rng.uniform(0, spread, n))
    covariates = rng.normal(1, 1, (n, n_covariates)) if n_covariates else None
    asked = {"covariates": covariates, "precision": "double" if is_double else "auto"}

    fit = br.fit(tmp_path / "a.bed", y, 30.0, **asked, **options)
    dense, tolerance = DenseFit(X, y, 30.0, covariates, **options), 1e-8 if is_double else 1e-6
    assert_matches(fit, dense, tolerance=tolerance)
    assert_close(
        fit.predict(tmp_path / "a.bed", covariates), dense.predict(X, covariates), tolerance
    )
    assert (fit.coef[np.isinf(dense.scale)] == 0).all()
    assert fit.n_imputed == np.isnan(X[dense.kept]).sum()


@pytest.mark.usefixtures("short_reads", "never_unpacked")
@pytest.mark.parametrize("method", ["gram", "randomized"])
def test_a_filtered_and_swapped_panel_stays_at_two_bits(tmp_path, monkeypatch, method):
    kept, keep = [], repeated.RepeatedPass._keep
    monkeypatch.setattr(
        repeated.RepeatedPass, "_keep", lambda *each: kept.append(each[2]) or keep(*each)
    )
    panel, rng = Panel(tmp_path, 160, 400), np.random.default_rng(1)
    panel.write("chr1", columns=slice(135)), panel.write("chr2", columns=slice(135, None))
    rows, columns = np.arange(160) % 5 > 0, np.arange(400) % 9 > 0
    chosen = br.Genotypes(
        tmp_path / "chr*.bed", samples=panel.samples[rows], variants=panel.variants[columns]
    )
    fit = br.fit(chosen, panel.y[rows], 50.0, method=method, precision="double", tolerance=1e-9)
    dense = DenseFit(panel.X[np.ix_(rows, columns)], panel.y[rows], 50.0)
    assert_close(fit.coef, dense.coef)
    other = panel.write("other", columns=rng.permutation(400), swap=panel.variants[::3])
    assert_close(fit.predict(other), dense.predict(panel.X[:, columns]))
    size = sum(block.part(0).tile.nbytes for block in kept)
    assert size == (method == "randomized") * 128 * columns.sum() / 4


@pytest.mark.parametrize("kind", ["pgen", "vcf", "raw", "zarr", "h5"])
def test_every_source_of_calls(tmp_path, packed_tiles, kind):
    exported = Exported(tmp_path, has_dosages=False)
    if kind in ("zarr", "h5"):
        br.convert(exported.path("bed"), path := tmp_path / f"converted.{kind}")
    else:
        path = exported.path(kind)
    X = 2 - exported.X if kind == "raw" else exported.X
    assert_matches(br.fit(path, exported.y, 20.0), DenseFit(X, exported.y, 20.0), tolerance=1e-6)
    assert exported.X.shape in packed_tiles


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("size", SIZES.values(), ids=SIZES)
@pytest.mark.parametrize("dtype", ["i1", "u1", "i8", "bool"])
def test_arrays_are_packed_where_they_hold_only_calls(packed_tiles, size, dtype):
    rng = np.random.default_rng(0)
    X, y = rng.integers(0, 3, size).astype(dtype), rng.normal(size=size[0])
    X[-1, -1] = 200 if dtype == "u1" else -127
    fit = br.fit(br.Table(X, keep_codes=True), y, 9.0, precision="double")
    assert packed_tiles
    assert_matches(fit, DenseFit(X, y, 9.0))
    assert_close(fit.predict_se(X[:5]), DenseFit(X, y, 9.0).predict_se(X[:5]))


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("size", SIZES.values(), ids=SIZES)
def test_traits_with_their_own_gaps_and_leave_one_out(tmp_path, size):
    thresholds.difference_rows = 0
    panel, rng = Panel(tmp_path, *size), np.random.default_rng(2)
    Y = panel.y[:, None] + rng.normal(size=(size[0], 5))
    Y[rng.random(Y.shape) < 0.15] = np.nan
    options = {"missing": "mean", "precision": "double", "shared_scaling": size[0] < size[1]}
    assert_same_fit(*(br.fit(X, Y, "loo", **options) for X in (panel.bed, panel.X)), 1e-7)


def test_gaps_are_refused_by_their_cell_and_changes_by_their_column(tmp_path):
    panel = Panel(tmp_path, *SIZES["wide"])
    row, column = np.argwhere(np.isnan(panel.X))[0]
    with refused(rf"Found NaN at row {row}, column {column} "):
        br.fit(opened(panel.bed).matrix(), panel.y)
    X = np.nan_to_num(panel.X).astype("i1")
    fit = br.fit(X, panel.y)
    X[5, 77] = (X[5, 77] + 1) % 3
    with refused("column 77 of X has other values"):
        _ = fit.coef


@pytest.mark.parametrize("method", ["gram", "randomized"])
def test_workers_and_the_log(tmp_path, client, caplog, method):
    panel = Panel(tmp_path, *SIZES["wide"])
    with caplog.at_level(logging.INFO, "bigridge"):
        fit = br.fit(panel.bed, penalty=40.0, method=method, tolerance=1e-9, client=client)
    assert "Calls are packed at 2 bits each" in caplog.text
    assert_close(fit.coef, DenseFit(panel.X, panel.y, 40.0).coef, 1e-6)


def test_shards_merge_with_their_measured_errors(tmp_path):
    panel = Panel(tmp_path, *SIZES["wide"])
    for index in range(3):
        br.summarize_shard(panel.bed, panel.y, index, 3).save(tmp_path / f"shard{index}")
    merged = br.merge(sorted(tmp_path.glob("shard?"))).fit(40.0)
    whole = br.fit(panel.bed, penalty=40.0)
    assert merged.precision == whole.precision == "single"
    assert 0.3 < foreseen_rounding(merged) / foreseen_rounding(whole) < 3
    assert_matches(merged, DenseFit(panel.X, panel.y, 40.0), tolerance=1e-6)


def assert_within_a_millionth(fit, X, y):
    assert fit.summary.precision == "single"
    errors = fit.summary.fit(fit.penalty).coef_se  # which take the penalty as known
    for found, exact in zip((fit.penalty, fit.coef, errors), dense_panel_reml(X, y), strict=True):
        assert np.linalg.norm(found - exact) < 1e-6 * np.linalg.norm(exact)


@pytest.mark.slow
@pytest.mark.parametrize("heritability", [0.2, 0.9])
def test_families_and_ld_cost_no_digits(tmp_path, packed_tiles, heritability):
    thresholds.large_order = 100
    X, rng = generators.genotypes(slice(0, 900), slice(0, 5000)) * 1.0, np.random.default_rng(0)
    signal = X @ rng.normal(size=5000)
    y = signal / signal.std() + rng.normal(0, (1 / heritability - 1) ** 0.5, 900)
    X[rng.random(X.shape) < 0.01] = np.nan
    to_bed(tmp_path / "a.bed", X)
    assert_within_a_millionth(br.fit(tmp_path / "a.bed", y), X, y)
    assert packed_tiles


@pytest.mark.slow
def test_the_mice(real, packed_tiles):
    X, y = real("bglr_mice")
    assert_within_a_millionth(br.fit(X.astype("i1"), y), X.astype(float), y)
    assert packed_tiles


@pytest.mark.slow
def test_a_human_panel(tmp_path, packed_tiles):
    """Europeans of the 1000 Genomes Project, as BOLT-LMM's example has them."""
    require(HUMAN_PANEL.exists(), "Debian's bolt-lmm-example is not installed")
    with tarfile.open(HUMAN_PANEL) as archive:
        for suffix in ("bed", "bim", "fam"):
            (tmp_path / f"a.{suffix}").write_bytes(
                archive.extractfile(f"EUR_subset.{suffix}").read()
            )
    X, rng = open_bed(tmp_path / "a.bed").read(dtype=float), np.random.default_rng(0)
    signal = np.nan_to_num(X - np.nanmean(X, axis=0)) @ rng.normal(size=X.shape[1])
    y = signal / signal.std() + rng.normal(size=len(X))
    assert_within_a_millionth(br.fit(tmp_path / "a.bed", y), X, y)
    assert packed_tiles
