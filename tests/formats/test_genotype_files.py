"""One panel, exported by plink2 to every format, gives one matrix and one fit."""

import gzip
import json
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pandas as pd
import pytest
from exporting import EXPORTS, Exported, plink2, write_vcf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_close, assert_same_fit
from reading import assert_reads
from samples import opened, refused

import bigridge as br
from bigridge.blocks.source import MISSING_CALL
from bigridge.genotypes import pgen
from bigridge.thresholds import thresholds

WITH_DOSAGES = [kind for kind in EXPORTS if kind != "bed"]
ONE_OF_EACH = ["pgen", "vcf-forced", "bgen-1.2", "raw"]
STEPS = {"bgen-1.2": 1 / (2**16 - 1), "bgen-1.3": 1 / (2**8 - 1)}


@pytest.fixture(scope="module")
def hard(tmp_path_factory):
    return Exported(tmp_path_factory.mktemp("hard"), has_dosages=False)


@pytest.fixture(scope="module")
def soft(tmp_path_factory):
    return Exported(tmp_path_factory.mktemp("soft"), has_dosages=True)


@pytest.fixture(autouse=True)
def small_pieces():
    thresholds.pgen_cells = 200
    thresholds.pgen_many_variants = 40
    thresholds.text_block_bytes = 2000
    thresholds.spool_skipped_bytes = 8


def counted(kind, X):
    """plink2 counts REF in a .raw."""
    return 2 - X if kind.startswith("raw") else X


@pytest.mark.parametrize("kind", EXPORTS)
def test_hard_calls_give_the_fit_of_the_bed(hard, kind):
    path, X = hard.path(kind), counted(kind, hard.X)
    source, variants = assert_reads(path, X), opened(path).variants
    if not kind.startswith("bgen"):
        assert_array_equal(
            source.calls().read(), np.nan_to_num(X, nan=MISSING_CALL).astype("i1"), strict=True
        )
    assert source.column_names == tuple(f"rs{at}" for at in range(50))
    alleles = {"raw": ("G", "."), "raw-dominance": ("G", "A")}.get(kind, ("A", "G"))
    assert set(zip(variants.counted, variants.other, strict=True)) == {alleles}
    if not kind.startswith("raw"):
        assert (variants.chromosomes[20], variants.positions[20]) == ("2", 21)
    fit = br.fit(path, hard.y if "cf" in kind else None)
    expected = br.fit(hard.X, hard.y, missing="mean")
    assert fit.penalty == pytest.approx(expected.penalty, rel=1e-8)
    assert_close(fit.predict(hard.path("bed")), expected.predict(hard.X))


@pytest.mark.parametrize("kind", WITH_DOSAGES)
def test_dosages_give_the_fit_of_their_matrix(soft, kind, tmp_path):
    path, X = soft.path(kind), counted(kind, soft.X)
    source = opened(path).matrix()
    assert source.calls() is None
    assert_allclose(source.read(), X, rtol=0, atol=STEPS.get(kind, 0))
    br.summarize(path, soft.y).save(tmp_path / "summary")
    expected = br.fit(source.read().astype(float), soft.y, missing="mean")
    assert_same_fit(br.load(tmp_path / "summary").fit(), expected)


@pytest.mark.parametrize("kind", ONE_OF_EACH)
def test_hard_calls_on_request(soft, kind, cli):
    calls = br.Genotypes(soft.path(kind), hard_calls=True)
    assert assert_reads(calls, counted(kind, soft.calls)).calls()
    if kind == "pgen":
        assert "--hard-calls" in cli("fit", soft.path(kind)).stdout
        report = json.loads(cli("fit", soft.path(kind), "--hard-calls", "--json").stdout)
        assert report["penalty"] == pytest.approx(br.fit(soft.path("bed")).penalty)


@pytest.mark.parametrize("kind", ONE_OF_EACH)
def test_any_window_from_any_thread(hard, soft, kind):
    sources = [pickle.loads(pickle.dumps(held := opened(hard.path(kind)).matrix()))]
    sources.append(opened(soft.path(kind)).matrix())
    wholes = [held.read(), sources[1].read()]
    ends = st.lists(st.integers(0, 50), min_size=2, max_size=2).map(
        lambda pair: slice(*sorted(pair))
    )

    @settings(max_examples=15)
    @given(st.lists(st.tuples(ends, ends), min_size=4, max_size=4))
    def check(windows):
        for source, whole in zip(sources, wholes, strict=True):
            blocks = pool.map(source.read, *zip(*windows, strict=True))
            for window, block in zip(windows, blocks, strict=True):
                assert_array_equal(block, whole[window])

    with ThreadPoolExecutor(4) as pool:
        check()


@pytest.mark.parametrize("kind", ONE_OF_EACH)
def test_a_file_for_each_chromosome(soft, kind):
    """The first has no dosages."""
    first, _ = soft.path(kind, 1), soft.path(kind, 2)
    pattern = first.with_name(first.name.replace(f"{kind}-1", f"{kind}-[12]"))
    whole = opened(soft.path(kind))
    assert_reads(pattern, whole.matrix().read())
    assert (opened(pattern).table.names, opened(pattern).notes) == (whole.table.names, whole.notes)


@pytest.mark.slow
def test_workers_read_every_format(soft, client, small_blocks):
    paths = [soft.path("pgen", 1), soft.path("bgen-1.2", 2)]
    for data in (paths, soft.path("bcf"), soft.path("raw")):
        assert_same_fit(br.fit(data, soft.y, client=client), br.fit(data, soft.y))


@pytest.mark.parametrize("suffix", [".zarr", ".h5"])
def test_a_converted_panel_keeps_its_dosages_and_places(soft, tmp_path, suffix):
    store = tmp_path / f"store{suffix}"
    for _ in range(2):
        br.convert(soft.path("pgen"), store, overwrite=True)
    assert_reads(store, soft.X)
    for ours, theirs in zip(
        opened(store).variants, opened(soft.path("pgen")).variants, strict=True
    ):
        assert_array_equal(ours, theirs)
    if suffix == ".h5":
        with h5py.File(store, "r+") as file:
            del file["chromosomes"], file["positions"], file["has_id"]
        assert opened(store).variants[:3] == (("A",) * 50, ("G",) * 50, None)


def test_frequencies_are_of_dosages_and_cost_no_second_parse(soft, caplog, tmp_path):
    caplog.set_level("INFO", "bigridge")
    frequency = np.nanmean(soft.X, axis=0) / 2
    kept = np.minimum(frequency, 1 - frequency) >= 0.35
    fit = br.fit(br.Genotypes(soft.copy("vcf", tmp_path), maf=0.35), soft.y)
    assert_same_fit(fit, br.fit(soft.X[:, kept], soft.y, missing="mean"))
    assert_close(fit.predict(tmp_path / "panel.vcf"), fit.predict(soft.X[:, kept]))
    assert caplog.text.count("Parsing panel.vcf") == 1


@pytest.mark.parametrize("header", [True, False])
def test_tables_find_the_samples_whose_ids_plink_pasted_together(hard, tmp_path, header):
    table, listed = tmp_path / "traits.txt", tmp_path / "listed.txt"
    hard.samples.sort_values("IID").drop(columns="SEX").to_csv(
        table, sep=" ", index=False, header=header
    )
    hard.samples.iloc[5:, :2].to_csv(listed, sep=" ", index=False, header=header)
    assert_same_fit(br.fit(hard.path("vcf"), table), br.fit(hard.path("bed")))
    assert_reads(br.Genotypes(hard.path("vcf"), samples=listed), hard.X[5:])
    assert_reads(br.Genotypes(hard.path("vcf"), remove=listed), hard.X[:5])


@pytest.mark.parametrize("kind", ["pgen", "bgen-1.2", "raw"])
def test_sex_is_a_covariate_and_no_file_is_written_or_replaced(hard, kind, tmp_path):
    path = hard.copy(kind, tmp_path)
    before = sorted(tmp_path.iterdir())
    fit = br.fit(path, "PHENOTYPE" if kind == "raw" else "height", covariates="sex")
    assert_close(fit.sigma2, br.fit(hard.path("bed"), covariates="sex").sigma2)
    assert sorted(tmp_path.iterdir()) == before
    assert set(opened(path).matrix().paths) == set(before) - {tmp_path / "panel.log"}
    with refused("would change the input"):
        fit.save(path, overwrite=True)


@pytest.mark.parametrize("kind", WITH_DOSAGES)
def test_a_file_that_was_cut_short(soft, kind, tmp_path):
    path = soft.copy(kind, tmp_path)
    content = path.read_bytes()
    for length in (len(content) - 28, len(content) // 2, 30, 0):
        path.write_bytes(content[:length])
        with refused(path.name):
            br.fit(path, soft.y)


@pytest.mark.parametrize(("kind", "library"), [("pgen", "pgenlib"), ("bcf", "cyvcf2")])
def test_without_the_extra(hard, monkeypatch, tmp_path, kind, library):
    monkeypatch.setitem(sys.modules, library, None)
    with refused(r'pip install "bigridge\[genomics\]"'):
        opened(hard.copy(kind, tmp_path))


def test_a_prefix(soft, tmp_path):
    soft.copy("pgen", tmp_path)
    assert_reads(tmp_path / "panel", soft.X)
    soft.copy("bed", tmp_path)
    with pytest.warns(br.DataWarning, match="its .bed or its .pgen, and the .bed is read"):
        assert_array_equal(opened(tmp_path / "panel").matrix().read(), soft.calls)


def test_the_tables_of_a_pgen_in_other_forms(hard, tmp_path):
    path, expected = hard.copy("pgen", tmp_path), opened(hard.path("bed"))
    rows = [f'A\tNOTE=5" of rain\trs{at}\tG\t{at + 1}' for at in range(50)]
    lines = ['##INFO=<ID=NOTE,Description="a, b">', "#CHROM\tALT\tINFO\tID\tREF\tPOS"]
    lines += [f"{1 + (at >= 20)}\t{row}" for at, row in enumerate(rows)]
    path.with_suffix(".pvar").write_text("\n".join(lines))
    site = np.resize(["north", "NONE", "south"], 37)
    samples = {"#IID": hard.samples.IID, "SID": 1, "PAT": 0, "MAT": 0, "y": hard.y, "site": site}
    pd.DataFrame(samples).to_csv(path.with_suffix(".psam"), sep=" ", index=False)
    for ours, theirs in zip(opened(path).variants, expected.variants, strict=True):
        assert_array_equal(ours, theirs)
    kept = site != "NONE"
    fit, north = br.fit(path, covariates="site"), (site == "north") * 1.0
    dense = br.fit(hard.X[kept], hard.y[kept], covariates=north[kept], missing="mean")
    assert_close(fit.coef, dense.coef)

    for suffix in (".pvar", ".psam"):
        path.with_suffix(suffix).unlink()
    with refused("panel.pvar does not exist"):
        opened(path)
    hard.copy("bed", tmp_path)
    assert_same_fit(br.fit(path), br.fit(hard.path("bed")))


@pytest.mark.parametrize(
    ("suffix", "old", "new", "pattern"),
    [
        (".psam", "f0\ts1", "f0\ts1\textra", "Line 3 of .* has 5 cells where 4"),
        (".psam", "SEX", "height", "several columns named 'height'"),
        (".psam", "height\n", "height\nf s 1 0\n", "38 samples and 50 variants"),
        (".psam", "height\nf0\ts0", "height\nf0\ts0\t1\t1\n#", "Line 3"),
        (".pvar", "\tREF", "\tA2", "lacks the columns 'REF'"),
    ],
)
def test_a_mistake_beside_a_pgen(hard, tmp_path, suffix, old, new, pattern):
    table = hard.copy("pgen", tmp_path).with_suffix(suffix)
    table.write_text(table.read_text().replace(old, new, 1))
    with refused(pattern):
        br.fit(tmp_path / "panel.pgen")


def test_several_alternate_alleles_count_alike_in_a_pgen_and_a_vcf(tmp_path):
    records = ["1 A,T GT 0|2 2|1 ./.", "1 A GT:DS 0|1:0.75 1/1 0/0", "1 A,C,T GT 3/3 0/0 0/1"]
    vcf = write_vcf(tmp_path / "a.vcf", records)
    plink2("--vcf", vcf, "--make-pgen --out", tmp_path / "a")
    for path in (br.Genotypes(vcf, hard_calls=True), tmp_path / "a.pgen"):
        assert_reads(path, np.transpose([[1, 2, np.nan], [1, 2, 0], [2, 0, 1]]))
        assert opened(path).variants.counted == ("A,T", "A", "A,C,T")


def test_dosages_late_in_a_long_pgen_are_found(tmp_path):
    """Its header lists the variants in blocks of 65,536."""
    records = ["1 A GT 0/0 0/1 1/1"] * 2**16 + ["1 A GT:DS 0/0 ./.:0.5 1/1"]
    vcf = write_vcf(tmp_path / "a.vcf", records)
    plink2("--vcf", vcf, "dosage=DS --make-pgen --out", tmp_path / "a")
    source = pgen.PgenSource(tmp_path / "a.pgen", 3, "A" * len(records), hard_calls=False)
    assert source.read(columns=slice(-2, None)).tolist() == [[0, 0], [1, 0.5], [2, 2]]


def test_a_raw_as_others_save_it(soft, tmp_path):
    frame = pd.read_csv(soft.path("raw"), sep="\t")
    frame.to_csv(tmp_path / "a.csv", index=False, quoting=1)
    text = soft.path("raw").read_bytes().replace(b"\n", b"\r\n\r\n")
    (tmp_path / "a.raw.gz").write_bytes(gzip.compress(b"# from plink2\n" + text))
    spelled_out = br.Table(tmp_path / "a.csv", id="IID", drop=["FID", "PAT", "MAT", "SEX"])
    assert_same_fit(br.fit(spelled_out, "PHENOTYPE"), br.fit(soft.path("raw")))
    for name in ("a.csv", "a.raw.gz"):
        assert_reads(tmp_path / name, 2 - soft.X)
    frame.iloc[:, :6].assign(body_mass=80).to_csv(tmp_path / "traits.txt", sep=" ", index=False)
    assert opened(tmp_path / "traits.txt").variants is None


@pytest.mark.parametrize(
    ("rows", "pattern"),
    [
        (["a_A b_C", "0 1", "0 3"], "Line 3 of .* has '3' in column 8"),
        (["a_A b_C", "-9 1"], "Line 2 of .* has '-9' in column 7"),
        (["a_A b_C", "0 1", "011"], "Line 3 of .* has 7 cells where 8"),
        (["a_A b_C"], "no samples"),
    ],
)
def test_a_mistake_in_a_raw(tmp_path, rows, pattern):
    starts = ["FID IID PAT MAT SEX PHENOTYPE", "1 1 0 0 1 2.5", "2 2 0 0 1 3.5"]
    (tmp_path / "a.raw").write_text("\n".join(map(" ".join, zip(starts, rows, strict=False))))
    with refused(pattern):
        opened(tmp_path / "a.raw")


def test_a_raw_is_a_table_where_its_columns_are_wanted(tmp_path):
    rng = np.random.default_rng(0)
    X, y, age = rng.binomial(2, 0.3, (20, 30)), *rng.normal(size=(2, 20))
    pedigree = {"FID": "f", "IID": [f"s{at}" for at in range(20)], "PAT": 0, "MAT": 0, "SEX": 1}
    counts = pd.DataFrame(X).add_prefix("rs").add_suffix("_A")
    frame = pd.DataFrame({**pedigree, "PHENOTYPE": y}).join(counts)
    frame.to_csv(raw := tmp_path / "a.raw", sep=" ", index=False)
    frame.assign(birth_year=age).to_csv(tmp_path / "more.csv", index=False)
    table = br.Table(raw, id="IID", drop="FID")
    more = br.Table(tmp_path / "more.csv", id="IID", drop="FID")
    assert_same_fit(
        br.fit(more, "PHENOTYPE", 5.0, covariates="birth_year"), br.fit(X, y, 5.0, covariates=age)
    )
    assert_same_fit(br.fit(table, 5, 5.0), br.fit(X, y, 5.0))
    assert br.fit(raw, list(range(20)), 5.0).column_names[0] == "rs0"
    br.summarize(table, "PHENOTYPE", covariates="rs0_A").save(tmp_path / "summary")
    fit, expected = (
        br.load(tmp_path / "summary").fit(5.0),
        br.fit(X[:, 1:], y, 5.0, covariates=X[:, 0]),
    )
    assert_same_fit(fit, expected)
    assert_close(fit.predict(raw), expected.predict(X[:, 1:], X[:, 0]))


def test_a_converted_vcf_still_finds_both_ids(soft, tmp_path):
    br.convert(soft.path("bcf"), tmp_path / "panel.zarr")
    traits = soft.path("pgen").with_suffix(".psam")
    direct = br.fit(soft.path("bcf"), br.Table(traits, columns="height"))
    assert_same_fit(br.fit(tmp_path / "panel.zarr", br.Table(traits, columns="height")), direct)
