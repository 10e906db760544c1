"""The data and the simulations that the scripts share with the tests, which own them."""

import sys
from pathlib import Path

TESTS = Path(__file__).parents[1] / "tests"
sys.path += [str(TESTS), str(TESTS / "models")]

import generators  # noqa: E402
import hard_problems  # noqa: E402
import oracle  # noqa: E402
import public_data  # noqa: E402
import rule_trials  # noqa: E402

__all__ = ["ROOT", "generators", "hard_problems", "load_dataset", "oracle", "rule_trials"]
ROOT, load_dataset = public_data.ROOT, public_data.load_dataset
