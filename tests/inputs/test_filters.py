"""Lists of samples, variants and chromosomes, and the filters on missing calls."""

import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import require
from oracle import assert_close, assert_same_fit
from plink_files import SAMPLES, SEX, VARIANTS, G, N, P, Y, bed, write
from samples import opened, refused, save

import bigridge as br

pytestmark = pytest.mark.usefixtures("in_folder")

CHROMOSOMES = np.repeat(["chr1", "chr2", "chr3", "chr10", "chrX", "HLA-A"], P // 6)


def kept(data, **filters):
    panel = opened(br.Genotypes(data, **filters))
    return panel.ids.individual.to_pylist(), list(panel.table.names), "\n".join(panel.notes)


def with_gaps():
    rng = np.random.default_rng(1)
    rates = rng.uniform(0, 0.45, (N, 1)) * rng.uniform(0, 0.6, P)
    return np.where(rng.random(G.shape) < rates, np.nan, G)


@pytest.mark.parametrize(
    "flags",
    [
        "--geno 0.1",
        "--mind 0.1 --geno 0.05 --maf 0.2 --chr 1-2,4 --remove r.txt --exclude e.txt",
        "--keep k.txt --remove r.txt --extract p.bim --exclude e.txt --geno 0.125 --maf 0.25",
    ],
)
def test_filters_keep_what_plink2_keeps(cli, flags):
    require(shutil.which("plink2"), "plink2 is not installed")
    bed(calls=with_gaps(), chromosome=np.repeat(list("1234"), P // 4))
    write("k.txt", "#FID IID", "f", SAMPLES[4:])
    write("r.txt", "", "f", [*SAMPLES[2:8], *(f"gone{i}" for i in range(20))])
    write("e.txt", "", VARIANTS[::7])
    command = f"plink2 --bfile p {flags} --make-bed --out theirs --memory 640 --threads 1"
    subprocess.run(command.split(), check=True, capture_output=True)
    cli("fit", "p.bed", *flags.split(), "--penalty", 5, "--table", "ours.csv")
    ours, theirs = pd.read_csv("ours.csv", index_col=0), br.fit("theirs.bed", None, 5.0)
    assert theirs.n_rows < N or theirs.n_columns < P
    assert tuple(ours.index) == theirs.column_names
    assert_close(ours["coef"], theirs.coef)


def test_the_filters_on_calls_share_a_pass_unless_samples_go(cli, caplog):
    caplog.set_level("INFO", "bigridge")
    calls = with_gaps()
    bed(calls=calls)
    for mind, passes in ((1, 1), (0.1, 2)):
        caplog.clear()
        report = cli("fit", "p.bed", "--mind", mind, "--geno", 0.1, "--maf", 0.1).stdout
        assert caplog.text.count("Allele frequencies") == passes
        count = (np.isnan(calls).mean(axis=1) <= mind).sum()
        assert f"{count} of {N} samples have a missing-call rate of {mind} or less" in report
    caplog.clear()
    cli("fit", "p.bed", "typo.txt", "--geno", 0.1, fails=True)
    cli("fit", "p.bed", "--mind", 0.1, "--maf", 0.7, fails=True)
    assert "Missing calls" not in caplog.text
    assert "Allele frequencies" not in caplog.text


def test_shards_and_checkpoints_are_filtered_alike():
    bed(calls=with_gaps(), chromosome=CHROMOSOMES)
    panel = br.Genotypes("p.bed", remove=SAMPLES[:3], chromosomes="1-10", mind=0.15)
    shards = [br.summarize_shard(panel, None, index, 2) for index in (0, 1)]
    assert_same_fit(br.merge(shards).fit(5.0), br.fit(panel, None, 5.0, checkpoint="progress"))
    other = br.summarize_shard(replace(panel, remove=SAMPLES[1:4]), None, 1, 2)
    with refused("differ"):
        br.merge([shards[0], other])


@pytest.mark.parametrize(
    ("listed", "expected"),
    [
        (1, ["chr1"]),
        ("1-3, x", ["chr1", "chr2", "chr3", "chrX"]),
        (["chr2-chr22", "HLA-A", "Y"], ["chr2", "chr3", "chr10", "HLA-A"]),
        (range(3, 11), ["chr3", "chr10"]),
    ],
)
def test_chromosomes(listed, expected):
    _, names, notes = kept(bed(chromosome=CHROMOSOMES), chromosomes=listed)
    assert names == list(np.array(VARIANTS)[np.isin(CHROMOSOMES, expected)])
    assert f"{len(names)} of {P} variants are on the chromosomes" in notes


@pytest.mark.parametrize(
    ("listed", "pattern"),
    [("7", "It has 'chr1'"), ("1,23", "but has X"), ("1-X", "range"), ("1,3-2", "range")],
)
def test_chromosomes_that_are_not_there(listed, pattern):
    with refused(pattern):
        kept(bed(chromosome=CHROMOSOMES), chromosomes=listed)


def test_a_panel_may_not_know_its_chromosomes():
    with refused("does not say which chromosome"):
        kept(bed(chromosome=["0"] * P), chromosomes=1)


@pytest.mark.parametrize(
    "content",
    [
        "rs1\nrs5\n",
        "rs1 rs5",
        "rs1,rs5\n",
        "rs1,rs5\nrs1\n",
        "#ID\nrs1\nrs5\n",
        "SNP,nearest\nrs1,rs2\nrs5,rs6\n",
        "rs1 A 0.3\nrs5 A -0.1\n",
        "1\trs1\t0\t2\tA\tG\n1\trs5\t0\t6\tA\tG\n",
        "##fileformat=PVARv1.0\n#CHROM\tPOS\tID\tREF\tALT\n1\t2\trs1\tG\tA\n1\t6\trs5\tG\tA\n",
        '"x"\n"1" "rs1"\n"2" "rs5"\n',
    ],
)
def test_variant_lists(content):
    path = save(Path("list"), content)
    _, names, notes = kept(bed(), variants=path)
    assert names == ["rs1", "rs5"]
    assert "not in the panel" not in notes
    assert kept("p.bed", exclude=path)[1] == [name for name in VARIANTS if name not in names]


def test_only_the_ids_of_a_variant_list_count():
    bed(sid=list(map(str, range(P))))
    assert kept("p.bed", variants=write("a.bim", "", 1, [7, 8], 0, [20, 21], "A", "G"))[1] == [
        "7",
        "8",
    ]
    assert kept("p.bed", variants=pd.DataFrame({"POS": [20], "ID": [7]}))[1] == ["7"]
    with refused("several columns"):
        kept("p.bed", variants=write("b.txt", "", 1, [7, 8], [20, 21]))
    bed(sid=[".", "rs1;rs9", "1:3:A:C,T", *VARIANTS[3:]])
    assert len(kept("p.bed", variants="p.bim")[1]) == P
    for name in ("rs1;rs9", "1:3:A:C,T"):
        assert kept("p.bed", variants=write("c.txt", "", [name]))[1] == [name]


@pytest.mark.parametrize(
    "content",
    [
        "#IID\ns1\ns5\n",
        "#FID,IID\nf,s1\nf,s5\n",
        "f,s1\nf,s5\n",
        "s1,s5\n",
        "#IID\tSID\ns1\t0\ns5\t0\n",
        "#IID PAT MAT SEX\ns1 s2 s3 1\ns5 s6 s7 2\n",
        "f s1 s2 s3 1 -9\nf s5 s6 s7 2 -9\n",
        "f s1\nf s5\n" + "".join(f"g other{i}\n" for i in range(9)),
    ],
)
def test_sample_lists(content):
    path = save(Path("list"), content)
    assert kept(bed(), samples=path)[0] == ["s1", "s5"]
    assert kept("p.bed", remove=path)[0] == [name for name in SAMPLES if name not in ("s1", "s5")]


def test_a_namesake_in_another_family_is_not_removed():
    bed(fid=np.repeat(["a", "b"], N // 2), iid=SAMPLES[: N // 2] * 2)
    listed = write("r.txt", "", list("acde"), ["s0", "s1", "s2", "s3"])
    assert kept("p.bed", remove=listed)[0] == SAMPLES[1 : N // 2] + SAMPLES[: N // 2]


def test_a_list_to_remove_may_have_none_of_the_samples():
    assert kept(bed(), remove=save(Path("none.id"), "#FID\tIID\n"))[0] == SAMPLES
    assert kept("p.bed", remove=[], exclude=[])[:2] == (SAMPLES, VARIANTS)
    with pytest.warns(br.DataWarning, match="No sample was removed"):
        assert kept("p.bed", remove=write("r.txt", "", "f", ["x1", "x2"]))[0] == SAMPLES
    with refused("spells 2 ids otherwise"):
        kept("p.bed", remove=["S1", "S2"])
    with refused("No samples of"):
        kept("p.bed", remove="p.fam")


@pytest.mark.parametrize("flag", ["--remove", "--exclude"])
def test_a_list_is_neither_replaced_nor_ignored(cli, flag):
    path = write("list.csv", "", ["s1"] if flag == "--remove" else ["rs1"])
    before = Path(path).read_text()
    cli("fit", bed(), flag, path, "--table", path, "--overwrite", fails=True)
    assert Path(path).read_text() == before
    assert "Pass it once" in cli("fit", "p.bed", flag, path, flag, path, fails=True).stderr


def test_a_table_with_no_ids_may_list_the_samples_that_were_filtered_out():
    panel = br.Genotypes(bed(), remove=SAMPLES[:5])
    assert_same_fit(br.fit(panel, write("y.txt", "", -Y), 5.0), br.fit(G[5:], -Y[5:], 5.0))


@pytest.mark.parametrize("spelling", ["Y", "24"])
@pytest.mark.parametrize("flags", ["--mind 0.05", "--geno 0.1"])
def test_only_males_are_missing_on_y(flags, spelling):
    require(shutil.which("plink2"), "plink2 is not installed")
    calls, is_male = G.copy(), SEX == 1
    calls[:, -12:] = np.where(is_male[:, None], 2 * (G[:, -12:] > 0), np.nan)
    calls[np.flatnonzero(is_male)[:4], -5:] = np.nan
    bed(calls=calls, chromosome=["1"] * (P - 12) + [spelling] * 12, sex=SEX)
    command = f"plink2 --bfile p {flags} --make-bed --out theirs --memory 640 --threads 1"
    subprocess.run(command.split(), check=True, capture_output=True)
    option, expected = {flags[2:6]: float(flags[7:])}, kept("theirs.bed")[:2]
    assert (len(expected[0]), len(expected[1])) in ((N - 4, P), (N, P - 5))
    assert kept("p.bed", **option)[:2] == expected
    br.convert("p.bed", "p.zarr")  # which keeps no sex
    assert kept("p.zarr", **option)[:2] == expected
