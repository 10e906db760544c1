"""Cores, budgets and the schedules that keep to them."""

import json
import os
import subprocess
import sys
import threading

import dask.config
import numpy as np
import pytest
from conftest import require
from threadpoolctl import threadpool_info, threadpool_limits

import bigridge as br
from bigridge.blocks.memory import ArraySource
from bigridge.engine.allowances import cgroup_cores, cgroup_limits
from bigridge.engine.executor import Executor
from bigridge.engine.footprint import Footprint
from bigridge.engine.resources import Resources, format_bytes, parse_memory
from bigridge.engine.schedule import schedule_grid, schedule_pass
from bigridge.engine.tiles import read_ahead


def test_tasks_share_the_cores_with_blas_and_restore_it():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    together = threading.Barrier(2, timeout=20)

    def job(blocks):
        together.wait()
        return [threads() for _ in blocks]

    with threadpool_limits(3):
        assert list(Executor(Resources(2**30, 2), 2, "").stream(job, range(4))) == [{1}] * 4
        assert threads() == {3}


_THREADS_IN_A_FIT = """
import os, numpy, bigridge, threadpoolctl
from bigridge.kernels.dense import CentredDense
{prelude}
seen, add = set(), CentredDense.add_column_gram
def watched(*arguments):
    seen.update(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
    return add(*arguments)
CentredDense.add_column_gram = watched
X = numpy.random.default_rng(0).random((1000, 400))
bigridge.fit(X[:300, :200], X[:300, 399])
print(bigridge.plan(numpy.ones((10**6, 9)), numpy.ones(10**6)).tasks, max(seen))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variables", "prelude", "expected"),
    [
        ({}, "", (2, 2)),
        ({"OPENBLAS_NUM_THREADS": "1"}, "", (1, 1)),
        ({"OMP_NUM_THREADS": "1"}, "", (1, 1)),
        ({"OMP_NUM_THREADS": "1", "DASK_NUM_WORKERS": "2"}, "", (2, 1)),
        ({}, "os.environ['OMP_NUM_THREADS'] = '1'  # as Dask's nannies leave it", (2, 2)),
    ],
)
def test_the_variables_for_threads_are_obeyed(variables, prelude, expected):
    """`expected` is the count of tasks, and that of BLAS's threads, in a job of two cores."""
    require(min(len(os.sched_getaffinity(0)), *cgroup_cores(), 2) == 2, "it needs two cores")
    plain = {name: value for name, value in os.environ.items() if "_NUM_" not in name}
    command = [sys.executable, "-c", _THREADS_IN_A_FIT.format(prelude=prelude)]
    printed = subprocess.check_output(command, env=plain | variables | {"SLURM_CPUS_PER_TASK": "2"})
    assert tuple(map(int, printed.split())) == expected


def test_the_next_block_is_read_while_this_one_is_in_use():
    started = [threading.Event() for _ in range(3)]
    for block, _ in read_ahead(lambda block: started[block].set(), range(3)):
        if block == 0:
            assert started[1].wait(20)
            assert not started[2].is_set()


def test_limits_come_from_every_level_of_both_cgroup_versions(tmp_path):
    (tmp_path / "self").write_text("3:cpu:/other\n2:memory:/slurm/job\n0::/job/step\n")
    files = {
        "memory/slurm/memory.limit_in_bytes": "700",
        "job/memory.max": "500",
        "job/memory.high": "400",
        "job/step/memory.max": "max",
        "job/step/memory.high": "max",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(cgroup_limits(tmp_path / "self", tmp_path)) == [700, 500, 400]


def test_the_default_budget_is_half_of_a_slurm_job(monkeypatch, xy):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    assert br.plan(*xy).memory == 50 * 2**20


@pytest.mark.parametrize("size", [1, 999, 1001, 123_456, 999_999, 400_000_000, 2**40])
def test_sizes_print_rounded_up(size):
    assert size <= parse_memory(format_bytes(size)) <= 1.01 * size


def test_a_pass_leaves_room_for_what_is_held():
    x = ArraySource(np.broadcast_to(1.0, (1000, 10**6)), "X")
    footprint, budget = Footprint(per_tile_line=18_000), 80 * 10**6
    alone = schedule_pass(x, 1, footprint, Resources(budget, 2))
    beside = schedule_pass(x, 1, footprint, Resources(budget, 2, held=budget * 2 // 3))
    assert beside.peak <= budget // 3 < alone.peak


def test_more_held_than_the_budget_never_refuses_a_pass_or_adds_one():
    x = ArraySource(np.broadcast_to(1.0, (1000, 10**4)), "X")
    x.chunks = (10, 10**4)
    crowded = Resources(100 * 10**6, 1, held=10**9)
    schedule = schedule_pass(x, 1, Footprint(), crowded)
    assert not schedule.rechunk
    assert crowded.free < schedule.peak <= crowded.memory
    x.chunks = (500, 10**4)
    assert schedule_grid(x, 8, crowded).tasks == 1


@pytest.mark.parametrize("granted", ["SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"])
def test_memory_for_each_cpu_counts_those_granted_and_not_our_threads(monkeypatch, xy, granted):
    monkeypatch.setenv(granted, "16")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    with dask.config.set(num_workers=1):
        assert br.plan(*xy).memory == 800 * 2**20


def test_quotas_of_time_limit_the_cores(tmp_path):
    (tmp_path / "self").write_text("3:cpu,cpuacct:/job\n0::/job/step\n")
    files = {
        "cpu/job/cpu.cfs_quota_us": "250000",
        "cpu/job/cpu.cfs_period_us": "100000",
        "cpu/cpu.cfs_quota_us": "-1",
        "cpu/cpu.cfs_period_us": "100000",
        "job/cpu.max": "100000 100000",
        "job/step/cpu.max": "max 100000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(cgroup_cores(tmp_path / "self", tmp_path)) == [3, 1]


@pytest.mark.slow
@pytest.mark.usefixtures("in_folder")
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_the_default_budget_is_within_ulimit(flag):
    np.save("X.npy", np.eye(5))
    limit = 3 * 2**30
    script = f'ulimit {flag} {limit // 1024}; exec "$0" -m bigridge plan X.npy X.npy --json'
    plan = json.loads(subprocess.check_output(["bash", "-c", script, sys.executable]))
    assert limit / 8 < plan["memory"] < limit / 2


@pytest.mark.slow
def test_a_setting_in_dasks_files_is_heeded_though_dask_is_not_loaded(tmp_path):
    (tmp_path / ".config/dask").mkdir(parents=True)
    (tmp_path / ".config/dask/mine.yaml").write_text("num-workers: 7")
    code = "from bigridge.engine.allowances import core_allowance; print(core_allowance())"
    printed = subprocess.check_output([sys.executable, "-c", code], env={"HOME": str(tmp_path)})
    assert int(printed) == 7


@pytest.mark.parametrize("threads", [2, 3, 8])
def test_long_blocks_divide_evenly_among_the_threads(threads):
    x = ArraySource(np.broadcast_to(1.0, (6000, 300_000)), "X")
    schedule = schedule_pass(x, 1, Footprint(best_tile=4096), Resources(10**11, threads))
    assert len(x.cut(1, schedule.block_length)) % threads == 0
    assert 3500 < schedule.tile_length <= 4096
