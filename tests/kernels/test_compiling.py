"""The cache of compiled kernels, each time in a new process and a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bigridge

pytestmark = pytest.mark.slow

SCRIPT = """
import numpy
from bigridge.kernels.packed import PackedTile
print(PackedTile.of(numpy.ones((2, 2), "i1", order="F")).words.tolist())
"""


@pytest.fixture
def run(tmp_path):
    """Pack some calls, and say whether the kernel came from the cache. There is no home."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(bigridge.__file__).parent, tmp_path / "bigridge", ignore=ignored)
    (tmp_path / "temporary").mkdir()
    plain = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    plain |= {"HOME": os.devnull, "TMPDIR": str(tmp_path / "temporary"), "NUMBA_DEBUG_CACHE": "1"}

    def run(**variables):
        command = [sys.executable, "-B", "-c", SCRIPT]
        printed = subprocess.check_output(command, cwd=tmp_path, env=plain | variables, text=True)
        assert printed.endswith("[[10, 10]]\n")
        return "data loaded" in printed

    return run


@pytest.fixture
def read_only(tmp_path, run):
    """Permissions do not stop root, but a file in the folder's place does."""
    (tmp_path / "bigridge/kernels/__pycache__").touch()


def test_each_processor_has_code_of_its_own(tmp_path, run):
    assert [run(), run(NUMBA_CPU_NAME="generic"), run()] == [False, False, True]
    assert len(list(tmp_path.glob("bigridge/kernels/__pycache__/*.nbi"))) == 2


@pytest.mark.usefixtures("read_only")
def test_a_read_only_install_keeps_it_in_a_private_folder(tmp_path, run):
    assert [run(), run()] == [False, True]
    (folder,) = (tmp_path / "temporary").iterdir()
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)  # anyone could now have put code there
    assert not run()
