"""Cores, budgets and the schedules that keep to them."""

import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bigridge as br
from bigridge.blocks.memory import ArraySource
from bigridge.engine.allowances import cgroup_limits
from bigridge.engine.executor import Executor
from bigridge.engine.resources import Resources, format_bytes, parse_memory
from bigridge.engine.schedule import Footprint, schedule_grid, schedule_pass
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
        "job/step/memory.max": "max",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(cgroup_limits(tmp_path / "self", tmp_path)) == [700, 500]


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
    beside = schedule_pass(x, 1, footprint, Resources(budget, 2, held=budget // 3))
    assert beside.peak <= budget - budget // 3 < alone.peak


def test_what_is_held_never_refuses_a_pass_or_adds_one():
    x = ArraySource(np.broadcast_to(1.0, (1000, 10**4)), "X")
    x.chunks = (10, 10**4)
    crowded = Resources(100 * 10**6, 1, held=10**9)
    schedule = schedule_pass(x, 1, Footprint(), crowded)
    assert not schedule.rechunk
    assert crowded.free < schedule.peak <= crowded.memory
    x.chunks = (500, 10**4)
    assert schedule_grid(x, 8, crowded).tasks == 1
