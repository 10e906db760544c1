"""The recipe for the variance components of the BGLR mice that the tests hold frozen.

The groups are chromosomes 1 to 9, and the rest; the trait is BMI, with sex as a covariate. Needs
`gemma` on the path, and the optional public data. Prints JSON for tests/saved/grouped_peers.json.
"""

import json
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from of_tests import ROOT, plink_peers

FIRST_GROUP = [str(number) for number in range(1, 10)]


def gemma_reml(folder, names, groups):
    """-gk 2 is the kinship of standardised variants, and -vc 2 is REML by average information."""

    def run(*arguments):
        subprocess.run(["gemma", *arguments], cwd=folder, check=True, capture_output=True)

    for group in (0, 1):
        np.savetxt(folder / f"{group}.txt", names[groups == group], "%s")
        run("-bfile", "mice", "-maf", "0", "-snps", f"{group}.txt", "-gk", "2", "-o", str(group))
    (folder / "kinships.txt").write_text("output/0.sXX.txt\noutput/1.sXX.txt\n")
    np.savetxt(folder / "bmi.txt", np.loadtxt(folder / "mice.fam", usecols=5))
    run("-p", "bmi.txt", "-c", "sex.txt", "-mk", "kinships.txt", "-vc", "2", "-o", "reml")
    log = (folder / "output/reml.log.txt").read_text()

    def numbers(label):
        return list(map(float, re.search(rf"## {re.escape(label)} *= *(.*)", log)[1].split()))

    return {
        "version": re.search(r"GEMMA Version *= (\S+)", log)[1],
        "heritability": numbers("pve estimates"),
        "heritability_se": numbers("se(pve)"),
        "sigma2": numbers("sigma2 estimates")[-1],
    }


def dense_reml(X, y, groups, sex):
    from dense_reml import DenseReml

    dense = DenseReml(X, y, groups, covariates=sex)
    ratios = dense.best(starts=[0.1])
    return {
        "penalty": (1 / ratios).tolist(),
        "heritability": dense.shares(ratios).tolist(),
        "heritability_se": dense.share_errors(ratios)[:-1].tolist(),
        "log_evidence": dense.evidence(ratios)[0],
    }


def main():
    with np.load(ROOT / "data/bglr_mice.npz") as mice, tempfile.TemporaryDirectory() as name:
        groups = np.where(np.isin(mice["chrom"], FIRST_GROUP), 0, 1)
        plink_peers.write_mice(Path(name))
        results = {
            "first_group": FIRST_GROUP,
            "gemma": gemma_reml(Path(name), mice["names"], groups),
            "dense": dense_reml(mice["X"], mice["y"], groups, mice["sex"] == "M"),
        }
    print(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
