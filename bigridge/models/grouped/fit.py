"""What users hold of grouped ridge."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

from numpy.typing import ArrayLike

from bigridge.arrays import DataFrame, Floats, Record
from bigridge.models.grouped.posterior import GroupedPosterior
from bigridge.results.fit import REPORTED, BaseFit
from bigridge.results.summary import Fit, Summary
from bigridge.results.table import by_response
from bigridge.results.text import counted, listed_rows

_MAX_GROUPS_SHOWN = 40


class GroupedFit(Fit):
    """A `Fit` with a penalty for each of G groups. Get one from `grouped_ridge`.

    Errors and intervals take the penalties as known, and `heritability_interval` takes their ratios
    as known. Each response's take an eigensolve.
    """

    _kind = "grouped"
    _further_fields = ("rule", "restricted", "penalty", "converged", "details", "intercept")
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
        """That of the rescaled columns, whose fits keep the ratios of the groups' penalties."""
        return self.transformed.summary

    def components(self) -> DataFrame:
        """A row for each group in sorted order, and each response.

        Its columns are `penalty`; `heritability`, (t_g/λ_g)/(1 + Σ t_h/λ_h), with t_g the sum of
        the variances of the group's scaled columns; and `heritability_se`, from the observed
        information. That is NaN on a boundary, and where the data does not determine the share.
        """
        import pandas as pd

        groups = pd.Index(list(self._posterior.grouping.labels), name="group")
        columns = {name: values.ravel() for name, values in self._components().items()}
        return pd.DataFrame(columns, by_response(groups, self._reduction.layout, "group"))

    def __getstate__(self) -> Record:
        return {"_posterior": super().__getstate__()["_posterior"]}

    def _prepare_to_part(self) -> None:
        self._posterior.solved_coef()

    def _records(self) -> dict[str, Record]:
        model = {"grouping": self._posterior.grouping, "estimates": self._posterior.estimates}
        return {"model": model | {"known": self._known()}}

    def _report_fields(self, prevalence: ArrayLike | None) -> Record:
        rows = self.components().reset_index().to_dict("records")
        return super()._report_fields(prevalence) | {"components": rows}

    def _scalars(self) -> Record:
        """Only those that cost no eigensolve."""
        scalars = {name: self._posterior.scalar(name) for name in REPORTED}
        return {"status": self._posterior.choice.status} | scalars

    @property
    def _title(self) -> str:
        count = len(self._posterior.grouping.labels)
        return f"Grouped ridge fit of {{}}, in {counted(count, 'group')}"

    @property
    def _shows_heritability(self) -> bool:
        return True

    def _model_lines(self) -> list[str]:
        if not self._reduction.layout.single_response:
            return ["  components() has each group's penalty and heritability"]
        labels = list(map(str, self._posterior.grouping.labels))
        columns = {name: values[0].tolist() for name, values in self._components().items()}
        return listed_rows({"group": labels, **columns}, _MAX_GROUPS_SHOWN)

    def _choice_notes(self) -> Iterable[str]:
        if count := int(self._posterior.estimates.redundant_rows.max()):
            yield f"{counted(count, 'row')} not counted: X and y follow there from other rows"

    def _column_labels(self) -> Record:
        labels, groups = self._posterior.grouping.labels, self._posterior.grouping.groups
        return {"group": [labels[group] for group in groups.tolist()]} | super()._column_labels()

    def _components(self) -> dict[str, Floats]:
        found = self._posterior.estimates
        shares = {"heritability": found.shares, "heritability_se": found.share_errors}
        return {"penalty": found.penalties, **shares}
