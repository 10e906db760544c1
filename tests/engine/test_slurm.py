"""Workers and array jobs on a real Slurm."""

import io
import json
import logging
import os
import shutil
import site
import subprocess
import sys
import sysconfig
import time
import venv
from pathlib import Path

import numpy as np
import pytest
import yaml
import zarr
from conftest import require
from oracle import assert_same_fit, digest
from samples import refused, write_zarr

import bigridge as br

ROOT = Path(__file__).parents[2]
TRIAL = ROOT / "cluster/trial.yaml"

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("slurm")]


@pytest.fixture
def slurm(monkeypatch):
    running = (
        shutil.which("sinfo")
        and os.environ.get("SLURM_CONF")
        and subprocess.run(["sinfo"], capture_output=True).returncode == 0
    )
    require(running, "no trial Slurm is running: use `cluster/with-slurm make test`")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.fixture
def installed(tmp_path):
    """The program of a new environment, which has a wheel of this code and borrows the rest."""
    home = tmp_path / "an environment"
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    venv.create(home, symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", home / "bin/python", "install", "--quiet"]
    subprocess.run([*pip, "--no-index", "--no-deps", *tmp_path.glob("*.whl")], check=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    where = [home / "bin/python", "-P", "-c", "import bigridge; print(bigridge.__file__)"]
    assert subprocess.check_output(where, text=True).startswith(str(packages))
    return home / "bin/bigridge"


def run(*command, fails=False):
    ended = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=240)
    assert (ended.returncode != 0) == fails, ended.stderr
    assert "Traceback" not in ended.stderr, ended.stderr
    return ended


def jobs_from_here():
    """Those that were submitted from the working folder, even if they have ended."""
    listed = run("squeue", "--noheader", "--array", "--states=all", "--format=%i %j %Z").stdout
    jobs = [line.split(" ", 2) for line in listed.splitlines()]
    return {job: name for job, name, folder in jobs if folder == os.getcwd()}


def wait_for(job):
    deadline = time.monotonic() + 240
    while run("squeue", "--noheader", "--jobs", job.strip()).stdout:
        assert time.monotonic() < deadline
        time.sleep(0.3)


def summary_after(job, folder):
    wait_for(job)
    logs = [log.read_text() for log in Path(folder, "logs").iterdir()]
    assert Path(folder, "summary").exists(), logs
    return br.load(Path(folder, "summary"))


def configuration(**settings):
    return {"slurm": yaml.safe_load(TRIAL.read_text())["slurm"] | settings}


def test_an_installed_wheel_runs_workers_and_array_jobs(stores, installed, tmp_path, monkeypatch):
    (tmp_path / "my runs").mkdir()
    monkeypatch.chdir("my runs")
    run(installed, "cluster-template", "slurm", "--out", "mine.yaml")
    edited = yaml.safe_load(Path("mine.yaml").read_text())["slurm"] | configuration()["slurm"]
    Path("mine.yaml").write_text(yaml.safe_dump({"slurm": edited}))
    workers = ["--cluster", "mine.yaml", "--workers", 2, "--worker-timeout", "3m", "--quiet"]
    printed = run(installed, "fit", "../X", "../y", *workers, "--json", "-o", "fit")
    assert (json.loads(printed.stdout)["n_rows"], printed.stderr) == (600, "")
    assert_same_fit(br.load("fit"), stores)
    logs = [log.read_text() for log in Path("bigridge-logs").iterdir()]  # and no keys are left
    assert any("Registered to:" in log and "tls://127.0.0.1" in log for log in logs)

    job = run(installed, "array-job", 2, "100% done", "../X", "../y", "--sbatch", "--time 5").stdout
    assert_same_fit(summary_after(job, "100% done").fit(), stores)


def test_an_array_job_resumes_but_refuses_to_be_another(stores, cli):
    folder = Path("it's a $(folder)")
    job = run(ROOT / "cluster/array-job.sh", 3, folder, "X", "y").stdout
    assert_same_fit(summary_after(job, folder).fit(), stores)

    shutil.rmtree(folder / "summary")
    shutil.rmtree(folder / "shard-1")
    earlier = jobs_from_here()
    job = cli("array-job", 3, folder, "X", "y").stdout
    assert_same_fit(summary_after(job, folder).fit(), stores)
    added = [name for job, name in jobs_from_here().items() if job not in earlier]
    assert sorted(added) == ["bigridge-merge", "bigridge-shard"]

    def assert_refused(difference, count, *arguments):
        printed = cli("array-job", count, folder, *arguments, fails=True).stderr
        assert f"a different or changed '{difference}'" in printed
        assert (digest(folder), jobs_from_here()) == before

    before = digest(folder), jobs_from_here()
    write_zarr("other", np.arange(600.0), (100,))
    assert_refused("y", 3, "X", "other")
    assert_refused("standardize", 3, "X", "y", "--no-standardize")
    assert_refused("shard count", 4, "X", "y")
    zarr.open_array("X", mode="r+")[0, 0] = 7
    assert_refused("X", 3, "X", "y")


def test_an_array_job_that_still_waits_keeps_its_folder(stores, cli):
    cli("array-job", 2, "results", "X", "y", "--sbatch=--hold")
    try:
        printed = cli("array-job", 2, "results", "X", "y", "--no-intercept", fails=True).stderr
        assert "a different or changed 'intercept'" in printed
    finally:
        run("scancel", *jobs_from_here())


PURGED_ON_FIRST_READ = """
import os, sys

def dask_setup(worker):
    def purge(event, arguments):
        if event == "open" and "/X/c/" in str(arguments[0]) and os.path.exists("X/c/23/0"):
            os.remove("X/c/23/0")
    sys.addaudithook(purge)
"""


def test_chunks_that_vanish_under_slurm_workers(stores):
    Path("purge.py").write_text(PURGED_ON_FIRST_READ)
    config = configuration(
        **{"worker-extra-args": ["--host", "127.0.0.1", "--preload", "purge.py"]}
    )
    Path("mine.yaml").write_text(yaml.safe_dump(config))
    ended = run("bigridge", "fit", "X", "y", "--cluster", "mine.yaml", "-o", "fit", fails=True)
    assert "Error: Chunk (23, 0) of" in ended.stderr
    assert not Path("fit").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"fit X typo --cluster {TRIAL}", "typo"),
        (f"fit X y --penalty kfold --folds 601 --cluster {TRIAL}", "folds"),
        (f"fit X y --out run --checkpoint run/ck --cluster {TRIAL}", "in the place of --out"),
        ("array-job 2 results X typo", "typo"),
        ("array-job 2 results X y --method randomized", "randomized"),
        ("array-job 2 X/results X y", "would change the input"),
    ],
)
def test_a_mistake_submits_no_job(stores, cli, command, message):
    assert message in cli(*command.split(), fails=True).stderr
    assert jobs_from_here() == {}
    assert sorted(os.listdir()) == ["X", "y"]


def test_a_refused_job_stops_the_run_with_slurms_message(stores):
    Path("mine.yaml").write_text(yaml.safe_dump(configuration(queue="typo")))
    for command in (
        "fit X y --cluster mine.yaml --workers 3",  # which would wait 6 hours for a queue
        "array-job 2 results X y --sbatch=--partition=typo",
    ):
        printed = run("bigridge", *command.split(), "--quiet", fails=True).stderr
        assert printed.startswith("Error: The")
        assert "Invalid partition name specified" in printed


def test_workers_that_never_come(stores, caplog, monkeypatch):
    caplog.set_level("INFO", "bigridge")
    log = io.StringIO()  # dask-jobqueue silences pytest's own handler
    monkeypatch.setattr(logging.getLogger("bigridge"), "handlers", [logging.StreamHandler(log)])
    config = configuration(**{"job-extra-directives": ["--hold"]})
    with refused(r"No worker.*logs are in .*bigridge-logs"), br.start_cluster(config, timeout="4s"):
        pass
    assert "Waiting for workers, for up to" in log.getvalue()
    assert len(jobs_from_here()) == 1  # one that is only queued is not replaced


def test_jobs_that_end_before_their_workers_connect_stop_the_run_with_their_log(stores):
    prologue = ["echo 'module: no such thing' >&2", "exit 1"]
    Path("mine.yaml").write_text(yaml.safe_dump(configuration(**{"job-script-prologue": prologue})))
    printed = run(
        "bigridge", "fit", "X", "y", "--cluster", "mine.yaml", "--quiet", fails=True
    ).stderr
    assert "ended as FAILED before its worker connected" in printed
    assert printed.endswith("module: no such thing\n")
    assert len(jobs_from_here()) == 3


def test_a_job_that_fails_once_is_replaced(stores):
    config = configuration(**{"job-script-prologue": ["mkdir first && exit 1"]})
    with br.start_cluster(config, timeout="4m"):
        assert_same_fit(br.fit("X", "y"), stores)
    assert len(jobs_from_here()) == 2


def test_more_shards_than_an_array_holds(stores, cli):
    assert "MaxArraySize            = 4" in run("scontrol", "show", "config").stdout
    job = cli("array-job", 6, "results", "X", "y").stdout
    assert_same_fit(summary_after(job, "results").fit(), stores)
    assert len(list(Path("results/logs").iterdir())) == 7


def test_a_refused_array_job_leaves_its_folder_free(stores, cli):
    cli("array-job", 3, "results", "X", "y", "--sbatch=--partition=typo", fails=True)
    job = cli("array-job", 2, "results", "X", "y").stdout
    assert_same_fit(summary_after(job, "results").fit(), stores)


def test_shards_have_their_own_jobs_memory(stores):
    """The job that submits them has too little for a pass, and Slurm exports its limit."""
    Path("note").write_text('echo "granted $SLURM_MEM_PER_NODE/$SLURM_MEM_PER_CPU"\n')
    submit = "BASH_ENV=$PWD/note bigridge array-job 2 results X y --sbatch=--mem-per-cpu=900M"
    run("sbatch", "--wait", "--mem=1M", "--output=submitted", "--wrap", submit)
    assert_same_fit(summary_after(Path("submitted").read_text(), "results").fit(), stores)
    assert "granted /900" in Path("results/logs/shard-0.log").read_text()


def test_the_merge_says_how_to_go_on_if_no_shard_finished(stores, cli):
    merge = cli("array-job", 2, "results", "X", "y", "--sbatch=--hold").stdout.strip()
    run("scancel", *(job for job in jobs_from_here() if job != merge))
    run("scontrol", "release", merge)
    wait_for(merge)
    printed = Path("results/logs/merge.log").read_text()
    assert "2 of 2 shards did not finish" in printed
    assert "run the same array-job command again" in printed
    job = cli("array-job", 2, "results", "X", "y").stdout
    assert_same_fit(summary_after(job, "results").fit(), stores)


def test_a_jobs_budget_is_half_of_what_it_was_granted(stores):
    plan = "DASK_NUM_WORKERS=1 bigridge plan X y --json"
    granted = ["--ntasks=3", "--mem-per-cpu=400M"]
    run("sbatch", "--wait", *granted, "--output=plan.json", "--wrap", plan)
    assert json.loads(Path("plan.json").read_text())["memory"] == 3 * 200 * 2**20
