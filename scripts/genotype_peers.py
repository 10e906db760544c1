"""The recipe for the GEMMA and plink2 results that the tests hold frozen.

Needs `gemma` and `plink2` on the path, and the optional public data. Prints JSON for
tests/saved/genotype_peers.json.
"""

import json
import re
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
from of_tests import plink_peers

import bigridge as br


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


def gemma_left_out(folder):
    """z of -lmm 1, with sex, for two chromosomes, each with the kinship of all the others."""
    bim = pd.read_csv(
        plink_peers.write_mice(folder, mapped=True).with_suffix(".bim"),
        sep=r"\s+",
        header=None,
        dtype=str,
    )
    gemma, results = (
        ["gemma", "-bfile", "mice", "-maf", "0", "-snps", "listed.txt", "-o", "out"],
        {},
    )
    testing = ["-k", "output/out.cXX.txt", "-lmm", "1", "-c", "sex.txt"]
    for chromosome in ("2", "15"):
        for names, flags in (
            (bim[1][bim[0] != chromosome], ["-gk", "1"]),
            (bim[1][bim[0] == chromosome], testing),
        ):
            names.to_csv(folder / "listed.txt", header=False, index=False)
            subprocess.run([*gemma, *flags], cwd=folder, check=True, capture_output=True)
        table = pd.read_csv(folder / "output/out.assoc.txt", sep="\t")
        results[chromosome] = " ".join(map(str, (table["beta"] / table["se"]).round(3)))
    return results


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bed = plink_peers.write_mice(folder)
        br.fit(bed, standardize=False).save_scores(folder / "weights")
        scores = plink_peers.plink2_scores(bed, folder / "weights")[::100].tolist()
        results = {"gemma": gemma_reml(folder), "plink2_every_100th": scores}
        results["gemma_lmm"] = gemma_association(folder)
        print(json.dumps(results | {"gemma_left_out": gemma_left_out(folder)}, indent=1))


if __name__ == "__main__":
    main()
