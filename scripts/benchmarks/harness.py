"""Time a function in a fresh process, and report figures beside their targets."""

import multiprocessing
import os
import platform
import statistics
import time
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple


class Run(NamedTuple):
    seconds: float
    peak: int
    answer: Any

    def __str__(self):
        return f"{self.seconds:.2f} s, {self.peak / 1e6:,.0f} MB"


class Clock:
    """A case times only what it does inside `with clock.running():`, not imports and set-up."""

    seconds = 0.0

    @contextmanager
    def running(self):
        start = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - start


def peak_rss(pid="self"):
    """Linux's high-water mark. Unlike `ru_maxrss`, it is not inherited from the parent."""
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])


def run_once(case, patience=None):
    """Call `case(clock)` in a new process, which is stopped after `patience` seconds."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_measure, args=(case, theirs))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(patience) else Run(patience, peak_rss(process.pid), None)
    finally:
        process.kill()
        process.join()


def _measure(case, connection):
    clock = Clock()
    answer = case(clock)
    connection.send(Run(clock.seconds, peak_rss(), answer))


@dataclass
class Bench:
    folder: Path
    repeats: int
    missed: int = 0

    def compare(self, *cases):
        """The median time and the highest peak of each. They alternate, so noise hits all alike."""
        rounds = [[run_once(case) for case in cases] for _ in range(self.repeats)]
        return [
            Run(
                statistics.median(run.seconds for run in runs),
                max(run.peak for run in runs),
                runs[0].answer,
            )
            for runs in zip(*rounds, strict=True)
        ]

    def report(self, name, value, unit, detail="", *, at_most=None, at_least=None):
        met = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
        self.missed += not met
        bound = f"<= {at_most:g}" if at_most is not None else f">= {at_least:g}" if at_least else ""
        verdict = f"{'met' if met else 'MISSED'} ({bound})" if bound else ""
        print(f"  {name:<44}{value:>9.3g} {unit:<4}{verdict:<18}{detail}", flush=True)


def describe_machine():
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "zarr", "dask"))
    cores = len(os.sched_getaffinity(0))
    return f"{cores} cores, {platform.machine()}, Python {platform.python_version()}, {libraries}"
