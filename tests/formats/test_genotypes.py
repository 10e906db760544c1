"""PLINK and VCF Zarr panels, joined to their phenotypes by id."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit
from plink_peers import write_mice
from samples import Panel

import bigridge as br
from bigridge.thresholds import thresholds

PEERS = json.loads((Path(__file__).parents[1] / "saved/genotype_peers.json").read_text())


@pytest.mark.slow
def test_one_file_or_one_for_each_chromosome(tmp_path, panel):
    dense = DenseFit(panel.X, panel.y, 5.0)
    for number, columns in ((2, slice(5)), (10, slice(5, None))):
        panel.write(f"chr{number}", columns=columns)
    br.convert(tmp_path / "chr*.bed", tmp_path / "panel.zarr")
    br.convert(panel.bed, tmp_path / "panel.h5")
    for index, path in enumerate(
        (
            panel.bed,
            tmp_path / "panel",
            tmp_path / "chr*.bed",
            tmp_path / "panel.zarr",
            tmp_path / "panel.h5",
        )
    ):
        br.summarize(path).save(tmp_path / f"summary{index}")
        fit = br.load(tmp_path / f"summary{index}").fit(5.0)
        assert_matches(fit, dense)
        assert_close(fit.predict(panel.bed), dense.predict(panel.X))
        assert fit.n_imputed == np.isnan(panel.X).sum()
        assert (list(fit.table().index), set(fit.table().allele)) == (list(panel.variants), {"A"})
        assert_close(fit.diagnostics().residual, dense.residual)
    panel.write("chr2", rows=slice(None, None, -1), columns=slice(5))
    with pytest.raises(br.BigridgeError, match="same samples in the same order"):
        br.fit(tmp_path / "chr*.bed")


def test_gemmas_habits(cli, panel):
    fam, bim = (
        pd.read_csv(panel.bed.with_suffix(suffix), sep=r"\s+", header=None)
        for suffix in (".fam", ".bim")
    )
    second = np.r_[np.nan, -9, panel.y[2:] ** 2]
    panel.table("panel.fam", fam.assign(second=second), header=False)
    bim[3] = -9
    panel.table("panel.bim", bim, header=False)
    unlabelled = panel.table("pheno.txt", pd.DataFrame({"a": panel.y, "b": second}), header=False)
    second[1] = np.nan
    expected = br.fit(panel.X, second, missing="mean")
    assert_same_fit(br.fit(panel.bed, 1), expected)
    assert_same_fit(br.fit(panel.bed, -1), expected)
    assert_same_fit(br.fit(panel.bed), br.fit(panel.bed, panel.y))
    report = cli("fit", panel.bed, unlabelled, "--target", 1).stdout
    assert report.splitlines()[1].split() == repr(expected).splitlines()[1].split()


def test_filters(tmp_path, cli, panel):
    rows, listed = np.arange(len(panel.y)) % 5 > 0, np.arange(len(panel.variants)) != 1
    frequency = np.nanmean(panel.X[rows], axis=0) / 2
    columns = listed & (np.minimum(frequency, 1 - frequency) >= 0.2)
    keep = panel.table(
        "keep", pd.DataFrame({"FID": "fam", "IID": panel.samples[rows]}), header=False
    )
    extract = panel.table(
        "extract", pd.Series([*panel.variants[listed], "rs_unknown"]), header=False
    )
    cli(
        "fit",
        panel.bed,
        "--keep",
        keep,
        "--extract",
        extract,
        "--maf",
        0.2,
        "--penalty",
        5,
        "-o",
        tmp_path / "fit",
    )
    dense = DenseFit(panel.X[np.ix_(rows, columns)], panel.y[rows], 5.0)
    for fit in (
        br.load(tmp_path / "fit"),
        br.fit(
            br.Genotypes(panel.bed, samples=panel.samples[rows], variants=extract, maf=0.2),
            None,
            5.0,
        ),
    ):
        assert_matches(fit, dense)
        assert_close(fit.predict(panel.bed), dense.predict(panel.X[:, columns]))
        assert "1 listed variants are not in the panel" in repr(fit)


@pytest.mark.parametrize(
    ("suffix", "damage", "pattern"),
    [(".bed", -1, "bytes"), (".bim", -5, "Line"), (".fam", None, "does not exist")],
)
def test_a_damaged_file_set(tmp_path, suffix, damage, pattern):
    path = Panel(tmp_path, 20, 9).bed.with_suffix(suffix)
    path.unlink() if damage is None else path.write_bytes(path.read_bytes()[:damage])
    with pytest.raises(br.BigridgeError, match=pattern):
        br.fit(path.with_suffix(".bed"))


@pytest.mark.parametrize("mistake", [["typo.txt"], ["--covariates", "typo.txt"], ["--target", "T"]])
def test_a_mistake_is_found_before_the_pass_for_frequencies(cli, panel, caplog, mistake):
    caplog.set_level("INFO", "bigridge")
    cli("fit", panel.bed, *mistake, "--maf", 0.1, fails=True)
    assert "Allele frequencies" not in caplog.text
    cli("fit", panel.bed, "--maf", 0.1)
    assert caplog.text.count("Allele frequencies") == 1


def test_a_bim_is_read_in_blocks(panel):
    thresholds.bim_block_bytes = 50
    bim = panel.bed.with_suffix(".bim")
    lines = ["", *bim.read_text().splitlines()]
    bim.write_text("\n".join(lines))
    assert br.summarize(panel.bed).column_names == tuple(panel.variants)
    lines[7] += " extra"
    bim.write_text("\n".join(lines))
    with pytest.raises(br.BigridgeError, match=r"Line 8 of .* has 7 cells where 6 are expected"):
        br.summarize(panel.bed)


def test_regenies_example(data):
    folder = data / "files/plink"
    fit = br.fit(
        folder / "example.bed",
        folder / "phenotype.txt",
        900.0,
        covariates=folder / "covariates.txt",
    )
    X = open_bed(folder / "example.bed").read()
    Y, C = (
        np.loadtxt(folder / name, skiprows=1)[:, 2:] for name in ("phenotype.txt", "covariates.txt")
    )
    for response in (0, 1):
        assert_matches(fit, DenseFit(X, Y[:, response], 900.0, C), response)


def test_vcf_zarr_equals_its_vcf(tmp_path, data):
    with gzip.open(data / "files/chr22.vcf.gz", "rt") as file:
        header, *records = (line.split() for line in file if not line.startswith("##"))
    calls = [
        [cell.split(":")[0].replace("|", "/").split("/") for cell in record[9:]]
        for record in records
    ]
    X = np.array(
        [[np.nan if "." in call else sum(a != "0" for a in call) for call in row] for row in calls]
    ).T
    y = pd.Series(np.sin(np.arange(100)), header[9:])
    br.fit(data / "files/chr22.vcz.zip", y[::-1], 30.0).save(tmp_path / "fit")
    fit, dense = br.load(tmp_path / "fit", y=y[::-1]), DenseFit(X, y, 30.0)
    assert_matches(fit, dense)
    assert_close(fit.diagnostics().residual, dense.residual)
    assert list(fit.table().allele) == [record[4] for record in records]
    direct = br.fit(data / "files/chr22.vcf.gz", y[::-1], 30.0)
    assert_matches(direct, dense)
    assert list(direct.table().index) == list(fit.table().index)


@pytest.fixture(scope="module")
def mice(data, tmp_path_factory):
    return write_mice(tmp_path_factory.mktemp("mice"))


@pytest.mark.slow
def test_variance_components_equal_gemmas_and_scores_equal_plink2s(mice):
    for name, covariates in (("sex", mice.parent / "sex.txt"), ("sex", "sex"), ("plain", None)):
        fit = br.fit(mice, covariates=covariates, standardize=False)
        assert fit.heritability_se == pytest.approx(
            PEERS["gemma"][name]["heritability_se"], rel=1e-3
        )
        for attribute in ("sigma2", "heritability"):
            assert getattr(fit, attribute) == pytest.approx(
                PEERS["gemma"][name][attribute], rel=1e-4
            )
    assert_close((fit.predict(mice) - fit.intercept)[::100], PEERS["plink2_every_100th"], 1e-5)


@pytest.mark.slow
def test_association_equals_gemmas(mice):
    table = br.fit(mice, covariates="sex", standardize=False).association()
    theirs = np.array(PEERS["gemma_lmm"]["z_every_10th"].split(), float)
    assert np.corrcoef(table.z[::10], theirs)[0, 1] > 0.999
    assert np.polyfit(theirs, table.z[::10], 1)[0] == pytest.approx(1, abs=0.01)
    assert table.p.idxmin() == PEERS["gemma_lmm"]["top"]


def test_a_chromosome_is_added_only_if_its_samples_are_in_the_same_order(panel):
    summary = br.summarize(panel.write("first", columns=slice(5, None)))
    larger = summary.update(panel.write("second", columns=slice(5))).fit()
    assert_close(larger.predict(panel.bed), br.fit(panel.bed).predict(panel.bed))
    with pytest.raises(br.BigridgeError, match="samples or their order"):
        summary.update(panel.write("reversed", rows=slice(None, None, -1), columns=slice(5)))
