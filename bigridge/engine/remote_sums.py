"""Sum a pass on workers, each of which keeps its own sum, and sends that only when it must.

That is when a checkpoint is due, before it retires, and at the end. A run of blocks counts once its
sum is here. So a lost worker costs the runs that it had not sent, and no run counts twice.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from distributed import Future

from bigridge.engine.ledger import Ledger
from bigridge.engine.on_worker import Parcel, Receipt, Run, drop_sums, run_and_add, send_sums
from bigridge.engine.parcels import unpacked
from bigridge.engine.progress import Advance
from bigridge.engine.remote import RemotePass
from bigridge.engine.workers import IDLE_SECONDS
from bigridge.thresholds import thresholds

_RUN_GROWTH = 4
_RUNS_BEFORE_RETIRING = 3  # a worker with time for fewer sends its sum after each


@dataclass
class _Holder:
    """A worker that has not yet sent these `runs`, the first of which it has had `since` then."""

    since: float = field(default_factory=time.monotonic)
    runs: set[int] = field(default_factory=set)
    deadline: float = math.inf


class RemoteSum:
    """The sum of a job over some blocks. One that is a future is a whole run, on its worker."""

    def __init__(
        self, remote: RemotePass, blocks: Sequence[Any], ledger: Ledger[Any], advance: Advance
    ) -> None:
        self._remote, self._blocks, self._ledger, self._advance = remote, blocks, ledger, advance
        self._runs: list[Sequence[Any]] = []
        self._n_cut, self._run_length = 0, 1
        self._shown: set[int] = set()
        self._counted: set[int] = set()
        self._holders: dict[str, _Holder] = {}
        self._patience, self._collected_at = math.inf, time.monotonic()

    def add_to_ledger(self) -> None:
        remote = self._remote
        try:
            while self._n_cut < len(self._blocks) or len(self._counted) < len(self._runs):
                self._start_more()
                for number, receipt in remote.finished():
                    self._note(number, receipt)
                self._collect_what_is_due()
        except BaseException:
            with suppress(Exception):  # the cluster itself may be what failed
                remote.cancel()
                remote.client.run(drop_sums, remote.work.name, wait=False, on_error="ignore")
            raise

    @property
    def _interval(self) -> float:
        """How long sums may stay unsent."""
        wanted = self._ledger.interval
        return min(self._patience, wanted if math.isfinite(wanted) else thresholds.unsent_seconds)

    def _start_more(self) -> None:
        most = self._remote.n_runs
        while (left := len(self._blocks) - self._n_cut) and len(self._remote.running) < most:
            # Runs shrink towards the end, so that the workers finish together.
            length = max(1, min(self._run_length, left // most))
            length = 1 if isinstance(self._blocks[0], Future) else length
            self._runs.append(self._blocks[self._n_cut : self._n_cut + length])
            self._n_cut += length
            self._start(len(self._runs) - 1)

    def _start(self, number: int) -> None:
        blocks = self._runs[number]
        run = blocks[0] if isinstance(blocks[0], Future) else Run(blocks)
        self._remote.start(number, run_and_add, run, number)

    def _note(self, number: int, receipt: Receipt) -> None:
        length = len(self._runs[number])
        self._advance(0 if number in self._shown else length)
        self._shown.add(number)
        # A run whose sums are sent at once is worth making as long as they could have waited.
        wanted = min(self._interval, math.inf if receipt.parcel else thresholds.run_seconds)
        wanted = min(wanted, max(0, receipt.seconds_left) / _RUNS_BEFORE_RETIRING)
        growth = min(_RUN_GROWTH, wanted / max(receipt.seconds, 1e-3))
        self._run_length = max(1, int(length * growth))
        if receipt.parcel:
            self._count(receipt.parcel, is_last=True)
        elif number not in self._counted:  # its sum may have come before its receipt
            holder = self._holders.setdefault(receipt.worker, _Holder())
            holder.runs.add(number)
            margin = _RUNS_BEFORE_RETIRING * max(receipt.seconds, thresholds.run_seconds)
            patience = receipt.seconds_left - margin
            if self._n_cut == len(self._blocks):  # an adaptive cluster lets an idle worker go
                patience = min(patience, IDLE_SECONDS * 2 / 3)
            holder.deadline = time.monotonic() + patience

    def _collect_what_is_due(self) -> None:
        now, present = time.monotonic(), self._remote.client.nthreads()
        is_all_due = not self._remote.running and self._n_cut == len(self._blocks)
        if is_all_due := is_all_due or now >= self._collected_at + self._interval:
            self._collected_at = now
        for worker in self._holders.keys() - present.keys():
            lost = self._holders.pop(worker)
            # Workers that always die before they are due would never finish the pass.
            self._patience = max(
                thresholds.run_seconds, min(self._patience, (now - lost.since) / 2)
            )
            self._redo(lost.runs)
        due = [name for name, each in self._holders.items() if is_all_due or now >= each.deadline]
        for worker in due:
            expected = self._holders.pop(worker).runs
            if parcel := self._fetched_from(worker):
                self._count(parcel, is_last=worker == due[-1])
            self._redo(expected)

    def _fetched_from(self, worker: str) -> Parcel | None:
        """The sum that it has kept; None if it cannot be reached."""
        client, name = self._remote.client, self._remote.work.name
        answer = client.run(send_sums, name, workers=[worker], on_error="return").get(worker)
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise answer
        return answer if isinstance(answer, Parcel) else None

    def _count(self, parcel: Parcel, is_last: bool) -> None:
        """Add it, unless a run in it has been counted from another worker that also did it."""
        if parcel.runs and not parcel.runs & self._counted:
            blocks = [block for number in parcel.runs for block in self._runs[number]]
            self._ledger.commit(unpacked(parcel.content), blocks, is_last)
            self._counted |= parcel.runs
        self._redo(parcel.runs)

    def _redo(self, runs: set[int]) -> None:
        """Start those of the `runs` that are not counted, running or held."""
        held = [each.runs for each in self._holders.values()]
        for number in sorted(runs.difference(self._counted, self._remote.running, *held)):
            self._start(number)
