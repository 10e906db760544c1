"""Clusters that bigridge starts, and workers that die."""

import os
import shlex
import signal
import subprocess
from pathlib import Path

import dask.config
import numpy as np
import psutil
import pytest
import zarr
from distributed import Client
from oracle import assert_same_fit
from samples import write_zarr

import bigridge as br
from bigridge.engine.cluster_settings import walltime_seconds
from bigridge.engine.executor import Executor, Total
from bigridge.engine.resources import Runtime

TEMPLATES = Path(__file__).parents[2] / "cluster"


@pytest.mark.slow
@pytest.mark.usefixtures("small_blocks")
def test_a_local_cluster_is_private_and_survives_a_killed_worker(tmp_path, stores):
    class Lethal(zarr.storage.WrapperStore):
        async def get(self, key, prototype, byte_range=None):
            if key == "c/13/0" and not (tmp_path / "killed").exists():
                (tmp_path / "killed").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return await super().get(key, prototype, byte_range)

    with br.start_cluster(workers=2) as client:
        assert client.scheduler.address.startswith("tls://127.0.0.1:")
        processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
        listening = {
            each.laddr.ip
            for process in processes
            for each in process.net_connections()
            if each.status == "LISTEN"
        }
        assert listening == {"127.0.0.1"}
        x = zarr.open_array(
            Lethal(zarr.storage.LocalStore(tmp_path / "X", read_only=True)), mode="r"
        )
        fit = br.fit(x, tmp_path / "y", checkpoint="progress")
        assert (tmp_path / "killed").exists()
        assert fit.n_rows == 600
    assert_same_fit(fit, stores)
    assert_same_fit(br.fit("X", "y", checkpoint="progress"), stores)


@pytest.mark.slow
def test_a_path_that_workers_cannot_see(client, tmp_path, xy):
    (tmp_path / "real").mkdir()
    x = zarr.open_array(write_zarr(tmp_path / "real/X", xy[0], (9, 9)))
    fit = br.fit(x, xy[1], client=client)
    (tmp_path / "real").rename(tmp_path / "elsewhere")
    with pytest.raises(br.BigridgeError, match=r"worker at .* cannot see .*real/X"):
        fit.diagnostics() if len(xy[1]) > fit.n_columns else fit.table()


@pytest.mark.slow
def test_a_hundred_thousand_blocks_make_small_graphs(client, monkeypatch):
    sizes, submit = [], Client.submit

    def counting(self, *arguments, **options):
        sizes.append(len(self.futures))
        return submit(self, *arguments, **options)

    monkeypatch.setattr(Client, "submit", counting)
    blocks = [slice(index, index + 1) for index in range(100_000)]
    executor = Executor(Runtime(client=client).for_pass(True), 1, "")
    total = executor.fold(
        lambda run: Total(np.bincount([block.start for block in run], minlength=100_000)), blocks
    )
    assert (total.value == 1).all()
    assert max(sizes) - sizes[0] < 20
    assert len(sizes) < 200


@pytest.mark.usefixtures("small_blocks")
def test_the_command_line_uses_a_running_scheduler(client, cli, stores):
    assert "2 workers" in cli("plan", "X", "y", "--scheduler", client.scheduler.address).stdout
    cli("fit", "X", "y", "--scheduler", client.scheduler.address, "-o", "fit")
    assert_same_fit(br.load("fit"), stores)


@pytest.mark.parametrize(
    ("kind", "directive"),
    [
        ("slurm", "#SBATCH -t 04:00:00"),
        ("pbs", "#PBS -l walltime=04:00:00"),
        ("sge", "#$ -l h_rt=04:00:00"),
        ("lsf", "#BSUB -W 04:00"),
    ],
)
def test_job_scripts(cli, stores, kind, directive):
    script = cli("fit", "X", "y", "--cluster", TEMPLATES / f"{kind}.yaml", "--dry-run").stdout
    for expected in (
        directive,
        "--nthreads 8",
        "tls://",
        "--tls-key",
        "--lifetime 12240s --lifetime-stagger 720s",
        f"{Path.cwd()}/bigridge-logs",
    ):
        assert expected in script
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0
    assert sorted(os.listdir()) == ["X", "y"]


@pytest.mark.parametrize(
    ("kind", "text", "seconds"),
    [
        ("slurm", "90", 5400),
        ("slurm", "5:30", 330),
        ("slurm", "1-2", 93_600),
        ("slurm", "2-01:30", 178_200),
        ("lsf", "2:30", 9000),
        ("lsf", 45, 2700),
        ("pbs", 600, 600),
        ("sge", "1:00:05", 3605),
    ],
)
def test_walltimes(kind, text, seconds):
    assert walltime_seconds(kind, text) == seconds


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("slurm: {cores: 1, memory: 1GB, walltime: 12:00:00}", "-t 12:00:00"),
        ("slurm: {cores: 1, memory: 1GB, queue: 'a; touch x'}", "shell code"),
        ('slurm: {cores: 1, memory: 1GB, job-name: "a\\ntouch x"}', "shell code"),
        ("slurm: {cores: 1, memory: 1GB, colour: red}", "colour"),
        ("slurm: {cores: 1}", "memory"),
        ("condor: {cores: 1}", "'slurm', 'pbs'"),
        ("[", "Cannot read"),
    ],
)
def test_configurations(cli, stores, config, message):
    Path("cluster.yaml").write_text(config)
    assert (
        message
        in cli(
            "fit",
            "X",
            "y",
            "--cluster",
            "cluster.yaml",
            "--dry-run",
            fails=not message.startswith("-t"),
        ).output
    )


@pytest.mark.usefixtures("stores")
@pytest.mark.parametrize("kind", ["slurm", "pbs", "sge", "lsf"])
def test_a_written_template_makes_a_script_with_quoted_paths(cli, tmp_path, monkeypatch, kind):
    (tmp_path / "my runs").mkdir()
    monkeypatch.chdir("my runs")
    cli("cluster-template", kind, "--out", "mine.yaml")
    template = (TEMPLATES / f"{kind}.yaml").read_text()
    assert Path("mine.yaml").read_text() == cli("cluster-template", kind).stdout == template
    script = cli("fit", "../X", "../y", "--cluster", "mine.yaml", "--dry-run").stdout
    logs = [shlex.split(line)[-1] for line in script.splitlines() if "bigridge-logs" in line]
    assert logs
    assert all(path.startswith(f"{tmp_path}/my runs/bigridge-logs/") for path in logs)


FAILS_TO_START = """
import os, pathlib

def dask_setup(worker):
    for poison in pathlib.Path({folder!r}).glob("poison-*"):
        poison.unlink()
        os._exit(1)
"""


@pytest.mark.slow
@pytest.mark.parametrize("failed_starts", [2, 100])
def test_a_local_worker_that_fails_to_restart_is_replaced(tmp_path, stores, failed_starts):
    preload = {"distributed.worker.preload": [FAILS_TO_START.format(folder=str(tmp_path))]}
    with dask.config.set(preload), br.start_cluster(workers=1, timeout="3m") as client:
        (pid,) = client.run(os.getpid).values()
        for number in range(failed_starts):
            (tmp_path / f"poison-{number}").touch()
        os.kill(pid, signal.SIGKILL)
        if failed_starts == 100:
            with pytest.raises(br.BigridgeError, match="attempts to replace them failed"):
                br.fit("X", "y")
        else:
            assert_same_fit(br.fit("X", "y"), stores)
            assert not list(tmp_path.glob("poison-*"))
