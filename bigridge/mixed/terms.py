"""One pattern's terms: the groups of X's columns, and then the random terms beside X."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, reciprocal
from bigridge.design.standardisation import Standardisation
from bigridge.inputs.terms import Term
from bigridge.numerics.scaling import column_sizes
from bigridge.saving.schemas import register
from bigridge.solvers.reduction import Gathered, Reduction
from bigridge.solvers.side import Side
from bigridge.solvers.solver import Solver

Label: TypeAlias = str | float

_LEAST_SHARE = 1e-10  # that the covariates leave of a term; less may be their rounding


@dataclass(frozen=True)
class Grouping:
    """The G labels in sorted order, and each of X's columns' place among them, (p,)."""

    labels: tuple[Label, ...]
    groups: Indices

    @classmethod
    def whole(cls, n_columns: int) -> Grouping:
        return cls(("X",), np.zeros(n_columns, np.intp))

    def followed_by(self, terms: Sequence[Term]) -> Grouping:
        """With a further group for the columns of each of these terms."""
        further = np.repeat(np.arange(len(terms)), [term.width for term in terms])
        labels = (*self.labels, *(term.name for term in terms))
        return Grouping(labels, np.append(self.groups, len(self.labels) + further))


register("grouping", Grouping, "labels groups")


@dataclass(frozen=True)
class PatternTerms(ABC):
    """T terms. Weights (T,) multiply each one's X̃X̃ᵀ, and so divide its penalty.

    Attributes:
        groups: The term of each column, X's and the others' alike.
    """

    regression: Gathered | Reduction
    side: Side
    groups: Indices

    @abstractmethod
    def solver(self, weights: Floats, place: int, penalty: float) -> Solver:
        """One response's solver for the columns times the roots of their weights, at this λ."""

    @cached_property
    def sizes(self) -> Floats:
        """What each term adds to the variance of a row of the mean weight, for σ²/λ = 1.

        For a group of X's columns that is t, the sum of their variances once they are scaled.
        """
        standard = self.side.standardisation
        sizes = self._sums(standard.x_variance * standard.multiplier**2)
        sizes[~self.is_of_x] = [term.size for term in self.regression.training.terms]
        return sizes * standard.weight / standard.n_rows

    @property
    def is_of_x(self) -> Mask:
        count = int(self.groups.max()) + 1
        return np.arange(count) < count - len(self.regression.training.terms)

    @property
    def is_repeatable(self) -> Mask:
        """The terms that are the same in all of an individual's records."""
        is_repeatable = self.is_of_x
        is_repeatable[~is_repeatable] = [at.is_personal for at in self.regression.training.terms]
        return is_repeatable

    @cached_property
    def has_content(self) -> Mask:
        """The terms that have something left once the intercept and covariates are removed."""
        standard = self.side.standardisation
        whole = self._sums(self._column_sizes**2) * standard.weight
        removed = self._sums(((standard.x_loadings * standard.multiplier) ** 2).sum(axis=0))
        return whole - removed > max(_LEAST_SHARE, 100 * self.regression.route.eps) * whole

    @cached_property
    def pooling(self) -> Floats:
        """The weights that give each term's columns the mean square 1, whatever their units."""
        counts = self._sums(self.side.standardisation.varying.astype(float))
        return self.has_content * counts * reciprocal(self._sums(self._column_sizes**2))

    def rescaled(self, weights: Floats) -> Standardisation:
        standard = self.side.standardisation
        multiplier = standard.multiplier * np.sqrt(weights)[self.groups]
        return replace(standard, multiplier=multiplier, total_variance=float(self.sizes @ weights))

    @property
    def _column_sizes(self) -> Floats:
        standard = self.side.standardisation
        sizes = column_sizes(standard.x_mean, standard.x_variance, standard.intercept)
        return sizes * standard.multiplier

    def _sums(self, values: Floats) -> Floats:
        return np.bincount(self.groups, values).astype(float)
