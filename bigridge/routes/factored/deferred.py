"""Bases whose eigensolve waits until something asks for them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import IO, Any, NamedTuple

import numpy as np

from bigridge.engine.budget import projecting
from bigridge.engine.progress import phase
from bigridge.engine.resources import Resources, Runtime
from bigridge.files import Scratch
from bigridge.numerics.threads import blas_threads
from bigridge.routes.basis import Basis
from bigridge.routes.factored.krylov import solve_bytes
from bigridge.routes.factored.search import solve
from bigridge.routes.factored.system import LARGE_ORDER, System
from bigridge.spectrum.choice import Choices, Penalty

_FASTEST_MATRICES = 4  # the matrix, the solver's copy of it, and its workspace
_MOST_REQUESTS = 3  # by then, an eigensolve would have cost about as much


class Solved(NamedTuple):
    """One fit: for each cohort, a basis without eigenvectors and its only response's choice."""

    bases: list[Basis]
    choices: list[Choices]


class DeferredBases(Sequence[Basis]):
    """A sequence like any other, but its first use diagonalises the systems, with no pass.

    Until then, `solved` serves a few fits without eigenvectors.

    Attributes:
        pending: The systems, until they are diagonalised.
    """

    def __init__(self, systems: Iterable[System], runtime: Runtime, held_bytes: int) -> None:
        """`held_bytes` is the size of the statistics."""
        self.pending, self._runtime, self._held_bytes = list(systems), runtime, held_bytes
        self._bases: list[Basis] = []
        self._solved: dict[tuple[float | None, ...], Solved | None] = {}

    def __len__(self) -> int:
        return len(self.pending or self._bases)

    def __getitem__(self, index: Any) -> Any:
        if systems := self.pending:
            resources = self._runtime.local(self._held_bytes)
            size = (_FASTEST_MATRICES - 1 + len(systems)) * 8 * systems[0].order ** 2
            with (
                phase("Decomposing"),
                projecting("Decomposing", min(size, resources.limit), resources),
            ):
                self._bases = list(diagonalised(systems, resources))
            self.pending, self._solved = [], {}
        return self._bases[index]

    def solved(self, penalty: Penalty, seed: int) -> Solved | None:
        """For restricted "mml", or for positive numbers; None where the spectrum must serve."""
        given = self._given(penalty)
        if given is None:
            return None
        if given not in self._solved and len(self._solved) < _MOST_REQUESTS:
            self._solved[given] = self._solve(given, seed)
        return self._solved.get(given)

    def _given(self, penalty: Penalty) -> tuple[float | None, ...] | None:
        """Each system's penalty, which is None if it is to be tuned."""
        count = len(self.pending)
        if isinstance(penalty, str):
            return (None,) * count if count and penalty == "mml" else None
        if not count or np.shape(penalty) not in ((), (count,)):
            return None
        values = np.broadcast_to(np.asarray(penalty, float), count)
        if not (np.isfinite(values) & (values > 0)).all():
            return None
        return tuple(float(values[system.responses[0]]) for system in self.pending)

    def _solve(self, given: Sequence[float | None], seed: int) -> Solved | None:
        bases, choices = [], []
        for system, penalty in zip(self.pending, given, strict=True):
            local = self._runtime.local(self._held_bytes)
            size = solve_bytes(system.order)
            with projecting("Factoring", size, local), blas_threads(local.threads):
                found = solve(system, penalty, seed)
            if found is None:
                return None
            bases.append(system.factored(found[0]))
            choices.append(Choices.of([found[1]]))
        return Solved(bases, choices)


def diagonalised(systems: Iterable[System], resources: Resources) -> Iterator[Basis]:
    """Each in the room that the vectors of those before it leave."""
    free = resources.free
    for system in systems:
        matrix = 8 * system.order**2
        is_ample = system.order < LARGE_ORDER or free >= _FASTEST_MATRICES * matrix
        with blas_threads(resources.threads), nullcontext() if is_ample else _scratch() as aside:
            basis = system.diagonalised(aside)
        free -= matrix
        yield basis


@contextmanager
def _scratch() -> Iterator[IO[bytes]]:
    scratch = Scratch()
    with scratch.writing() as folder, (folder / "reflectors").open("w+b") as file:
        yield file
