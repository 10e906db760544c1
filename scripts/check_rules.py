"""Run every rule on simulated and real data, and show that it is right or else warns.

It prints σ², the held-out error, the coverage and the share of fits that warned for each data set
and rule, and then the table of docs/trust.md. It fails if fits that did not warn cover too little.
"""

import argparse
import itertools
import sys

from of_tests import rule_trials

SHAPES = {"tall": (400, 40), "square": (200, 199), "wide": (150, 1500)}
REAL = ["diabetes64", "fearn_wheat", "eyedata", "riboflavin", "yarn", "phenowheat", "bglr_wheat"]
LARGE = ["bglr_mice", "blog"]


def coverage_table(cells):
    table = cells.apply(coverage_cell, axis=1).unstack(sort=False)[cells.index.unique("rule")]
    lines = [["", *table.columns], ["---"] * (1 + table.shape[1])]
    lines += [[name, *row] for name, row in table.iterrows()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def coverage_cell(cell):
    """In per cent; bold if every fit warned, italic if some did."""
    mark = "**" if cell.warned == 1 else "*" if cell.warned else ""
    return f"{mark}{100 * cell.coverage:.0f}{mark}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=20, help="simulations for each cell")
    arguments = parser.parse_args()
    cells = rule_trials.run(
        itertools.chain(
            rule_trials.simulated(SHAPES, arguments.repeats), rule_trials.real(REAL + LARGE)
        )
    )
    print(cells.to_string(float_format="{:.3g}".format), coverage_table(cells), sep="\n\n")
    print(f"Least coverage of fits that did not warn: {cells.silent_coverage.min():.1%}")
    if len(wrong := rule_trials.silently_wrong(cells)):
        sys.exit(f"Wrong, and silent:\n{wrong}")


if __name__ == "__main__":
    main()
