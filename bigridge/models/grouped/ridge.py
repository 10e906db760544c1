"""Grouped ridge: the mixed model in which each group of X's columns is a term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from bigridge.arrays import Floats, Record
from bigridge.formats.specs import Data, DataOrColumns, Random
from bigridge.inputs.assembly import with_individuals
from bigridge.mixed.fitting import estimate_terms
from bigridge.models.grouped.labels import Groups, grouping_of
from bigridge.reducing.arguments import prepare
from bigridge.results import cautions
from bigridge.results.mixed import MixedPosterior
from bigridge.results.report import FitReport, MixedReport
from bigridge.results.summary import Fit, Summary
from bigridge.results.text import counted


def grouped_ridge(
    X: Data, y: DataOrColumns = None, *, groups: Groups, random: Random = None, **options: Any
) -> GroupedFit:
    """Ridge with a penalty for each group of columns, learned by the restricted evidence.

    The model is Var y = σ²(W⁻¹ + Σ K_g/λ_g), with K_g the kernel of group g's scaled columns:
    several variance components by REML, or banded ridge. Each response gets its own penalties.
    An exact fit takes one pass; wide data needs an n x n kernel for each group, and one more pass
    when the coefficients are first used. The randomized method needs no kernel, but many passes.

    Args:
        groups: A label for each column of X, as a list, an array or a Series; a dict or a Series
            from column names to labels; a file with a label on each line, or with a name and a
            label; or, for genotypes, "chromosome" or "frequency". A column of text has one label
            for all its indicators.
        random: As in `bigridge.fit`.
        options: Those of `bigridge.summarize`. An exact fit is in double precision, unless single
            is asked for.
    """
    inputs, chosen, runtime = prepare(X, y, options, random=random)
    inputs.dataset()  # a missing response is the first thing to refuse
    inputs.schema.require_columns("Grouped ridge")
    grouping, notes = grouping_of(groups, X, inputs, runtime)
    inputs = with_individuals(replace(inputs, notes=inputs.notes + notes))
    posterior = MixedPosterior.of(estimate_terms(inputs, chosen, runtime, grouping))
    cautions.warn(posterior.data.layout, posterior.choice_doubts())
    return GroupedFit(posterior)


class GroupedFit(Fit):
    """A `Fit` with a penalty for each of G groups. Get one from `grouped_ridge`.

    Errors and intervals take the ratios of the penalties as known, except that a group with no
    signal may still have some. Each response's take an eigensolve.
    """

    _kind = "grouped"
    _posterior: MixedPosterior

    @property
    def penalty(self) -> Floats:
        """Each group's λ, (G,), in the order of `components`; infinite where it has no signal."""
        return self._unwrapped(self._posterior.estimates.penalties[:, : self._posterior.n_groups])

    @cached_property
    def transformed(self) -> Fit:
        """The ordinary fit that this one is, once each group's columns are rescaled.

        Its penalty is the least of the groups'. It takes an eigensolve and a matrix for each
        response. With random terms, it has their columns too.
        """
        posterior = self._posterior.transformed()
        return Fit(posterior, Summary(posterior.reduction))

    def _new_summary(self) -> Summary:
        """That of the rescaled columns, whose fits keep the groups' ratios of penalty."""
        return super()._new_summary() if self._posterior.terms else self.transformed.summary

    def _report(self, prevalence: ArrayLike | None = None) -> FitReport:
        return _GroupedReport(self._posterior, "Grouped ridge", prevalence)

    def _column_labels(self) -> Record:
        labels, groups = self._posterior.grouping.labels, self._posterior.grouping.groups
        return {"group": [labels[group] for group in groups.tolist()]} | super()._column_labels()


class _GroupedReport(MixedReport):
    def _how(self) -> str:
        return f"in {counted(self.posterior.n_groups, 'group')}"

    def _further_scalars(self) -> Record:
        return {"penalty": self.posterior.estimates.penalties[:, : self.posterior.n_groups]}

    def _hidden(self) -> Sequence[str]:
        return ["penalty", "redundant_rows"]
