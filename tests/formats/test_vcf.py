"""What a VCF may hold that plink2's exports do not."""

import gzip
import subprocess
import sys

import numpy as np
import pytest
import zarr
from exporting import write_vcf
from numpy import nan
from numpy.testing import assert_array_equal
from reading import assert_reads
from samples import opened, refused

import bigridge as br

PLAIN = "1 A GT 0/0 0|1 1/1"


@pytest.mark.parametrize(
    ("record", "counts"),
    [
        ("1 A GT ./1 0/. .|.", [nan, nan, nan]),
        ("1 A,T GT 2|1 0/2 0/0", [2, 1, 0]),
        ("1 . GT 0/0 ./. 0|0", [0, nan, 0]),
        ("X A GT 1 0/1 .", [2, 1, nan]),
        ("MT A GT 1 0 0", [2, 0, 0]),
        ("1 A GT:DP:GP 0/1:7:0,1,0 ./1 1/1:.", [1, nan, 2]),
        ("1 A GT:DS 0/1:0.75 1/1:. ./.:0.5", [0.75, 2, 0.5]),
        ("1 A DS 0.25 . 2", [0.25, nan, 2]),
        ("1 A,T GT:DS 1/2:0.75,1 0/2:. 0/0:0,0.25", [1.75, 1, 0.25]),
        ("chrX A GT:DS 1:0.75 .:0.5 0/1:0.75", [1.5, 1, 0.75]),
        ("1 A GT:DS .:1.5 .:0.5 0/1", [1.5, 0.5, 1]),
        ("1 A GT |0|1 /1/1 0/0", [1, 2, 0]),
        ("1 A GT 0/0/0/1 1/1/1/1 0/./1/1", [0.5, 2, nan]),
        ("1 A GT:DS 0/0/0/1:1.5 0/1:1.5 .:3", [0.75, 1.5, 1.5]),
        ("1 A GP 0.5,0.25,0.25 . 0,0,0", [0.75, nan, nan]),
        ("X A GT:GP 1:0.25,0.75 0/1:0,0.75,0.25 0", [1.5, 1.25, 0]),
        ("1 A,T GP 0,0,0,0.5,0,0.5 0.5,0.5,0,0,0,0 0,0,0,0,1,0", [1.5, 0.5, 2]),
        ("1 A GT:GP 0/0:0,30,300 0/1:30,0,30 1/1:300,30,0", [0, 1, 2]),
        ("23 A GT:DS 1 .:0.5 0/1", [2, 1, 1]),
    ],
)
def test_a_record(tmp_path, record, counts):
    """Alone, plain calls are read without htslib; beside a haploid one, with it."""
    for other, theirs in ((PLAIN, [0, 1, 2]), ("Y A GT 0 1 0", [0, 2, 0])):
        path = write_vcf(tmp_path / f"{other[0]}.vcf", [other, record])
        assert_array_equal(opened(path).matrix().read().T, [theirs, counts])
        assert opened(path).variants.chromosomes[1] == record.split()[0]


@pytest.mark.parametrize(
    ("record", "pattern"),
    [
        ("1 A GT 0/0 0/1", "11 tab-separated cells where 12"),
        ("1 A GT 0/0 0/1 0/0 1/1", "13 tab-separated cells where 12"),
        ("1 A GT 0/0 0/x 0/1", "malformed"),
        ("unlisted A GT:XY 0/0  0/1", "malformed"),
        ("1 A GT 0/0 0/2 0/1", "calls allele 2, but lists 1"),
        ("X A DS 1 0 2", "a DS on X but no GT"),
        ("1 A GP 0,30,300 0,30,300 30,0,30", "nor a GP that adds up to 1"),
        ("1 A DP 3 4 5", "neither GT nor DS"),
        ("1 A GT:DS 0/0:-1 0/1 0/1", "dosage -1 for sample 1"),
        ("X A GT:DS 0/0 1:1.9 0/1", "dosage 1.9 for sample 2, whose ploidy is 1"),
        ("1 A GT:DS 0/0:0,5 0/1 0/1", "more values in a DS"),
    ],
)
def test_a_bad_record(tmp_path, capfd, record, pattern):
    with refused(f"Line 5 of .*{pattern}"):
        opened(write_vcf(tmp_path / "a.vcf", [PLAIN, record, PLAIN]))
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("record", "cut"), [(PLAIN, 2), ("1 A GT:DP 0 0 0/1:7", 4), ("1 A GT:DS:DP 0 0 0/1:0.75:7", 3)]
)
def test_a_last_line_without_an_end_must_be_plainly_whole(tmp_path, record, cut):
    assert opened(write_vcf(tmp_path / "a.vcf", [record], end="")).matrix().shape == (3, 1)
    with refused("Line 4 of .* may have been cut short"):
        opened(write_vcf(tmp_path / "b.vcf", [record[:-cut]], end=""))


def test_no_samples_or_no_variants(tmp_path):
    with refused("lists no samples"):
        opened(write_vcf(tmp_path / "a.vcf", [], samples=""))
    with refused("has no variants"):
        opened(write_vcf(tmp_path / "b.vcf", []))


def test_plain_gzip_under_any_name_with_windows_habits(tmp_path):
    text = write_vcf(tmp_path / "a.vcf", [PLAIN, "1 A DS 0.5 1 0"]).read_text()
    packed = gzip.compress(text.replace("\n", "\r\n\r\n").encode("utf-8-sig"))
    (tmp_path / "calls").write_bytes(packed)
    assert opened(tmp_path / "calls").matrix().read().T.tolist() == [[0, 1, 2], [0.5, 1, 0]]
    (tmp_path / "calls").write_bytes(packed[:-9])
    with refused("Check that it is complete"):
        opened(tmp_path / "calls")


def test_a_file_that_has_changed_is_parsed_again(tmp_path):
    path = write_vcf(tmp_path / "a.vcf", [PLAIN])
    first = opened(path).matrix()
    assert opened(path).matrix() is first
    assert opened(br.Genotypes(path, hard_calls=True)).matrix() is not first
    assert opened(write_vcf(path, [PLAIN, PLAIN])).matrix().shape == (3, 2)


def test_it_equals_its_vcf_zarr(data):
    ours, theirs = (opened(data / f"files/chr22.{each}") for each in ("vcf.gz", "vcz.zip"))
    assert_array_equal(ours.matrix().calls().read(), theirs.matrix().calls().read(), strict=True)
    for mine, other in zip(ours.variants, theirs.variants, strict=True):
        assert np.array_equal(mine, other)


@pytest.mark.slow
def test_numpy_still_warns_afterwards(tmp_path):
    code = (
        "import sys, numpy, bigridge; before = numpy.geterr();"
        "bigridge.summarize(sys.argv[1], [1, 2, 4]);"
        "assert numpy.geterr() == before and 'pgenlib' not in sys.modules"
    )
    path = write_vcf(tmp_path / "a.vcf", [PLAIN])
    subprocess.run([sys.executable, "-c", code, path], check=True)


@pytest.mark.parametrize("ploidy", [2, 4])
@pytest.mark.parametrize("per_allele", [False, True])
def test_vcf_zarr_with_dosages(tmp_path, ploidy, per_allele):
    rng = np.random.default_rng(0)
    calls, dosages = rng.integers(0, 2, (5, 9, ploidy), "i1"), rng.uniform(0, ploidy, (5, 9))
    dosages[1, 2] = nan
    store = zarr.open_group(tmp_path / "a.vcz", mode="w", zarr_format=2)
    store["call_genotype"] = calls
    store["call_DS"] = np.dstack([dosages, nan * dosages]) if per_allele else dosages
    store["variant_allele"], store["contig_id"] = np.array([["G", "A"]] * 5), np.array(["1"])
    store["variant_contig"], store["variant_position"] = np.zeros(5, "i1"), np.arange(1, 6)
    store["sample_id"] = np.array(list("abcdefghi"))
    counts = calls.sum(axis=2)
    expected = 2 / ploidy * np.where(np.isnan(dosages), counts, dosages).T
    np.testing.assert_allclose(opened(tmp_path / "a.vcz").matrix().read(), expected, rtol=1e-6)
    if ploidy == 2:
        assert_reads(br.Genotypes(tmp_path / "a.vcz", hard_calls=True), counts.T)


@pytest.mark.parametrize(("alleles", "calls"), [("A,T", "0/0 0/1 1/1"), ("T,A", "0/0 0/2 2/2")])
def test_a_second_alt_in_a_new_panel(tmp_path, alleles, calls):
    old = write_vcf(tmp_path / "a.vcf", [PLAIN, "1 A GT 1/1 0/0 0/1"])
    fit = br.fit(old, [1.0, 2, 4], 1.0)
    new = write_vcf(tmp_path / "b.vcf", [f"1 {alleles} GT {calls}", "1 A GT 1/1 0/0 0/1"])
    np.testing.assert_allclose(fit.predict(new), fit.predict(old))
