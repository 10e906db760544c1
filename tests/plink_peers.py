"""The mice as PLINK files, and plink2's own scores."""

import subprocess

import numpy as np
from bed_reader import to_bed
from public_data import ROOT


def write_mice(folder, mapped=False):
    """bglr_mice as mice.bed, with BMI in the .fam; and GEMMA's covariate file for sex.

    Unless it is `mapped`, all the variants are on one chromosome.
    """
    with np.load(ROOT / "data/bglr_mice.npz") as mice:
        sex = np.where(mice["sex"] == "M", 1, 2)
        properties = {
            "iid": mice["sample_ids"],
            "sex": sex,
            "pheno": [repr(value) for value in mice["y"].tolist()],
            "sid": mice["names"],
            "chromosome": mice["chrom"] if mapped else ["1"] * len(mice["names"]),
            "bp_position": np.arange(1, len(mice["names"]) + 1),
            "allele_1": ["A"] * len(mice["names"]),
            "allele_2": ["G"] * len(mice["names"]),
        }
        to_bed(folder / "mice.bed", mice["X"], properties)
    np.savetxt(folder / "sex.txt", np.c_[np.ones(len(sex)), sex], "%d")
    return folder / "mice.bed"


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
