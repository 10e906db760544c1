"""The data and the simulations that the scripts share with the tests, which own them.

`from of_tests import generators` gives the module of that name in tests/.
"""

import importlib
import sys
from pathlib import Path

TESTS = Path(__file__).parents[1] / "tests"
sys.path += [str(TESTS), str(TESTS / "models")]

_public_data = importlib.import_module("public_data")
ROOT, load_dataset = _public_data.ROOT, _public_data.load_dataset


def __getattr__(name):
    if not (TESTS / f"{name}.py").exists():
        raise AttributeError(name)
    return importlib.import_module(name)
