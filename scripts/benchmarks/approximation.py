"""The randomized method against the exact one, on 40 problems, with many vectors and with few."""

import numpy as np
from of_tests import hard_problems

from bigridge.thresholds import thresholds

ORDER = 1_200


def run(bench):
    report(bench, "as at this size")
    thresholds.probe_entries = 0
    report(bench, "as at order 60,000")
    thresholds.reset()


def report(bench, vectors):
    outcomes = [
        hard_problems.against_exact(*problem.data(ORDER)) for problem in hard_problems.problems()
    ]
    silent = [each for each in outcomes if not each.warned]
    passes = np.median([each.fit.details["passes"] for each in outcomes])
    worst = max(each.error for each in outcomes)
    detail = f"{len(outcomes) - len(silent)} warn; the worst of all is {worst:.1%}"
    print(f"  with vectors {vectors}: a median of {passes:.0f} passes")
    error = 100 * max(each.error for each in silent)
    bench.report("  worst coefficients, with no warning", error, "%", detail, at_most=2)
    covered = sum(each.deviations <= 3 for each in outcomes)
    bench.report("  penalties within 3 standard errors", covered, "", at_least=38)
