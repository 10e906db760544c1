"""What a killed run leaves is cleared by a later one, and what a live one holds is not."""

import os
import subprocess
import sys

import dask.config
import pytest

from bigridge import leftovers
from bigridge.files import Scratch

HOLDER = """
from bigridge.files import Scratch
scratch = Scratch()
(scratch.path / "data").write_text("large")
print(scratch.path.name, flush=True)
input()
"""


@pytest.fixture
def holder(tmp_path):
    """A process with scratch in `tmp_path`, and the folder."""
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([sys.executable, "-c", HOLDER], env=environment, **pipes) as process,
        dask.config.set({"temporary-directory": str(tmp_path)}),
    ):
        yield process, tmp_path / process.stdout.readline().strip()
        process.kill()


def test_scratch_goes_once_its_owner_is_dead(tmp_path, holder):
    process, folder = holder
    (tmp_path / "bigridge-results").mkdir()
    own = Scratch()
    assert (folder / "data").exists()
    process.kill()
    process.wait()
    later = Scratch()
    assert set(tmp_path.iterdir()) == {own.path, later.path, tmp_path / "bigridge-results"}


def test_another_machines_scratch_stays(holder, monkeypatch):
    process, folder = holder
    process.kill()
    process.wait()
    monkeypatch.setattr(leftovers, "_machine", lambda: "0" * 12)
    Scratch()
    assert (folder / "data").exists()
