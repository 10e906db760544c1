"""Measure bigridge against its targets: python scripts/benchmark.py [SUITE ...].

Speeds are ratios to a floor or a peer measured in the same run, each in a fresh process.
"""

import argparse
import importlib
import tempfile
from pathlib import Path

from benchmarks.harness import Bench, describe_machine

SUITES = (
    "passes",
    "panel",
    "responses",
    "tall_gaps",
    "wide_gaps",
    "chunks",
    "growth",
    "peers",
    "grouped",
    "mixed",
    "association",
    "tuning",
    "loo",
    "text",
    "budget",
    "startup",
    "approximation",
    "sparse",
    "large",
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--folder", type=Path, help="keep generated data here, and reuse it")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each; the median counts")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suites: {', '.join(unknown)}")
    print(describe_machine())
    with tempfile.TemporaryDirectory(prefix="bigridge-benchmark-") as scratch:
        bench = Bench(arguments.folder or Path(scratch), arguments.repeats)
        bench.folder.mkdir(parents=True, exist_ok=True)
        for suite in arguments.suites or SUITES:
            module = importlib.import_module(f"benchmarks.{suite}")
            print(f"\n{suite}: {module.__doc__.splitlines()[0]}")
            module.run(bench)
    raise SystemExit(bench.missed > 0)


if __name__ == "__main__":
    main()
