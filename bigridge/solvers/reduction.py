"""A regression after its pass, and with its solvers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bigridge.arrays import EPS, Indices, Record, bytes_in
from bigridge.blocks.names import held_name_bytes
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.regression import Regression
from bigridge.design.tall.statistics import TallStatistics
from bigridge.design.wide.statistics import WideStatistics
from bigridge.engine.budget import projecting
from bigridge.engine.progress import phase
from bigridge.formats.variants import VARIANT_BYTES
from bigridge.inputs.matching import Matched, match
from bigridge.inputs.new_rows import NewRows
from bigridge.inputs.new_values import Scoring
from bigridge.inputs.terms import personal_columns
from bigridge.numerics.threads import blas_threads
from bigridge.solvers.call_rates import call_spread
from bigridge.solvers.cholesky.estimate import factoring_bytes
from bigridge.solvers.cholesky.search import search
from bigridge.solvers.cholesky.solver import CholeskySolver
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.gram import FASTEST_MATRICES, Gram, diagonalised
from bigridge.solvers.limits import Need, has_spectrum, require_spectrum
from bigridge.solvers.side import Dual, Primal, Side, Statistics
from bigridge.solvers.solver import Solver
from bigridge.spectrum.choice import Choice, Penalty

_MOST_REQUESTS = 3  # for Cholesky solvers: by then, an eigensolve would have cost about as much

Factored: TypeAlias = list[tuple[CholeskySolver, Choice]]
"""One fit without eigenvectors: each response's solver, and its choice."""


@dataclass(eq=False)
class Gathered(Regression):
    """The statistics of a pass, not yet decomposed."""

    statistics: Statistics

    @cached_property
    def held_bytes(self) -> int:
        kept = self.statistics if has_spectrum(self) else None
        return super().held_bytes + bytes_in(kept) + held_name_bytes(self.layout.column_names)

    def reduction(self, **known: Any) -> Reduction:
        """The reduction of these statistics, given its `sides` and any `pending` or `solved`."""
        statistics = self.statistics
        if isinstance(statistics, WideStatistics):
            n_rows = int(self.training.row_values().used.sum())
        else:
            n_rows = statistics.rows_used
        # The randomized method has no statistics that are worth keeping.
        return Reduction(
            *(self.layout, self.schema, self.options, self.training, self.route),
            statistics=statistics if has_spectrum(self) else None,
            n_rows=n_rows,
            n_imputed=statistics.imputed,
            call_spread=call_spread(self, n_rows, statistics),
            **known,
        )


@dataclass(eq=False)
class Reduction(Regression):
    """All that a summary holds.

    Attributes:
        statistics: Kept for merging. A saved fit leaves them out, if it has eigenvectors.
        n_rows: The rows that any response uses.
        call_spread: How unevenly the rows of a panel are called, for `require_even_calls`.
        sides: One for each solver.
        pending: The Gram matrices, for as long as their eigensolve waits.
        solved: The solvers, once it does not.
        beside: The bytes of what a model holds beside it.
    """

    statistics: Statistics | None
    n_rows: int
    n_imputed: int
    call_spread: float
    sides: Sequence[Side]
    pending: Sequence[Gram] = ()
    solved: Sequence[Solver] = ()
    beside: int = 0

    def __post_init__(self) -> None:
        self._factored: dict[tuple[float | None, ...], Factored | None] = {}
        self._held_bytes: int | None = None

    def solvers(self) -> Sequence[Solver]:
        """The solvers that serve any penalty. A waiting eigensolve is made now, with no pass."""
        if grams := self.pending:
            resources = self.runtime.local(bytes_in(self.statistics))
            size = min(
                (FASTEST_MATRICES - 1 + len(grams)) * 8 * grams[0].order ** 2, resources.limit
            )
            with phase("Decomposing"), projecting("Decomposing", size, resources):
                self.solved = list(diagonalised(grams, resources))
            self.pending, self._factored, self._held_bytes = (), {}, None
        return self.solved

    def eigensolvers(self, need: Need, subject: str) -> list[EigenSolver]:
        """The `solvers`, for a `subject` that is refused unless they have the full spectrum."""
        require_spectrum(self, need, subject)
        return cast(list[EigenSolver], self.solvers())

    def factored(self, penalty: Penalty) -> Factored | None:
        """A fit by restricted "mml" or at positive penalties; None where `solvers` must serve."""
        given = self._given(penalty)
        if given is None:
            return None
        if given not in self._factored and len(self._factored) < _MOST_REQUESTS:
            self._factored[given] = self._factor(given)
        return self._factored.get(given)

    def without_rows(self) -> Reduction:
        """A copy with nothing about any one row.

        If it is wide, or has columns for individuals, it then has no solver and no matrix.
        """
        training, statistics = self.training.without_rows(), self.statistics
        is_personal = personal_columns(training.terms, self.layout.n_columns)
        if self.route.axis == ROWS and not is_personal.any():
            pooled = statistics.pooled() if isinstance(statistics, TallStatistics) else None
            return replace(self, training=training, statistics=pooled)
        blank = partial(np.multiply, ~is_personal) if is_personal.any() else np.asarray
        sides = [
            Primal.of(at.responses, at.standardisation.with_columns(blank)) for at in self.sides
        ]
        emptied: Record = {"statistics": None, "pending": (), "solved": ()}
        route = replace(self.route, single=self.is_rounded)
        return replace(self, training=training, route=route, sides=sides, **emptied)

    @property
    def has_rows(self) -> bool:
        """False once `without_rows` has taken what it solves with."""
        if self.route.axis == ROWS:
            return bool(self.statistics or self.solved)
        return isinstance(self.sides[0], Dual)

    @property
    def is_rounded(self) -> bool:
        """Whether products were in 32 bits, which the randomized method settles pass by pass."""
        if has_spectrum(self) or not self.solved:
            return self.route.single
        return max(solver.bounds.eps for solver in self.solved) > EPS

    def side_of(self, response: int) -> Side:
        return self.sides[self._places[response]]

    def by_side(self, values: Iterable[ArrayLike]) -> NDArray[Any]:
        """Spread a value for each side to one for each response."""
        return np.array(list(values))[self._places]

    @property
    def constant_columns(self) -> Indices:
        varying = [side.standardisation.varying for side in self.sides]
        return np.flatnonzero(~np.all(varying, axis=0))

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left unscaled for the first response, and what reading the inputs found."""
        standard = self.sides[0].standardisation
        note = self.scaling.note(standard.multiplier, standard.x_variance)
        return (note, *self.layout.notes) if note else self.layout.notes

    @property
    def keeps_explained(self) -> bool:
        """Whether the pass for standard errors also keeps what a test of association needs.

        That is another number for each coefficient: worth it only if that is a trifle.
        """
        is_cheap = 100 * self.layout.coef_bytes <= self.runtime.local().memory
        takes_a_pass = self.route.axis == COLUMNS and has_spectrum(self)
        return takes_a_pass and is_cheap

    @property
    def held_bytes(self) -> int:
        """The solvers, the statistics, the names, and one fit's coefficients with their errors."""
        if self._held_bytes is None:
            names = held_name_bytes(self.layout.column_names)
            names += VARIANT_BYTES * len(self.schema.counted_alleles or ())
            results = (2 + self.keeps_explained) * self.layout.coef_bytes
            self._held_bytes = bytes_in(self.sides, self.solved, self.statistics) + names + results
        return super().held_bytes + self._held_bytes + self.beside

    def match(
        self, x: object, covariates: object, scoring: Scoring | None = None, random: object = None
    ) -> Matched:
        """Open new rows, with their columns as in training. Matched rows stay as they are."""
        if isinstance(x, Matched):
            return x
        schema, means = self.schema, None
        if schema.variants and self.options.missing == "drop":  # which fills no gap
            means = self.sides[0].standardisation.fill[: schema.n_columns]
        return match(
            schema, x, covariates, self.options.intercept, self.runtime, scoring, means, random
        )

    def new_rows(
        self, x: object, covariates: object, weights: object = None, random: object = None
    ) -> NewRows:
        matched = self.match(x, covariates, random=random)
        return NewRows.of(matched, self.options.missing, self.runtime, weights)

    @cached_property
    def _places(self) -> Indices:
        """Each response's side."""
        places = np.empty(self.layout.n_responses, np.intp)
        for place, side in enumerate(self.sides):
            places[side.responses] = place
        return places

    def _given(self, penalty: Penalty) -> tuple[float | None, ...] | None:
        """Each waiting matrix's penalty, which is None if it is to be tuned."""
        count = len(self.pending)
        if isinstance(penalty, str):
            return (None,) * count if count and penalty == "mml" else None
        if not count or np.shape(penalty) not in ((), (count,)):
            return None
        values = np.broadcast_to(np.asarray(penalty, float), count)
        if not (np.isfinite(values) & (values > 0)).all():
            return None
        return tuple(float(values[side.responses[0]]) for side in self.sides)

    def _factor(self, given: Sequence[float | None]) -> Factored | None:
        factored, local = [], self.runtime.local(bytes_in(self.statistics))
        for gram, penalty in zip(self.pending, given, strict=True):
            size = factoring_bytes(gram.order)
            with projecting("Factoring", size, local), blas_threads(local.threads):
                found = search(gram, penalty, self.options.seed)
            if found is None:
                return None
            factored.append((CholeskySolver.of(gram, found[0]), found[1]))
        return factored
