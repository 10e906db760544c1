"""Workers keep their sums until they are due, and every block counts once whatever is lost."""

import os
import signal
import time
from collections import Counter

import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

from bigridge.engine import on_worker
from bigridge.engine.executor import Executor, Total
from bigridge.engine.ledger import Ledger
from bigridge.engine.parcels import packed, unpacked
from bigridge.engine.resources import Runtime
from bigridge.thresholds import thresholds

N_BLOCKS = 120
BLOCKS = [slice(at, at + 1) for at in range(N_BLOCKS)]


class Counting(Ledger):
    def __init__(self, interval=np.inf):
        super().__init__()
        self._interval, self.commits = interval, []

    @property
    def interval(self):
        return self._interval

    def _record(self, statistics, blocks):
        assert statistics.value.nonzero()[0].tolist() == sorted(each.start for each in blocks)
        self.commits.append(len(blocks))
        super()._record(statistics, blocks)


def counted(client, seconds, ledger=None, on_block=lambda block: None, peak=0):
    def job(blocks):
        for block in blocks:
            on_block(block.start)
            time.sleep(seconds)
        return Total(np.bincount([block.start for block in blocks], minlength=N_BLOCKS))

    total = Executor(Runtime(client=client).for_pass(True), 1, "", peak).fold(job, BLOCKS, ledger)
    assert (total.value == 1).all()


def own_cluster(**options):
    unseen = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    return LocalCluster(n_workers=2, threads_per_worker=1, **unseen, **options)


def test_sums_are_sent_at_the_end_or_when_a_checkpoint_is_due(client):
    counted(client, 0.01, at_the_end := Counting())
    assert len(at_the_end.commits) <= 2
    counted(client, 0.02, often := Counting(interval=0.1))
    assert len(often.commits) > 4


def test_a_worker_without_room_keeps_nothing(client):
    counted(client, 0.001, ledger := Counting(), peak=2 * 10**9)
    assert len(ledger.commits) > 4


def test_a_pass_that_fails_leaves_nothing_on_the_workers(client):
    def fail(block):
        assert block != N_BLOCKS - 1

    def kept():
        return sum(len(each._runs) for each in on_worker._unsent.values())

    with pytest.raises(AssertionError):
        counted(client, 0.005, on_block=fail)
    deadline = time.monotonic() + 60
    while any(client.run(kept).values()):
        assert time.monotonic() < deadline


@pytest.mark.slow
def test_a_lost_worker_costs_only_what_it_had_not_sent(tmp_path):
    def note(block):
        with open(tmp_path / "done", "a") as file:
            file.write(f"{block} {os.getpid()}\n")
        if block == 100 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)

    with own_cluster() as cluster, Client(cluster, set_as_default=False) as client:
        counted(client, 0.01, on_block=note)
    done = [line.split() for line in (tmp_path / "done").read_text().splitlines()]
    of_the_lost = {block for block, pid in done if pid == (tmp_path / "killed").read_text()}
    again = {block for block, count in Counter(block for block, _ in done).items() if count > 1}
    assert again == of_the_lost


@pytest.mark.slow
def test_a_worker_sends_its_sums_before_it_retires():
    thresholds.run_seconds = 100  # so these workers are always about to retire
    with own_cluster(lifetime="250s") as cluster, Client(cluster, set_as_default=False) as client:
        counted(client, 0.005, ledger := Counting())
    assert len(ledger.commits) > 4


@pytest.mark.slow
def test_a_run_that_two_workers_have_done_counts_once(client, monkeypatch):
    """As when Dask gives up on a task, though its worker has added it and will yet be heard."""
    submit, doubled = Client.submit, []

    def twice(self, function, *arguments, **options):
        if function is on_worker.run_and_add and arguments[-1] == 3 and not doubled:
            doubled.extend(
                submit(self, function, *arguments, workers=[each], **options).result()
                for each in self.nthreads()
            )
        return submit(self, function, *arguments, **options)

    monkeypatch.setattr(Client, "submit", twice)
    counted(client, 0.002, Counting())
    assert len({each.worker for each in doubled}) == 2


class Matrices:
    def __init__(self, lower, upper, whole):
        self.lower, self.upper, self.whole = lower, upper, whole
        self.triangular = [lower, upper]


@given(st.integers(1, 30), st.integers(1, 3))
def test_only_triangles_travel(order, n_stacked):
    squares = np.random.default_rng(order).normal(size=(n_stacked, order, order))
    lower, upper = np.tril(squares).reshape(-1, order), np.asfortranarray(np.triu(squares[0]))
    content = packed(Matrices(lower, upper, squares[0]))
    arrived = unpacked(content)
    for sent, name in ((lower, "lower"), (upper, "upper"), (squares[0], "whole")):
        assert np.array_equal(getattr(arrived, name), sent)
        assert getattr(arrived, name).flags.writeable
    assert arrived.upper.flags.f_contiguous
    assert len(content) < 8 * order * ((n_stacked + 1) * (order + 1) / 2 + order) + 1000
