"""What users hold of grouped ridge."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

from numpy.typing import ArrayLike

from bigridge.arrays import DataFrame, Floats, Record
from bigridge.blocks.source import ROWS
from bigridge.models.grouped.posterior import GroupedPosterior
from bigridge.results.conformal import needed_quantiles
from bigridge.results.fit import BaseFit
from bigridge.results.report import SCALARS, FitReport
from bigridge.results.summary import Fit, Summary
from bigridge.results.table import by_response
from bigridge.results.text import counted, listed_rows

_MAX_GROUPS_SHOWN = 40


class GroupedFit(Fit):
    """A `Fit` with a penalty for each of G groups. Get one from `grouped_ridge`.

    Errors, intervals and `heritability_interval` take the ratios of the penalties as
    known. Each response's take an eigensolve.
    """

    _kind = "grouped"
    _posterior: GroupedPosterior

    def __init__(self, posterior: GroupedPosterior) -> None:
        BaseFit.__init__(self, posterior)

    @property
    def penalty(self) -> Floats:
        """Each group's λ, (G,), in the order of `components`; infinite where it has no signal."""
        return self._unwrapped(self._posterior.estimates.penalties)

    @cached_property
    def transformed(self) -> Fit:
        """The ordinary fit that this one is, once each group's columns are rescaled.

        Its penalty is the least of the groups'. It takes an eigensolve and a matrix for each
        response.
        """
        posterior = self._posterior.transformed()
        return Fit(posterior, Summary(posterior.reduction))

    @property
    def summary(self) -> Summary:
        """The summary of the rescaled columns, whose fits keep the groups' ratios of penalty."""
        return self.transformed.summary

    def components(self) -> DataFrame:
        """A row for each group in sorted order, and each response.

        Its columns are `penalty`; `heritability`, (t_g/λ_g)/(1 + Σ t_h/λ_h), with t_g the sum of
        the variances of the group's scaled columns; and `heritability_se`, from the observed
        information. That is NaN on a boundary, and where the data does not determine the share.
        """
        return _components_table(self._posterior)

    def _prepare_to_part(self) -> None:
        posterior = self._posterior
        posterior.solved_coef()
        if posterior.data.route.axis == ROWS and len(posterior.choice) == 1:  # one eigensolve
            needed_quantiles(posterior)

    def _records(self) -> dict[str, Record]:
        model = {"grouping": self._posterior.grouping, "estimates": self._posterior.estimates}
        return {"model": model | {"known": self._known()}}

    def _report(self, prevalence: ArrayLike | None = None) -> FitReport:
        return _GroupedReport(self._posterior, "Grouped ridge", prevalence)

    def _column_labels(self) -> Record:
        labels, groups = self._posterior.grouping.labels, self._posterior.grouping.groups
        return {"group": [labels[group] for group in groups.tolist()]} | super()._column_labels()


class _GroupedReport(FitReport):
    """A report that lists the groups, and leaves out what would cost an eigensolve."""

    posterior: GroupedPosterior

    def fields(self) -> Record:
        rows = _components_table(self.posterior).reset_index().to_dict("records")
        return super().fields() | {"components": rows}

    def _how(self) -> str:
        return f"in {counted(len(self.posterior.grouping.labels), 'group')}"

    def _scalars(self) -> Record:
        scalars = {name: self.posterior.scalar(name) for name in SCALARS}
        return {"status": self.posterior.choice.status} | scalars

    def _further_scalars(self) -> Record:
        return {"penalty": self.posterior.estimates.penalties}

    def _hidden(self) -> Sequence[str]:
        return ["redundant_rows"]

    def _own_lines(self) -> list[str]:
        if not self.posterior.data.layout.single_response:
            return ["  components() has each group's penalty and heritability"]
        labels = list(map(str, self.posterior.grouping.labels))
        columns = {name: each[0].tolist() for name, each in _components(self.posterior).items()}
        return listed_rows({"group": labels, **columns}, _MAX_GROUPS_SHOWN)

    def _notes(self) -> Iterable[str]:
        if count := int(self.posterior.estimates.redundant_rows.max()):
            yield f"{counted(count, 'row')} not counted: X and y follow there from other rows"


def _components(posterior: GroupedPosterior) -> dict[str, Floats]:
    found = posterior.estimates
    shares = {"heritability": found.shares, "heritability_se": found.share_errors}
    return {"penalty": found.penalties, **shares}


def _components_table(posterior: GroupedPosterior) -> DataFrame:
    import pandas as pd

    groups = pd.Index(list(posterior.grouping.labels), name="group")
    columns = {name: values.ravel() for name, values in _components(posterior).items()}
    return pd.DataFrame(columns, by_response(groups, posterior.data.layout, "group"))
