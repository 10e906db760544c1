"""The recipe for the GEMMA and plink2 results that the tests hold frozen.

Needs `gemma` and `plink2` on the path, and the optional public data. Prints JSON for
tests/saved/genotype_peers.json.
"""

import json
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed
from of_tests import ROOT

import bigridge as br


def write_mice(folder):
    """bglr_mice as mice.bed, with BMI in the .fam; and GEMMA's covariate file for sex."""
    with np.load(ROOT / "data/bglr_mice.npz") as mice:
        sex = np.where(mice["sex"] == "M", 1, 2)
        properties = {
            "iid": mice["sample_ids"],
            "sex": sex,
            "pheno": [repr(value) for value in mice["y"].tolist()],
            "sid": mice["names"],
            "chromosome": ["1"] * len(mice["names"]),
            "bp_position": np.arange(1, len(mice["names"]) + 1),
            "allele_1": ["A"] * len(mice["names"]),
            "allele_2": ["G"] * len(mice["names"]),
        }
        to_bed(folder / "mice.bed", mice["X"], properties)
    np.savetxt(folder / "sex.txt", np.c_[np.ones(len(sex)), sex], "%d")
    return folder / "mice.bed"


def gemma_reml(folder):
    def run(*arguments):
        subprocess.run(
            ["gemma", "-bfile", "mice", "-maf", "0", *arguments],
            cwd=folder,
            check=True,
            capture_output=True,
        )

    run("-gk", "1", "-o", "kinship")
    (folder / "one.txt").write_text((folder / "mice.bim").read_text().split()[1] + "\n")
    results = {}
    for name, flags in {"plain": [], "sex": ["-c", "sex.txt"]}.items():
        run("-k", "output/kinship.cXX.txt", "-lmm", "1", "-snps", "one.txt", "-o", name, *flags)
        log = (folder / f"output/{name}.log.txt").read_text()
        labels = {
            "sigma2": "ve estimate",
            "heritability": "pve estimate",
            "heritability_se": r"se\(pve\)",
        }
        results[name] = {
            key: float(re.search(rf"## {label} in the null model = (\S+)", log)[1])
            for key, label in labels.items()
        }
    return results


def gemma_association(folder):
    """z of -lmm 1, with sex, for every tenth variant; and the top hit. It needs the kinship."""
    flags = ["-k", "output/kinship.cXX.txt", "-lmm", "1", "-c", "sex.txt", "-o", "all"]
    command = ["gemma", "-bfile", "mice", "-maf", "0", *flags]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    table = pd.read_csv(folder / "output/all.assoc.txt", sep="\t", index_col="rs")
    z = (table["beta"] / table["se"]).round(4)
    return {"z_every_10th": " ".join(map(str, z[::10])), "top": table["p_wald"].idxmin()}


def plink2_scores(bed, weights):
    """Each sample's sum of weights times allele counts."""
    command = [
        "plink2",
        "--bfile",
        bed.with_suffix(""),
        "--score",
        weights,
        "1",
        "2",
        "3",
        "header",
        "cols=scoresums",
    ]
    subprocess.run([*command, "--out", weights], check=True, capture_output=True)
    return np.loadtxt(f"{weights}.sscore", usecols=-1)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bed = write_mice(folder)
        br.fit(bed, standardize=False).save_scores(folder / "weights")
        scores = plink2_scores(bed, folder / "weights")[::100].tolist()
        results = {"gemma": gemma_reml(folder), "plink2_every_100th": scores}
        print(json.dumps(results | {"gemma_lmm": gemma_association(folder)}, indent=1))


if __name__ == "__main__":
    main()
