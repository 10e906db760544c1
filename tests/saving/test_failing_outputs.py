"""Whatever stops an output, what was there before is whole, and nothing else is left."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import require
from samples import Panel, refused, simulate

import bigridge as br
from bigridge.saving import targets

pytestmark = pytest.mark.usefixtures("in_folder")

OUTPUTS = {
    "summary": "summarize X.npy y.npy --out",
    "shard": "summarize X.npy y.npy --shard 0/2 --out",
    "merged": "merge saved-summary --out",
    "fit": "fit X.npy y.npy --out",
    "model": "lasso saved --out",
    "converted.zarr": "convert X.npy --y y.npy --out",
    "converted.h5": "convert X.npy --y y.npy --out",
    **{
        f"predictions.{suffix}": "predict saved X.npy --out"
        for suffix in ("npy", "zarr", "h5", "csv", "tsv", "parquet")
    },
    "table.csv": "show saved --table",
    "diagnostics.csv": "show saved --diagnostics",
    "plot.png": "show saved --plot",
    "scores.txt": "fit panel.bed --scores",
    "slurm.yaml": "cluster-template slurm --out",
}
OWN_MOUNTS = ["unshare", "--map-root-user", "--mount"]


def can_mount():
    trial = [*OWN_MOUNTS, "mount", "-t", "tmpfs", "tmpfs", "."]
    return shutil.which("unshare") and not subprocess.run(trial, capture_output=True).returncode


@pytest.fixture
def saved(in_folder):
    X, y = simulate(3000, 40)
    np.save("X.npy", X)
    np.save("y.npy", y)
    br.summarize("X.npy", "y.npy").save("saved-summary")
    br.fit("X.npy", "y.npy").save("saved")


@pytest.mark.slow
@pytest.mark.usefixtures("saved")
@pytest.mark.parametrize("failure", ["full disk", "read-only folder", "kill"])
def test_every_kind_of_output_fails_and_leaves_the_earlier_one(cli, tmp_path, failure):
    is_kill = failure == "kill"
    require(is_kill or can_mount(), "this needs `unshare`, to mount a small disk of its own")
    Panel(tmp_path, 60, 400)
    Path("earlier").mkdir()
    Path("out").mkdir()
    commands = {}
    for name, command in OUTPUTS.items():
        words = command.split()
        cli(*words, f"earlier/{name}")
        commands[name] = [*words, f"out/{name}", "--overwrite"]

    driver = [sys.executable, Path(__file__).with_name("failing.py"), failure, json.dumps(commands)]
    results = json.loads(subprocess.check_output(driver if is_kill else OWN_MOUNTS + driver))
    assert list(results) == list(OUTPUTS)
    reason = "No space left" if failure == "full disk" else "Read-only file system"
    for name, result in results.items():
        assert result["is_intact"], name
        if is_kill:
            assert result["code"] == -signal.SIGXFSZ, (name, result)
            assert len(result["hidden"]) == 1, name  # its own draft: it cleared the last run's
        else:
            assert (result["code"], result["hidden"]) == (1, []), (name, result)
            assert f"Could not write out/{name}" in result["printed"]
            assert reason in result["printed"], name
            assert "Traceback" not in result["printed"], name
    if is_kill:
        cli(*commands["fit"])
        assert sorted(os.listdir("out")) == sorted(OUTPUTS)


@pytest.mark.slow
@pytest.mark.usefixtures("saved")
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
@pytest.mark.parametrize("command", ["show saved", "predict saved X.npy", "fit --help", "--version"])
def test_a_full_standard_output_is_a_plain_error(command):
    with open("/dev/full", "w") as full:
        program = [sys.executable, "-m", "bigridge", *command.split()]
        ended = subprocess.run(program, stdout=full, stderr=subprocess.PIPE, text=True)
    assert ended.returncode == 1
    assert ended.stderr.startswith("Error: Could not write to standard output: No space left")
    assert ended.stderr.count("\n") == 1


KILLED_BETWEEN_RENAMES = """
import os, sys, numpy as np, bigridge as br
from bigridge.saving import targets

targets._exchange = lambda *_: False  # as on NFS
def die(event, arguments):
    if event == "os.rename" and arguments[1] == os.path.abspath("fit"):
        os.kill(os.getpid(), 9)
fit = br.fit(np.eye(5), np.arange(5.0), 2)
sys.addaudithook(die)
fit.save("fit", overwrite=True)
"""


def test_a_folder_that_a_killed_run_had_set_aside_comes_back():
    fit = br.fit(*simulate(30, 4), 1)
    fit.save("fit")
    assert subprocess.run([sys.executable, "-c", KILLED_BETWEEN_RENAMES]).returncode == -9
    assert not Path("fit").exists()
    with refused("already exists"):
        fit.save("fit")
    assert (os.listdir(), br.load("fit").penalty) == (["fit"], 1)


def test_a_folder_is_replaced_where_paths_cannot_be_swapped(monkeypatch):
    monkeypatch.setattr(targets, "_exchange", lambda *_: False)
    for penalty in (1, 2):
        br.fit(*simulate(30, 4), penalty).save("fit", overwrite=True)
    assert (os.listdir(), br.load("fit").penalty) == (["fit"], 2)
