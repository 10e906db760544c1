"""Show that the default's intervals cover, and that every other rule is right or else warns.

It prints the figures of docs/trust.md, and fails if any falls short.
"""

import argparse
import itertools
import sys
import tempfile
from pathlib import Path

from of_tests import default_trials, rule_trials

SHAPES = {"tall": (400, 40), "square": (200, 199), "wide": (150, 1500)}
REAL = ["diabetes64", "fearn_wheat", "eyedata", "riboflavin", "yarn", "phenowheat", "bglr_wheat"]
LARGE = ["bglr_mice", "blog"]


def show(table):
    print(table.to_string(float_format="{:.3g}".format), end="\n\n", flush=True)


def faults_of_the_default(count):
    with tempfile.TemporaryDirectory() as folder:
        show(normal := default_trials.under_the_model(Path(folder), count))
    show(skewed := default_trials.with_skewed_noise(count))
    yield normal[(normal < default_trials.LEAST_COVERAGE).any(axis=1)]
    yield skewed[((skewed - skewed.columns).abs() > default_trials.MOST_OFF).any(axis=1)]


def faults_of_the_rules(repeats):
    problems = rule_trials.simulated(SHAPES, repeats), rule_trials.real(REAL + LARGE)
    show(cells := rule_trials.run(itertools.chain(*problems)))
    print(f"Least coverage of fits that did not warn: {cells.silent_coverage.min():.1%}")
    yield rule_trials.silently_wrong(cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--responses", type=int, default=400, help="for each cell of the default")
    parser.add_argument("--repeats", type=int, default=20, help="for each cell of the other rules")
    arguments = parser.parse_args()
    faults = [*faults_of_the_default(arguments.responses), *faults_of_the_rules(arguments.repeats)]
    if short := [each.to_string() for each in faults if len(each)]:
        sys.exit("\n".join(["These fall short:", *short]))


if __name__ == "__main__":
    main()
