"""Clusters that bigridge starts, workers that die, and real Slurm jobs."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
import zarr
from conftest import require
from distributed import Client
from oracle import assert_same_fit
from samples import simulate, write_zarr

import bigridge as br
from bigridge.engine.cluster_settings import walltime_seconds
from bigridge.engine.executor import Executor, Total
from bigridge.engine.resources import Runtime

TEMPLATES = Path(__file__).parents[2] / "cluster"


@pytest.fixture
def stores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y = simulate(600, 20)
    write_zarr("X", X, (25, 20))
    write_zarr("y", y, (100,))
    return br.fit(X, y)


@pytest.fixture
def slurm(monkeypatch):
    running = (
        shutil.which("sinfo")
        and os.environ.get("SLURM_CONF")
        and subprocess.run(["sinfo"], capture_output=True).returncode == 0
    )
    require(running, "no trial Slurm is running: use `cluster/with-slurm make test`")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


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
    sizes, compute = [], Client.compute
    monkeypatch.setattr(
        Client,
        "compute",
        lambda self, parts, **options: (
            sizes.append(sum(len(part.dask) for part in parts)) or compute(self, parts, **options)
        ),
    )
    blocks = [slice(index, index + 1) for index in range(100_000)]
    executor = Executor(Runtime(client=client).for_pass(True), 1, "")
    total = executor.fold(
        lambda run: Total(np.bincount([block.start for block in run], minlength=100_000)), blocks
    )
    assert (total.value == 1).all()
    assert max(sizes) < 20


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


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_a_fit_on_slurm_workers(stores):
    command = [
        "bigridge",
        "fit",
        "X",
        "y",
        "--cluster",
        TEMPLATES / "trial.yaml",
        "--workers",
        "2",
        "--worker-timeout",
        "90s",
    ]
    printed = subprocess.run([*command, "--json", "-o", "fit"], capture_output=True, text=True)
    assert (printed.returncode, printed.stderr) == (0, "")
    assert json.loads(printed.stdout)["n_rows"] == 600
    assert_same_fit(br.load("fit"), stores)
    logs = list(Path("bigridge-logs").iterdir())
    assert any(
        "Registered to:" in log.read_text() and "tls://127.0.0.1" in log.read_text() for log in logs
    )


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_slurm_workers_that_never_come(stores):
    config = yaml.safe_load((TEMPLATES / "trial.yaml").read_text())
    config["slurm"]["job-script-prologue"] = ["exit 1"]
    with (
        pytest.raises(br.BigridgeError, match=r"No worker.*logs are in .*bigridge-logs"),
        br.start_cluster(config, timeout="2s"),
    ):
        pass


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_an_array_job(stores):
    folder = Path("it's a $(folder)")
    job = subprocess.check_output(
        [TEMPLATES / "array-job.sh", "3", folder, "X", "y"], text=True
    ).strip()
    deadline = time.monotonic() + 120
    while (
        subprocess.run(["squeue", "--noheader", "--jobs", job], capture_output=True).stdout
        and time.monotonic() < deadline
    ):
        time.sleep(0.3)
    assert (folder / "summary").exists(), [log.read_text() for log in (folder / "logs").iterdir()]
    assert_same_fit(br.load(folder / "summary").fit(), stores)
